"""Stacks of dense or sparse matrices behind one interface, in tensor operations.

Vectors are the rows of a (matrices, vectors, length) tensor. In `Matrices.times` and its transposed
forms they may be more precise than the matrices, and the product then has their dtype.
"""

import abc
import functools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor

from torch_vr._core.precision import sum_dtype
from torch_vr._core.tensors import coalesced, to_csr, tracked_coo, unchecked_csr
from torch_vr._numerics.vectors import chunks

Extreme = Literal["amin", "amax"]

_SCATTERED_ENTRIES = 2**22  # of a matrix at a time, which bounds the temporaries


class RowBlock(NamedTuple):
    """Some rows of each matrix, as ``values`` of shape (matrices, choices, rows, width).

    Sparse rows keep only the columns that they touch, whose numbers are in ``columns``.
    """

    values: Tensor
    columns: Tensor | None = None


class Matrices(abc.ABC):
    """A stack of ``count`` matrices of ``rows`` × ``columns``, made from the tensor ``source``.

    ``values`` holds the entries that they store: all of them, if they are dense.
    """

    sparse: bool
    values: Tensor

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
    def matvec(self, vectors: Tensor) -> Tensor:
        """A·v for (matrices, length) vectors, one for each matrix."""

    @abc.abstractmethod
    def matmul(self, columns: Tensor) -> Tensor:
        """A·V for (matrices, length, k) columns."""

    @abc.abstractmethod
    def row_norms(self) -> Tensor:
        """Shape (matrices, 1, rows)."""

    @abc.abstractmethod
    def column_norms(self) -> Tensor:
        """Shape (matrices, 1, columns)."""

    @abc.abstractmethod
    def row_extremes(self, kind: Extreme) -> Tensor:
        """Shape (matrices, rows). The zeros that a sparse matrix leaves out count too."""

    @abc.abstractmethod
    def row(self, index: Tensor) -> Tensor:
        """One dense row of each matrix, by a (matrices, 1) index, in O(columns)."""

    @abc.abstractmethod
    def take(self, index: Tensor) -> RowBlock:
        """The rows that ``index``, of shape (matrices, choices, rows), names."""

    @abc.abstractmethod
    def band(self, first: int, last: int) -> RowBlock:
        """A run of consecutive rows."""

    @abc.abstractmethod
    def scatter_rows(self, targets: Tensor, factors: Tensor, size: int) -> Tensor:
        """Dense matrices of ``size`` rows, in the device's most precise dtype.

        Row i is added to row targets[i, t], times factors[matrix, i, t], for every t.
        """

    @abc.abstractmethod
    def select(self, kept: Tensor) -> Self:
        """The stack of the matrices with these numbers, in ascending order."""

    @abc.abstractmethod
    def with_values(self, values: Tensor) -> Self:
        """Matrices of the same sparsity pattern that store ``values``."""

    @functools.cached_property
    def T(self) -> Self:
        """The transposes."""
        return type(self)(self.source.mT)

    @property
    def entry_count(self) -> int:
        """The mean number of entries that a matrix stores."""
        return self.values.numel() // self.count

    def to_dense(self) -> Tensor:
        """Shape (matrices, rows, columns)."""
        dense = self.source.to_dense() if self.sparse else self.source
        return dense.reshape(self.count, self.rows, self.columns)

    def adjoint_times(self, vectors: Tensor) -> Tensor:
        """Aᴴ·v for every vector."""
        if not vectors.is_complex():
            return self.transposed_times(vectors)
        return self.transposed_times(vectors.conj()).conj().resolve_conj()

    def times_and_row_norms(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Both, in one pass over the matrices where that is possible."""
        return self.times(vectors), self.row_norms()

    def round_trip(self, vectors: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """u = offsets + A·v, which may overwrite ``offsets``, and Aᴴu: in one pass, if possible."""
        images = self.times(vectors).add_(offsets)
        return images, self.adjoint_times(images)

    def _precise_zeros(self, rows: int) -> Tensor:
        shape, values = (self.count, rows, self.columns), self.values
        return torch.zeros(shape, dtype=sum_dtype(values), device=values.device)


class DenseMatrices(Matrices):
    """A stack of strided matrices, which it reads in place and converts a few rows at a time."""

    sparse = False

    def __init__(self, matrices: Tensor) -> None:
        super().__init__(matrices)
        self.values = self.to_dense()

    @functools.cached_property
    def _first(self) -> Tensor:
        return self.values[0]

    def times(self, vectors: Tensor) -> Tensor:
        if vectors.dtype == self.values.dtype:
            return vectors @ self.values.mT
        parts = chunks(self.values, 1)
        return torch.cat([vectors @ part.to(vectors).mT for part in parts], 2)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        if vectors.dtype == self.values.dtype:
            return vectors @ self.values
        parts = list(chunks(self.values, 1))
        pairs = zip(chunks(vectors, 2, parts[0].shape[1]), parts, strict=True)
        return functools.reduce(torch.add, (left @ part.to(vectors) for left, part in pairs))

    def matvec(self, vectors: Tensor) -> Tensor:
        if self.count == 1:  # a matrix-vector product is much quicker than a batch of one
            return self._first.mv(vectors[0])[None]
        return (self.values @ vectors[..., None])[..., 0]

    def matmul(self, columns: Tensor) -> Tensor:
        return self.values @ columns

    def row_norms(self) -> Tensor:
        return _norms_along(self.values, 2)

    def column_norms(self) -> Tensor:
        return _norms_along(self.values, 1)

    def row_extremes(self, kind: Extreme) -> Tensor:
        return getattr(self.values, kind)(2)

    def row(self, index: Tensor) -> Tensor:
        return self.values.gather(1, index[..., None].expand(-1, 1, self.columns))[:, 0]

    def take(self, index: Tensor) -> RowBlock:
        each = torch.arange(self.count, device=index.device)[:, None, None]
        return RowBlock(self.values[each, index])

    def band(self, first: int, last: int) -> RowBlock:
        return RowBlock(self.values[:, None, first:last])

    def scatter_rows(self, targets: Tensor, factors: Tensor, size: int) -> Tensor:
        out, length = self._precise_zeros(size), max(size, _SCATTERED_ENTRIES // self.columns)
        for rows, places, multiples in row_bands(self.values, targets, factors, length):
            for t in range(targets.shape[1]):
                out.index_add_(1, places[:, t].long(), rows * multiples[..., t, None].to(out.dtype))
        return out

    def select(self, kept: Tensor) -> Self:
        if len(kept) == 1:  # a view, however large the matrix
            return type(self)(self.values[int(kept)])
        return type(self)(self.values[kept.to(self.values.device)])

    def with_values(self, values: Tensor) -> Self:
        return type(self)(values)


def row_bands(
    values: Tensor, targets: Tensor, factors: Tensor, length: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The operands of `Matrices.scatter_rows`, ``length`` rows at a time."""
    parts = chunks(values, 1, length), chunks(targets, 0, length), chunks(factors, 1, length)
    return zip(*parts, strict=True)


def _norms_along(entries: Tensor, dim: int) -> Tensor:
    if not entries.is_complex() and entries.stride(dim) == 1:
        return torch.linalg.vector_norm(entries, dim=dim)[:, None]
    # In any other case torch's norm is ten times slower than this, or copies the matrix.
    outer = 1 if entries.stride(1) >= entries.stride(2) else 2
    sums = ((part.conj() * part).real.sum(dim) for part in chunks(entries, outer))
    total = functools.reduce(torch.add, sums) if dim == outer else torch.cat(list(sums), 1)
    return total.sqrt()[:, None]


class SparseMatrices(Matrices):
    """A stack of sparse matrices, held as one block-diagonal matrix."""

    sparse = True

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
    def values(self) -> Tensor:  # type: ignore[override]
        return self.csr.values()

    @functools.cached_property
    def T(self) -> Self:
        single = self.source.ndim == 2
        return type(self)(to_csr(self.csr.t()) if single else tracked_coo(self.source).mT)

    def times(self, vectors: Tensor) -> Tensor:
        if self._needs_scatter(vectors):
            return self._scatter_product(self.coo.indices(), vectors, self.rows)
        return self.matmul(vectors.mT.resolve_conj()).mT

    def transposed_times(self, vectors: Tensor) -> Tensor:
        if self._needs_scatter(vectors):
            return self._scatter_product(self.coo.indices().flip(0), vectors, self.columns)
        return self.T.times(vectors)

    def _needs_scatter(self, vectors: Tensor) -> bool:
        """torch's sparse product would form a dense gradient, and cannot mix dtypes."""
        tracked = self.entries.requires_grad or vectors.requires_grad
        return tracked or vectors.dtype != self.entries.dtype

    def _scatter_product(self, indices: Tensor, vectors: Tensor, length: int) -> Tensor:
        target, source = indices
        terms = self.coo.values()[:, None] * vectors.mT.flatten(0, 1).resolve_conj()[source]
        product = terms.new_zeros(self.count * length, vectors.shape[1]).index_add(0, target, terms)
        return product.unflatten(0, (self.count, length)).mT

    def matvec(self, vectors: Tensor) -> Tensor:
        return self.csr.mv(vectors.flatten()).view(self.count, self.rows)

    def matmul(self, columns: Tensor) -> Tensor:
        return (self.csr @ columns.flatten(0, 1)).unflatten(0, (self.count, self.rows))

    def _norms(self, owners: Tensor, length: int) -> Tensor:
        squares = self.values.abs().square_()
        totals = squares.new_zeros(self.count * length).index_add_(0, owners, squares)
        return totals.sqrt_().reshape(self.count, 1, length)

    def row_norms(self) -> Tensor:
        return self._norms(torch.repeat_interleave(self.csr.crow_indices().diff()), self.rows)

    def column_norms(self) -> Tensor:
        return self._norms(self.csr.col_indices(), self.columns)

    def row_extremes(self, kind: Extreme) -> Tensor:
        lengths = self.csr.crow_indices().diff().long()
        start = torch.where(lengths < self.columns, 0, torch.inf if kind == "amin" else -torch.inf)
        owners = torch.repeat_interleave(lengths)
        return (
            start.to(self.values).scatter_reduce(0, owners, self.values, kind).view(self.count, -1)
        )

    @functools.cached_property
    def _offsets(self) -> Tensor:
        """The positions in the longest row. Padding to it gives shapes that need no read-back."""
        return torch.arange(int(self.csr.crow_indices().diff().max()), device=self.values.device)

    def _padded_rows(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The values and columns of the rows in a (matrices, ..., 1) index, padded with zeros."""
        if self.count > 1:
            each = torch.arange(self.count, device=index.device)
            index = index + each.view(-1, *[1] * (index.ndim - 1)) * self.rows
        pointers = self.csr.crow_indices()
        places = pointers[index] + self._offsets
        present = places < pointers[index + 1]
        places = places * present
        columns = self.csr.col_indices()[places].long()
        return self.values[places] * present, columns % self.columns if self.count > 1 else columns

    def row(self, index: Tensor) -> Tensor:
        values, columns = self._padded_rows(index)
        return values.new_zeros(self.count, self.columns).scatter_add_(1, columns, values)

    def take(self, index: Tensor) -> RowBlock:
        if not len(self.values):  # there is no entry to pad with
            return RowBlock(
                self.values.new_zeros(*index.shape, 1), torch.zeros_like(index[..., :1, None])
            )
        values, columns = self._padded_rows(index[..., None])
        if index.shape[-1] == 1:
            return RowBlock(values, columns)
        # Number the distinct columns by sorting: torch.unique would read back their count.
        ordered, origins = columns.flatten(2).sort()
        ranks = (ordered.diff(prepend=ordered[..., :1]) != 0).cumsum(-1)
        width = min(self.columns, ranks.shape[-1])
        distinct = ordered.new_zeros(*index.shape[:2], width).scatter_(-1, ranks, ordered)
        renumbered = torch.empty_like(ranks).scatter_(-1, origins, ranks).view_as(columns)
        compact = values.new_zeros(*index.shape, width).scatter_add_(-1, renumbered, values)
        return RowBlock(compact, distinct[:, :, None])

    def band(self, first: int, last: int) -> RowBlock:
        index = torch.arange(first, last, device=self.entries.device)
        return self.take(index.expand(self.count, 1, -1))

    def scatter_rows(self, targets: Tensor, factors: Tensor, size: int) -> Tensor:
        out, (row, column) = self._precise_zeros(size), self.coo.indices()
        matrix, row, values = row // self.rows, row % self.rows, self.coo.values().to(out.dtype)
        corners = matrix * (size * self.columns) + column % self.columns
        for t in range(targets.shape[1]):
            places = corners + targets[row, t].long() * self.columns
            out.view(-1).index_add_(0, places, values * factors[matrix, row, t])
        return out

    def select(self, kept: Tensor) -> Self:
        (row, column), values = self.coo.indices(), self.coo.values()
        indices = torch.stack([row // self.rows, row % self.rows, column % self.columns])
        stack = coalesced(indices, values, (self.count, self.rows, self.columns))
        return type(self)(stack.index_select(0, kept.to(values.device)))

    def with_values(self, values: Tensor) -> Self:
        shape = self.source.shape
        if len(shape) > 2:
            return type(self)(coalesced(tracked_coo(self.source).indices(), values, shape))
        pattern = self.csr.crow_indices(), self.csr.col_indices()
        return type(self)(unchecked_csr(*pattern, values, shape))
