"""Samples of each layer's inputs and output gradients, to build the preconditioner from."""

import collections
import functools
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.precision import state_dtype
from torch_vr._core.random import host_generator
from torch_vr._core.torch_internals import output_shape
from torch_vr.optim._graph import LayerCall, find_calls

# The bounds on the eigenvectors kept for a layer's inputs, and the budget for that rank times the
# weight's size: a small layer can afford a higher rank.
_LEAST_RANK, _MOST_RANK, _RANK_WORK = 32, 192, 1.5e6
# The input vectors to sample for a layer: at least this many, and this many per eigenvector, unless
# they would have more than this many entries in all.
_LEAST_ROWS, _ROWS_PER_RANK, _MOST_ENTRIES = 512, 8, 2**23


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

    Attributes:
        layers: Each layer's sample, keyed by its weight.
        outputs: The number of output elements of the layer nearest to the loss.
        compiled: Whether compiled code hid some layers.
        listening: Whether the corrected loss's backward has begun. Earlier ones are ignored.
    """

    def __init__(self, loss: Tensor, params: Container[Tensor], share: float, seed: int) -> None:
        calls, self.compiled = find_calls(loss, params)
        calls = [
            c
            for c in calls
            if c.kind in _KINDS and c.weight is not None and c.weight.is_floating_point()
        ]
        # A weight that is both an embedding and an output layer counts as the latter.
        matrices = {call.weight for call in calls if call.kind in ("linear", "convolution")}
        calls = [
            c for c in calls if (c.weight in matrices) == (c.kind in ("linear", "convolution"))
        ]
        counts = collections.Counter(call.weight for call in calls)
        self.layers: dict[Tensor, LayerSample] = {}
        self.outputs = sum(
            output_shape(c.node).numel() for c in calls if c.weight is calls[0].weight
        )
        self._generator, self.listening = host_generator(seed), False
        # The first call read for a weight decides which of its axes counts as the inputs.
        for call in sorted(calls, key=lambda call: (call.bias is None, call.inputs_first)):
            self._read(call, share / counts[call.weight], call.weight in matrices)
        for weight, layer in self.layers.items():
            layer.is_last = weight is calls[0].weight

    def _read(self, call: LayerCall, share: float, is_matrix: bool) -> None:
        weight, inputs = call.weight, call.inputs()
        assert weight is not None
        layer = self.layers.setdefault(
            weight,
            LayerSample(not is_matrix, call.inputs_first, not inputs.requires_grad, call.bias),
        )
        if not inputs.numel():
            return
        inputs, dtype = inputs.detach(), state_dtype(weight)
        rows = max(1, round(share * wanted_rows(weight, call.inputs_first))) if is_matrix else 0
        if layer.inputs_first != call.inputs_first:
            if call.whole and weight.ndim == 2:
                hook = functools.partial(self._on_transposed, weight, inputs, rows)
                call.node.register_prehook(hook)
            return
        if call.kind == "convolution":
            layer.inputs.append(self._patches(call, inputs, rows).to(dtype))
        elif is_matrix:
            layer.inputs.append(self._some(inputs, rows).to_dense().to(dtype))
        else:
            ones = torch.ones(inputs.numel(), dtype=dtype, device=weight.device)
            counts = ones.new_zeros(len(weight)).index_add_(0, inputs.flatten(), ones)
            layer.inputs = [counts + sum(layer.inputs)]
        call.node.register_prehook(
            functools.partial(self._on_grads, weight, call.kind, call.whole, rows)
        )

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
        if not self.listening or (grad := grads[0]) is None:
            return
        layer, grad = self.layers[weight], grad.detach().to(state_dtype(weight))
        grad = (
            grad.movedim(1, -1)
            if kind == "convolution"
            else grad[:, None]
            if weight.ndim == 1
            else grad
        )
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
        if not self.listening or grads[0] is None or not self.layers[weight].inputs:
            return
        layer, swapped = self.layers[weight], grads[0].detach().to(state_dtype(weight))
        usual, own = (t.square().mean().sqrt() + 1e-30 for t in (layer.inputs[0], swapped))
        layer.inputs.append(self._some(swapped, rows) / own * usual)
        self._on_grads(weight, "linear", True, rows, (inputs.to_dense() * (own / usual),))

    def release(self) -> None:
        """Drop the tensors, since the graph keeps this object for as long as the loss is kept."""
        self.layers, self.listening = {}, False


_KINDS = "linear", "convolution", "embedding", "bag"
