"""Kaczmarz steps on single rows, for CPU matrices. Importing this module imports numba."""

import functools

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_vr._core.jit import kernel
from torch_vr._core.tensors import to_contiguous_numpy
from torch_vr._numerics.compiled import CompiledDense, CompiledSparse, in_threads
from torch_vr._numerics.kernels import vectorised
from torch_vr._numerics.matrices import Matrices


@vectorised
def _dot_and_square(row: ndarray, vector: ndarray) -> tuple[complex, float]:
    dot = vector.dtype.type(0)
    square = dot.real
    for j in range(len(row)):
        dot += row[j] * vector[j]
        square += row[j].real * row[j].real + row[j].imag * row[j].imag
    return dot, square


@kernel(inline="always")
def _sparse_dot_and_square(
    csr: tuple[ndarray, ...], row: int, vector: ndarray, offset: int
) -> tuple[complex, float]:
    pointers, columns, values = csr
    dot = vector.dtype.type(0)
    square = dot.real
    # With unsigned indices, numba skips the check for a negative one.
    for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        dot += values[j] * vector[np.uint64(columns[j] - offset)]
        square += values[j].real * values[j].real + values[j].imag * values[j].imag
    return dot, square


@kernel(fastmath={"contract"})
def _row_steps(
    A: ndarray | None,
    csr: tuple[ndarray, ...] | None,
    b: ndarray,
    x: ndarray,
    order: ndarray,
    relaxation: float,
    moving: ndarray,
    sums: ndarray,
    first: int,
    last: int,
) -> None:
    """Kaczmarz steps on the rows in ``order``, where −1 asks for the farthest hyperplane.

    The matrices are the dense ``A`` or the block-diagonal ``csr``. The other is None, and numba
    drops its branches. ``sums`` gains the squared distances to the hyperplanes met, from x and
    from the origin.
    """
    m, n = b.shape[2], x.shape[2]
    for system in range(first, last):
        matrix, side = moving[system, 0], moving[system, 1]
        point, right = x[matrix, side], b[matrix, side]
        top, left = matrix * m, matrix * n
        from_point = from_origin = 0.0
        for i in order[matrix % len(order)]:
            if i < 0:
                i, farthest = 0, 0.0
                for rival in range(m):
                    if A is not None:
                        dot, square = _dot_and_square(A[matrix, rival], point)
                    if csr is not None:
                        dot, square = _sparse_dot_and_square(csr, top + rival, point, left)
                    if square > 0 and abs(right[rival] - dot) ** 2 > farthest * square:
                        i, farthest = rival, abs(right[rival] - dot) ** 2 / square
            if A is not None:
                dot, square = _dot_and_square(A[matrix, i], point)
            if csr is not None:
                dot, square = _sparse_dot_and_square(csr, top + i, point, left)
            if square > 0:
                from_point += abs(right[i] - dot) ** 2 / square
                from_origin += abs(right[i]) ** 2 / square
                step = x.dtype.type(relaxation * (right[i] - dot) / square)
                if A is not None:
                    for j in range(n):
                        point[j] += step * A[matrix, i, j].conjugate()
                if csr is not None:
                    pointers, columns, values = csr
                    for j in range(np.uint64(pointers[top + i]), np.uint64(pointers[top + i + 1])):
                        point[np.uint64(columns[j] - left)] += step * values[j].conjugate()
        sums[0, matrix, side], sums[1, matrix, side] = from_point, from_origin


def project_rows(
    matrices: Matrices, b: Tensor, x: Tensor, order: ndarray, relaxation: float, moving: ndarray
) -> ndarray:
    """Move x in place through the rows in ``order``, and return the kernel's two sums."""
    A = matrices.array if isinstance(matrices, CompiledDense) else None
    csr = matrices.arrays if isinstance(matrices, CompiledSparse) else None
    places, sums = np.argwhere(moving).copy(), np.zeros((2, *moving.shape))
    work = functools.partial(
        _row_steps, A, csr, to_contiguous_numpy(b), x.numpy(), order, relaxation, places, sums
    )
    row_length = 1 + matrices.entry_count // matrices.rows if matrices.sparse else matrices.columns
    in_threads(work, len(places), len(places) * order.shape[1] * row_length)
    return sums
