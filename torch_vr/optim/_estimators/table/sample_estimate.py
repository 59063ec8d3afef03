"""Estimates with one table row per sample, whose gradients are collected layer by layer."""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_vr._core.devices import upload
from torch_vr._core.nests import tensors_of
from torch_vr._core.precision import full_precision, state_dtype
from torch_vr.optim._estimators.estimate import Grads
from torch_vr.optim._estimators.table.estimate import TableEstimate
from torch_vr.optim._estimators.table.layout import Columns
from torch_vr.optim._estimators.table.linear_rows import LinearRows
from torch_vr.optim._estimators.table.plan import Plan
from torch_vr.optim._estimators.table.rules import Arguments, Rule, Watch, by_sample, hookable
from torch_vr.optim._estimators.table.stores import FactorStore, Site, Store
from torch_vr.optim._estimators.table.trace import call_key
from torch_vr.optim._scalars import scalar
from torch_vr.problem import Evaluator, uncompiled

# For weights at least this large, reusing autograd's gradient via a hook beats recomputing it.
_WORTH_REUSING = 2**13


def _widened(tensor: Tensor, param: Tensor) -> Tensor:
    """Return the tensor in the dtype in which the parameter's gradients are computed."""
    real = tensor.is_floating_point() or tensor.is_complex()
    return upload(tensor, param.device, state_dtype(param) if real else None)


class SampleEstimate(TableEstimate):
    """Builds new rows from the layers' inputs and, via backward hooks, their output gradients.

    Attributes:
        columns: The new rows collected so far, still multiplied by the loss's scale.
        fast: The layers that take the CPU's fast path.
        seen: The stores that got gradients, once backward is over.
    """

    _scale: Tensor | None = None
    _row_share = 1.0
    seen: Sequence[Store] = ()

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.columns: Columns = {}
        self.fast: dict[Store, LinearRows] = {}
        self._inputs: dict[Store, Tensor] = {}
        self._alone: Columns = {}

    def note_call(self, site: Site, rule: Rule, inputs: Tensor) -> Callable[..., None] | None:
        """Record a call's input, and return its output gradient's hook; None if it does not fit."""
        leading, store = inputs.shape[: inputs.ndim - rule.input_dims], site.store
        if not leading.numel() or (
            self.samples > 1 and (len(leading) <= site.axis or leading[site.axis] % self.samples)
        ):
            return None
        arranged = by_sample(inputs.detach(), rule.input_dims, site.axis, self.samples)
        if store is None:
            return functools.partial(self._on_dense_grads, site, rule, arranged)
        if store.fixed and (inputs.requires_grad or arranged.shape[1:] != store.input_shape):
            raise ValueError(
                "fixed_inputs=True, but a first layer's input has changed its shape or has come "
                "to depend on trainable parameters"
            )
        same = type(rule) is type(store.rule) and rule.options == store.rule.options
        fits = same and arranged.shape[2:] == store.input_shape[1:]
        if not fits or store in self._inputs or store in self.fast:
            return None
        self._inputs[store] = arranged
        return functools.partial(self._on_grads, site)

    def is_fast(self, store: FactorStore, inputs: Tensor) -> bool:
        """Whether a call of ``F.linear`` with this input can take the fast path."""
        plain = self.importance is None and self.shares is None and self.slots.distinct
        return (
            store.fusable
            and plain
            and self.slots.rows.is_cpu
            and inputs.shape == (self.samples, store.input_shape[1])
            and inputs.dtype == store.params[0].dtype
            and not (store in self.fast or store in self._inputs)
            and not (store.fixed and inputs.requires_grad)
            and self.storage.layout.positions[store] == 1
            and not torch.is_autocast_enabled("cpu")
        )

    def note_fast(self, store: FactorStore, inputs: Tensor, node: Any) -> None:
        """Put a call that `is_fast` on the fast path. ``node`` is its matrix product."""
        self.fast[store] = LinearRows(store, self.storage, self.slots.rows, inputs, node)

    def count_as_sum(self, usual_samples: int) -> None:
        """Weight the correction by this batch's size, for a loss that is a sum and not a mean.

        The stored rows are scaled as for a batch of ``usual_samples``.
        """
        self._row_share = self.samples / usual_samples
        self.coefficient = self.coefficient * self._row_share

    def reuses_total(self, store: Store) -> bool:
        """Whether autograd's gradient of the store's weight is worth handing to `note_total`."""
        weight = store.params[0]
        exact = self.storage.dtypes[store] == weight.dtype
        return exact and weight.numel() >= _WORTH_REUSING

    def _listening(self) -> bool:
        """Whether this estimate's own backward has begun, and its step is not over.

        The hooks also fire if the loss calls ``autograd.grad``, or its graph outlives the step.
        """
        return not self.released and self._scale is not None

    def note_total(self, store: Store, total: Tensor | None) -> None:
        """Reuse autograd's weight gradient for one call as the rows' sum, if the dtypes match."""
        usable = self._listening() and total is not None and not total.is_sparse
        if usable and store in self.columns and self.columns[store][0].dtype == total.dtype:  # type: ignore[union-attr]
            # Without a correction, autograd would use this same memory as .grad, so copy it.
            self.known[store] = total.detach() if self.mean_weight else total.detach().clone()  # type: ignore[union-attr]

    def _on_grads(self, site: Site, grads: Tensor | None) -> None:
        if self._listening() and grads is not None and (store := site.store) is not None:
            grads = by_sample(grads.detach(), store.rule.output_dims, site.axis, self.samples)
            self.columns[store] = [grads, self._inputs[store]]

    def _on_dense_grads(self, site: Site, rule: Rule, inputs: Tensor, grads: Tensor | None) -> None:
        if not self._listening() or grads is None:
            return
        grads = by_sample(grads.detach(), rule.output_dims, site.axis, self.samples)
        for name, store in site.dense.items():
            param = store.params[0]
            with full_precision(param.device):
                wide = _widened(grads, param)
                if name == "bias":
                    rows = rule.bias_rows(wide)
                else:
                    rows = rule.weight_rows(_widened(inputs, param), wide)
            self.columns[store] = [self.columns[store][0] + rows if store in self.columns else rows]

    def read_fixed_inputs(self, stores: Sequence[FactorStore]) -> None:
        """Copy from the batch the layer inputs that ``fixed_inputs`` keeps out of the table."""
        for store in stores:
            if (inputs := self._inputs.get(store)) is None:  # a layer that this batch went round
                shape, device = (self.samples, *store.input_shape), store.params[0].device
                inputs = torch.zeros(shape, dtype=store.input_integer, device=device)
            # A copy, since the caller may reuse a batch's buffer before the step.
            self.fixed[store] = _widened(inputs, store.params[0]).clone()

    def control(self) -> list[Tensor]:
        assert self._scale is not None
        found: dict[Tensor, Tensor] = {}
        if self.fast:
            divisor = scalar(self._scale) * (self.weight * self._row_share / self.samples)
            share = self.weight / self.mean_weight / self.samples if self.mean_weight else None
            merge = self.may_merge and not self.keeps_control
            for store, rows in self.fast.items():
                found.update(zip(store.params, rows.control(divisor, share, merge), strict=True))
        if len(self.fast) < len(self.storage.layout.stores):
            self.read_fixed_inputs(
                [store for store in self.storage.fixed if store not in self.fast]
            )
            found |= self.general_control(self.fast)
        return [found[param] for param in self.storage.params] if self.mean_weight else []

    def correction(self, scale: Tensor) -> Grads:
        self.columns, self.known, self._scale = {}, {}, scale
        return super().correction(scale)

    def finish(self) -> None:
        self.seen = [*self.columns, *self._alone, *self.fast]
        for rows in self.fast.values():
            rows.finish(self.pending.estimates[0] is self)
        if len(self.fast) < len(self.storage.layout.stores):
            self._pack(self.columns | self._alone, self.fast)
        self.columns = {}

    def _pack(self, columns: Columns, left_out: Collection[Store]) -> None:
        assert self._scale is not None
        scale, share = self._scale, self.weight * self._row_share / self.samples
        if self.importance is None:
            divisor = scalar(scale) * share
        else:
            weights = upload(self.importance[:, None] * share, scale.device, state_dtype(scale))
            divisor = weights * scale
        with torch.no_grad(), full_precision(scale.device):
            self.set_new(columns, divisor, left_out)

    def write(self, table_is_as_read: bool) -> bool:
        if any(self.storage.layout.positions[store] > 1 for store in self.fast):
            return False  # another batch of this step brought a sequence; the old rows serve on
        written = [rows.write(table_is_as_read) for rows in self.fast.values()]
        return (self.new is None or super().write(table_is_as_read)) and all(written)

    def release(self) -> None:
        for call in self.fast.values():
            call.release()
        super().release()


class WatchedEstimate(SampleEstimate):
    """Finds the layers' calls by watching the forward pass, as `Plan` expects them."""

    evaluator: Evaluator

    def __init__(
        self, *arguments: Any, plan: Plan, batch: Any, report_unplanned: Callable[[Tensor], None]
    ) -> None:
        super().__init__(*arguments)
        self._plan, self._batch, self._report_unplanned = plan, batch, report_unplanned
        for tensor, axis in zip(tensors_of(batch.data), plan.data_axes or (), strict=False):
            if axis is not None and axis < tensor.ndim and tensor.shape[axis] != self.samples:
                raise ValueError(
                    f"the batch has {self.samples} indices but {tensor.shape[axis]} samples"
                )
        self.importance = self.evaluator.weights(batch)
        self._calls: dict[Tensor, int] = {}
        self._training, self._outputs = False, list[Tensor]()

    def watching(self, model: nn.Module) -> contextlib.AbstractContextManager[Any]:
        plan, evaluator = self._plan, self.evaluator
        if plan.fallback is not None:
            rows = plan.fallback(evaluator, evaluator.data(self._batch), self.samples)
            self._alone = {s: [r] for s, r in zip(plan.fallback_stores, rows, strict=True)}
            self.cost += self.samples
        self._training = True
        return self.noting_inputs(model)

    def noting_inputs(self, model: nn.Module) -> contextlib.AbstractContextManager[Any]:
        """Return a context that records layer inputs, uncompiled if compiling would hide them."""
        if self._plan.compiled or model is not self.evaluator.model:
            return self._noting_eagerly()
        return Watch(self._on_call)

    @contextlib.contextmanager
    def _noting_eagerly(self) -> Iterator[None]:
        with uncompiled(), Watch(self._on_call):
            yield

    def attach(self, loss: Tensor, anchors: Sequence[Tensor] = ()) -> Tensor:
        # A first layer may add part of its correction, so backward must reach it even if unused.
        outputs, self._outputs = self._outputs, []
        return super().attach(loss, outputs)

    def _on_call(self, function: Any, rule_type: type[Rule], arguments: Arguments) -> Tensor:
        plan = self._plan
        key = call_key(arguments, plan.known, self._calls)
        # Dense rows simply add up, so they can take more calls than were planned.
        site = key and (plan.sites.get(key) or plan.sites.get((key[0], 0)))
        if not key or not site or not (site.store or site.dense):
            return function(**arguments)
        store = site.store
        inputs = arguments["input"]
        if (
            store is not None
            and self._training
            and function is F.linear
            and self.is_fast(store, inputs)
        ):
            output = function(**arguments)
            self.note_fast(store, inputs, output.grad_fn)
            self._outputs += [output] * (not inputs.requires_grad)
            return output
        hook = self.note_call(site, rule_type(function, arguments), inputs)
        if hook is None:
            self._report_unplanned(key[0])
            return function(**arguments)
        if store is not None and self.reuses_total(store):
            arguments["weight"] = arguments["weight"].view_as(arguments["weight"])
            arguments["weight"].register_hook(functools.partial(self.note_total, store))
        output = hookable(function(**arguments))
        output.register_hook(hook)
        return output
