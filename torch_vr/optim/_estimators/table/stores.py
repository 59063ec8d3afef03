"""The two forms in which a table holds per-sample gradients."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr.optim._estimators.table.rules import Rule

Rows = list[Tensor]


class Column(NamedTuple):
    """One tensor of a store: its key, the shape of a row, and its dtype if that is an integer's."""

    key: str
    shape: tuple[int, ...]
    integer: torch.dtype | None = None


class Store:
    """Rows for some parameters. Their tensors sit in the state of the first parameter.

    The gradients are linear in the first column, so scaling that scales them.
    """

    params: list[Tensor]
    columns: list[Column]

    def totals(self, rows: Rows) -> list[Tensor]:
        """Return, for each parameter, the sum of the rows' gradients as a new tensor."""
        raise NotImplementedError


class DenseStore(Store):
    """The gradients themselves."""

    def __init__(self, param: Tensor) -> None:
        self.params, self.columns = [param], [Column("rows", tuple(param.shape))]

    def totals(self, rows: Rows) -> list[Tensor]:
        return [rows[0].sum(0)]


class FactorStore(Store):
    """One call's output gradients and inputs; the batch supplies the inputs if they are fixed.

    Attributes:
        fusable: Whether it holds one vector a sample, and is its parameters' only store.
    """

    fusable = False

    def __init__(
        self, rule: Rule, params: list[Tensor], columns: list[Column], fixed: bool
    ) -> None:
        self.rule, self.params, self.fixed = rule, params, fixed
        self.columns = columns[:1] if fixed else columns
        _, self.input_shape, self.input_integer = columns[1]

    def totals(self, rows: Rows) -> list[Tensor]:
        grads, inputs = rows
        return [self.rule.weight_total(inputs, grads), *self.bias_totals(grads)]

    def bias_totals(self, grads: Tensor) -> list[Tensor]:
        """Return `totals` without the weight's."""
        return [self.rule.bias_total(grads)] if len(self.params) > 1 else []


def params_of(stores: list[Store]) -> list[Tensor]:
    """Return the stores' parameters, each once."""
    return list(dict.fromkeys(param for store in stores for param in store.params))


@dataclass
class Site:
    """What to do with one call of a layer.

    Attributes:
        axis: The input's axis that runs over the samples.
        store: Where the call's factors go.
        dense: By argument name, the stores that take its gradients as rows.
    """

    axis: int
    store: FactorStore | None
    dense: dict[str, DenseStore]
