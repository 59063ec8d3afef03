"""A batch whose samples each have a row: catching their gradients layer by layer."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_vr._core.nests import tensors_of
from torch_vr._core.precision import full_precision, state_dtype
from torch_vr.optim._estimators.estimate import Grads
from torch_vr.optim._estimators.table.estimate import TableEstimate, weighted
from torch_vr.optim._estimators.table.fused import FusedCall, may_fuse_now
from torch_vr.optim._estimators.table.rules import Arguments, Rule, Watch, by_sample, hookable
from torch_vr.optim._estimators.table.storage import like_gradient
from torch_vr.optim._estimators.table.stores import FactorStore, Rows, Site, Store, params_of
from torch_vr.optim._estimators.table.trace import call_key
from torch_vr.problem import uncompiled

# From this weight size on, taking autograd's gradient through a hook beats computing it again.
_WORTH_REUSING = 2**13


class SampleEstimate(TableEstimate):
    """Watches the forward pass for the layers' inputs, and backward for their output gradients."""

    def __init__(
        self, *arguments: Any, batch: Any, report_unplanned: Callable[[Tensor], None]
    ) -> None:
        super().__init__(*arguments)
        self._batch, self._report_unplanned = batch, report_unplanned
        for tensor, axis in zip(
            tensors_of(batch.data), self.storage.plan.data_axes or (), strict=False
        ):
            if axis is not None and axis < tensor.ndim and tensor.shape[axis] != self.samples:
                raise ValueError(
                    f"the batch has {self.samples} indices but {tensor.shape[axis]} samples"
                )
        self.weights = self.evaluator.weights(batch)
        self._calls: dict[Tensor, int] = {}
        self._inputs: dict[Store, Tensor] = {}
        self._alone: dict[Store, Tensor] = {}
        self._scale: Tensor | None = None
        self._fusing, self._outputs = False, list[Tensor]()

    def run_fallback(self) -> None:
        """Take the rows that no rule gives, from a pass over each sample alone."""
        plan, evaluator = self.storage.plan, self.evaluator
        if plan.fallback is not None:
            rows = plan.fallback(evaluator, evaluator.data(self._batch), self.samples)
            self._alone = dict(zip(plan.fallback_stores, rows, strict=True))
            self.cost += self.samples

    @contextlib.contextmanager
    def watching(self, model: nn.Module) -> Iterator[None]:
        self.run_fallback()
        self._fusing = self.slots.distinct and self.weights is None and self.slots.rows.is_cpu
        with self.noting_inputs(model):
            yield

    @contextlib.contextmanager
    def noting_inputs(self, model: nn.Module) -> Iterator[None]:
        """Note each layer's input. A compiled graph would hide the layers."""
        hidden = self.storage.plan.compiled or model is not self.evaluator.model
        with uncompiled() if hidden else contextlib.nullcontext(), Watch(self._on_call):
            yield

    def attach(self, loss: Tensor, anchors: Sequence[Tensor] = ()) -> Tensor:
        if self.fused:
            self.stores = [store for store in self.stores if store not in self.fused]
            self.params = params_of(self.stores)
        # A fused layer adds its own correction, so backward must reach it even if it went unused.
        outputs, self._outputs = self._outputs, []
        return super().attach(loss, outputs)

    def _on_call(self, function: Any, rule_type: type[Rule], arguments: Arguments) -> Tensor:
        plan = self.storage.plan
        key = call_key(arguments, plan.known, self._calls)
        # Dense rows simply add up, so they can take more calls than were planned.
        site = key and (plan.sites.get(key) or plan.sites.get((key[0], 0)))
        if not key or not site or not (site.store or site.dense):
            return function(**arguments)
        store = site.store
        if store is not None and store.fusable and self._fusing and not key[1]:
            output = self._fuse(function, store, arguments)
            if output is not None:
                return output
        rule = rule_type(function, arguments)
        inputs = self._arranged(site, rule, arguments["input"])
        if inputs is None or (store is not None and (store in self._inputs or store in self.fused)):
            self._report_unplanned(key[0])
            return function(**arguments)
        if store is not None:
            # The caller may reuse a batch's buffer before the step.
            self._inputs[store] = inputs if arguments["input"].requires_grad else inputs.clone()
            weight = arguments["weight"]
            if weight.numel() >= _WORTH_REUSING:
                arguments["weight"] = weight.view_as(weight)
                arguments["weight"].register_hook(functools.partial(self._on_total, store))
        output = hookable(function(**arguments))
        output.register_hook(
            functools.partial(self._on_grads, site, rule, None if store else inputs)
        )
        return output

    def _fuse(self, function: Any, store: FactorStore, arguments: Arguments) -> Tensor | None:
        """Run the layer on the fast path, if this call is a plain one."""
        inputs, weight, storage = arguments["input"], arguments["weight"], self.storage
        columns = storage.tensors(store)
        rows = columns[0]
        plain = function is F.linear and inputs.shape == (self.samples, store.input_shape[1])
        if not (plain and rows.shape[1] == 1 and rows.dtype == inputs.dtype == weight.dtype):
            return None
        if (store.fixed and inputs.requires_grad) or not (
            rows.is_cpu and inputs.is_cpu and may_fuse_now()
        ):
            return None
        call = self.fused[store] = FusedCall(columns, storage.means(store.params), self.slots.rows)
        self._outputs.append(call.run(inputs, weight, arguments.get("bias")))
        return self._outputs[-1]

    def unfuse(self) -> None:
        for store, call in self.fused.items():
            if call.grads is not None:
                self._grads[store], self._inputs[store] = call.grads[:, None], call.inputs[:, None]
            call.release()
        self.stores, self.params = self.storage.plan.stores, self.storage.params
        self.fused = {}
        super().unfuse()

    def release(self) -> None:
        for call in self.fused.values():
            call.release()
        super().release()

    def _arranged(self, site: Site, rule: Rule, inputs: Tensor) -> Tensor | None:
        """Return the input by sample, or None if the call is not like the planned one."""
        leading, store = inputs.shape[: inputs.ndim - rule.input_dims], site.store
        if not leading.numel() or (
            self.samples > 1 and (len(leading) <= site.axis or leading[site.axis] % self.samples)
        ):
            return None
        arranged = by_sample(inputs.detach(), rule.input_dims, site.axis, self.samples)
        if store is None:
            return arranged
        if store.fixed and (inputs.requires_grad or arranged.shape[1:] != store.input_shape):
            raise ValueError(
                "fixed_inputs=True, but a first layer's input has changed its shape or has come "
                "to depend on trainable parameters"
            )
        same = type(rule) is type(store.rule) and rule.options == store.rule.options
        return arranged if same and arranged.shape[2:] == store.input_shape[1:] else None

    def correction(self, scale: Tensor) -> Grads:
        self._grads: dict[Store, Tensor] = {}
        self._totals: dict[Store, Tensor] = {}
        self._scale = scale
        if self.fused:
            factor: Any = scale.tolist()
            for call in self.fused.values():
                call.scales = factor * self.weight / self.samples, factor * self._mean_weight
                call.deferred = len(self.pending.estimates) > 1
        return super().correction(scale)

    def _unscale(self, device: torch.device) -> Tensor:
        """Return the factor that turns what backward gave into single samples' gradients."""
        assert self._scale is not None
        undo = torch.full_like(
            self._scale, self.samples / self.weight, dtype=state_dtype(self._scale)
        )
        return undo.div_(self._scale).to(device)

    def _listening(self) -> bool:
        """A loss may differentiate itself, and a graph may outlive its step."""
        return not self.released and self._scale is not None

    def _on_total(self, store: Store, total: Tensor | None) -> None:
        if self._listening() and total is not None and not total.is_sparse:
            self._totals[store] = total

    def _on_grads(
        self, site: Site, rule: Rule, inputs: Tensor | None, grads: Tensor | None
    ) -> None:
        if not self._listening() or grads is None:
            return
        grads = by_sample(grads.detach(), rule.output_dims, site.axis, self.samples)
        if site.store is not None:
            self._grads[site.store] = grads
        for name, store in site.dense.items():
            param = store.params[0]
            with full_precision(param.device):
                wide = like_gradient(grads, param)
                if name == "bias" or inputs is None:
                    rows = rule.bias_rows(wide)
                else:
                    rows = rule.weight_rows(like_gradient(inputs, param), wide)
            self._grads[store] = self._grads[store] + rows if store in self._grads else rows

    def seen(self) -> list[Store]:
        """Return the stores that got gradients."""
        return [*self._grads, *self._alone, *self.fused]

    def _with_inputs(self, store: Store, rows: Rows) -> Rows:
        """Complete the rows of a store that does not hold its inputs."""
        if not isinstance(store, FactorStore) or len(rows) == 2:
            return rows
        if store in self._inputs:
            return [rows[0], like_gradient(self._inputs[store], store.params[0])]
        blank = torch.zeros(self.samples, *store.input_shape, dtype=store.input_integer)
        return [rows[0], like_gradient(blank, store.params[0])]

    def old_rows(self, store: Store) -> Rows:
        return self._with_inputs(store, super().old_rows(store))

    def new_rows(self, store: Store) -> Rows:
        if store in self._alone:
            return [self._alone[store]]
        if store not in self._grads:  # a layer that this batch went round
            return [torch.zeros_like(row) for row in self.old_rows(store)]
        grads = like_gradient(self._grads[store], store.params[0])
        rows = self._with_inputs(store, [grads * self._unscale(grads.device)])
        return rows if self.weights is None else weighted(rows, self.weights.reciprocal())

    def subtract_new(self, store: Store, rows: Rows, totals: list[Tensor]) -> None:
        total, grads = self._totals.get(store), self._grads.get(store)
        if total is None or grads is None:
            return super().subtract_new(store, rows, totals)
        # Autograd's total is the rows' only if nothing was rounded on the way.
        if not grads.dtype == totals[0].dtype == self.storage.tensors(store)[0].dtype:
            return super().subtract_new(store, rows, totals)
        assert isinstance(store, FactorStore)
        totals[0].addcmul_(total, self._unscale(total.device), value=-1)
        for bias, new in zip(totals[1:], store.bias_totals(rows[0]), strict=True):
            bias.sub_(new)
