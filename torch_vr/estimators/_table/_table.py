"""The table estimator."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.precision import full_precision
from torch_vr._core.state import check_fits
from torch_vr.estimators._base import Estimator, State, all_finite, chosen
from torch_vr.estimators._table._plan import UNUSED, Options, Plan, make_plan
from torch_vr.estimators._table._sample_visit import SampleVisit
from torch_vr.estimators._table._slots import SlotMap
from torch_vr.estimators._table._storage import Storage
from torch_vr.estimators._table._stores import FactorStore, Store
from torch_vr.estimators._table._visits import BatchVisit, TableVisit, weighted
from torch_vr.problem import FiniteSum
from torch_vr.problem._batches import indices_of, tensors_of
from torch_vr.problem._gradients import accumulate, zeros_for
from torch_vr.problem._isolation import uncompiled

# Rounding errors add up in a running mean, so it is recomputed after this many passes.
_PASSES_A_MEAN = 8


class Table(Estimator):
    """SAGA's estimate or, if ``biased``, SAG's: the table's mean once the batch is in it."""

    prefix = "table."

    def __init__(self, *arguments: Any, options: Options, biased: bool) -> None:
        super().__init__(*arguments)
        self._options, self._biased = options, biased
        self._by_batch = options.table_rows == "batch"
        ranks = self.problem._ranks
        self._suffix = f"@rank{ranks.rank}of{ranks.world}"
        # Rows written so far, and that count when the mean was last recomputed (-1: it is due).
        self._written, self._averaged = (
            f"table.{k}{self._suffix}" for k in ("written", "averaged")
        )
        self.shared.update({self._written: 0, self._averaged: 0})
        self._reported: set[Tensor] = set()
        self._inputs_checked = not options.fixed_inputs

    def track(self, params: list[Tensor]) -> None:
        plan = make_plan(self.problem, params, self._options, whole=self._biased)
        storage = Storage(self.state, plan, self._options, self._suffix)
        if self._biased:
            self._check_whole(plan)
        entries = storage.allocate()
        for param, state in self.state.items():
            self.replace(state, entries.get(param, {}))
        self.params, self.plan, self.storage = params, plan, storage
        self.slot_map = SlotMap(self.problem, self._by_batch)
        self._unseen = set(plan.stores)
        self._patience = self._rows_a_pass()
        self._eager = _hidden_by_compile(self.problem, storage.params)
        if self.shared[self._written]:
            self.shared[self._averaged] = -1
        self._report(plan.left_out)

    def _check_whole(self, plan: Plan) -> None:
        """SAG shrinks the batch's own gradient, so what has no rows would hardly move."""
        if self._options.table_params is not None or self.problem._importance_weights is not None:
            raise ValueError("SAG takes neither table_params nor importance sampling: use SAGA")
        if missing := [param for param, why in plan.left_out.items() if why != UNUSED]:
            raise ValueError(f"SAG needs a table for {', '.join(self.names(missing))}: use SAGA")

    def names(self, params: Iterable[Tensor]) -> list[str]:
        """Return the parameters' names in the model, or else their shapes."""
        names: dict[Tensor, str] = {
            param: name for name, param in self.problem.model.named_parameters()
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

    def layers_visible(self, model: torch.nn.Module) -> contextlib.AbstractContextManager[Any]:
        """A compiled graph would hide the layers from the table."""
        return (
            uncompiled()
            if self._eager or model is not self.problem.model
            else contextlib.nullcontext()
        )

    def _rows_a_pass(self) -> int:
        source = self.problem._source
        return min(self.plan.rows, source.batches * (1 if self._by_batch else source.batch_size))

    def coefficients(self, rows: int) -> tuple[float, float]:
        """Return (a, m) of the estimate a·(∇f_B − mean_B(v)) + m·mean(v); m = 0 drops both v."""
        weight, written = self.problem._rank_weight, self.shared[self._written]
        filling = self._options.table_start == "sgd"
        if not self._biased:
            return weight, 0 if filling and written < self._rows_a_pass() else weight
        held = min(self.plan.rows, written + rows) if filling else self.plan.rows
        return weight * rows / held, weight * self.plan.rows / held

    def visit(self, batch: Any) -> TableVisit:
        visit = (BatchVisit if self._by_batch else SampleVisit)(self, batch)
        if not self._inputs_checked:
            self._check_inputs(batch)
        return visit

    def _check_inputs(self, batch: Any) -> None:
        """Catch augmentation in the training loop, which the trial batches could not show."""
        indices, source = indices_of(batch, "a gradient table"), self.problem._source
        given = tensors_of(batch.data)
        if source.fetches and indices.is_cpu and all(tensor.is_cpu for tensor in given):
            with self.problem._aside():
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

    def prepare(self) -> None:
        if self.pending:
            return
        written, averaged = self.shared[self._written], self.shared[self._averaged]
        if not written and self._options.table_start == "full":
            self._fill()
        elif averaged < 0 or written - averaged >= _PASSES_A_MEAN * self.plan.rows:
            self.recompute_mean()

    def _all_batches(self) -> Iterator[Any]:
        source = self.problem._source
        if self._by_batch and source.fetches:
            return source.fetch(source.partition or [], in_bulk=True)
        return (batch for batch, _ in source.sweep(source.owned, self.problem._full_batch_size))

    def _fill(self) -> None:
        with self.problem._aside():
            for batch in self._all_batches():
                visit = self.visit(batch)
                self.problem._gradient(visit.loss(self.problem._local_model), self.params)
                with torch.no_grad():
                    self.commit()
                self.discard()

    def _all_totals(self) -> Iterator[dict[Store, list[Tensor]]]:
        stores, device = self.plan.stores, self.params[0].device
        if any(isinstance(store, FactorStore) and store.fixed for store in stores):
            with self.problem._aside():
                for batch in self._all_batches():
                    visit = SampleVisit(self, batch)
                    visit.watch(self.problem._local_model)
                    with full_precision(device):
                        totals = visit.sum_old()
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
        torch._foreach_copy_(means, list(chosen(all_finite(exact), exact, means)))
        self.shared[self._averaged] = self.shared[self._written]

    def commit(self) -> None:
        with full_precision(self.params[0].device):
            for number, visit in enumerate(self.pending):
                assert isinstance(visit, TableVisit)
                if number:  # an earlier micro-batch may have rewritten some of its rows
                    visit.unfuse()
                written = [call.write() for call in visit.fused.values()]
                if (not visit.stores or self._write(visit)) and all(written):
                    self.shared[self._written] += visit.row_count
                if self._unseen and isinstance(visit, SampleVisit):
                    self._note_seen(visit)

    def _write(self, visit: TableVisit) -> bool:
        """Replace the batch's rows and move the mean to match, unless they are not finite."""
        storage, slots = self.storage, visit.slots
        new = {store: storage.rounded(store, visit.new_rows(store)) for store in visit.stores}
        if slots.distinct and visit.weights is None:
            decrease = visit.old_totals or visit.sum_old()
            for store, rows in new.items():
                visit.subtract_new(store, rows, decrease[store])
        else:
            # A sample that was drawn twice counts once, and both places write its first row.
            first = slots.representatives()
            counted = first == torch.arange(len(first), device=first.device)
            decrease = visit.sum_old(counted)
            for store, rows in new.items():
                new[store] = [row.index_select(0, first.to(row.device)) for row in rows]
                torch._foreach_sub_(decrease[store], store.totals(weighted(new[store], counted)))
        change = storage.summed(decrease, visit.params)
        finite = all_finite(change)
        if finite is False:
            return False
        if finite is not True:
            change = list(chosen(finite, change, [torch.zeros_like(c) for c in change]))
            new = {s: list(chosen(finite, rows, visit.old_rows(s))) for s, rows in new.items()}
        torch._foreach_add_(storage.means(visit.params), change, alpha=-1 / self.plan.rows)
        for store, rows in new.items():
            storage.write(store, slots.rows, rows)
        return True

    def _note_seen(self, visit: SampleVisit) -> None:
        self._unseen.difference_update(visit.seen())
        self._eager |= bool(self._unseen)  # the layer may sit in a function that is compiled
        self._patience -= visit.row_count
        if self._unseen and self._patience <= 0:
            why = "its layer was not seen for a whole pass: did the model change?"
            self._report(
                {store.params[0]: why for store in self.plan.stores if store in self._unseen}
            )
            self._unseen.clear()

    def adopt(self, states: dict[Tensor, State], shared: State) -> Callable[[], None]:
        if self._written not in shared and any(key.startswith("table.written") for key in shared):
            return self._start_afresh
        check_fits(shared, self.own(self.shared))
        entries = {param: self.storage.checked(param, saved) for param, saved in states.items()}

        def load() -> None:
            self.shared.update({key: shared[key] for key in self.own(self.shared)})
            if not self.storage.load(entries):
                self.shared[self._averaged] = -1

        return load

    def _start_afresh(self) -> None:
        self.storage.clear()
        self.shared.update({self._written: 0, self._averaged: 0})
        warnings.warn(
            "the checkpoint's gradient table belongs to another rank or world size, so this rank "
            "fills its table again over the next pass; everything else was restored",
            stacklevel=2,
        )


def _hidden_by_compile(problem: FiniteSum, params: list[Tensor]) -> bool:
    """Tell whether the loss, or a module that has a table, is compiled."""

    def compiled(function: Any) -> bool:
        return hasattr(function, "_torchdynamo_orig_callable")

    tabled = set(params)
    return compiled(problem.loss_fn) or any(
        hasattr(module, "_orig_mod")
        or module._compiled_call_impl
        or compiled(getattr(module, "forward", None))
        for module in problem.model.modules()
        if not tabled.isdisjoint(module.parameters())
    )
