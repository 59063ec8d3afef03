"""One batch's use of the table: the correction from its old rows, and writing its new rows."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.gradients import zeros_for
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._estimators.estimate import Estimate, Grads, Pending
from torch_vr.optim._estimators.guards import all_finite
from torch_vr.optim._estimators.table.layout import Columns, Rows, by_parameter, pack
from torch_vr.optim._estimators.table.slots import Slots
from torch_vr.optim._estimators.table.storage import Storage
from torch_vr.optim._estimators.table.stores import Store
from torch_vr.optim._scalars import scalar

# The weights (a, m) in the estimate a·(∇f_B − mean_B(v)) + m·mean(v). With m = 0, both terms in v
# are dropped.
Weights = tuple[float, float]


class TableEstimate(Estimate):
    """The base class of the estimates with one row per sample and with one row per batch.

    Attributes:
        importance: The samples' importance weights.
        shares: How often each of the batch's rows is drawn, relative to the average row.
        fixed: With ``fixed_inputs``, the layer inputs that come from the batch, not the table.
        new: The batch's new rows, once its backward has finished.
        known: For large layers, the sum of the new rows' gradients, reused from autograd.
        divisor: The factor by which backward scaled the new rows and ``known``.
        may_merge: Whether a first layer may subtract its old rows inside its own backward (see
            `LinearRows`), in which case `control` leaves them out.
    """

    importance: Tensor | None = None
    shares: Tensor | None = None
    new: Rows | None = None
    divisor: Any = 1.0
    may_merge = False
    _old: Rows | None = None
    _old_totals: Columns | None = None

    def __init__(
        self, pending: Pending, storage: Storage, slots: Slots, samples: int, weights: Weights
    ) -> None:
        super().__init__(pending, storage.params, samples)
        self.storage, self.slots = storage, slots
        self.row_count = slots.rows.shape[0]
        self.weight, self.mean_weight = weights
        self.coefficient, self._difference_weight = self.mean_weight, self.weight
        self.fixed: dict[Store, Tensor] = {}
        self.known: dict[Store, Tensor] = {}

    def old_rows(self, left_out: Collection[Store] = ()) -> Rows:
        """Return the rows that the table currently holds for the batch."""
        return self.storage.read(self.slots, self.storage.layout.without(left_out), self.fixed)

    def general_control(self, left_out: Collection[Store] = ()) -> dict[Tensor, Tensor]:
        """Return mean(v) − mean_B(v) for each parameter, except for the stores in ``left_out``."""
        if not self.mean_weight:
            return {}
        self._old = self.old_rows(left_out)
        totals = self._old.totals(self.importance)
        self._old_totals = totals if self.importance is None else None
        sums = by_parameter(totals)
        share = self._difference_weight / self.mean_weight / self.row_count
        means = [self.storage.means[param] for param in sums]
        return dict(zip(sums, foreach.add(means, list(sums.values()), alpha=-share), strict=True))

    def set_new(self, columns: Columns, divisor: Any, left_out: Collection[Store] = ()) -> None:
        """Pack the new rows, and divide those that came from backward by ``divisor``."""
        layout = self.storage.layout
        layout = layout.holding(
            {s: columns[s][0].shape[1] for s in layout.positions if s in columns}
        )
        self.new = pack(layout, layout.without(left_out), columns, self.row_count, self.fixed)
        self.divisor = divisor
        for number, tensor in self.new.tensors.items():
            if width := layout.blocks[number].backward_width:
                tensor[:, :width].div_(_near(divisor, tensor))

    def write(self, table_is_as_read: bool) -> bool:
        """Replace the batch's rows and update their mean. Return False if known to be skipped.

        Rows that are not finite are not written. On a device that is decided without synchronising,
        so the result is True either way.
        """
        if self.new is None or not self.new.tensors:
            return self.new is not None
        storage, slots = self.storage, self.slots
        new, old, old_totals = storage.rounded(self.new), self._old, self._old_totals
        real = [t for t in (*new.tensors.values(), *new.fixed.values()) if _has_fractions(t)]
        if (finite := all_finite(real)) is False:
            return False
        if not table_is_as_read or old is None or old.layout is not new.layout:
            old, old_totals = storage.read(slots, new.tensors, self.fixed), None
        if old_totals is None or self.shares is not None:
            old_totals = old.totals(self.shares)
        # A sample drawn twice must change the mean only once, so its repeats keep the old row.
        replaced = finite if slots.distinct else upload(slots.are_first(), real[0].device)
        if isinstance(replaced, Tensor):
            replaced = replaced if slots.distinct or finite is True else replaced & finite
            for number, rows in new.tensors.items():
                new.tensors[number] = rows.where(
                    _near(replaced, rows).view(-1, 1), old.tensors[number]
                )
        exact = slots.distinct and self.shares is None and self.importance is None
        known = self.known if exact else {}
        changes = new.totals(self.shares, skip=known)
        for store, total in known.items():
            changes[store].insert(0, total / _near(self.divisor, total))
        after = [total for totals in changes.values() for total in totals]
        foreach.sub_(after, [total for store in changes for total in old_totals[store]])
        for store in () if finite is True else {*known, *new.fixed} & changes.keys():
            change = changes[store][0]  # it did not come from the guarded rows alone
            changes[store][0] = change.where(_near(finite, change), 0)
        sums = by_parameter(changes)
        foreach.add_([storage.means[p] for p in sums], list(sums.values()), alpha=1 / storage.count)
        storage.write(slots, new)
        return True


def _has_fractions(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _near(value: Any, tensor: Tensor) -> Any:
    """Return a number as it is, and a tensor on the other's device."""
    return upload(value, tensor.device) if isinstance(value, Tensor) else value


class BatchEstimate(TableEstimate):
    """An estimate with one row per batch, weighted by the batch's size as in the objective."""

    keeps_gradient = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.weight *= self.samples * self.storage.count / self.evaluator.sampling.owned_draws

    def control(self) -> list[Tensor]:
        return list(self.general_control().values())

    def keep(self, grads: Grads, scale: Tensor) -> None:
        found = dict(zip(self.params, grads, strict=True))
        columns = {
            store: [zeros_for(store.params[0]) if (g := found[store.params[0]]) is None else g]
            for store in self.storage.layout.stores
        }
        with torch.no_grad():
            self.set_new(columns, scalar(scale) * self._difference_weight)
