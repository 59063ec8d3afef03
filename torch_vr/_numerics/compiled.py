"""Stacks of CPU matrices whose products run in kernels, on torch's thread count.

A product with one vector is bound by memory, and the BLAS inside torch gives it a single thread
on some processors. Importing this module imports numba.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_contiguous_numpy, to_numpy, unchecked_csr
from torch_vr._core.threads import between_cuts
from torch_vr._numerics.kernels import products
from torch_vr._numerics.matrices import DenseMatrices, SparseMatrices, row_bands

# With less work than this, starting a thread costs more than it saves.
_ENTRIES_PER_THREAD = 2**19
# With more vectors a product is bound by arithmetic, where BLAS is the faster.
_MOST_VECTORS = 4
_CACHED_ENTRIES = 2**20  # about a core's share of the last level of cache
_BAND_ENTRIES = 2**18  # so that a copied band is still in the cache when it is used


def in_threads(
    work: Callable[[int, int], Any], items: int, entries: int, power: float = 1.0
) -> list[Any]:
    """Run ``work(first, last)`` on shares of ``range(items)``, which read ``entries`` in all.

    The cuts are at equal fractions raised to ``power``: 0.5 gives equal shares of a triangle.
    """
    if entries < 2 * _ENTRIES_PER_THREAD:
        return [work(0, items)]
    threads = min(entries // _ENTRIES_PER_THREAD, items, torch.get_num_threads())
    cuts = [round(items * (share / threads) ** power) for share in range(threads + 1)]
    return between_cuts(work, cuts)


def _sum_of_shares(
    add: Callable[..., None], vectors: np.ndarray, length: int, rows: int, entries: int
) -> np.ndarray:
    """Add up ``add(out, first, last)`` over shares of the rows, for each of the ``vectors``."""

    def work(first: int, last: int) -> np.ndarray:
        # Sequential sums down a column are inaccurate in single precision.
        out = np.zeros((*vectors.shape[:2], length), np.result_type(vectors, np.float64))
        add(out, first, last)
        return out

    shares = in_threads(work, rows, entries * vectors.shape[1])
    return functools.reduce(np.add, shares).astype(vectors.dtype, copy=False)


class CompiledDense(DenseMatrices):
    """Dense matrices on the CPU, read in place whatever their strides."""

    def __init__(self, matrices: Tensor) -> None:
        super().__init__(matrices)
        self.array = to_numpy(self.values)
        _, row_stride, column_stride = self.array.strides
        self.column_major = row_stride < column_stride and min(self.rows, self.columns) > 1
        self.stored = self.array.swapaxes(1, 2) if self.column_major else self.array

    def _along_rows(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, rows, _ = self.stored.shape
        out = np.empty((count, vectors.shape[1], rows), vectors.dtype)
        squares = np.empty((count, 1, rows), vectors.real.dtype)
        work = functools.partial(products.dense_times, self.stored, vectors, out, squares)
        in_threads(work, count * rows, self.stored.size * vectors.shape[1])
        return out, squares

    def _across_rows(self, vectors: np.ndarray) -> np.ndarray:
        count, rows, columns = self.stored.shape
        add = functools.partial(products.dense_transposed_times, self.stored, vectors)
        return _sum_of_shares(add, vectors, columns, count * rows, self.stored.size)

    def times(self, vectors: Tensor) -> Tensor:
        if vectors.shape[1] > _MOST_VECTORS:
            return super().times(vectors)
        if self.column_major:
            return torch.from_numpy(self._across_rows(to_contiguous_numpy(vectors)))
        return torch.from_numpy(self._along_rows(to_contiguous_numpy(vectors))[0])

    def transposed_times(self, vectors: Tensor) -> Tensor:
        if vectors.shape[1] > _MOST_VECTORS:
            return super().transposed_times(vectors)
        if self.column_major:
            return torch.from_numpy(self._along_rows(to_contiguous_numpy(vectors))[0])
        return torch.from_numpy(self._across_rows(to_contiguous_numpy(vectors)))

    def times_and_row_norms(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        if vectors.shape[1] > _MOST_VECTORS or self.column_major:
            return super().times_and_row_norms(vectors)
        out, squares = self._along_rows(to_contiguous_numpy(vectors))
        return torch.from_numpy(out), torch.from_numpy(np.sqrt(squares, out=squares))

    def round_trip(self, vectors: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        entries = self.stored.size * vectors.shape[1]
        # A small matrix is still in the cache for the second product.
        if vectors.shape[1] > _MOST_VECTORS or self.column_major or entries < _ENTRIES_PER_THREAD:
            return super().round_trip(vectors, offsets)
        array, images = to_contiguous_numpy(vectors), to_contiguous_numpy(offsets)
        add = functools.partial(products.dense_round_trip, self.stored, array, images)
        back = _sum_of_shares(add, array, self.columns, self.count * self.rows, self.stored.size)
        return torch.from_numpy(images), torch.from_numpy(back)

    def scatter_rows(self, targets: Tensor, factors: Tensor, size: int) -> Tensor:
        out = self._precise_zeros(size)
        # The kernel needs contiguous rows, so any other layout is copied a band at a time.
        band_rows = max(1, _BAND_ENTRIES // (self.count * self.columns))
        length = self.rows if self.values.is_contiguous() else band_rows
        for band in row_bands(self.values, targets, factors, length):
            arrays = (to_numpy(part.contiguous()) for part in band)
            # Sorting brings rows with nearby targets together, if the cache cannot hold all.
            first, cached = band[1][:, 0].numpy(), size * self.columns <= _CACHED_ENTRIES
            order = np.arange(len(first)) if cached else first.argsort(kind="stable")
            work = functools.partial(products.dense_scatter, *arrays, order, out.numpy())
            in_threads(work, self.count * targets.shape[1], band[0].numel() * targets.shape[1])
        return out

    def hermitian_times(self, vectors: np.ndarray) -> np.ndarray:
        """A·v on arrays, for A = Aᴴ."""
        if vectors.shape[:2] != (1, 1) or (self.column_major and vectors.dtype.kind == "c"):
            return to_contiguous_numpy(self.times(torch.from_numpy(vectors)))

        def work(first: int, last: int) -> np.ndarray:
            out = np.zeros_like(vectors)
            products.hermitian_times(self.stored[0], vectors[0, 0], out[0, 0], first, last)
            return out

        return functools.reduce(np.add, in_threads(work, self.rows, self.stored.size // 2, 0.5))


class CompiledSparse(SparseMatrices):
    """Sparse matrices on the CPU."""

    def __init__(self, matrices: Tensor) -> None:
        super().__init__(matrices)
        # Not `csr_arrays`: widening 32-bit indices would copy them, and slow every product.
        parts = self.csr.crow_indices(), self.csr.col_indices(), self.csr.values()
        self.arrays = tuple(map(to_contiguous_numpy, parts))
        self.small_csr = self.arrays if len(self.arrays[2]) < _ENTRIES_PER_THREAD else None

    def _is_block(self, vectors: Tensor) -> bool:
        """Whether torch's product is the faster, since it reads the matrix once for all vectors."""
        is_large = self.small_csr is None
        return is_large and vectors.shape[1] >= _MOST_VECTORS and vectors.dtype == self.values.dtype

    def times(self, vectors: Tensor) -> Tensor:
        if self._is_block(vectors):
            return self.matmul(vectors.mT.resolve_conj().contiguous()).mT
        array = to_contiguous_numpy(vectors)
        out = np.empty((*array.shape[:2], self.rows), array.dtype)
        work = functools.partial(products.sparse_times, *self.arrays, array, out)
        in_threads(work, self.count * self.rows, len(self.arrays[2]) * array.shape[1])
        return torch.from_numpy(out)

    def hermitian_times(self, vectors: np.ndarray) -> np.ndarray:
        """A·v on arrays, for A = Aᴴ."""
        return to_contiguous_numpy(self.times(torch.from_numpy(vectors)))

    def transposed_times(self, vectors: Tensor) -> Tensor:
        if self._is_block(vectors):
            return self.T.times(vectors)
        array, rows = to_contiguous_numpy(vectors), self.count * self.rows
        add = functools.partial(products.sparse_transposed_times, *self.arrays, array)
        return torch.from_numpy(_sum_of_shares(add, array, self.columns, rows, len(self.arrays[2])))

    @functools.cached_property
    def T(self) -> Self:
        if self.source.ndim > 2:
            return super().T
        arrays = products.sparse_transpose(*self.arrays, self.columns)
        pointers, rows, values = map(torch.from_numpy, arrays)
        return type(self)(unchecked_csr(pointers, rows, values, (self.columns, self.rows)))
