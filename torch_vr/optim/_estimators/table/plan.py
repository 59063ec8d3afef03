"""Which store each parameter gets, and how large the table will be."""

import collections
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.torch_internals import is_compiled
from torch_vr.optim._estimators.table.options import Options
from torch_vr.optim._estimators.table.probe import Probe, zeros_disturbed
from torch_vr.optim._estimators.table.rules import RULES
from torch_vr.optim._estimators.table.samples import Axes, SampleGradients
from torch_vr.optim._estimators.table.stores import (
    Column,
    DenseStore,
    FactorStore,
    Site,
    Store,
    params_of,
)
from torch_vr.optim._estimators.table.trace import Call, Key
from torch_vr.problem import Evaluator, uncompiled


@dataclass
class Plan:
    """A table's layout.

    Attributes:
        rows: How many rows it has.
        known: The parameters whose layer calls are watched for.
        left_out: Why each parameter that should have a table has none.
        compiled: Whether ``torch.compile`` would hide a layer that has a table.
    """

    rows: int
    stores: list[Store] = field(default_factory=list)
    sites: dict[Key, Site] = field(default_factory=dict)
    known: set[Tensor] = field(default_factory=set)
    data_axes: Axes | None = None
    fallback: SampleGradients | None = None
    fallback_stores: list[DenseStore] = field(default_factory=list)
    left_out: dict[Tensor, str] = field(default_factory=dict)
    compiled: bool = False


def make_plan(evaluator: Evaluator, params: list[Tensor], options: Options, whole: bool) -> Plan:
    """Plan a table for ``params``. With ``whole``, rows must include any penalty's gradient."""
    source = evaluator.source
    if not source.indexed:
        raise TypeError(
            "a gradient table needs each batch's sample indices: use "
            "DataLoader(torch_vr.Indexed(dataset)), with Indexed outside any Subset or split, "
            "or torch_vr.TensorLoader"
        )
    params, plan = options.chosen(params), Plan(options.rows_for(evaluator.sampling))
    with evaluator.extra_passes(), uncompiled(), zeros_disturbed(params):
        if options.table_rows == "batch":
            _add_batch_rows(plan, evaluator, params)
        else:
            _add_sample_rows(plan, Probe(evaluator, params), params, options, whole)
    if not plan.stores:
        reasons = "; ".join(sorted(set(plan.left_out.values())))
        raise ValueError(f"none of the optimizer's parameters can have a table: {reasons}")
    tabled = set(params_of(plan.stores))
    modules = (m for m in evaluator.model.modules() if not tabled.isdisjoint(m.parameters()))
    plan.compiled = any(map(is_compiled, (evaluator.loss_fn, *modules)))
    return plan


# The (layer dtype, table dtype) pairs that the CPU kernels support.
_KERNEL_DTYPES = [(torch.float32,) * 2, (torch.float64,) * 2, (torch.float32, torch.bfloat16)]
UNUSED = "the loss did not use it on the trial batches"
_UNSPLIT = 'the loss cannot run on single samples; table_rows="batch" would cover it'


def _add_batch_rows(plan: Plan, evaluator: Evaluator, params: list[Tensor]) -> None:
    reached = set()
    for batch in evaluator.source.draw(2, torch.Generator().manual_seed(0)):
        grads = evaluator.gradient(evaluator.batch_loss(evaluator.local_model, batch), params)
        reached |= {param for param, grad in zip(params, grads, strict=True) if grad is not None}
    plan.stores = [DenseStore(param) for param in params if param in reached]
    plan.left_out = {param: UNUSED for param in params if param not in reached}


def _add_sample_rows(
    plan: Plan, probe: Probe, params: list[Tensor], options: Options, whole: bool
) -> None:
    if probe.collate_reorders():
        warnings.warn(
            "the loader's collate_fn reorders the samples but not their indices, so the table "
            "files gradients under the wrong samples and reduces no variance: sort in loss_fn, "
            'return an IndexedBatch with the indices sorted alike, or pass table_rows="batch"',
            stacklevel=2,
        )
    reached, covered = probe.reached(), probe.covered(allow_penalties=not whole)
    fixed = probe.fixed_inputs() if options.fixed_inputs else set()
    if options.fixed_inputs and not fixed:
        raise ValueError(
            "fixed_inputs=True, but no layer with a table gets the same input for a sample every "
            "time: augmentation, dropout, batch statistics or trainable layers come before it"
        )
    plan.known, plan.data_axes = set(params), probe.data_axes
    _add_sites(plan, probe, [param for param in params if param in covered], fixed)
    mark_fusable(plan.stores, options)
    rest = [param for param in params if param in reached and param not in covered]
    plan.fallback = probe.fallback(rest)
    if plan.fallback is not None:
        plan.fallback_stores = [DenseStore(param, alone=True) for param in rest]
        plan.stores += plan.fallback_stores
    tabled = set(params_of(plan.stores))
    plan.left_out = {p: _UNSPLIT if p in reached else UNUSED for p in params if p not in tabled}


def _factors(probe: Probe, key: Key, roles: dict[str, Tensor], fixed: bool) -> FactorStore | None:
    """Return a store for a call's inputs and output gradients, if their features keep one shape."""
    seen = [(trace.calls[key], trace.samples) for trace in probe.traces if key in trace.calls]
    call, number = seen[0][0], key[1]

    def features(call: Call) -> tuple[Any, Any]:
        return tuple(call.output_shape[len(call.leading) :]), tuple(
            call.inputs.shape[len(call.leading) :]
        )

    steady = all(features(other) == features(call) for other, _ in seen)
    if not (steady and call.rule.factors and "weight" in roles):
        return None
    positions = {other.leading.numel() // samples for other, samples in seen}
    grads, inputs = ((max(positions), *shape) for shape in features(call))
    real = call.inputs.is_floating_point() or call.inputs.is_complex()
    columns = [
        Column(f"grads.{number}", grads),
        Column(f"inputs.{number}", inputs, None if real else call.inputs.dtype),
    ]
    return FactorStore(call.rule, list(roles.values()), columns, fixed and len(positions) == 1)


def _add_sites(plan: Plan, probe: Probe, covered: list[Tensor], fixed: set[Key]) -> None:
    """Store each layer as factors (inputs and output gradients) or dense, whichever is smaller."""
    calls = probe.traces[0].calls | probe.traces[1].calls
    dense: dict[Tensor, DenseStore] = {}
    tabled = set(covered)
    for first in dict.fromkeys(param for param, _ in calls):
        layer = {key: call for key, call in calls.items() if key[0] is first and key in probe.axes}
        roles = {
            key: {name: param for name, param in call.params.items() if param in tabled}
            for key, call in layer.items()
        }
        stores = {key: _factors(probe, key, roles[key], key in fixed) for key in layer}
        as_rows = sum(p.numel() for p in {p for role in roles.values() for p in role.values()})
        as_factors = sum(math.prod(c.shape) for s in stores.values() if s for c in s.columns)
        factored = all(stores.values()) and as_factors < as_rows
        for key, store in stores.items():
            if store is not None and factored:
                plan.sites[key] = Site(probe.axes[key], store, {})
                plan.stores.append(store)
            else:
                rows = {name: dense.setdefault(p, DenseStore(p)) for name, p in roles[key].items()}
                plan.sites[key] = Site(probe.axes[key], None, rows)
    plan.stores += dense.values()


def mark_fusable(stores: list[Store], options: Options) -> None:
    """Mark the linear layers with one input vector per sample that the CPU kernels support."""
    uses = collections.Counter(param for store in stores for param in store.params)
    for store in stores:
        if (
            isinstance(store, FactorStore)
            and store.input_shape[:-1] == (1,)
            and type(store.rule) is RULES[F.linear]
        ):
            weight = store.params[0]
            known = (weight.dtype, options.table_dtype or weight.dtype) in _KERNEL_DTYPES
            on_host = has_kernels(weight.device) and options.table_device in (None, weight.device)
            store.fusable = known and on_host and all(uses[p] == 1 for p in store.params)
