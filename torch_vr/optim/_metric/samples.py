"""Samples of each layer's inputs and output gradients, to build the preconditioner from."""

import collections
import contextlib
import functools
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from torch_vr._core.devices import upload
from torch_vr._core.precision import state_dtype
from torch_vr._core.random import host_generator
from torch_vr._core.torch_internals import after_backward, output_shape, own_parameters
from torch_vr.optim._graph import LayerCall, find_calls

# The bounds on the eigenvectors kept for a layer's inputs, and the budget for that rank times the
# weight's size: a small layer can afford a higher rank.
_LEAST_RANK, _MOST_RANK, _RANK_WORK = 32, 192, 1.5e6
# The input vectors to sample for a layer: at least this many, and this many per eigenvector, unless
# they would have more than this many entries in all.
_LEAST_ROWS, _ROWS_PER_RANK, _MOST_ENTRIES = 512, 8, 2**23

_MATRICES = "linear", "convolution"
_KINDS = *_MATRICES, "embedding", "bag"


def as_matrix(tensor: Tensor, inputs_first: bool) -> Tensor:
    """Return a weight, or its gradient, in the shape (outputs, inputs)."""
    if tensor.ndim == 2:
        return tensor.t() if inputs_first else tensor
    return tensor.flatten(1) if tensor.ndim > 2 else tensor[None]


def input_rank(weight: Tensor) -> int:
    """Return how many eigenvectors of a layer's input covariance are kept."""
    return max(_LEAST_RANK, min(_MOST_RANK, int(_RANK_WORK / max(weight.numel(), 1))))


def output_rank(weight: Tensor) -> int:
    """Return how many eigenvectors of the covariance of a layer's output gradients are kept."""
    return max(_LEAST_RANK // 2, min(_LEAST_RANK, input_rank(weight) // 4))


def wanted_rows(weight: Tensor, inputs_first: bool) -> int:
    """Return how many input vectors to sample for a layer's covariance."""
    outputs, inputs = as_matrix(weight, inputs_first).shape
    rows = max(_LEAST_ROWS, _ROWS_PER_RANK * min(input_rank(weight), inputs))
    return min(rows, max(2 * _LEAST_RANK, _MOST_ENTRIES // max(inputs, outputs, 1)))


@dataclass
class LayerSample:
    """One layer's inputs and output gradients, sampled over one or more steps.

    Attributes:
        inputs: Rows of inputs or patches; for an embedding, how often each of its rows was used.
        grads: Rows of output gradients.
        squares: For each output, its squared gradients summed over a step's positions.
        steps: How many steps ``squares`` and an embedding's counts are the sum of.
        is_first: Whether the inputs are data, and not another layer's output.
        is_last: Whether it is the layer nearest to the loss.
    """

    is_embedding: bool
    inputs_first: bool
    is_first: bool
    bias: Tensor | None
    inputs: list[Tensor] = field(default_factory=list)
    grads: list[Tensor] = field(default_factory=list)
    squares: Any = 0
    steps: int = 1
    is_last: bool = False

    def add(self, later: "LayerSample", rows: int) -> None:
        """Merge in a later step's sample, keeping about the latest ``rows`` rows."""
        if self.is_embedding:
            self.inputs = [torch.stack(self.inputs + later.inputs).sum(0)]
        else:
            self.inputs = _latest(self.inputs + later.inputs, rows)
            self.grads = _latest(self.grads + later.grads, _LEAST_ROWS)
        self.squares, self.steps = self.squares + later.squares, self.steps + 1


def _latest(parts: list[Tensor], rows: int) -> list[Tensor]:
    while sum(map(len, parts[1:])) >= rows:
        parts = parts[1:]
    return parts


class BatchSample:
    """Samples one batch: layer inputs from the loss's graph, output gradients by backward hooks.

    Under activation checkpointing the inputs do not exist until backward computes them again. They
    are then taken from that pass, as each module gets them.

    Args:
        share: The fraction of each layer's `wanted_rows` to take.

    Attributes:
        layers: Each layer's sample, keyed by its weight.
        elementwise: The parameters of normalisations, gains and shifts, which need no sample.
        samples: The size of the batch.
        outputs: How many output elements the layer nearest to the loss has for each sample.
        compiled: Whether compiled code hid some layers.
        ends_window: Whether the preconditioner is refreshed in this step.
    """

    def __init__(
        self,
        loss: Tensor,
        params: Container[Tensor],
        samples: int,
        share: float,
        seed: int,
        ends_window: bool,
    ) -> None:
        calls, self.compiled = find_calls(loss, params)
        self.elementwise = {call.param for call in calls if call.kind not in _KINDS}
        calls = [c for c in calls if c.kind in _KINDS and c.param.is_floating_point()]
        # A weight that is both an embedding and an output layer counts as the latter.
        matrices = {call.weight for call in calls if call.kind in _MATRICES}
        calls = [call for call in calls if (call.weight in matrices) == (call.kind in _MATRICES)]
        counts = collections.Counter(call.param for call in calls)
        self._shares = {weight: share / count for weight, count in counts.items()}
        self._last, self._generator = next(iter(counts), None), host_generator(seed)
        outputs = sum(output_shape(c.node).numel() for c in calls if c.weight is self._last)
        self.samples, self.outputs, self.ends_window = samples, outputs / samples, ends_window
        self.layers: dict[Tensor, LayerSample] = {}
        self._listening, self._until_done = False, contextlib.ExitStack()
        self._gains = {c.param: self._gain(c) for c in calls if c.param in c.derived}
        self._hooked = [call for call in calls if call.is_hooked]
        self._recomputed: dict[Tensor, Tensor] = {}
        # The first call read for a weight decides which of its axes counts as the inputs.
        for call in sorted(calls, key=lambda call: (call.bias is None, call.inputs_first)):
            if not call.is_hooked and (hook := self._read(call, call.inputs())):
                call.node.register_prehook(hook)

    def _gain(self, call: LayerCall) -> Tensor:
        """Return by how much the weight in use moves with the parameter that it is computed from.

        A gain acts like a factor on the layer's inputs. Entries that are masked out do not count.
        """
        weight, edge = call.param, call.derived[call.param]
        signs = torch.randint(2, weight.shape, generator=self._generator, device="cpu") * 2 - 1
        signs = upload(signs, weight.device).to(weight.dtype)
        (moved,) = torch.autograd.grad([edge], [weight], [signs], retain_graph=True)
        squares = moved.to(state_dtype(weight)).square()
        return (squares.sum() / squares.count_nonzero()).sqrt().nan_to_num(1.0)

    def listen(self) -> None:
        """Begin the corrected loss's backward. Earlier ones, as for a derivative, are ignored."""
        self._listening, hooks = True, self._until_done
        if self._hooked:
            hooks.enter_context(register_module_forward_pre_hook(self._on_forward))
            after_backward(hooks.close)
        for call in self._hooked:
            hooks.enter_context(call.node.register_hook(functools.partial(self._on_hooked, call)))
        self._hooked = []

    def _on_forward(self, module: nn.Module, arguments: tuple[Any, ...]) -> None:
        for weight in self._shares.keys() & own_parameters(module).values():
            if arguments and isinstance(arguments[0], Tensor):
                self._recomputed[weight] = arguments[0]

    @torch.no_grad()
    def _on_hooked(self, call: LayerCall, _: Any, grads: tuple[Tensor | None, ...]) -> None:
        inputs, weight = self._recomputed.pop(call.param, None), call.param
        if inputs is None:
            with contextlib.suppress(RuntimeError):  # a checkpoint gives each tensor only once
                inputs = call.inputs()
        elif call.kind == "linear":  # the module may have given the layer something else
            fits = inputs.shape[-1:] == as_matrix(weight, call.inputs_first).shape[1:]
            inputs = inputs if fits else None
        elif call.kind == "convolution":
            channels = weight.shape[1] * call.saved("groups")
            inputs = inputs if (inputs.ndim, inputs.shape[1]) == (weight.ndim, channels) else None
        elif inputs.is_floating_point():
            inputs = None
        if inputs is not None and (hook := self._read(call, inputs)):
            hook(grads)

    def _read(self, call: LayerCall, inputs: Tensor) -> Callable[..., None] | None:
        """Sample a call's inputs, and return the function that takes its output gradients."""
        weight, is_matrix = call.param, call.kind in _MATRICES
        new = LayerSample(not is_matrix, call.inputs_first, not inputs.requires_grad, call.bias)
        layer = self.layers.setdefault(weight, new)
        layer.is_last = weight is self._last
        if not inputs.numel():
            return None
        inputs, dtype, rows = inputs.detach(), state_dtype(weight), 0
        if is_matrix:
            rows = max(1, round(self._shares[weight] * wanted_rows(weight, call.inputs_first)))
        if call.kind == "linear" and inputs.ndim != 2:
            inputs = inputs.reshape(-1, inputs.shape[-1])
        if is_matrix and weight in self._gains:
            inputs = inputs * self._gains[weight]
        if layer.inputs_first != call.inputs_first:
            usable = call.whole and weight.ndim == 2
            return functools.partial(self._on_transposed, weight, inputs, rows) if usable else None
        if call.kind == "convolution":
            layer.inputs.append(self._patches(call, inputs, rows).to(dtype))
        elif is_matrix:
            layer.inputs.append(self._some(inputs, rows).to_dense().to(dtype))
        else:
            ones = torch.ones(inputs.numel(), dtype=dtype, device=weight.device)
            ones *= self._gains.get(weight, 1) ** 2
            counts = ones.new_zeros(len(weight)).index_add_(0, inputs.flatten(), ones)
            layer.inputs = [counts + sum(layer.inputs)]
        return functools.partial(self._on_grads, weight, call.kind, call.whole, rows)

    def _some(self, matrix: Tensor, rows: int) -> Tensor:
        """Return a copy of at most ``rows`` randomly chosen rows."""
        if matrix.layout not in (torch.strided, torch.sparse_coo):
            matrix = matrix.to_sparse_coo()
        chosen = torch.randperm(len(matrix), generator=self._generator, device="cpu")[:rows]
        return matrix.index_select(0, upload(chosen, matrix.device))

    def _patches(self, call: LayerCall, inputs: Tensor, rows: int) -> Tensor:
        """Return random input patches without unfolding them all. Channel groups are pooled."""
        assert call.weight is not None
        kernel = call.weight.shape[2:]
        padding, stride, dilation = (
            list(option) * (len(kernel) // len(option))
            for option in map(call.saved, ("padding", "stride", "dilation"))
        )
        windows = F.pad(self._some(inputs, rows), [side for p in padding[::-1] for side in (p, p)])
        windows = windows.unflatten(1, (call.saved("groups"), -1))
        for axis, (size, step, gap) in enumerate(zip(kernel, stride, dilation, strict=True), 3):
            windows = windows.unfold(axis, gap * (size - 1) + 1, step)[..., ::gap]
        places = windows.movedim(2, 2 + len(kernel))
        leading = places.shape[: 2 + len(kernel)]
        count = (min(rows, leading.numel()),)
        draws = (
            torch.randint(size, count, generator=self._generator, device="cpu") for size in leading
        )
        return places[tuple(upload(draw, places.device) for draw in draws)].flatten(1)

    def _on_grads(
        self, weight: Tensor, kind: str, whole: bool, rows: int, grads: tuple[Tensor | None, ...]
    ) -> None:
        if not self._listening or (grad := grads[0]) is None:
            return
        layer, grad = self.layers[weight], grad.detach().to(state_dtype(weight))
        if kind == "convolution":
            grad = grad.movedim(1, -1)
        elif weight.ndim == 1:
            grad = grad[..., None]
        grad = grad.reshape(-1, grad.shape[-1])
        squares = grad.square().sum(0)
        if not whole:  # a slice of attention's packed weight: only the size of all of them is used
            squares = (squares.sum() / len(weight)).expand(len(weight))
        elif rows:
            layer.grads.append(self._some(grad, rows))
        layer.squares = layer.squares + squares

    def _on_transposed(
        self, weight: Tensor, inputs: Tensor, rows: int, grads: tuple[Tensor | None, ...]
    ) -> None:
        """Record a call that uses the weight's transpose, so inputs and gradients swap roles.

        A loss on the model's derivatives makes such calls, and so does a tied decoder.
        """
        if not self._listening or grads[0] is None or not self.layers[weight].inputs:
            return
        layer, swapped = self.layers[weight], grads[0].detach().to(state_dtype(weight))
        usual, own = (t.square().mean().sqrt() + 1e-30 for t in (layer.inputs[0], swapped))
        layer.inputs.append(self._some(swapped, rows) / own * usual)
        self._on_grads(weight, "linear", True, rows, (inputs.to_dense() * (own / usual),))

    def release(self) -> None:
        """Drop the tensors, since the graph keeps this object for as long as the loss is kept."""
        self._until_done.close()
        self.layers, self._listening, self._hooked, self._recomputed = {}, False, [], {}
