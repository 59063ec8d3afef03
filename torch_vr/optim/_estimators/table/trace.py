"""A record of the calls that have a rule, in one forward and backward pass."""

import collections
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.nests import copy_of
from torch_vr._core.precision import state_dtype
from torch_vr.optim._estimators.table.rules import Arguments, Rule, Watch, by_sample, hookable
from torch_vr.problem import Evaluator

# A call is identified by its weight (or else its bias), and the number of earlier calls using it.
Key = tuple[Tensor, int]


def call_key(arguments: Arguments, known: Any, calls: dict[Tensor, int]) -> Key | None:
    """Count a call and return its key, unless neither its weight nor its bias is ``known``."""
    for name in ("weight", "bias"):
        param = arguments.get(name)
        if param is not None and param in known:
            calls[param] = calls.get(param, -1) + 1
            return param, calls[param]
    return None


@dataclass
class Call:
    """One call of an operation that has a rule."""

    rule: Rule
    params: dict[str, Tensor]
    inputs: Tensor
    output_shape: torch.Size
    grads: Tensor | None = None

    @property
    def leading(self) -> torch.Size:
        """The input's axes that are not features."""
        return self.inputs.shape[: self.inputs.ndim - self.rule.input_dims]


class Trace:
    """One forward and backward pass, in which calls with a rule use detached parameter aliases.

    Attributes:
        inside: Each parameter's gradient through those calls.
        outside: Its gradient through everything else, if there is any.
    """

    def __init__(self, evaluator: Evaluator, params: list[Tensor], data: Any, samples: int) -> None:
        self.samples = samples
        self.calls: dict[Key, Call] = {}
        self._counts: dict[Tensor, int] = {}
        self._stand_ins = {param: param.detach().requires_grad_() for param in params}
        with Watch(self._on_call):
            loss = evaluator.mean_loss(evaluator.local_model, copy_of(data))
        self.loss = loss.detach()
        grads = evaluator.gradient(loss, [*params, *self._stand_ins.values()])
        self.outside = {p: g for p, g in zip(params, grads, strict=False) if g is not None}
        inside = zip(params, grads[len(params) :], strict=True)
        self.inside = {p: g for p, g in inside if g is not None}

    def _on_call(self, function: Any, rule: type[Rule], arguments: Arguments) -> Tensor:
        key = call_key(arguments, self._stand_ins, self._counts)
        if key is None:
            return function(**arguments)
        roles = {n: arguments.get(n) for n in ("weight", "bias")}
        params = {n: p for n, p in roles.items() if p is not None and p in self._stand_ins}
        stand_ins = {name: self._stand_ins[param] for name, param in params.items()}
        output = hookable(function(**arguments | stand_ins))
        call = Call(rule(function, arguments), params, arguments["input"], output.shape)
        output.register_hook(lambda grads: setattr(call, "grads", grads))
        self.calls[key] = call
        return output

    @torch.no_grad()
    def rows(self, axes: dict[Key, int]) -> dict[Tensor, Tensor]:
        """Return the per-sample gradients that the rules give for the calls in ``axes``."""
        rows: dict[Tensor, Any] = collections.defaultdict(int)
        for key, call in self.calls.items():
            if key in axes and call.grads is not None and not call.leading.numel() % self.samples:
                rule, dtype = call.rule, state_dtype(key[0])
                grads = by_sample(call.grads.to(dtype), rule.output_dims, axes[key], self.samples)
                inputs = by_sample(call.inputs, rule.input_dims, axes[key], self.samples)
                inputs = inputs.to(dtype) if inputs.is_floating_point() else inputs
                for name, param in call.params.items():
                    part = (
                        rule.weight_rows(inputs, grads)
                        if name == "weight"
                        else rule.bias_rows(grads)
                    )
                    rows[param] += self.samples * part
        return dict(rows)
