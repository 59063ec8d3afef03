"""Arithmetic on batches of vectors that lie along the last axis."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

_CHUNK_ENTRIES = 2**18


def norms(vectors: Tensor) -> Tensor:
    """The Euclidean norms along the last axis, which is kept."""
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real parts of the inner products along the last axis, which is kept."""
    return (left.conj() * right).real.sum(-1, keepdim=True)


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, with zero where the denominator is zero. Not for use under autograd."""
    return (numerator / denominator).masked_fill_(denominator == 0, 0)


def reciprocal(numbers: Tensor) -> Tensor:
    """1/x for finite x ≥ 0, with zero where x is zero."""
    return numbers.reciprocal().nan_to_num_(posinf=0)


def chunks(tensor: Tensor, dim: int, length: int | None = None) -> Iterator[Tensor]:
    """Views along ``dim``: by default, so small that a temporary of their size does not matter.

    This is ``Tensor.split``, which lazy tensors lack.
    """
    total = tensor.shape[dim]
    length = length or max(1, _CHUNK_ENTRIES * total // tensor.numel())
    return (tensor.narrow(dim, at, min(length, total - at)) for at in range(0, total, length))
