"""The table estimator."""

import collections
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr._core.nests import tensors_of
from torch_vr._core.precision import full_precision
from torch_vr._core.state import check_fits
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Checkpoint, State, take_out
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._estimators.guards import all_finite, chosen
from torch_vr.optim._estimators.table.estimate import (
    BatchEstimate,
    TableEstimate,
    Weights,
    weighted,
)
from torch_vr.optim._estimators.table.plan import UNUSED, Options, Plan, make_plan
from torch_vr.optim._estimators.table.sample_estimate import SampleEstimate
from torch_vr.optim._estimators.table.slots import SlotMap
from torch_vr.optim._estimators.table.storage import Storage
from torch_vr.optim._estimators.table.stores import FactorStore, Store
from torch_vr.problem import Evaluator, indices_of

# Rounding errors add up in a running mean, so it is recomputed after this many passes.
_PASSES_PER_MEAN = 8


class Table(Estimator):
    """SAGA's estimate or, if ``biased``, SAG's: the table's mean once the batch is in it."""

    def __init__(self, evaluator: Evaluator, options: Options, biased: bool) -> None:
        super().__init__(evaluator)
        self._options, self._biased = options, biased
        self._by_batch = options.table_rows == "batch"
        ranks = self.evaluator.ranks
        self._suffix = f"@rank{ranks.rank}of{ranks.world}"
        # Rows written so far, and that count when the mean was last recomputed (-1: it is due).
        self._written = self._averaged = 0
        self._state: dict[Tensor, State] = collections.defaultdict(dict)
        self._reported: set[Tensor] = set()
        self._inputs_checked = not options.fixed_inputs

    def track(self, params: list[Tensor]) -> None:
        plan = make_plan(self.evaluator, params, self._options, whole=self._biased)
        storage = Storage(self._state, plan, self._options, self._suffix)
        if self._biased:
            self._check_whole(plan)
        entries = storage.allocate()
        self._state.clear()
        self._state.update(entries)
        self.plan, self.storage = plan, storage
        super().track(params)
        self.slot_map = SlotMap(self.evaluator, self._by_batch)
        self._unseen = set(plan.stores)
        self._patience = self._rows_per_pass()
        if self._written:
            self._averaged = -1
        self._report(plan.left_out)

    def _check_whole(self, plan: Plan) -> None:
        """SAG shrinks the batch's own gradient, so what has no rows would hardly move."""
        if self._options.table_params is not None or self.evaluator.importance_weights is not None:
            raise ValueError("SAG takes neither table_params nor importance sampling: use SAGA")
        if missing := [param for param, why in plan.left_out.items() if why != UNUSED]:
            raise ValueError(f"SAG needs a table for {', '.join(self.names(missing))}: use SAGA")

    def names(self, params: Iterable[Tensor]) -> list[str]:
        """Return the parameters' names in the model, or else their shapes."""
        names: dict[Tensor, str] = {
            param: name for name, param in self.evaluator.model.named_parameters()
        }
        return [names.get(param, f"the tensor of shape {tuple(param.shape)}") for param in params]

    def _report(self, reasons: dict[Tensor, str]) -> None:
        """Warn, once for each parameter, that its variance is not being reduced."""
        new = {param: why for param, why in reasons.items() if param not in self._reported}
        self._reported.update(new)
        if new:
            lines = [
                f"{name} ({why})" for name, why in zip(self.names(new), new.values(), strict=True)
            ]
            warnings.warn(
                f"no gradient table for {', '.join(lines)}: the plain gradient is used",
                stacklevel=2,
            )

    def warn_unplanned(self, param: Tensor) -> None:
        """Report a call of a layer that the table has no room for."""
        self._report({param: "in calls whose number, shape or options differ from the first ones"})

    def _rows_per_pass(self) -> int:
        source = self.evaluator.source
        return min(self.plan.rows, source.batches * (1 if self._by_batch else source.batch_size))

    def _weights(self, rows: int) -> Weights:
        weight, written = self.evaluator.rank_weight, self._written
        filling = self._options.table_start == "sgd"
        if not self._biased:
            return weight, 0 if filling and written < self._rows_per_pass() else weight
        held = min(self.plan.rows, written + rows) if filling else self.plan.rows
        return weight * rows / held, weight * self.plan.rows / held

    def begin(self, batch: Any) -> TableEstimate:
        indices = indices_of(batch, "a gradient table")
        slots = self.slot_map(indices)
        weights = self._weights(slots.rows.shape[0])
        arguments = self.pending, self.storage, slots, indices.shape[0], weights
        if self._by_batch:
            return BatchEstimate(*arguments)
        estimate = SampleEstimate(*arguments, batch=batch, report_unplanned=self.warn_unplanned)
        if not self._inputs_checked:
            self._check_inputs(batch)
        return estimate

    def _check_inputs(self, batch: Any) -> None:
        """Catch augmentation in the training loop, which the trial batches could not show."""
        indices, source = indices_of(batch, "a gradient table"), self.evaluator.source
        given = tensors_of(batch.data)
        if source.fetches and indices.is_cpu and all(tensor.is_cpu for tensor in given):
            with self.evaluator.extra_passes():
                again = tensors_of(next(source.fetch([indices])).data)
            for a, b in zip(given, again, strict=False):
                if (
                    a.shape != b.shape
                    or not torch.isclose(a, b.to(a), 0, 0).logical_or(~a.isfinite()).all()
                ):
                    raise ValueError(
                        "fixed_inputs=True, but the batch differs from the data set's samples"
                    )
        self._inputs_checked = True

    def prepare(self, steps: int, states: Mapping[Tensor, State]) -> None:
        if self.pending.estimates:
            return
        written, averaged = self._written, self._averaged
        if not written and self._options.table_start == "full":
            self._fill()
        elif averaged < 0 or written - averaged >= _PASSES_PER_MEAN * self.plan.rows:
            self.recompute_mean()

    def _all_batches(self) -> Iterator[Any]:
        source = self.evaluator.source
        if self._by_batch and source.fetches:
            return source.fetch(source.partition or [], in_bulk=True)
        return (batch for batch, _ in source.sweep(source.owned, self.evaluator.full_batch_size))

    def _fill(self) -> None:
        with self.evaluator.extra_passes():
            for batch in self._all_batches():
                estimate, model = self.begin(batch), self.evaluator.local_model
                with estimate.watching(model):
                    loss = self.evaluator.batch_loss(model, batch)
                self.evaluator.gradient(estimate.attach(loss), self.params)
                with torch.no_grad():
                    self.commit()
                self.pending.discard()

    def _all_totals(self) -> Iterator[dict[Store, list[Tensor]]]:
        stores, device = self.plan.stores, self.params[0].device
        if any(isinstance(store, FactorStore) and store.fixed for store in stores):
            with self.evaluator.extra_passes():
                for batch in self._all_batches():
                    estimate, model = self.begin(batch), self.evaluator.local_model
                    assert isinstance(estimate, SampleEstimate)
                    with estimate.noting_inputs(model):
                        self.evaluator.batch_loss(model, batch)
                    with full_precision(device):
                        totals = estimate.sum_old()
                    yield totals
            return
        for slots in self.storage.chunks():
            with full_precision(device):
                totals = {store: store.totals(self.storage.read(store, slots)) for store in stores}
            yield totals

    def recompute_mean(self) -> None:
        """Set the mean from the rows."""
        params = self.storage.params
        exact, means = [zeros_for(param) for param in params], self.storage.means(params)
        for totals in self._all_totals():
            accumulate(exact, self.storage.summed(totals, params), 1 / self.plan.rows)
        # Fixed inputs come from the data, which may hold a bad sample.
        foreach.copy_(means, list(chosen(all_finite(exact), exact, means)))
        self._averaged = self._written

    def commit(self) -> None:
        with full_precision(self.params[0].device):
            for number, estimate in enumerate(self.pending.estimates):
                assert isinstance(estimate, TableEstimate)
                if number:  # an earlier micro-batch may have rewritten some of its rows
                    estimate.unfuse()
                written = [call.write() for call in estimate.fused.values()]
                if (not estimate.stores or self._write(estimate)) and all(written):
                    self._written += estimate.row_count
                if self._unseen and isinstance(estimate, SampleEstimate):
                    self._note_seen(estimate)

    def _write(self, estimate: TableEstimate) -> bool:
        """Replace the batch's rows and move the mean to match, unless they are not finite."""
        storage, slots = self.storage, estimate.slots
        new = {store: storage.rounded(store, estimate.new_rows(store)) for store in estimate.stores}
        if slots.distinct and estimate.weights is None:
            decrease = estimate.old_totals or estimate.sum_old()
            for store, rows in new.items():
                estimate.subtract_new(store, rows, decrease[store])
        else:
            # A sample that was drawn twice counts once, and both places write its first row.
            first = slots.representatives()
            counted = first == torch.arange(len(first), device=first.device)
            decrease = estimate.sum_old(counted)
            for store, rows in new.items():
                new[store] = [row.index_select(0, first.to(row.device)) for row in rows]
                foreach.sub_(decrease[store], store.totals(weighted(new[store], counted)))
        change = storage.summed(decrease, estimate.params)
        finite = all_finite(change)
        if finite is False:
            return False
        if finite is not True:
            change = list(chosen(finite, change, [torch.zeros_like(c) for c in change]))
            new = {s: list(chosen(finite, rows, estimate.old_rows(s))) for s, rows in new.items()}
        foreach.add_(storage.means(estimate.params), change, alpha=-1 / self.plan.rows)
        for store, rows in new.items():
            storage.write(store, slots.rows, rows)
        return True

    def _note_seen(self, estimate: SampleEstimate) -> None:
        self._unseen.difference_update(estimate.seen())
        self.plan.compiled |= bool(self._unseen)  # the layer may sit in a function that is compiled
        self._patience -= estimate.row_count
        if self._unseen and self._patience <= 0:
            why = "its layer was not seen for a whole pass: did the model change?"
            self._report(
                {store.params[0]: why for store in self.plan.stores if store in self._unseen}
            )
            self._unseen.clear()

    def _counts(self) -> State:
        counts = {"written": self._written, "averaged": self._averaged}
        return {f"table.{name}{self._suffix}": count for name, count in counts.items()}

    def export(self, contents: Checkpoint) -> None:
        for param in self.storage.params:
            contents.states[param] |= self._state[param]
        contents.shared.update(self._counts())

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        states = {param: take_out(state, "table.") for param, state in saved.states.items()}
        shared = take_out(saved.shared, "table.")
        if shared and shared.keys().isdisjoint(self._counts()):
            return self._start_afresh
        check_fits(shared, self._counts())
        entries = {param: self.storage.checked(param, state) for param, state in states.items()}

        def load() -> None:
            self._written, self._averaged = (shared[key] for key in self._counts())
            if not self.storage.load(entries):
                self._averaged = -1

        return load

    def _start_afresh(self) -> None:
        self.storage.clear()
        self._written = self._averaged = 0
        warnings.warn(
            "the checkpoint's gradient table belongs to another rank or world size, so this rank "
            "fills its table again over the next pass; everything else was restored",
            stacklevel=2,
        )
