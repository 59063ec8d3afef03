"""Stacks of dense or sparse matrices behind one interface.

Throughout the package, vectors are the rows of a (matrices, vectors, length) tensor.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torch_vr._tensors import check_dtype, check_tensor, is_sparse, to_csr


def check_matrix(name: str, value: Any) -> Tensor:
    """Return ``value``, provided that it is a floating-point matrix or a batch of them."""
    matrix = check_tensor(name, value)
    check_dtype(name, matrix, allow_complex=True)
    if matrix.ndim < 2:
        raise ValueError(f"{name} must have at least 2 axes, got shape {tuple(matrix.shape)}")
    if is_sparse(matrix) and matrix.dense_dim():
        raise ValueError(f"{name} has dense axes inside a sparse layout: make every axis sparse")
    return matrix


def norms(vectors: Tensor) -> Tensor:
    """The Euclidean norms along the last axis, which is kept."""
    return torch.linalg.vector_norm(vectors, dim=-1, keepdim=True)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real parts of the inner products along the last axis, which is kept."""
    return (left.conj() * right).real.sum(-1, keepdim=True)


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, with zero where the denominator is zero."""
    zero = denominator == 0
    return torch.where(zero, 0, numerator / torch.where(zero, 1, denominator))


class Dense:
    """A stack of strided matrices, which it reads in place."""

    def __init__(self, matrices: Tensor) -> None:
        self.rows, self.columns = matrices.shape[-2:]
        self.count = math.prod(matrices.shape[:-2])
        self.entries = matrices.reshape(self.count, self.rows, self.columns)

    def times(self, vectors: Tensor) -> Tensor:
        """A·v for every vector."""
        return _rows_times(vectors, self.entries.mT)

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        """Aᴴ·v for every vector."""
        return _rows_times(vectors.conj(), self.entries).conj().resolve_conj()


def _rows_times(vectors: Tensor, matrices: Tensor) -> Tensor:
    if vectors.shape[:2] == (1, 1):  # BLAS has a faster routine for one vector
        return torch.mv(matrices[0].mT, vectors[0, 0])[None, None]
    return vectors @ matrices


class Sparse:
    """A stack of sparse matrices, held as one block-diagonal matrix."""

    def __init__(self, matrices: Tensor) -> None:
        self.rows, self.columns = matrices.shape[-2:]
        self.count = math.prod(matrices.shape[:-2])
        self.entries = matrices if matrices.ndim == 2 else self._block_diagonal(matrices)

    def _block_diagonal(self, matrices: Tensor) -> Tensor:
        coo = matrices.to_sparse_coo().coalesce()
        *places, row, column = coo.indices()
        block = torch.zeros_like(row)
        for place, length in zip(places, matrices.shape, strict=False):
            block = block * length + place
        return torch.sparse_coo_tensor(
            torch.stack([block * self.rows + row, block * self.columns + column]),
            coo.values(),
            (self.count * self.rows, self.count * self.columns),
            is_coalesced=True,
            check_invariants=False,
        )

    @functools.cached_property
    def csr(self) -> Tensor:
        return to_csr(self.entries)

    @functools.cached_property
    def coo(self) -> Tensor:
        return self.entries.to_sparse_coo().coalesce()

    @functools.cached_property
    def transposed_csr(self) -> Tensor:
        return to_csr(self.coo.t())

    def times(self, vectors: Tensor) -> Tensor:
        """A·v for every vector."""
        return self._product(vectors, transposed=False)

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        """Aᴴ·v for every vector."""
        return self._product(vectors.conj(), transposed=True).conj().resolve_conj()

    def _product(self, vectors: Tensor, *, transposed: bool) -> Tensor:
        count, width, length = vectors.shape
        length_out = self.columns if transposed else self.rows
        stacked = vectors.mT.reshape(count * length, width).resolve_conj()
        if self.entries.requires_grad or stacked.requires_grad:
            # torch's sparse product would form a dense gradient; this one keeps to the pattern.
            target, source = self.coo.indices().flip(0) if transposed else self.coo.indices()
            terms = self.coo.values()[:, None] * stacked[source]
            product = stacked.new_zeros(count * length_out, width).index_add(0, target, terms)
        else:
            csr = self.transposed_csr if transposed else self.csr
            product = csr @ (stacked[:, 0] if width == 1 else stacked)
        return product.reshape(count, length_out, width).mT


Matrices = Dense | Sparse


def stack_of(matrices: Tensor) -> Matrices:
    """``matrices``, with their batch axes taken as one."""
    return Sparse(matrices) if is_sparse(matrices) else Dense(matrices)
