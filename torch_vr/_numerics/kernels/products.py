"""Matrix-vector products.

The dense ones read four rows at once, as one stream cannot keep the memory busy. At the end of a
share the last row stands in for those that are missing. The sparse ones are not vectorised, since
gathers are slower than plain loads, and their unsigned indices spare the test for a negative one.
"""

import numpy as np
from numpy import ndarray

from torch_vr._core.jit import kernel
from torch_vr._numerics.kernels import vectorised


@kernel(inline="always")
def _square(entry: complex) -> float:
    return entry.real * entry.real + entry.imag * entry.imag


@kernel(inline="always")
def _four_rows(i: int, end: int) -> tuple[int, int, int, int]:
    return i, min(i + 1, end - 1), min(i + 2, end - 1), min(i + 3, end - 1)


@kernel(inline="always")
def _four_entries(vector: ndarray, i: int, end: int) -> tuple[complex, complex, complex, complex]:
    zero = vector.dtype.type(0)
    return (
        vector[i],
        vector[i + 1] if i + 1 < end else zero,
        vector[i + 2] if i + 2 < end else zero,
        vector[i + 3] if i + 3 < end else zero,
    )


@vectorised
def dense_times(
    A: ndarray, vectors: ndarray, out: ndarray, squares: ndarray, first: int, last: int
) -> None:
    """A·v and, since the rows are at hand anyway, their squared norms."""
    m = A.shape[1]
    for matrix in range(first // m, (last - 1) // m + 1):
        entries, end = A[matrix], min(last - matrix * m, m)
        for i in range(max(first - matrix * m, 0), end, 4):
            i0, i1, i2, i3 = _four_rows(i, end)
            for side in range(vectors.shape[1]):
                d0 = d1 = d2 = d3 = out.dtype.type(0)
                s0 = s1 = s2 = s3 = squares.dtype.type(0)
                for j in range(A.shape[2]):
                    v = vectors[matrix, side, j]
                    a0, a1, a2, a3 = entries[i0, j], entries[i1, j], entries[i2, j], entries[i3, j]
                    d0, d1, d2, d3 = d0 + a0 * v, d1 + a1 * v, d2 + a2 * v, d3 + a3 * v
                    s0, s1 = s0 + _square(a0), s1 + _square(a1)
                    s2, s3 = s2 + _square(a2), s3 + _square(a3)
                for row, dot, square in ((i0, d0, s0), (i1, d1, s1), (i2, d2, s2), (i3, d3, s3)):
                    out[matrix, side, row], squares[matrix, 0, row] = dot, square


@vectorised
def dense_transposed_times(
    A: ndarray, vectors: ndarray, out: ndarray, first: int, last: int
) -> None:
    """Add the rows' share of Aᵀ·v to ``out``."""
    m = A.shape[1]
    for matrix in range(first // m, (last - 1) // m + 1):
        entries, end = A[matrix], min(last - matrix * m, m)
        for i in range(max(first - matrix * m, 0), end, 4):
            i0, i1, i2, i3 = _four_rows(i, end)
            for side in range(vectors.shape[1]):
                f0, f1, f2, f3 = _four_entries(vectors[matrix, side], i, end)
                for j in range(A.shape[2]):
                    a0, a1, a2, a3 = entries[i0, j], entries[i1, j], entries[i2, j], entries[i3, j]
                    out[matrix, side, j] += a0 * f0 + a1 * f1 + a2 * f2 + a3 * f3


@vectorised
def hermitian_times(A: ndarray, vector: ndarray, out: ndarray, first: int, last: int) -> None:
    """Add the rows' share of A·v to ``out``, from the lower triangle: half the memory traffic."""
    for i in range(first, last, 4):
        i0, i1, i2, i3 = _four_rows(i, last)
        f0, f1, f2, f3 = _four_entries(vector, i, last)
        d0 = d1 = d2 = d3 = out.dtype.type(0)
        for j in range(i):
            v = vector[j]
            a0, a1, a2, a3 = A[i0, j], A[i1, j], A[i2, j], A[i3, j]
            d0, d1, d2, d3 = d0 + a0 * v, d1 + a1 * v, d2 + a2 * v, d3 + a3 * v
            out[j] += (a0.conjugate() * f0 + a1.conjugate() * f1) + (
                a2.conjugate() * f2 + a3.conjugate() * f3
            )
        for row in range(i, i3 + 1):
            out[row] += (d0, d1, d2, d3)[row - i]
            for j in range(i, i3 + 1):
                out[row] += A[row, j] * vector[j]


@kernel()
def sparse_times(
    pointers: ndarray,
    columns: ndarray,
    values: ndarray,
    vectors: ndarray,
    out: ndarray,
    first: int,
    last: int,
) -> None:
    """A·v for a block-diagonal CSR matrix."""
    m, n, one = out.shape[2], vectors.shape[2], np.uint64(1)
    for matrix in range(first // m, (last - 1) // m + 1):
        for side in range(vectors.shape[1]):
            vector = vectors[matrix, side]
            for row in range(max(first, matrix * m), min(last, matrix * m + m)):
                # Two sums, so that each addition need not wait for the one before.
                even = odd = out.dtype.type(0)
                j, end = np.uint64(pointers[row]), np.uint64(pointers[row + 1])
                while j + one < end:
                    even += values[j] * vector[np.uint64(columns[j] - matrix * n)]
                    odd += values[j + one] * vector[np.uint64(columns[j + one] - matrix * n)]
                    j += one + one
                if j < end:
                    even += values[j] * vector[np.uint64(columns[j] - matrix * n)]
                out[matrix, side, row - matrix * m] = even + odd


@kernel()
def sparse_transposed_times(
    pointers: ndarray, columns: ndarray, values: ndarray, vectors: ndarray, out: ndarray
) -> None:
    """Add Aᵀ·v to ``out``, for a block-diagonal CSR matrix."""
    m, n = vectors.shape[2], out.shape[2]
    for matrix in range(vectors.shape[0]):
        for side in range(vectors.shape[1]):
            target = out[matrix, side]
            for i in range(m):
                row, factor = matrix * m + i, vectors[matrix, side, i]
                for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                    target[np.uint64(columns[j] - matrix * n)] += values[j] * factor
