"""Stacks of dense or sparse matrices behind one interface.

Throughout the package, vectors are the rows of a (matrices, vectors, length) tensor.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vr._core.tensors import check_dtype, check_tensor, is_sparse, to_csr

_CHUNK_ENTRIES = 2**18
_DIFFERENTIABLE = (torch.strided, torch.sparse_coo, torch.sparse_csr)


def check_matrix(name: str, value: Any) -> Tensor:
    """Return ``value``, provided that it is a floating-point matrix or a batch of them."""
    matrix = check_tensor(name, value)
    check_dtype(name, matrix, allow_complex=True)
    if matrix.ndim < 2:
        raise ValueError(f"{name} must have at least 2 axes, got shape {tuple(matrix.shape)}")
    if is_sparse(matrix) and matrix.dense_dim():
        raise ValueError(f"{name} has dense axes inside a sparse layout: make every axis sparse")
    if matrix.requires_grad and matrix.layout not in _DIFFERENTIABLE and torch.is_grad_enabled():
        raise ValueError(f"torch has no gradients for {matrix.layout}: give {name} as COO or CSR")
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


class Rows(NamedTuple):
    """Some rows of each matrix, as ``values`` of shape (matrices, choices, rows, width).

    Sparse rows keep only the columns that they touch, whose numbers are in ``columns``.
    """

    values: Tensor
    columns: Tensor | None = None


class Matrices(abc.ABC):
    """A stack of ``count`` matrices of ``rows`` × ``columns``."""

    def __init__(self, matrices: Tensor) -> None:
        self.rows, self.columns = matrices.shape[-2:]
        self.count = math.prod(matrices.shape[:-2])
        self.source = matrices

    @abc.abstractmethod
    def times(self, vectors: Tensor) -> Tensor:
        """A·v for every vector."""

    @abc.abstractmethod
    def transposed_times(self, vectors: Tensor) -> Tensor:
        """Aᵀ·v for every vector."""

    @abc.abstractmethod
    def row_norms(self) -> Tensor:
        """Shape (matrices, 1, rows)."""

    @abc.abstractmethod
    def column_norms(self) -> Tensor:
        """Shape (matrices, 1, columns)."""

    @abc.abstractmethod
    def take(self, index: Tensor) -> Rows:
        """The rows that ``index``, of shape (matrices, choices, rows), names."""

    @abc.abstractmethod
    def band(self, first: int, last: int) -> Rows:
        """A run of consecutive rows."""

    @abc.abstractmethod
    def select(self, kept: Tensor) -> "Matrices":
        """The stack of the matrices with these numbers, in ascending order."""

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        """Aᴴ·v for every vector."""
        if not vectors.is_complex():
            return self.transposed_times(vectors)
        return self.transposed_times(vectors.conj()).conj().resolve_conj()

    def times_and_row_norms(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Both, in one pass over the matrices where that is possible."""
        return self.times(vectors), self.row_norms()


class Dense(Matrices):
    """A stack of strided matrices, which it reads in place."""

    def __init__(self, matrices: Tensor) -> None:
        super().__init__(matrices)
        self.entries = matrices.reshape(self.count, self.rows, self.columns)

    def times(self, vectors: Tensor) -> Tensor:
        return vectors @ self.entries.mT

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return vectors @ self.entries

    def row_norms(self) -> Tensor:
        return _norms_along(self.entries, 2)

    def column_norms(self) -> Tensor:
        return _norms_along(self.entries, 1)

    def take(self, index: Tensor) -> Rows:
        each = torch.arange(self.count, device=index.device)[:, None, None]
        return Rows(self.entries[each, index])

    def band(self, first: int, last: int) -> Rows:
        return Rows(self.entries[:, None, first:last])

    def select(self, kept: Tensor) -> Matrices:
        if len(kept) == 1:  # a view, however large the matrix
            return stack_of(self.entries[int(kept)])
        return stack_of(self.entries[kept.to(self.entries.device)])


def _norms_along(entries: Tensor, dim: int) -> Tensor:
    if not entries.is_complex() and entries.stride(dim) == 1:
        return torch.linalg.vector_norm(entries, dim=dim)[:, None]
    # In any other case torch's norm is ten times slower than this, or copies the matrix.
    outer = 1 if entries.stride(1) >= entries.stride(2) else 2
    sums = ((part.conj() * part).real.sum(dim) for part in chunks(entries, outer))
    total = functools.reduce(torch.add, sums) if dim == outer else torch.cat(list(sums), 1)
    return total.sqrt()[:, None]


class Sparse(Matrices):
    """A stack of sparse matrices, held as one block-diagonal matrix."""

    def __init__(self, matrices: Tensor) -> None:
        super().__init__(matrices)
        self.entries = matrices if matrices.ndim == 2 else self._block_diagonal(matrices)

    def _block_diagonal(self, matrices: Tensor) -> Tensor:
        coo = tracked_coo(matrices)
        *places, row, column = coo.indices()
        block = torch.zeros_like(row)
        for place, length in zip(places, matrices.shape, strict=False):
            block = block * length + place
        indices = torch.stack([block * self.rows + row, block * self.columns + column])
        return coalesced(indices, coo.values(), (self.count * self.rows, self.count * self.columns))

    @functools.cached_property
    def csr(self) -> Tensor:
        return to_csr(self.entries)

    @functools.cached_property
    def coo(self) -> Tensor:
        return tracked_coo(self.entries)

    @functools.cached_property
    def transposed_csr(self) -> Tensor:
        return to_csr(self.coo.t())

    @functools.cached_property
    def longest_row(self) -> int:
        return int(self.csr.crow_indices().diff().max())

    def times(self, vectors: Tensor) -> Tensor:
        return self._product(vectors, transposed=False)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        return self._product(vectors, transposed=True)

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
            product = (self.transposed_csr if transposed else self.csr) @ stacked
        return product.reshape(count, length_out, width).mT

    def _norms(self, owners: Tensor, length: int) -> Tensor:
        squares = self.csr.values().abs().square_()
        totals = squares.new_zeros(self.count * length).index_add_(0, owners, squares)
        return totals.sqrt_().reshape(self.count, 1, length)

    def row_norms(self) -> Tensor:
        return self._norms(torch.repeat_interleave(self.csr.crow_indices().diff()), self.rows)

    def column_norms(self) -> Tensor:
        return self._norms(self.csr.col_indices(), self.columns)

    def take(self, index: Tensor) -> Rows:
        each = torch.arange(self.count, device=index.device)[:, None, None]
        rows, pointers = (index + each * self.rows)[..., None], self.csr.crow_indices()
        places = pointers[rows] + torch.arange(self.longest_row, device=index.device)
        present = places < pointers[rows + 1]  # shorter rows are padded with zeros
        places = places * present
        if not self.longest_row:  # nothing is stored, so there is no entry to pad with
            return Rows(
                self.csr.values().new_zeros(*index.shape, 1), torch.zeros_like(rows[:, :, :1])
            )
        values = self.csr.values()[places] * present
        columns = self.csr.col_indices()[places].long() % self.columns
        if index.shape[-1] == 1:
            return Rows(values, columns)
        # Number the distinct columns by sorting: torch.unique would read back their count.
        ordered, origins = columns.flatten(2).sort()
        ranks = (ordered.diff(prepend=ordered[..., :1]) != 0).cumsum(-1)
        width = min(self.columns, ranks.shape[-1])
        distinct = ordered.new_zeros(*index.shape[:2], width).scatter_(-1, ranks, ordered)
        renumbered = torch.empty_like(ranks).scatter_(-1, origins, ranks).view_as(columns)
        compact = values.new_zeros(*index.shape, width).scatter_add_(-1, renumbered, values)
        return Rows(compact, distinct[:, :, None])

    def band(self, first: int, last: int) -> Rows:
        index = torch.arange(first, last, device=self.entries.device)
        return self.take(index.expand(self.count, 1, -1))

    def select(self, kept: Tensor) -> Matrices:
        (row, column), values = self.coo.indices(), self.coo.values()
        indices = torch.stack([row // self.rows, row % self.rows, column % self.columns])
        stack = coalesced(indices, values, (self.count, self.rows, self.columns))
        return stack_of(stack.index_select(0, kept.to(values.device)))


def coalesced(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The COO tensor of indices that are known to be sorted, distinct and in range."""
    return torch.sparse_coo_tensor(
        indices, values, shape, device=values.device, is_coalesced=True, check_invariants=False
    )


def tracked_coo(A: Tensor) -> Tensor:
    """A sparse tensor as coalesced COO, by a route that autograd can follow back."""
    if A.layout == torch.sparse_csr and A.requires_grad:
        # torch's own conversion has no gradient for a complex or a batched CSR tensor.
        indices = A.detach().to_sparse_coo().coalesce().indices()
        return coalesced(indices, A.values().flatten(), A.shape)
    return A.to_sparse_coo().coalesce()


def has_kernels(device: torch.device) -> bool:
    """Whether the compiled loops serve ``device``."""
    return device.type == "cpu"


def tracked_stack_of(matrices: Tensor) -> Matrices:
    """``matrices``, with their batch axes taken as one, in operations that autograd follows."""
    return Sparse(matrices) if is_sparse(matrices) else Dense(matrices)


def stack_of(matrices: Tensor) -> Matrices:
    """``matrices``, with their batch axes taken as one, in the fastest form for their device."""
    if not has_kernels(matrices.device):
        return tracked_stack_of(matrices.detach())
    from torch_vr.linalg._compiled import CompiledDense, CompiledSparse

    return (CompiledSparse if is_sparse(matrices) else CompiledDense)(matrices.detach())
