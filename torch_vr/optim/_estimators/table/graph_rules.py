"""Per-sample gradient rules for the layer calls that are found in a loss's autograd graph."""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_vr._core.torch_internals import output_shape
from torch_vr.optim._estimators.table.rules import RULES, Rule
from torch_vr.optim._graph import LayerCall


class _OtherWayRound(Rule):
    """``x @ weight``, where the weight is (inputs, outputs) or a vector."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.options = shape

    def weight_rows(self, inputs: Tensor, grads: Tensor) -> Tensor:
        return (inputs.conj().mT @ grads).view(-1, *self.options)

    def weight_total(self, inputs: Tensor, grads: Tensor) -> Tensor:
        return inputs.flatten(0, 1).conj().t().mm(grads.flatten(0, 1)).view(self.options)


class _Broadcast(Rule):
    """output = input·weight + bias, with parameters of ``shape`` that broadcast as ``spread``."""

    factors = False

    def __init__(self, shape: tuple[int, ...], spread: tuple[int, ...]) -> None:
        self.options, self.input_dims = (shape, spread), len(spread)
        self.output_dims = len(spread)

    def weight_rows(self, inputs: Tensor, grads: Tensor) -> Tensor:
        return self.bias_rows(inputs.conj() * grads)

    def bias_rows(self, grads: Tensor) -> Tensor:
        shape, spread = self.options
        return grads.sum_to_size(len(grads), 1, *spread).view(len(grads), *shape)


class CallForm(NamedTuple):
    """A layer call described by plain data, so that its rule can be rebuilt from a checkpoint.

    Attributes:
        axis: Which of the leading axes runs over the samples.
        positions: The number of feature vectors per sample, such as a sequence's length.
        inputs, outputs: The shapes of the features.
    """

    kind: str
    options: tuple[Any, ...]
    axis: int
    positions: int
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def rule(self, param: Tensor) -> Rule:
        """Return the rule for such a call, given its weight or else its bias."""
        if self.kind == "linear" and self.options[0]:
            return _OtherWayRound(tuple(param.shape))
        if self.kind not in _FUNCTIONS:
            return _Broadcast(tuple(param.shape), self.options)
        function, names = _FUNCTIONS[self.kind]
        arguments = {"weight": param} | dict(zip(names, self.options, strict=False))
        return RULES[function](function, arguments)


_FUNCTIONS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "linear": (F.linear, ()),
    "convolution": (F.conv1d, ("stride", "padding", "dilation", "groups")),
    "embedding": (F.embedding, ("padding_idx",)),
}


def can_have_rows(call: LayerCall) -> bool:
    """Whether a rule gives the call's per-sample gradients, without recomputing its input."""
    if call.kind == "bag" or not call.whole or call.is_hooked:
        return False
    scaled = call.kind == "linear" and {call.saved("alpha"), call.saved("beta")} - {None, 1}
    return not (scaled or call.saved("scale_grad_by_freq"))


def shapes_of(call: LayerCall) -> tuple[tuple[Any, ...], tuple[int, ...], tuple[int, ...]]:
    """Return the call's options, and its output's leading and feature axes."""
    shape, param = tuple(output_shape(call.node)), call.param
    options: tuple[Any, ...]
    if call.kind == "linear":
        options, split = (call.inputs_first or param.ndim == 1,), len(shape) - (param.ndim > 1)
        flattened = call.input_name != "input"
        return (
            options,
            call.unfolded(shape[0]) if flattened else shape[:split],
            shape[split:] or (1,),
        )
    if call.kind == "convolution":
        options, split = tuple(map(call.saved, _FUNCTIONS["convolution"][1])), 1
    elif call.kind == "embedding":
        padding = call.saved("padding_idx")
        options, split = (padding if 0 <= padding < len(param) else None,), len(shape) - 1
    elif call.kind in ("batch norm", "group norm"):
        options, split = (len(param), *[1] * (len(shape) - 2)), 1
    else:
        options = tuple(param.shape)
        while options[:1] == (1,):
            options = options[1:]
        split = len(shape) - len(options)
    return options, shape[:split], shape[split:]


def form_of(call: LayerCall, samples: int) -> CallForm | None:
    """Describe a call, or return None if its leading axes cannot be split by sample."""
    options, leading, outputs = shapes_of(call)
    exact = [axis for axis, size in enumerate(leading) if size == samples]
    if not math.prod(leading) or not (exact or (leading and not leading[0] % samples)):
        return None
    inputs = tuple(inputs_of(call, leading, outputs).shape[len(leading) :])
    return CallForm(
        call.kind, options, (exact or [0])[0], math.prod(leading) // samples, inputs, outputs
    )


@torch.no_grad()
def inputs_of(call: LayerCall, leading: tuple[int, ...], outputs: tuple[int, ...]) -> Tensor:
    """Return what the call's weight multiplies, with the given leading axes."""
    if call.weight is None:
        return call.param.new_empty(()).expand(*leading, *outputs)  # a bias needs no input
    inputs = call.inputs()
    if call.kind == "linear":
        return inputs if len(leading) == 1 else inputs.reshape(*leading, -1)
    if call.kind == "scale":
        return inputs.expand(*leading, *outputs)
    if call.kind in _FUNCTIONS:
        return inputs
    if call.kind == "rms norm":
        return inputs * call.saved("result1").view(*leading, *[1] * len(outputs))
    if call.kind == "batch norm":  # what the node has saved of the variance depends on the device
        variance, mean = call.saved("running_var"), call.saved("running_mean")
        if call.saved("training"):
            variance, mean = torch.var_mean(inputs, [0, *range(2, inputs.ndim)], correction=0)
        inverse = (variance + (call.saved("eps") or call.saved("epsilon") or 0)).rsqrt()
        spread = -1, *[1] * (inputs.ndim - 2)
        return (inputs - mean.view(spread)) * inverse.view(spread)
    mean, inverse = call.saved("result1"), call.saved("result2")
    if call.kind == "layer norm":
        return (inputs - mean) * inverse
    grouped = inputs.reshape(*mean.shape, -1)
    return ((grouped - mean[..., None]) * inverse[..., None]).view(inputs.shape)
