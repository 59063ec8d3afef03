"""One batch's dealings with a table: the correction from its old rows, and its new rows."""

from typing import Any

import torch
from torch import Tensor

from torch_vr._core.torch_internals import foreach
from torch_vr.optim._estimators.estimate import Estimate, Grads, Pending
from torch_vr.optim._estimators.guards import rescaled, scale_
from torch_vr.optim._estimators.table.fused import FusedCall
from torch_vr.optim._estimators.table.slots import Slots
from torch_vr.optim._estimators.table.storage import Storage, like_gradient
from torch_vr.optim._estimators.table.stores import Rows, Store

# (a, m) of the estimate a·(∇f_B − mean_B(v)) + m·mean(v); m = 0 drops both v.
Weights = tuple[float, float]


class TableEstimate(Estimate):
    """What per-sample and per-batch rows have in common.

    Attributes:
        stores: The stores that take the general path, and ``fused``, those that take the fast one.
        weights: The samples' importance weights.
        old_totals: The sums of the old rows, once backward has needed them.
    """

    def __init__(
        self, pending: Pending, storage: Storage, slots: Slots, samples: int, weights: Weights
    ) -> None:
        super().__init__(pending, storage.params, samples)
        self.storage, self.slots, self.stores = storage, slots, storage.plan.stores
        self.samples, self.row_count = samples, slots.rows.shape[0]
        self.fused: dict[Store, FusedCall] = {}
        self.weights: Tensor | None = None
        self.old_totals: dict[Store, list[Tensor]] | None = None
        self._difference_weight, self._mean_weight = weights
        self.weight = self._difference_weight

    def old_rows(self, store: Store) -> Rows:
        """Return the batch's rows as they stand in the table."""
        return self.storage.read(store, self.slots.rows)

    def new_rows(self, store: Store) -> Rows:
        """Return the batch's unscaled gradients in the store's form."""
        raise NotImplementedError

    def subtract_new(self, store: Store, rows: Rows, totals: list[Tensor]) -> None:
        """Subtract the new rows' totals from ``totals``."""
        foreach.sub_(totals, store.totals(rows))

    def sum_old(self, weights: Tensor | None = None) -> dict[Store, list[Tensor]]:
        """Return each store's totals of the old rows."""
        return {s: s.totals(weighted(self.old_rows(s), weights)) for s in self.stores}

    def unfuse(self) -> None:
        """Take the general path for all stores: the table has changed since backward."""
        self.old_totals = None

    def correction(self, scale: Tensor) -> Grads:
        if not (self._mean_weight and self.stores):
            return [None] * len(self.params)
        storage = self.storage
        self.old_totals = self.sum_old(self.weights)
        share = self._difference_weight / self._mean_weight / self.row_count
        control = foreach.add(
            storage.means(self.params), storage.summed(self.old_totals, self.params), alpha=-share
        )
        return scale_(control, rescaled(scale, self._mean_weight))


def weighted(rows: Rows, weights: Tensor | None) -> Rows:
    """Scale each row's gradients by its weight."""
    if weights is None:
        return rows
    return [rows[0] * weights.to(rows[0]).view(-1, *[1] * (rows[0].ndim - 1)), *rows[1:]]


class BatchEstimate(TableEstimate):
    """One row for the whole batch. It is weighted by the batch's size, as the objective is."""

    keeps_gradient = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.weight *= self.samples * self.storage.plan.rows / len(self.evaluator.source.owned)

    def keep(self, grads: Grads, scale: Tensor) -> None:
        self._grads = dict(zip(self.params, grads, strict=True))
        self._divisor = rescaled(scale, self._difference_weight)

    def new_rows(self, store: Store) -> Rows:
        param = store.params[0]
        grad = self._grads[param]
        row = like_gradient(torch.zeros_like(param) if grad is None else grad, param)
        return [(row / self._divisor.to(row.device)).unsqueeze(0)]
