"""The table estimator."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr._core.precision import full_precision
from torch_vr._core.state import check_fits
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Checkpoint, State, take_out
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._estimators.coefficient import Coefficient
from torch_vr.optim._estimators.guards import all_finite, chosen
from torch_vr.optim._estimators.table.estimate import TableEstimate, Weights
from torch_vr.optim._estimators.table.layout import Columns, by_parameter
from torch_vr.optim._estimators.table.options import Options
from torch_vr.optim._estimators.table.slots import SlotMap, Slots
from torch_vr.optim._estimators.table.storage import Storage
from torch_vr.optim._estimators.table.stores import Store
from torch_vr.problem import Training

# Rounding errors add up in a running mean, so it is recomputed after this many epochs.
_PASSES_PER_MEAN = 8


class Table(Estimator):
    """Maintains a table and its mean. A subclass chooses the stores and begins the estimates.

    The estimate is SAGA's or, if ``biased``, SAG's: the table's mean after the batch's rows have
    been replaced.
    """

    name = "gradient table"

    def __init__(
        self, evaluator: Training, coefficient: Coefficient, options: Options, biased: bool
    ) -> None:
        super().__init__(evaluator, coefficient)
        self.options, self.biased = options, biased
        self.by_batch = options.table_rows == "batch"
        self.storage: Storage | None = None
        # torch.distributed.checkpoint assumes that tensors with the same key on two ranks are
        # copies, and saves only one, so the keys include the rank.
        self.suffix = f"@rank{evaluator.ranks.rank}of{evaluator.ranks.world}"
        # Rows written so far, and that count when the mean was last recomputed (-1: it is due).
        self.written = self._averaged = 0
        self._shares: Tensor | None = None

    def allocate(self, stores: list[Store], count: int, **limits: Any) -> None:
        """Allocate ``count`` rows for these stores, keeping the existing columns that still fit."""
        options = dataclasses.replace(self.options, **limits)
        self.storage = Storage(stores, count, options, self.storage)
        sampling = self.evaluator.sampling
        self.slot_map = SlotMap(sampling, self.by_batch)
        self._shares = None if self.by_batch else sampling.shares
        per_batch = 1 if self.by_batch else sampling.batch_size
        self.rows_per_pass = min(count, sampling.batches * per_batch)
        if self.written:
            self._averaged = -1

    def report(self, reasons: dict[Tensor, str]) -> None:
        """Warn, once for each parameter, that its variance is not being reduced."""
        if new := self.unreported(reasons):
            pairs = zip(self.names(new), map(reasons.get, new), strict=True)
            listed = ", ".join(f"{name} ({why})" for name, why in pairs)
            warnings.warn(
                f"no gradient table for {listed}: the plain gradient is used", stacklevel=2
            )

    def weights(self, rows: int, count: int) -> Weights:
        """Return the estimate's weights for a batch of ``rows`` of the table's ``count``."""
        weight, filling = self.evaluator.rank_weight, self.options.table_start == "sgd"
        if not self.biased:
            return weight, 0 if filling and self.written < self.rows_per_pass else weight
        held = min(count, self.written + rows) if filling else count
        return weight * rows / held, weight * count / held

    def configure(self, estimate: TableEstimate) -> None:
        """Give an estimate the coefficient, and its rows' shares."""
        value = self.coefficient.value
        estimate.coefficient = estimate.coefficient * value
        estimate.shares = self.shares(estimate.slots)
        estimate.may_merge = not isinstance(value, Tensor) and value == 1

    def shares(self, slots: Slots) -> Tensor | None:
        """Return how often these rows are drawn relative to the average, unless all are alike."""
        if self._shares is None:
            return None
        if not slots.rows.is_cpu:
            self._shares = upload(self._shares, slots.rows.device, torch.float32)
        return self._shares[slots.on(self._shares.device)]

    def prepare(self, steps: int, states: Mapping[Tensor, State]) -> None:
        super().prepare(steps, states)
        if self.storage is None or self.pending.estimates:
            return
        stale = self.written - self._averaged >= _PASSES_PER_MEAN * self.storage.count
        if stale or self._averaged < 0:
            self._recompute_mean(self.storage)

    def all_totals(self, storage: Storage) -> Iterator[Columns]:
        """Yield the sums of the rows' gradients, one chunk of the table at a time."""
        for slots in storage.chunks():
            with full_precision(self.params[0].device):
                totals = storage.read(slots, storage.table.tensors, {}).totals(self.shares(slots))
            yield totals

    def _recompute_mean(self, storage: Storage) -> None:
        exact, means = [zeros_for(param) for param in storage.means], list(storage.means.values())
        for sums in map(by_parameter, self.all_totals(storage)):
            accumulate(exact, [sums[param] for param in storage.means], 1 / storage.count)
        # Fixed inputs come from the data, which may hold a bad sample.
        foreach.copy_(means, list(chosen(all_finite(exact), exact, means)))
        self._averaged = self.written

    def commit(self) -> None:
        with full_precision(self.params[0].device):
            own = (e for e in self.pending.estimates if isinstance(e, TableEstimate))
            for number, estimate in enumerate(own):
                # An earlier batch of this step may have rewritten some of a later one's rows.
                if estimate.write(table_is_as_read=not number):
                    self.written += estimate.row_count

    def counts(self) -> State:
        """Return the checkpoint's entries that belong to no parameter."""
        counts = {"written": self.written, "averaged": self._averaged}
        return {f"table.{name}{self.suffix}": count for name, count in counts.items()}

    def export(self, contents: Checkpoint) -> None:
        for param, entries in self.storage.export(self.suffix).items() if self.storage else ():
            contents.states[param] |= entries
        contents.shared.update(self.counts())

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        states = {param: take_out(state, "table.") for param, state in saved.states.items()}
        shared = take_out(saved.shared, "table.")
        if shared and shared.keys().isdisjoint(self.counts()):
            return self._start_afresh
        check_fits(shared, self.counts())
        load_rows = self.adopt_rows(states, shared)

        def load() -> None:
            self.written, self._averaged = (shared[key] for key in self.counts())
            if not load_rows():
                self._averaged = -1

        return load

    def adopt_rows(self, states: dict[Tensor, State], shared: State) -> Callable[[], bool]:
        """Check the saved rows. The returned function loads them, and tells if that was exact."""
        assert self.storage is not None
        return self.storage.adopt(states, self.suffix)

    def restart(self) -> None:
        if self.storage is not None:
            self.storage.clear()
        self.written = self._averaged = 0

    def _start_afresh(self) -> None:
        self.restart()
        warnings.warn(
            "the checkpoint's gradient table belongs to another rank or world size, so this rank "
            "fills its table again over the next pass; everything else was restored",
            stacklevel=2,
        )
