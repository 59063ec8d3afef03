"""The options of a gradient table."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_number
from torch_vr.problem import Sampling


@dataclass
class Options:
    """The table's arguments, under the names that `torch_vr.SAGA` documents."""

    table_rows: str = "sample"
    table_start: str = "sgd"
    table_params: Iterable[Tensor] | None = None
    table_dtype: torch.dtype | None = None
    table_device: Any = None
    table_max_bytes: float | None = None
    fixed_inputs: bool = False

    def __post_init__(self) -> None:
        check_choice("table_rows", self.table_rows, ("sample", "batch"))
        check_choice("table_start", self.table_start, ("sgd", "zero", "full"))
        floats = (None, torch.bfloat16, torch.float16, torch.float32, torch.float64)
        check_choice("table_dtype", self.table_dtype, floats)
        if self.table_max_bytes is not None:
            check_number("table_max_bytes", self.table_max_bytes, at_least=0)
        if self.table_device is not None:
            self.table_device = torch.device(self.table_device)
        if self.table_params is not None:
            alone = isinstance(self.table_params, Tensor)
            self.table_params = [self.table_params] if alone else list(self.table_params)  # type: ignore[list-item]
            if not all(isinstance(param, Tensor) for param in self.table_params):
                raise TypeError("table_params must hold parameters, such as head.parameters()")
        if self.fixed_inputs and self.table_rows == "batch":
            raise ValueError('fixed_inputs has no meaning with table_rows="batch"')

    def chosen(self, params: list[Tensor]) -> list[Tensor]:
        """Return those of the optimizer's parameters that are to have rows."""
        wanted = set(params if self.table_params is None else self.table_params)
        if not (params := [param for param in params if param in wanted]):
            raise ValueError("no trainable parameter of the optimizer is among table_params")
        return params

    def rows_for(self, sampling: Sampling) -> int:
        """Return how many rows the table has on this rank."""
        if self.table_rows == "sample":
            return len(sampling.owned)
        if sampling.partition is None:
            raise ValueError(
                'table_rows="batch" needs batches that never change: use '
                'TensorLoader(..., sampling="batches") or torch_vr.FixedBatchSampler'
            )
        return len(sampling.partition)
