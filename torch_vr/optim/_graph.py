"""Finding the layers of a model in the autograd graph of its loss.

This needs no hooks on the model, and finds what really ran: functional calls, the projections
inside attention, or a submodule that was called directly. It cannot see inside compiled code or a
fused RNN.
"""

import math
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torch_vr._core.gradients import nodes_of
from torch_vr._core.torch_internals import output_shape, saved_by, saves_through_hook, viewed

# For each kind of node: the layer's kind, the name of its saved input, and which of the node's
# edges lead to the weight and to the bias.
_NODES = {
    "AddmmBackward0": ("linear", "mat1", 2, 0),
    "MmBackward0": ("linear", "self", 1, None),
    "MvBackward0": ("linear", "self", 1, None),
    "ConvolutionBackward0": ("convolution", "input", 1, 2),
    "EmbeddingBackward0": ("embedding", "indices", 0, None),
    "EmbeddingBagBackward0": ("bag", "indices", 0, None),
    "NativeLayerNormBackward0": ("layer norm", "input", 1, 2),
    "NativeGroupNormBackward0": ("group norm", "input", 1, 2),
    "NativeBatchNormBackward0": ("batch norm", "input", 1, 2),
    "CudnnBatchNormBackward0": ("batch norm", "input", 1, 2),
    "MiopenBatchNormBackward0": ("batch norm", "input", 1, 2),
}
_TRANSPOSES = "TBackward0", "TransposeBackward0", "PermuteBackward0"
_VIEWS = "ViewBackward0", "UnsafeViewBackward0", "ReshapeAliasBackward0"
_SLICES = "SplitBackward0", "SplitWithSizesBackward0"  # of attention's packed projections


@dataclass(slots=True)
class LayerCall:
    """One call of a layer.

    Attributes:
        kind: A kind from `_NODES`, or "scale" or "shift" for a parameter that is multiplied or
            added elementwise.
        node: The call's autograd node.
        weight, bias: Its parameters; None if absent, or not among those being searched for.
        inputs_first: Whether a linear layer's weight has the shape (inputs, outputs).
        whole: Whether the call uses the whole weight, and not a slice of it.
        consumer: A node that takes the call's output.
    """

    kind: str
    node: Any
    input_name: str
    weight: Tensor | None
    bias: Tensor | None
    inputs_first: bool = False
    whole: bool = True
    consumer: Any = None

    @property
    def param(self) -> Tensor:
        """The weight, or else the bias."""
        return cast(Tensor, self.bias if self.weight is None else self.weight)

    def unfolded(self, rows: int) -> tuple[int, ...]:
        """Return the shape that was flattened into the ``rows`` of a linear layer's input."""
        source = self.node.next_functions[-2][0]
        after = output_shape(self.consumer) if type(self.consumer).__name__ in _VIEWS else ()
        before = saved_by(source, "self_sym_sizes") if type(source).__name__ in _VIEWS else ()
        shapes = (tuple(shape[:-1]) for shape in (after, before) if shape and len(shape) > 2)
        return next((shape for shape in shapes if math.prod(shape) == rows), (rows,))

    def saved(self, name: str) -> Any:
        """Return the value that the node saved for backward under this name."""
        return saved_by(self.node, name)

    def inputs(self) -> Tensor:
        """Return the layer's input. Under activation checkpointing, this recomputes it."""
        return self.saved(self.input_name)


def _parameter(node: Any, params: Container[Tensor]) -> tuple[Tensor | None, bool, bool]:
    """Return the parameter that an edge leads to, whether transposed, and whether unsliced."""
    transposed, whole = False, True
    while node is not None:
        if (name := type(node).__name__) == "AccumulateGrad":
            param = node.variable
            return param if param in params else None, transposed, whole
        if name in _TRANSPOSES:
            transposed = not transposed
        elif name in _SLICES:
            whole = False
        elif name != "ToCopyBackward0":  # autocast's
            break
        node = node.next_functions[0][0]
    return None, False, False


def _layer_call(node: Any, name: str, edges: Any, params: Container[Tensor]) -> LayerCall | None:
    kind, input_name, weight_edge, bias_edge = _NODES[name]
    weight, transposed, whole = _parameter(edges[weight_edge][0], params)
    bias, _, whole_bias = _parameter(None if bias_edge is None else edges[bias_edge][0], params)
    bias = bias if whole_bias else None
    if kind == "linear":
        if weight is None or weight.ndim > 2 or (not whole and not transposed):
            return None
        outputs = weight.shape[not transposed] if weight.ndim == 2 else 1
        bias = bias if bias is not None and bias.shape == (outputs,) else None
        return LayerCall(
            kind, node, input_name, weight, bias, weight.ndim == 2 and not transposed, whole
        )
    if weight is None or transposed or not whole:
        return None
    if kind == "convolution" and saved_by(node, "transposed"):
        return None
    return LayerCall(kind, node, input_name, weight, bias)


def find_calls(loss: Tensor, params: Container[Tensor]) -> tuple[list[LayerCall], bool]:
    """Return the calls that use any of ``params``, and whether compiled code hides others."""
    seen: dict[Any, Any] = {loss.grad_fn: None, None: None}
    calls, compiled, stack = [], False, [loss.grad_fn]
    while stack and (node := stack.pop()) is not None:
        name, edges = type(node).__name__, node.next_functions
        if name in _NODES:
            if (call := _layer_call(node, name, edges, params)) is not None:
                call.consumer = seen[node]
                calls.append(call)
        elif name in ("MulBackward0", "AddBackward0"):
            for side, other in enumerate(("other", "self")):
                param, transposed, whole = _parameter(edges[side][0], params)
                if param is not None and whole and not transposed:
                    roles = (param, None) if name == "MulBackward0" else (None, param)
                    calls.append(
                        LayerCall("scale" if roles[1] is None else "shift", node, other, *roles)
                    )
        elif name == "CompiledFunctionBackward":
            compiled |= any(_parameter(parent, params)[0] is not None for parent, _ in edges)
        for parent, _ in edges:
            if parent not in seen:
                seen[parent] = node
                stack.append(parent)
    return calls, compiled


def data_in_graph(loss: Tensor) -> list[Tensor]:
    """Return the first layers' inputs and the targets, as saved in the loss's graph."""
    found = []
    for node in nodes_of(loss):
        for name in ("target", *_NODES.get(type(node).__name__, ())[1:2]):
            if not saves_through_hook(node, name) and isinstance(
                kept := saved_by(node, name), Tensor
            ):
                found += [kept] * (not kept.requires_grad and kept.layout == torch.strided)
    return found


def parameters_in_graph(loss: Tensor) -> set[Tensor]:
    """Return the parameters in the loss's graph, including frozen weights saved for backward."""
    found = []
    for node in nodes_of(loss):
        found.append(getattr(node, "variable", None))
        names = (name for name in ("weight", "mat2") if not saves_through_hook(node, name))
        kept = (saved_by(node, name) for name in names)
        found += [viewed(tensor) for tensor in kept if isinstance(tensor, Tensor)]
    return {tensor for tensor in found if isinstance(tensor, torch.nn.Parameter)}


def is_summed(loss: Tensor, samples: int) -> bool:
    """Tell whether the loss is a sum over the batch, with no mean and no division by its size."""
    stack, summed = [loss.grad_fn], False
    while stack:
        if (node := stack.pop()) is None:
            continue
        name, other = type(node).__name__, None
        if name.startswith(("Div", "Mul")) and not saves_through_hook(node, "other"):
            other = saved_by(node, "other")
        if name.startswith("Sum") or saved_by(node, "reduction") == _SUM_REDUCTION:
            summed = True
            continue
        if not name.startswith(("Add", "Sub", "Neg", "Div", "Mul", "ToCopy")):
            return False
        if other is not None:
            if isinstance(other, Tensor) and not (other.is_cpu and other.dtype in _NUMBERS):
                return False  # a count that was computed, such as that of the tokens
            divisor = abs(float(other)) ** (1 if name.startswith("Div") else -1) if other else 0.0
            if divisor >= samples > 1 and math.isclose(divisor / samples, round(divisor / samples)):
                return False
        stack += [parent for parent, _ in node.next_functions]
    return summed


# The value that a loss's node saves for reduction="sum".
_SUM_REDUCTION = 2
# The dtypes in which autograd saves Python ints and floats.
_NUMBERS = torch.int64, torch.float64
