"""Gradients that leave ``.grad`` alone."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torch_vr._core.precision import state_dtype
from torch_vr._core.torch_internals import foreach


def zeros_for(param: Tensor) -> Tensor:
    """Return zeros to accumulate the parameter's gradients in."""
    return torch.zeros_like(param, dtype=state_dtype(param))


def nodes_of(loss: Any) -> list[Any]:
    """Return the nodes of the graph that ends at a loss, or at a node."""
    seen: dict[Any, None] = {}
    stack = [loss.grad_fn if isinstance(loss, Tensor) else loss]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen[node] = None
            stack.extend(parent for parent, _ in node.next_functions)
    return list(seen)


def leaves(loss: Any) -> list[Tensor]:
    """Return the tensors to whose ``.grad`` the loss's backward would add."""
    return [node.variable for node in nodes_of(loss) if hasattr(node, "variable")]


def custom_functions(loss: Tensor) -> set[str]:
    """Return the names of the graph's nodes that are ``autograd.Function`` subclasses."""
    return {type(node).__name__ for node in nodes_of(loss) if isinstance(node, BackwardCFunction)}


def has_reentrant_checkpoint(loss: Tensor) -> bool:
    """Tell whether the graph hides parameters inside ``checkpoint(use_reentrant=True)``."""
    return any("Checkpoint" in name for name in custom_functions(loss))


def gradient_by_backward(
    loss: Tensor, params: Sequence[Tensor], others: Iterable[Tensor], scale: Tensor | None
) -> list[Tensor | None]:
    """Differentiate where ``autograd.grad`` cannot, and put every ``.grad`` back."""
    kept = {param: param.grad for param in (*params, *others)}
    try:
        for param in kept:
            param.grad = None
        loss.backward(scale)
        return [param.grad for param in params]
    finally:
        for param, grad in kept.items():
            param.grad = grad


def accumulate(totals: list[Tensor], terms: Sequence[Tensor | None], weight: float) -> None:
    """Add ``weight`` times each term that exists to its total."""
    pairs = [(total, term) for total, term in zip(totals, terms, strict=True) if term is not None]
    if pairs:
        foreach.add_([total for total, _ in pairs], [t for _, t in pairs], alpha=weight)
