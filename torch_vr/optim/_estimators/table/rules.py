"""Per-sample gradients of a layer, from its input and its output's gradient.

A rule belongs to an operation such as ``F.linear``, not to a module class. It therefore sees the
options and tensors that were really used: the input after reflect padding, a tied weight, a
second call. A new rule is one class and one row of `RULES`.

``inputs`` and ``grads`` have the shape (samples, positions, *features); positions are all the
other axes, such as time.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_vr._core.torch_internals import is_view

Arguments = dict[str, Any]


class Rule:
    """Computes the per-sample gradients of one call of an operation, with that call's options.

    Attributes:
        names: The operation's arguments, in order.
        factors: Whether it has `weight_total`, so that a table may store inputs and grads.
        input_dims, output_dims: How many trailing axes are features.
        options: The settings that must be equal for two calls to share stored inputs and grads.
    """

    names: ClassVar[tuple[str, ...]]
    factors = True
    input_dims = output_dims = 1
    options: Any = ()

    def __init__(self, function: Callable[..., Tensor], arguments: Arguments) -> None:
        """Read the call's options."""

    @staticmethod
    def accepts(arguments: Arguments) -> bool:
        """Tell whether the rule is right for these options."""
        return True

    def weight_rows(self, inputs: Tensor, grads: Tensor) -> Tensor:
        """Return each sample's gradient of the weight."""
        raise NotImplementedError

    def weight_total(self, inputs: Tensor, grads: Tensor) -> Tensor:
        """Return the sum of `weight_rows` without forming them."""
        raise NotImplementedError

    def bias_rows(self, grads: Tensor) -> Tensor:
        """Return each sample's gradient of the bias."""
        return grads.sum(1)


class _Linear(Rule):
    names = ("input", "weight", "bias")

    @staticmethod
    def accepts(arguments: Arguments) -> bool:
        bias = arguments.get("bias")
        return arguments["weight"].ndim == 2 and (
            bias is None or bias.shape == arguments["weight"].shape[:1]
        )

    def weight_rows(self, inputs: Tensor, grads: Tensor) -> Tensor:
        return grads.mT @ inputs.conj()

    def weight_total(self, inputs: Tensor, grads: Tensor) -> Tensor:
        return grads.flatten(0, 1).t().mm(inputs.flatten(0, 1).conj())


def _sum_positions(per_channel: Tensor) -> Tensor:
    """(samples, positions, channels, *space) → (samples, channels)."""
    return per_channel.sum((1, *range(3, per_channel.ndim)))


class _Convolution(Rule):
    names = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")

    def __init__(self, function: Callable[..., Tensor], arguments: Arguments) -> None:
        shape = tuple(arguments["weight"].shape)
        self.input_dims = self.output_dims = len(shape) - 1
        defaults = {"stride": 1, "padding": 0, "dilation": 1, "groups": 1}
        self.options = (shape, *(arguments.get(name, value) for name, value in defaults.items()))

    @staticmethod
    def accepts(arguments: Arguments) -> bool:
        return not arguments["weight"].is_complex()

    def _weight_gradient(self, inputs: Tensor, grads: Tensor, copies: int) -> Tensor:
        shape, stride, padding, dilation, groups = self.options

        def each_axis(option: Any) -> list[int]:
            values = [option] if isinstance(option, int) else list(option)
            return values * ((len(shape) - 2) // len(values))

        if padding == "same":  # an odd margin's extra element goes at the end
            margins = [d * (k - 1) for d, k in zip(each_axis(dilation), shape[2:], strict=True)]
            inputs = F.pad(inputs, [side for m in margins[::-1] for side in (m // 2, m - m // 2)])
        weight = grads.new_empty(1).expand(copies * shape[0], *shape[1:])
        padding = 0 if isinstance(padding, str) else padding
        geometry = each_axis(stride), each_axis(padding), each_axis(dilation), False, each_axis(0)
        return torch.ops.aten.convolution_backward(
            grads,
            inputs,
            weight,
            [copies * shape[0]],
            *geometry,
            groups * copies,
            (False, True, False),
        )[1]

    def weight_rows(self, inputs: Tensor, grads: Tensor) -> Tensor:
        # With each sample as a group of channels, one backward gives all their gradients.
        samples = len(grads)
        inputs, grads = (tensor.transpose(0, 1).flatten(1, 2) for tensor in (inputs, grads))
        return self._weight_gradient(inputs, grads, samples).unflatten(0, (samples, -1))

    def weight_total(self, inputs: Tensor, grads: Tensor) -> Tensor:
        return self._weight_gradient(inputs.flatten(0, 1), grads.flatten(0, 1), 1)

    def bias_rows(self, grads: Tensor) -> Tensor:
        return _sum_positions(grads)


class _Embedding(Rule):
    names = (
        "input",
        "weight",
        "padding_idx",
        "max_norm",
        "norm_type",
        "scale_grad_by_freq",
        "sparse",
    )
    input_dims = 0

    def __init__(self, function: Callable[..., Tensor], arguments: Arguments) -> None:
        words, padding = arguments["weight"].shape[0], arguments.get("padding_idx")
        self.options = words, None if padding is None else padding % words

    @staticmethod
    def accepts(arguments: Arguments) -> bool:
        return arguments.get("max_norm") is None and not arguments.get("scale_grad_by_freq")

    def _masked(self, inputs: Tensor, grads: Tensor) -> Tensor:
        padding = self.options[1]
        return grads if padding is None else grads * (inputs != padding).unsqueeze(-1)

    def weight_rows(self, inputs: Tensor, grads: Tensor) -> Tensor:
        rows = grads.new_zeros(len(grads), self.options[0], grads.shape[-1])
        words = inputs.long().unsqueeze(-1).expand_as(grads)
        return rows.scatter_add_(1, words, self._masked(inputs, grads))

    def weight_total(self, inputs: Tensor, grads: Tensor) -> Tensor:
        total = grads.new_zeros(self.options[0], grads.shape[-1])
        return total.index_add_(0, inputs.flatten(), self._masked(inputs, grads).flatten(0, 1))


class _Normalisation(Rule):
    """output = normalised(input)·weight + bias. Dense rows are always smaller than factors here."""

    factors = False

    def __init__(self, function: Callable[..., Tensor], arguments: Arguments) -> None:
        self._function = function
        self._settings = {
            k: v for k, v in arguments.items() if k not in ("input", "weight", "bias")
        }
        if arguments.get("training") or arguments.get("use_input_stats"):
            self._settings |= {"running_mean": None, "running_var": None}
        self._by_channel = "normalized_shape" not in arguments
        self.input_dims = self.output_dims = (
            arguments["input"].ndim - 1 if self._by_channel else len(arguments["normalized_shape"])
        )

    def weight_rows(self, inputs: Tensor, grads: Tensor) -> Tensor:
        settings = {
            k: v.to(inputs) if isinstance(v, Tensor) else v for k, v in self._settings.items()
        }
        normalised = self._function(inputs.flatten(0, 1), **settings)
        return self.bias_rows(normalised.reshape(grads.shape) * grads)

    def bias_rows(self, grads: Tensor) -> Tensor:
        return _sum_positions(grads) if self._by_channel else grads.sum(1)


class _LayerNorm(_Normalisation):
    names = ("input", "normalized_shape", "weight", "bias", "eps")


class _RMSNorm(_Normalisation):
    names = ("input", "normalized_shape", "weight", "eps")


class _GroupNorm(_Normalisation):
    names = ("input", "num_groups", "weight", "bias", "eps")


_RUNNING = ("input", "running_mean", "running_var", "weight", "bias")


class _BatchNorm(_Normalisation):
    names = (*_RUNNING, "training", "momentum", "eps")


class _InstanceNorm(_Normalisation):
    names = (*_RUNNING, "use_input_stats", "momentum", "eps")


RULES: dict[Any, type[Rule]] = {
    F.linear: _Linear,
    F.conv1d: _Convolution,
    F.conv2d: _Convolution,
    F.conv3d: _Convolution,
    F.embedding: _Embedding,
    F.layer_norm: _LayerNorm,
    F.rms_norm: _RMSNorm,
    F.group_norm: _GroupNorm,
    F.batch_norm: _BatchNorm,
    F.instance_norm: _InstanceNorm,
}


def by_sample(tensor: Tensor, feature_dims: int, axis: int, samples: int) -> Tensor:
    """Reshape to (samples, positions, *features), given the axis that runs over the samples."""
    leading = tensor.ndim - feature_dims
    positions = math.prod(tensor.shape[:leading]) // samples
    moved = tensor.movedim(axis, 0) if axis else tensor
    return moved.reshape(samples, positions, *tensor.shape[leading:])


def hookable(output: Tensor) -> Tensor:
    """Copy a view, which would lose its hooks when changed in place by ``ReLU(inplace=True)``."""
    return output.clone() if is_view(output) else output


class Watch(TorchFunctionMode):
    """Intercepts each call that has a rule. ``on_call`` runs it and returns the output."""

    def __init__(self, on_call: Callable[[Any, type[Rule], Arguments], Tensor]) -> None:
        self._on_call = on_call

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        rule = None if torch.compiler.is_compiling() else RULES.get(func)
        if rule is not None and torch.is_grad_enabled():
            arguments = dict(zip(rule.names, args, strict=False), **kwargs or {})
            inputs = arguments["input"]
            if inputs.layout == torch.strided and not inputs.is_nested and rule.accepts(arguments):
                return self._on_call(func, rule, arguments)
        return func(*args, **kwargs or {})
