"""`LSQR` steps for sparse matrices. On a small one, a step is faster than one tensor operation."""

import math

import numpy as np
from numpy import ndarray

from torch_vr._core.jit import kernel
from torch_vr._numerics.kernels import vectorised


@kernel(fastmath={"contract"})
def _round_trip(
    csr: tuple[ndarray, ...], matrix: int, left: ndarray, shrink: float, u: ndarray, pairs: ndarray
) -> float:
    """u ← left·A·v − shrink·u, and Aᴴ·left·u is added to t. Returns ‖u‖.

    ``pairs`` holds v and t in turn, so that an entry of A needs one line of the cache for both.
    """
    pointers, columns, values = csr
    top, offset, total = np.uint64(matrix * len(u)), matrix * len(pairs), 0.0
    one, last = np.uint64(1), np.uint64(pointers[top])
    for i in range(np.uint64(len(u))):
        first, last = last, np.uint64(pointers[top + i + one])
        dot, j = pairs.dtype.type(0), first
        while j < last:
            dot += values[j] * pairs[np.uint64(2 * columns[j] - offset)]
            j += one
        entry = left[i] * dot - shrink * u[i]
        u[i] = entry
        total += entry.real * entry.real + entry.imag * entry.imag
        entry, j = entry * left[i], first
        while j < last:
            pairs[np.uint64(2 * columns[j] - offset + 1)] += values[j].conjugate() * entry
            j += one
    return math.sqrt(total)


@kernel(inline="always")
def _reciprocal(number: float) -> float:
    return 1 / number if number > 0 else 0.0


@vectorised
def sparse_lsqr(
    csr: tuple[ndarray, ...],
    diagonals: tuple[ndarray, ...],
    vectors: tuple[ndarray, ...],
    scalars: ndarray,
    goals: ndarray,
    steps: int,
    places: ndarray,
    taken: ndarray,
    pairs: ndarray,
    first: int,
    last: int,
) -> None:
    """`LSQR.advance` for the (matrix, side) pairs in ``places``. ``pairs`` is work space."""
    n = vectors[1].shape[2]
    for system in range(first, last):
        matrix, side = places[system, 0], places[system, 1]
        left, right = diagonals[0][matrix, 0], diagonals[1][matrix, 0]
        u, v = vectors[0][matrix, side], vectors[1][matrix, side]
        w, y = vectors[2][matrix, side], vectors[3][matrix, side]
        state, goal = scalars[:, matrix, side], goals[:, matrix, side]
        for j in range(n):
            pairs[2 * j], pairs[2 * j + 1] = right[j] * v[j], 0
        for _ in range(steps):
            alpha, beta, diagonal, misfit, size = state[0], state[1], state[2], state[3], state[4]
            angle = abs(diagonal) * _reciprocal(size)
            short = angle > goal[2] or misfit * abs(diagonal) > goal[1]
            if not (short and misfit > goal[0] and angle > goal[3]):
                break
            beta = _round_trip(csr, matrix, left, alpha * _reciprocal(beta), u, pairs)
            state[4] = max(size, math.hypot(alpha, beta))
            factor, total = _reciprocal(beta), 0.0
            for j in range(n):
                entry = pairs[2 * j + 1] * (right[j] * factor) - beta * v[j]
                v[j] = entry
                total += entry.real * entry.real + entry.imag * entry.imag
            alpha, inverse = math.sqrt(total), _reciprocal(math.hypot(diagonal, beta))
            cosine, sine, factor = diagonal * inverse, beta * inverse, _reciprocal(alpha)
            length, momentum = cosine * misfit * inverse, sine * alpha * inverse
            for j in range(n):
                entry, direction = v[j] * factor, w[j]
                v[j], w[j] = entry, entry - momentum * direction
                y[j] += length * direction
                pairs[2 * j], pairs[2 * j + 1] = right[j] * entry, 0
            state[0], state[1], state[2], state[3] = alpha, beta, -cosine * alpha, sine * misfit
            taken[matrix, side, 0] += 1
