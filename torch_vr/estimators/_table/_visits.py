"""One batch's dealings with a table: the correction from its old rows, and its new rows."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_vr.estimators._base import Grads, Visit, rescaled, scale_
from torch_vr.estimators._table._fused import FusedCall
from torch_vr.estimators._table._storage import widened
from torch_vr.estimators._table._stores import Rows, Store
from torch_vr.problem._batches import indices_of

if TYPE_CHECKING:
    from torch_vr.estimators._table._table import Table


class TableVisit(Visit):
    """What per-sample and per-batch rows have in common.

    Attributes:
        stores: The stores that take the general path, and ``fused``, those that take the fast one.
        weights: The samples' importance weights.
        old_totals: The sums of the old rows, once backward has needed them.
    """

    estimator: "Table"

    def __init__(self, table: "Table", batch: Any) -> None:
        indices = indices_of(batch, "a gradient table")
        self.slots = table.slot_map(indices)
        self.samples, self.row_count = indices.shape[0], self.slots.rows.shape[0]
        super().__init__(table, batch, table.storage.params, self.samples)
        self.stores = table.plan.stores
        self.fused: dict[Store, FusedCall] = {}
        self.weights: Tensor | None = None
        self.old_totals: dict[Store, list[Tensor]] | None = None
        self._difference_weight, self._mean_weight = table.coefficients(self.row_count)
        self.weight = self._difference_weight

    def old_rows(self, store: Store) -> Rows:
        """Return the batch's rows as they stand in the table."""
        return self.estimator.storage.read(store, self.slots.rows)

    def new_rows(self, store: Store) -> Rows:
        """Return the batch's unscaled gradients in the store's form."""
        raise NotImplementedError

    def subtract_new(self, store: Store, rows: Rows, totals: list[Tensor]) -> None:
        """Subtract the new rows' totals from ``totals``."""
        torch._foreach_sub_(totals, store.totals(rows))

    def sum_old(self, weights: Tensor | None = None) -> dict[Store, list[Tensor]]:
        """Return each store's totals of the old rows."""
        return {s: s.totals(weighted(self.old_rows(s), weights)) for s in self.stores}

    def unfuse(self) -> None:
        """Take the general path for all stores: the table has changed since backward."""
        self.old_totals = None

    def correction(self, scale: Tensor) -> Grads:
        if not (self._mean_weight and self.stores):
            return [None] * len(self.params)
        storage = self.estimator.storage
        self.old_totals = self.sum_old(self.weights)
        share = self._difference_weight / self._mean_weight / self.row_count
        control = torch._foreach_add(
            storage.means(self.params), storage.summed(self.old_totals, self.params), alpha=-share
        )
        return scale_(control, rescaled(scale, self._mean_weight))


def weighted(rows: Rows, weights: Tensor | None) -> Rows:
    """Scale each row's gradients by its weight."""
    if weights is None:
        return rows
    return [rows[0] * weights.to(rows[0]).view(-1, *[1] * (rows[0].ndim - 1)), *rows[1:]]


class BatchVisit(TableVisit):
    """One row for the whole batch. It is weighted by the batch's size, as the objective is."""

    keeps_gradient = True

    def __init__(self, table: "Table", batch: Any) -> None:
        super().__init__(table, batch)
        self.weight *= self.samples * table.plan.rows / len(table.problem._source.owned)

    def keep(self, grads: Grads, scale: Tensor) -> None:
        self._grads = dict(zip(self.params, grads, strict=True))
        self._divisor = rescaled(scale, self._difference_weight)

    def new_rows(self, store: Store) -> Rows:
        param = store.params[0]
        grad = self._grads[param]
        row = widened(torch.zeros_like(param) if grad is None else grad, param)
        return [(row / self._divisor.to(row.device)).unsqueeze(0)]
