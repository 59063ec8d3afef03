"""Matrix-vector products.

The dense kernels read four rows at once, since one stream cannot saturate the memory bandwidth. At
the end of a range, the last row is repeated to fill the block. The sparse kernels are not
vectorised, since gathers are slower than plain loads. Their indices are unsigned, so that numba
skips the check for a negative one.
"""

import numpy as np
from numpy import ndarray

from torch_vr._core.jit import kernel, prefetcher
from torch_vr._numerics.kernels import vectorised

_RUN = 512  # rows
_PREFETCHED_ENTRIES = 512  # per row; after these, the hardware prefetcher takes over
_prefetch = prefetcher(cache_level=2)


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
    pointers: ndarray,
    columns: ndarray,
    values: ndarray,
    vectors: ndarray,
    out: ndarray,
    first: int,
    last: int,
) -> None:
    """Add the rows' share of Aᵀ·v to ``out``, for a block-diagonal CSR matrix."""
    m, n = vectors.shape[2], out.shape[2]
    for matrix in range(first // m, (last - 1) // m + 1):
        for side in range(vectors.shape[1]):
            target = out[matrix, side]
            for row in range(max(first, matrix * m), min(last, matrix * m + m)):
                factor = vectors[matrix, side, row - matrix * m]
                for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                    target[np.uint64(columns[j] - matrix * n)] += values[j] * factor


@kernel()
def sparse_transpose(
    pointers: ndarray, columns: ndarray, values: ndarray, width: int
) -> tuple[ndarray, ndarray, ndarray]:
    """The CSR arrays of the transpose, by a counting sort."""
    starts = np.zeros(width + 2, pointers.dtype)
    for column in columns:
        starts[column + 2] += 1
    for column in range(width):
        starts[column + 2] += starts[column + 1]
    rows, moved = np.empty_like(columns), np.empty_like(values)
    for row in range(len(pointers) - 1):
        for j in range(pointers[row], pointers[row + 1]):
            place = starts[columns[j] + 1]
            rows[place], moved[place] = row, values[j]
            starts[columns[j] + 1] += 1
    return starts[:-1], rows, moved


@vectorised
def dense_round_trip(
    A: ndarray, vectors: ndarray, images: ndarray, out: ndarray, first: int, last: int
) -> None:
    """Add the rows' share of A·v to ``images``, and Aᴴ times the result to ``out``.

    Four rows are added up while the next four arrive from memory. Rows are summed in runs, which
    keeps the rounding error of a long column small.
    """
    m, n = A.shape[1:]
    total = np.zeros(n, out.dtype)
    for matrix in range(first // m, (last - 1) // m + 1):
        entries, stop = A[matrix], min(last - matrix * m, m)
        for top in range(max(first - matrix * m, 0), stop, _RUN):
            end = min(top + _RUN, stop)
            for side in range(vectors.shape[1]):
                vector, image = vectors[matrix, side], images[matrix, side]
                f0 = f1 = f2 = f3 = images.dtype.type(0)
                p0 = p1 = p2 = p3 = top
                for i in range(top, end + 4, 4):
                    i0, i1, i2, i3 = _four_rows(min(i, end - 1), end)
                    d0 = d1 = d2 = d3 = images.dtype.type(0)
                    for j in range(n):
                        v = vector[j]
                        d0, d1 = d0 + entries[i0, j] * v, d1 + entries[i1, j] * v
                        d2, d3 = d2 + entries[i2, j] * v, d3 + entries[i3, j] * v
                        total[j] += (
                            entries[p0, j].conjugate() * f0 + entries[p1, j].conjugate() * f1
                        ) + (entries[p2, j].conjugate() * f2 + entries[p3, j].conjugate() * f3)
                    if i < end:
                        for row in range(i, i3 + 1):
                            image[row] += (d0, d1, d2, d3)[row - i]
                        f0, f1, f2, f3 = _four_entries(image, i, end)
                        p0, p1, p2, p3 = i0, i1, i2, i3
                for j in range(n):
                    out[matrix, side, j] += total[j]
                    total[j] = 0


@vectorised
def dense_scatter(
    A: ndarray,
    targets: ndarray,
    factors: ndarray,
    order: ndarray,
    out: ndarray,
    first: int,
    last: int,
) -> None:
    """For i in ``order``, add row i, times factors[matrix, i, t], to ``out``'s targets[i, t].

    A share is a range of (matrix, t) pairs, so two values of t must have no target in common.
    """
    (m, n), copies = A.shape[1:], targets.shape[1]
    for matrix in range(first // copies, (last - 1) // copies + 1):
        for at in range(len(order)):
            i, ahead = order[at], (matrix * m + order[min(at + 2, len(order) - 1)]) * n
            for j in range(0, min(n, _PREFETCHED_ENTRIES), 8):
                _prefetch(A, ahead + j)
            row = A[matrix, i]
            for t in range(max(first - matrix * copies, 0), min(last - matrix * copies, copies)):
                target, factor = out[matrix, targets[i, t]], factors[matrix, i, t]
                for j in range(len(row)):
                    target[j] += factor * row[j]
