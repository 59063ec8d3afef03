"""Compiled loops for CPU tensors. Arrays have the package's (matrices, vectors, length) shape.

A kernel with ``first`` and ``last`` does that share of the work, so that threads can divide it.
"""

import numpy as np
from numpy import ndarray

from torch_vr._jit import kernel

# Sums may be reordered, which vectorises them. NaN must survive: it is how bad input is found.
_reordered = kernel(fastmath={"reassoc", "contract"})


@_reordered
def _dot_and_square(row: ndarray, vector: ndarray) -> tuple[complex, float]:
    dot = vector.dtype.type(0)
    square = dot.real
    for j in range(len(row)):
        dot += row[j] * vector[j]
        square += row[j].real * row[j].real + row[j].imag * row[j].imag
    return dot, square


@_reordered
def _sparse_dot_and_square(
    pointers: ndarray, columns: ndarray, values: ndarray, row: int, vector: ndarray, offset: int
) -> tuple[complex, float]:
    dot = vector.dtype.type(0)
    square = dot.real
    # Unsigned indices spare the test for a negative one.
    for j in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
        dot += values[j] * vector[np.uint64(columns[j] - offset)]
        square += values[j].real * values[j].real + values[j].imag * values[j].imag
    return dot, square


@_reordered
def dense_times(
    A: ndarray, vectors: ndarray, out: ndarray, squares: ndarray, first: int, last: int
) -> None:
    """A·v and, since the row is at hand anyway, its squared norm."""
    for matrix in range(first // A.shape[1], (last - 1) // A.shape[1] + 1):
        before = matrix * A.shape[1]
        for i in range(max(first - before, 0), min(last - before, A.shape[1])):
            for side in range(vectors.shape[1]):
                dot, square = _dot_and_square(A[matrix, i], vectors[matrix, side])
                out[matrix, side, i], squares[matrix, 0, i] = dot, square


@_reordered
def dense_transposed_times(
    A: ndarray, vectors: ndarray, out: ndarray, first: int, last: int
) -> None:
    """Add the rows' share of Aᵀ·v to ``out``."""
    for matrix in range(first // A.shape[1], (last - 1) // A.shape[1] + 1):
        before = matrix * A.shape[1]
        for i in range(max(first - before, 0), min(last - before, A.shape[1])):
            for side in range(vectors.shape[1]):
                factor = vectors[matrix, side, i]
                for j in range(A.shape[2]):
                    out[matrix, side, j] += A[matrix, i, j] * factor


@_reordered
def hermitian_times(A: ndarray, vector: ndarray, out: ndarray, first: int, last: int) -> None:
    """Add the rows' share of A·v to ``out``, from the lower triangle: half the memory traffic."""
    for i in range(first, last):
        factor = vector[i]
        dot = A[i, i] * factor
        for j in range(i):
            entry = A[i, j]
            dot += entry * vector[j]
            out[j] += entry.conjugate() * factor
        out[i] += dot


@_reordered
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
    m, n = out.shape[2], vectors.shape[2]
    for matrix in range(first // m, (last - 1) // m + 1):
        for side in range(vectors.shape[1]):
            vector = vectors[matrix, side]
            for i in range(max(first - matrix * m, 0), min(last - matrix * m, m)):
                out[matrix, side, i] = _sparse_dot_and_square(
                    pointers, columns, values, matrix * m + i, vector, matrix * n
                )[0]


@_reordered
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


@_reordered
def _length(vector: ndarray) -> float:
    return np.sqrt(_dot_and_square(vector, vector)[1])


@_reordered
def _remove(basis: ndarray, first: int, last: int, vector: ndarray, coordinates: ndarray) -> None:
    """Move the vector's parts along some basis vectors into ``coordinates``."""
    for i in range(first, last):
        dot = vector.dtype.type(0)
        for j in range(len(vector)):
            dot += basis[i, j].conjugate() * vector[j]
        for j in range(len(vector)):
            vector[j] -= dot * basis[i, j]
        coordinates[i] += dot


@_reordered
def lanczos_append(
    basis: ndarray, projected: ndarray, products: ndarray, done: int, spare: ndarray, eps: float
) -> None:
    """Orthonormalise a block of products against the basis and append them, as `Krylov` does."""
    width, size = products.shape[1:]
    for matrix in range(len(basis)):
        for side in range(width):
            step = done + side
            length = min(step + spare.shape[1], size)
            vector, coordinates = products[matrix, side], projected[matrix, step]
            floor = eps * _length(vector)
            # Nearly all of the product lies along the newest vectors. With that gone, one pass
            # over the whole basis is enough unless it too cancels much of what is left.
            _remove(basis[matrix], max(step - spare.shape[1], 0), length, vector, coordinates)
            left = _length(vector)
            for _ in range(3):
                _remove(basis[matrix], 0, length, vector, coordinates)
                before, left = left, _length(vector)
                if left > 0.7 * before:
                    break
            if length == size:
                continue
            coordinates[length] = left
            if left <= floor:  # the subspace is invariant, and any new direction will do
                coordinates[length] = 0
                for j in range(size):
                    vector[j] = spare[matrix, 0, (j + step + 1) % size]
                discarded = np.zeros_like(coordinates)
                for _ in range(2):
                    _remove(basis[matrix], 0, length, vector, discarded)
                left = _length(vector)
            for j in range(size):
                basis[matrix, length, j] = vector[j] / left


@_reordered
def project_dense(
    A: ndarray,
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

    ``sums`` gains the squared distances to the hyperplanes met, from x and from the origin.
    """
    for system in range(first, last):
        matrix, side = moving[system, 0], moving[system, 1]
        point, right = x[matrix, side], b[matrix, side]
        from_point = from_origin = 0.0
        for i in order[matrix % len(order)]:
            if i < 0:
                i, farthest = 0, 0.0
                for rival in range(A.shape[1]):
                    dot, square = _dot_and_square(A[matrix, rival], point)
                    if square > 0 and abs(right[rival] - dot) ** 2 > farthest * square:
                        i, farthest = rival, abs(right[rival] - dot) ** 2 / square
            dot, square = _dot_and_square(A[matrix, i], point)
            if square > 0:
                from_point += abs(right[i] - dot) ** 2 / square
                from_origin += abs(right[i]) ** 2 / square
                step = x.dtype.type(relaxation * (right[i] - dot) / square)
                for j in range(len(point)):
                    point[j] += step * A[matrix, i, j].conjugate()
        sums[0, matrix, side], sums[1, matrix, side] = from_point, from_origin


@_reordered
def project_sparse(
    pointers: ndarray,
    columns: ndarray,
    values: ndarray,
    b: ndarray,
    x: ndarray,
    order: ndarray,
    relaxation: float,
    moving: ndarray,
    sums: ndarray,
    first: int,
    last: int,
) -> None:
    """`project_dense` for a block-diagonal CSR matrix."""
    m, n = b.shape[2], x.shape[2]
    for system in range(first, last):
        matrix, side = moving[system, 0], moving[system, 1]
        point, right = x[matrix, side], b[matrix, side]
        starts, offset = pointers[matrix * m :], matrix * n
        from_point = from_origin = 0.0
        for i in order[matrix % len(order)]:
            if i < 0:
                i, farthest = 0, 0.0
                for rival in range(m):
                    dot, square = _sparse_dot_and_square(
                        starts, columns, values, rival, point, offset
                    )
                    if square > 0 and abs(right[rival] - dot) ** 2 > farthest * square:
                        i, farthest = rival, abs(right[rival] - dot) ** 2 / square
            dot, square = _sparse_dot_and_square(starts, columns, values, i, point, offset)
            if square > 0:
                from_point += abs(right[i] - dot) ** 2 / square
                from_origin += abs(right[i]) ** 2 / square
                step = x.dtype.type(relaxation * (right[i] - dot) / square)
                for j in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    point[np.uint64(columns[j] - offset)] += step * values[j].conjugate()
        sums[0, matrix, side], sums[1, matrix, side] = from_point, from_origin
