"""An estimate whose layer calls are found in the loss's autograd graph."""

import functools
from collections.abc import Callable, Container
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_vr._core.gradients import accumulate, leaves, zeros_for
from torch_vr.optim._estimators.table.graph_rules import (
    CallForm,
    can_have_rows,
    inputs_of,
    shapes_of,
)
from torch_vr.optim._estimators.table.rules import Rule
from torch_vr.optim._estimators.table.sample_estimate import SampleEstimate
from torch_vr.optim._estimators.table.stores import Site, Store
from torch_vr.optim._graph import LayerCall


class GraphEstimate(SampleEstimate):
    """Collects the new rows through hooks on the graph's nodes.

    The rows of a pruned or parametrised layer are gradients of the weight that it really uses. The
    chain rule takes their control variate on to the parameters behind that weight.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._derived: dict[Tensor, GradientEdge] = {}

    def connect(self, call: LayerCall, site: Site, rule: Rule, form: CallForm) -> Tensor | None:
        """Hook up a call, if it matches its recorded form, and return its inputs."""
        if form.kind != call.kind or not can_have_rows(call):
            return None
        (options, leading, outputs), store = shapes_of(call), site.store
        if options != form.options or (store is not None and outputs != form.outputs):
            return None
        inputs = inputs_of(call, leading, outputs)
        if (
            store is not None
            and call.input_name in ("mat1", "self")
            and self.is_fast(store, inputs)
        ):
            self.note_fast(store, call.inputs(), call.node)
        elif (hook := self.note_call(site, rule, inputs)) is not None:
            call.node.register_prehook(functools.partial(_on_grads, hook, (*leading, *outputs)))
            if store is not None and self.reuses_total(store) and call.kind != "embedding":
                edge = 2 if call.input_name == "mat1" else 1
                call.node.register_hook(
                    functools.partial(self._on_total, store, edge, call.transposed)
                )
        return inputs

    def _on_total(self, store: Store, edge: int, transposed: bool, results: Any, _: Any) -> None:
        total = results[edge]
        self.note_total(store, total.t() if total is not None and transposed else total)

    def follow(self, derived: dict[Tensor, GradientEdge], trained: Container[Tensor]) -> None:
        """Note the tensors that stand in for parameters, and correct all that they depend on."""
        self._derived = {p: edge for p, edge in derived.items() if p in self.storage.means}
        behind = (p for edge in self._derived.values() for p in leaves(edge.node) if p in trained)
        self.params = list(dict.fromkeys([*self.params, *behind]))
        self.may_merge = False

    def control(self) -> list[Tensor]:
        if not (control := super().control()) or not self._derived:
            return control
        found = dict(zip(self.storage.params, control, strict=True))
        given = [found.pop(param).to(param.dtype) for param in self._derived]
        edges, totals = list(self._derived.values()), [zeros_for(param) for param in self.params]
        passed = torch.autograd.grad(edges, self.params, given, True, allow_unused=True)
        accumulate(totals, passed, 1)
        accumulate(totals, [found.get(param) for param in self.params], 1)
        return totals


def _on_grads(
    hook: Callable[..., None], shape: tuple[int, ...], grads: tuple[Tensor | None, ...]
) -> None:
    if grads[0] is not None:
        hook(grads[0].reshape(shape))
