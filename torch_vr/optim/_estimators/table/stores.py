"""The two forms in which a table holds per-sample gradients."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr.optim._estimators.table.rules import Rule


class Column(NamedTuple):
    """One tensor of a store: its key, the shape of a row, and its dtype if it holds integers."""

    key: str
    shape: tuple[int, ...]
    integer: torch.dtype | None = None


class Store:
    """Describes how some parameters' per-sample gradients are stored, as one or more columns.

    A checkpoint saves the columns under the first parameter. The gradients are linear in the first
    column, so scaling that column scales them.

    Attributes:
        alone: Whether the rows come from running each sample separately, and not from backward.
        fusable: Whether it can use the CPU's fast path for linear layers.
    """

    params: list[Tensor]
    columns: list[Column]
    alone = fusable = False

    def totals(self, columns: list[Tensor], summed: Tensor, with_first: bool) -> list[Tensor]:
        """Return each parameter's gradient summed over the rows, given the first column's sum."""
        raise NotImplementedError


class DenseStore(Store):
    """Stores each sample's gradient in full."""

    def __init__(self, param: Tensor, alone: bool = False) -> None:
        self.params, self.columns = [param], [Column("rows", tuple(param.shape))]
        self.alone = alone

    def totals(self, columns: list[Tensor], summed: Tensor, with_first: bool) -> list[Tensor]:
        return [summed]


class FactorStore(Store):
    """Stores the *factors* of one layer call's gradient: its output gradients and its inputs.

    If ``fixed``, the inputs are read from the batch instead.
    """

    def __init__(
        self, rule: Rule, params: list[Tensor], columns: list[Column], fixed: bool
    ) -> None:
        self.rule, self.params, self.fixed = rule, params, fixed
        self.columns = columns[:1] if fixed else columns
        _, self.input_shape, self.input_integer = columns[1]

    def totals(self, columns: list[Tensor], summed: Tensor, with_first: bool) -> list[Tensor]:
        totals = [self.rule.weight_total(columns[1], columns[0])] if with_first else []
        for bias in self.params[1:]:
            whole = summed.numel() == bias.numel()
            totals.append(summed.view(-1) if whole else self.rule.bias_rows(summed[None])[0])
        return totals


def params_of(stores: list[Store]) -> list[Tensor]:
    """Return the stores' parameters, each once."""
    return list(dict.fromkeys(param for store in stores for param in store.params))


@dataclass
class Site:
    """Where the per-sample gradients of one layer call are stored.

    Attributes:
        axis: The input's axis that runs over the samples.
        store: Where the call's factors go.
        dense: By argument name, the stores that take its gradients as rows.
    """

    axis: int
    store: FactorStore | None
    dense: dict[str, DenseStore]
