"""The table of a `FiniteSum`, which is planned beforehand on trial batches."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_vr._core.nests import tensors_of
from torch_vr._core.precision import full_precision
from torch_vr.optim._checkpoint import State
from torch_vr.optim._estimators.table.estimate import BatchEstimate, TableEstimate
from torch_vr.optim._estimators.table.layout import Columns
from torch_vr.optim._estimators.table.plan import UNUSED, Plan, make_plan
from torch_vr.optim._estimators.table.sample_estimate import WatchedEstimate
from torch_vr.optim._estimators.table.storage import Storage
from torch_vr.optim._estimators.table.table import Table
from torch_vr.problem import Evaluator, indices_of, without_ddp


class PlannedTable(Table):
    """A table that, unlike `FoundTable`, can load batches and run the model itself."""

    evaluator: Evaluator
    storage: Storage
    _inputs_checked = False

    def track(self, params: list[Tensor]) -> None:
        plan = make_plan(self.evaluator, params, self.options, whole=self.biased)
        if self.biased:
            self._check_whole(plan)
        self.allocate(plan.stores, plan.rows)
        super().track(params)
        self._plan, self._patience = plan, self.rows_per_pass
        self._unseen = set() if self.by_batch else set(plan.stores)
        self.report(plan.left_out)

    def _check_whole(self, plan: Plan) -> None:
        """Raise unless every parameter in use has rows.

        SAG scales down the batch's own gradient, so a parameter without rows would hardly move.
        """
        if self.options.table_params is not None or self.evaluator.importance_weights is not None:
            raise ValueError("SAG takes neither table_params nor importance sampling: use SAGA")
        if missing := [param for param, why in plan.left_out.items() if why != UNUSED]:
            raise ValueError(f"SAG needs a table for {', '.join(self.names(missing))}: use SAGA")

    def _report_unplanned(self, param: Tensor) -> None:
        self.report({param: "in calls whose number, shape or options differ from the first ones"})

    def begin(self, batch: Any) -> TableEstimate:
        indices = indices_of(batch, "a gradient table")
        slots = self.slot_map(indices)
        weights = self.weights(slots.rows.shape[0], self.storage.count)
        arguments = self.pending, self.storage, slots, indices.shape[0], weights
        estimate = (
            BatchEstimate(*arguments)
            if self.by_batch
            else WatchedEstimate(
                *arguments, plan=self._plan, batch=batch, report_unplanned=self._report_unplanned
            )
        )
        if self.options.fixed_inputs and not self._inputs_checked:
            self._check_inputs(indices, batch)
        self.configure(estimate)
        return estimate

    def runnable(self, model: nn.DataParallel[Any]) -> nn.Module:
        if self.by_batch or len(model.device_ids) < 2:
            return model
        warnings.warn(
            "a per-sample table cannot see into DataParallel's replicas, so the model runs on one "
            "device: use DistributedDataParallel (torchrun) for several",
            stacklevel=4,
        )
        return without_ddp(model)

    def _check_inputs(self, indices: Tensor, batch: Any) -> None:
        """Catch augmentation in the training loop, which the trial batches could not show."""
        source, given = self.evaluator.source, tensors_of(batch.data)
        if source.fetches and indices.is_cpu and all(tensor.is_cpu for tensor in given):
            with self.evaluator.extra_passes():
                again = tensors_of(next(source.fetch([indices])).data)
            for a, b in zip(given, again, strict=False):
                same = a.shape == b.shape and (a.isclose(b.to(a), 0, 0) | ~a.isfinite()).all()
                if not same:
                    raise ValueError(
                        "fixed_inputs=True, but the batch differs from the data set's samples"
                    )
        self._inputs_checked = True

    def prepare(self, steps: int, states: Mapping[Tensor, State]) -> None:
        if self.written or self.options.table_start != "full" or self.pending.estimates:
            return super().prepare(steps, states)
        self.coefficient.advance(steps)
        evaluator, model = self.evaluator, self.evaluator.local_model
        with evaluator.extra_passes():
            for batch in self._all_batches():
                estimate = self.begin(batch)
                with estimate.watching(model):
                    loss = evaluator.batch_loss(model, batch)
                evaluator.gradient(estimate.attach(loss), self.params)
                with torch.no_grad():
                    self.commit()
                self.pending.discard()

    def _all_batches(self) -> Iterator[Any]:
        source, sampling = self.evaluator.source, self.evaluator.sampling
        if not source.fetches:
            return (batch for batch, _ in source.read_all([]))
        own = source.split(sampling.owned, self.evaluator.full_batch_size)
        return source.fetch(sampling.partition or [] if self.by_batch else own, in_bulk=True)

    def all_totals(self, storage: Storage) -> Iterator[Columns]:
        if not storage.fixed:
            yield from super().all_totals(storage)
            return
        evaluator, model = self.evaluator, self.evaluator.local_model
        with evaluator.extra_passes():
            for batch in self._all_batches():
                estimate = self.begin(batch)
                assert isinstance(estimate, WatchedEstimate)
                with estimate.noting_inputs(model):
                    evaluator.batch_loss(model, batch)
                estimate.read_fixed_inputs(storage.fixed)
                with full_precision(self.params[0].device):
                    totals = estimate.old_rows().totals(estimate.shares)
                yield totals

    def commit(self) -> None:
        super().commit()
        for estimate in self.pending.estimates if self._unseen else ():
            self._unseen.difference_update(estimate.seen)
            self._plan.compiled |= bool(self._unseen)  # the layer may sit in a compiled function
            self._patience -= estimate.row_count
        if self._unseen and self._patience <= 0:
            why = "its layer was not seen for a whole pass: did the model change?"
            self.report({s.params[0]: why for s in self._plan.stores if s in self._unseen})
            self._unseen.clear()
