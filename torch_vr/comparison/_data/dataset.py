"""What the readers return, and what the command trains on."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.random import host_generator

Split = tuple[Tensor, Tensor]


class Samples(NamedTuple):
    """A file's inputs, with NaN for a missing value, and its labels as float64 or as text."""

    inputs: Any  # a NumPy array, or a SciPy CSR matrix
    labels: np.ndarray


@dataclasses.dataclass(frozen=True)
class Request:
    """The command's options for reading data, under their own names."""

    held_out: Path | None = None
    task: str | None = None
    target: str | None = None
    ignore: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    numeric: Sequence[str] | None = None
    missing: Sequence[str] | None = None
    quotes: str | None = None
    decimal: str | None = None
    max_features: int | None = None
    index_shift: int | None = None
    image_size: int | None = None


@dataclasses.dataclass
class Notes:
    """The preprocessing steps and the warnings, for the command to print."""

    done: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Float32 inputs (rows, or channels × height × width), with class numbers or float targets.

    Attributes:
        target_scale: For regression, what the targets were divided by.
        standardised: Whether the inputs' columns have been centred and scaled.
        sparse: The rows of wide data. The splits' inputs are then row numbers in here.
        narrowing: Advice, for an error message, on how to reduce the number of features.
    """

    name: str
    train: Split
    held_out: Split
    target_scale: float = 1.0
    standardised: bool = False
    sparse: Any = None
    narrowing: str = "use smaller images"

    @property
    def regression(self) -> bool:
        return self.train[1].is_floating_point()

    @property
    def classes(self) -> int:
        return int(max(self.train[1].max(), self.held_out[1].max())) + 1

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return tuple((self.train[0] if self.sparse is None else self.sparse).shape[1:])


def hold_out_a_fifth(inputs: Tensor, labels: Tensor) -> list[Split]:
    """The training and the held-out split."""
    # A fixed seed: the problem and its optimum stay the same whatever the run's seed.
    order = torch.randperm(len(labels), generator=host_generator(0))
    held_out, train = order.tensor_split([max(1, len(labels) // 5)])
    if inputs.ndim == 2 and inputs.T.is_contiguous():  # a table's columns stay in one piece each
        return [(inputs.T.index_select(1, rows).T, labels[rows]) for rows in (train, held_out)]
    return [(inputs[rows], labels[rows]) for rows in (train, held_out)]


def listed(items: Iterable[Any], most: int = 8) -> str:
    """The first few names or numbers, for a message of one line."""
    shown = [repr(str(item)[:40]) if isinstance(item, str) else f"{item:.12g}" for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def counted(count: Any, noun: str) -> str:
    """Such as "1 row" and "2 rows"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
