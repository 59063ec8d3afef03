"""The table of `swap_in`, which discovers the model's layers in each loss's autograd graph."""

import collections
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.state import State
from torch_vr.optim._checkpoint import Checkpoint
from torch_vr.optim._estimators.estimate import Estimate
from torch_vr.optim._estimators.table.estimate import BatchEstimate
from torch_vr.optim._estimators.table.graph_estimate import GraphEstimate
from torch_vr.optim._estimators.table.graph_rules import CallForm, can_have_rows, form_of
from torch_vr.optim._estimators.table.plan import mark_fusable
from torch_vr.optim._estimators.table.rules import Rule
from torch_vr.optim._estimators.table.slots import SlotMap
from torch_vr.optim._estimators.table.storage import Storage
from torch_vr.optim._estimators.table.stores import Column, DenseStore, FactorStore, Site, Store
from torch_vr.optim._estimators.table.table import Table
from torch_vr.optim._graph import LayerCall, find_calls, is_summed
from torch_vr.problem import Sampling

# For each call of a layer: its form, its bias, and whether its inputs are read from the batch
# instead of being stored.
Layer = list[tuple[CallForm | None, Tensor | None, bool]]
Sites = dict[tuple[Tensor, int], tuple[Site, Rule, CallForm]]

# The largest table that is made without being asked for.
_TRIAL_BYTES = 2**26


class FoundTable(Table):
    """A table that never reads the data or runs the model.

    Until its rows are allocated, or if they cannot be, the estimate is the plain gradient.

    Attributes:
        hidden: Whether ``torch.compile`` has hidden any layers from it.
        met_a_stranger: Whether a batch has held a sample that the loader was not known to draw.
        is_saved: Whether checkpoints hold the rows.
    """

    hidden = met_a_stranger = _given_up = _has_new_layers = False
    is_saved = True
    _sampling: Sampling | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._layers: dict[Tensor, Layer] = {}
        self._sites: Sites = {}
        self._said: set[str] = set()
        self._first_inputs: dict[int, Tensor] = {}

    @property
    def is_wanted(self) -> bool:
        """Whether the rows are allocated, or the next batch may allocate them."""
        coefficient = self.coefficient
        return not (self._given_up or coefficient.is_always_zero or coefficient.is_resting)

    def follow(self, sampling: Sampling | None) -> None:
        """Assign rows to the loader's samples. With None they have no indices, and get no table."""
        before, self._sampling = self._sampling, sampling
        if before is not None and sampling is not None and self._rows_serve(before, sampling):
            self.evaluator.sampling = sampling
            if not (self.by_batch or sampling.weighs_like(before)):
                self._shares, self._averaged = sampling.shares, -1
            return
        self._given_up = sampling is None
        self.drop()  # the rows belong to other samples
        if sampling is None:
            return
        self._rows = self.options.rows_for(sampling)
        self.evaluator.sampling, self._shares = sampling, None if self.by_batch else sampling.shares
        self.slot_map = SlotMap(sampling, self.by_batch)

    def _rows_serve(self, before: Sampling, now: Sampling) -> bool:
        """Whether the stored rows are still those of the samples, or of the batches."""
        if self.by_batch:
            return now.batches_like(before)
        # Without the inputs, the mean cannot be computed again for other weights.
        stuck = self.storage is not None and self.storage.fixed and not now.weighs_like(before)
        return now.owned.equal(before.owned) and not stuck

    def say_once(self, reason: str) -> None:
        """Warn that the variance is not being reduced, unless the table was only to be tried."""
        coefficient = self.coefficient
        if not (reason in self._said or coefficient.is_always_zero or coefficient.may_rest):
            self._said.add(reason)
            warnings.warn(
                f"training goes on without a gradient table: {reason}. Pass coefficient=0 to "
                "accept that and silence this warning",
                stacklevel=5,
            )

    def drop(self) -> None:
        """Free the rows."""
        self.storage, self._layers, self._sites = None, {}, {}
        self.restart()

    def track(self, params: list[Tensor]) -> None:
        super().track(params)
        self._tabled = set(self.options.chosen(params))
        if self.storage is not None:
            self._lay_out({p: layer for p, layer in self._layers.items() if p in self._tabled})

    def _stores(self, layers: Mapping[Tensor, Layer]) -> tuple[list[Store], Sites]:
        """Store each layer as factors (inputs and output gradients), or dense if smaller."""
        stores: list[Store] = []
        sites: Sites = {}
        dense: dict[Tensor, DenseStore] = {}
        for param, layer in layers.items():
            known = [(n, form, bias, fixed) for n, (form, bias, fixed) in enumerate(layer) if form]
            size = sum(
                f.positions * (math.prod(f.inputs) + math.prod(f.outputs)) for _, f, _, _ in known
            )
            for number, form, bias, fixed in known:
                rule = form.rule(param)
                roles = {"bias" if form.kind == "shift" else "weight": param}
                roles |= {"bias": bias} if bias in self._tabled and bias is not None else {}
                if rule.factors and size < sum(p.numel() for p in roles.values()):
                    integer = torch.int64 if form.kind == "embedding" else None
                    columns = [
                        Column(f"grads.{number}", (form.positions, *form.outputs)),
                        Column(f"inputs.{number}", (form.positions, *form.inputs), integer),
                    ]
                    stores.append(store := FactorStore(rule, list(roles.values()), columns, fixed))
                    site = Site(form.axis, store, {})
                else:
                    rows = {name: dense.setdefault(p, DenseStore(p)) for name, p in roles.items()}
                    site = Site(form.axis, None, rows)
                sites[param, number] = site, rule, form
            if not layer:
                dense[param] = DenseStore(param)
        stores += dense.values()
        if not self.coefficient.may_rest:  # loading the kernels would cost more than the trial
            mark_fusable(stores, self.options)
        return stores, sites

    def _lay_out(self, layers: dict[Tensor, Layer]) -> None:
        stores, sites = self._stores(layers)
        if not stores:
            self.drop()
            self._layers = layers
            return
        try:
            self.allocate(stores, self._rows)
        except MemoryError as error:
            return self._give_up(error)
        self._layers, self._sites = layers, sites
        if self.storage is not None and self.storage.fixed:
            self.restart()  # without the data, the mean cannot be computed from the rows

    def allocate(self, stores: list[Store], count: int, **limits: Any) -> None:
        limits = {"table_max_bytes": _TRIAL_BYTES} if self.coefficient.may_rest else {}
        super().allocate(stores, count, **limits)

    def _give_up(self, error: MemoryError) -> None:
        self.drop()
        self._given_up = True
        self.say_once(str(error).replace(", or SVRG, which needs no table", ""))

    def prepare(self, steps: int, states: Mapping[Tensor, State]) -> None:
        if self.storage is not None and self.storage.fixed:
            return self.coefficient.advance(steps)
        super().prepare(steps, states)

    def estimate(self, loss: Tensor, indices: Tensor, prepare: Callable[[], None]) -> Estimate:
        """Begin the estimate of a loss on those samples, calling ``prepare`` before any read."""
        samples, sampling = len(indices), self.evaluator.sampling
        calls: dict[Tensor, list[LayerCall]] = collections.defaultdict(list)
        if not self.by_batch:
            found, hidden = find_calls(loss, self._tabled)
            self.hidden |= hidden
            for call in found:
                calls[call.param].append(call)
        used = self.params if self.by_batch else calls
        new = [param for param in used if param not in self._layers and param in self._tabled]
        self._has_new_layers |= bool(new) or not self._layers
        if new and not self.pending.estimates:
            self._lay_out(
                self._layers | {p: [self._describe(c, samples) for c in calls[p]] for p in new}
            )
        prepare()
        if (storage := self.storage) is None:
            if not (self._given_up or self.hidden):
                self.say_once("no layer was found whose inputs can be told apart by sample")
            return Estimate(self.pending, [], samples)
        try:
            slots = self.slot_map(indices)
        except IndexError:
            self.met_a_stranger = True
            return Estimate(self.pending, [], samples)
        weights = self.weights(len(slots.rows), storage.count)
        arguments = self.pending, storage, slots, samples, weights
        if self.by_batch:
            self.configure(whole := BatchEstimate(*arguments))
            return whole
        self.configure(estimate := GraphEstimate(*arguments))
        if samples != sampling.batch_size and is_summed(loss, samples):
            estimate.count_as_sum(sampling.batch_size)
        derived: dict[Any, Any] = {}
        for param, layer in calls.items():
            for number, call in enumerate(layer):
                if (entry := self._sites.get((param, number))) is None:
                    continue
                derived |= call.derived
                inputs, site = estimate.connect(call, *entry), entry[0]
                if inputs is not None and site.store and site.store.fixed and not site.axis:
                    self._check_fixed(indices, inputs)
        if derived:
            estimate.follow(derived, set(self.params))
        return estimate

    def _describe(
        self, call: LayerCall, samples: int
    ) -> tuple[CallForm | None, Tensor | None, bool]:
        form = form_of(call, samples) if can_have_rows(call) else None
        fixed = self.options.fixed_inputs and form is not None and call.weight is not None
        return (
            form,
            call.bias if call.weight is not None else None,
            fixed and not call.inputs().requires_grad,
        )

    def _check_fixed(self, indices: Tensor, inputs: Tensor) -> None:
        """Check ``fixed_inputs=True``: one sample's input must be equal in its first two uses."""
        if not (indices.is_cpu and len(inputs) == len(indices)) or -1 in self._first_inputs:
            return
        if not self._first_inputs:
            self._first_inputs = {int(indices[0]): inputs[0].clone()}
            self._first_step = self.written
        ((index, before),) = self._first_inputs.items()
        if (
            self.written > self._first_step
            and index in (found := indices.tolist())
            and inputs.shape[1:] == before.shape
        ):
            if not inputs[found.index(index)].double().allclose(before.double(), 1e-4, 1e-6):
                raise ValueError(
                    "fixed_inputs=True, but a sample's input has changed since its last visit"
                )
            self._first_inputs = {-1: before}

    def commit(self) -> None:
        try:
            super().commit()
        except MemoryError as error:  # a longer sequence
            self._give_up(error)
        if self._has_new_layers and self.is_wanted and not self.coefficient.may_rest:
            covered = self.storage.means if self.storage else {}
            used = (p for p in self.params if p in self._tabled and p.grad is not None)
            self.report_unrecognised(p for p in used if p not in covered)
        self._has_new_layers = False

    def export(self, contents: Checkpoint) -> None:
        # Shapes are known only after the first batch. torch.distributed.checkpoint loads tensors
        # only into ones that exist, but it takes a tuple as a whole.
        numbers: dict[Any, int] = {param: number for number, param in enumerate(contents.states)}
        rows = self.storage.export("") if self.storage and self.is_saved else {}
        for param in self.params if not self.coefficient.is_always_zero else ():
            contents.states[param][f"table.rows{self.suffix}"] = (
                (rows[param],) if param in rows else ()
            )
        layers = tuple(
            (numbers[p], tuple((f and tuple(f), numbers.get(b), fixed) for f, b, fixed in layer))
            for p, layer in self._layers.items()
            if self.is_saved
        )
        counts = self.counts() if self.is_saved else dict.fromkeys(self.counts(), 0)
        contents.shared.update(counts | {f"table.layers{self.suffix}": layers})

    def adopt_rows(self, states: dict[Tensor, State], shared: State) -> Callable[[], bool]:
        params, key = list(states), f"table.rows{self.suffix}"
        if (saved := shared.get(f"table.layers{self.suffix}")) is None:
            raise ValueError("the checkpoint is of a SAGA on a FiniteSum, and not of swap_in")
        layers: dict[Tensor, Layer] = {
            params[number]: [
                (f and CallForm(*f), None if b is None else params[b], fixed)
                for f, b, fixed in layer
            ]
            for number, layer in saved
            if params[number] in self._tabled
            and not (self._given_up or self.coefficient.is_always_zero)
        }
        rows: dict[Tensor, State] = {p: next(iter(s.get(key, ())), {}) for p, s in states.items()}
        (stores, sites), storage = self._stores(layers), None
        if stores:
            count = next(
                len(t) for entries in rows.values() for k, t in entries.items() if k != "table.mean"
            )
            if count != self._rows:
                return functools.partial(self._refill, count)
            # Validate the entries against a table on the meta device, which allocates no memory.
            trial = Storage(stores, count, dataclasses.replace(self.options, table_device="meta"))
            trial.adopt(rows, "")

        def load() -> bool:
            self.storage, self._layers, self._sites, written = storage, layers, sites, self.written
            if not stores:
                return True
            self.written = 0
            self.allocate(stores, count)
            self.written = written
            assert self.storage is not None
            return self.storage.adopt(rows, "")()

        return load

    def _refill(self, saved_rows: int) -> bool:
        self.drop()
        warnings.warn(
            f"the checkpoint's gradient table has {saved_rows} rows, and this loader needs "
            f"{self._rows}, so the table fills again over the next epoch; everything else was "
            "restored",
            stacklevel=2,
        )
        return True
