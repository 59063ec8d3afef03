"""A quadratic model that is stored as a matrix, minimised under a ridge, a lasso and a bound.

Sweeps of coordinate descent find the support. Where they are slow, Newton's method on the support
finishes, whatever the condition number. ``penalty`` is (each l2, each l1, the floor).
"""

import math

from torch_vr.linear._kernels.rows import BLOCK, Array, entry, helper, shrink_entry

EntryPenalty = tuple[Array, Array, float]
_SHIFT = 1e-14  # the relative increase of the diagonal that makes a singular matrix definite
_LEAST_VARIANCE = 1e-12  # the smallest fraction of a diagonal entry that `eliminate` leaves
_MOST_SWEEPS = 2000
_MOST_POLISHES = 30
_POLISH_COST = 0.2  # the cost of `polish` is this times the cube of the support's size


@entry
def factorise(matrix: Array, size: int) -> None:
    """Overwrite the lower triangle of the first ``size`` rows with their Cholesky factor.

    For a small matrix this is faster than LAPACK, which has to start its threads.
    """
    for first in range(0, size, BLOCK):
        done = first if first + BLOCK <= size else 0
        for i in range(first, min(first + BLOCK, size)):
            matrix[i, i] += _SHIFT * matrix[i, i] if matrix[i, i] > 0 else 1 - matrix[i, i]
        for j in range(done):  # four rows share each load of an earlier one
            other = matrix[j]
            r0, r1, r2, r3 = matrix[first], matrix[first + 1], matrix[first + 2], matrix[first + 3]
            a, b, c, d = r0[j], r1[j], r2[j], r3[j]
            for t in range(j):
                x = other[t]
                a, b, c, d = a - r0[t] * x, b - r1[t] * x, c - r2[t] * x, d - r3[t] * x
            inverse = 1 / other[j]
            r0[j], r1[j], r2[j], r3[j] = a * inverse, b * inverse, c * inverse, d * inverse
        for i in range(first, min(first + BLOCK, size)):
            row = matrix[i]
            for j in range(done, i + 1):
                other, rest = matrix[j], row[j]
                for t in range(j):
                    rest -= row[t] * other[t]
                row[j] = math.sqrt(max(abs(rest), _SHIFT * row[i])) if j == i else rest / other[j]


@entry
def substitute(factor: Array, x: Array, size: int) -> None:
    """x ← (LLᵀ)⁻¹x."""
    for i in range(size):
        row, rest = factor[i], x[i]
        for t in range(i):
            rest -= row[t] * x[t]
        x[i] = rest / row[i]
    for i in range(size - 1, -1, -1):
        row = factor[i]
        x[i] = value = x[i] / row[i]
        for t in range(i):
            x[t] -= row[t] * value


@entry
def eliminate(
    matrix: Array, gradient: Array, corner: Array, levers: Array, reduced: Array, slopes: Array
) -> None:
    """Minimise a quadratic model over its last ``len(corner)`` variables, the intercepts.

    ``reduced`` and ``slopes`` get the model in the other variables (a Schur complement). For a
    step s in those, the intercepts' step is −levers[-1] − s·levers[:-1]. ``corner`` is work space.
    """
    size, count = len(reduced), len(corner)
    for c in range(count):
        for other in range(count):
            corner[c, other] = matrix[size + c, size + other]
    factorise(corner, count)
    for i in range(size + 1):
        for c in range(count):
            levers[i, c] = matrix[size + c, i] if i < size else gradient[size + c]
        substitute(corner, levers[i], count)
    for i in range(size):
        row, source = reduced[i], matrix[i]
        slopes[i] = gradient[i]
        for j in range(size):
            row[j] = source[j]
        for c in range(count):
            cross, lever = matrix[size + c], levers[i, c]
            slopes[i] -= levers[size, c] * cross[i]
            for j in range(size):
                row[j] -= lever * cross[j]
        row[i] = max(row[i], _LEAST_VARIANCE * source[i])


@helper
def _strike(factor: Array, k: int, size: int, cosines: Array, sines: Array) -> None:
    """Remove variable k from a Cholesky factor by rotations, leaving an identity row and column."""
    for i in range(k + 1, size):
        row = factor[i]
        rest, row[k] = row[k], 0.0
        for j in range(k + 1, i):
            row[j], rest = (
                cosines[j] * row[j] + sines[j] * rest,
                cosines[j] * rest - sines[j] * row[j],
            )
        norm = math.sqrt(row[i] * row[i] + rest * rest)
        cosines[i], sines[i], row[i] = row[i] / norm, rest / norm, norm
    for j in range(k + 1):
        factor[k, j] = j == k


@helper
def _assign(matrix: Array, gradient: Array, x: Array, j: int, value: float) -> None:
    change, row, x[j] = value - x[j], matrix[j], value
    for t in range(len(x)):
        gradient[t] += change * row[t]


@entry
def polish(
    matrix: Array,
    gradient: Array,
    x: Array,
    penalty: EntryPenalty,
    factor: Array,
    work: Array,
    support: Array,
) -> None:
    """Minimise over the support with its signs fixed, dropping each entry that reaches zero."""
    l2, l1, floor = penalty
    values, descent, step, size = work[0], work[1], work[2], 0
    for j in range(len(x)):
        if x[j] != 0:
            support[size], values[size] = j, x[j]
            descent[size] = -gradient[j] - l2[j] * x[j] - math.copysign(l1[j], x[j])
            for t in range(size + 1):
                factor[size, t] = matrix[j, support[t]]
            factor[size, size] += l2[j]
            size += 1
    factorise(factor, size)
    for _ in range(size):
        for t in range(size):
            step[t] = descent[t]
        substitute(factor, step, size)
        length, blocked, gain = 1.0, -1, 0.0
        for t in range(size):
            gain += step[t] * descent[t]
            kinked = l1[support[t]] > 0 or floor == 0
            if kinked and values[t] * (values[t] + length * step[t]) < 0:
                length, blocked = -values[t] / step[t], t
        if not 0 < gain < math.inf:
            break
        for t in range(size):
            values[t] += length * step[t]
            descent[t] *= 1 - length
        if blocked < 0:
            break
        values[blocked] = descent[blocked] = 0.0
        _strike(factor, blocked, size, work[3], work[4])
    for t in range(size):
        _assign(matrix, gradient, x, support[t], max(values[t], floor))


@entry
def descend(
    matrix: Array,
    gradient: Array,
    x: Array,
    penalty: EntryPenalty,
    accuracy: float,
    factor: Array,
    work: Array,
    support: Array,
) -> None:
    """Update x and ``gradient`` until a sweep gains under ``accuracy`` times the best sweep."""
    l2, l1, floor = penalty
    largest, spent, polishes = 0.0, 0.0, 0
    for _ in range(_MOST_SWEEPS):
        progress, size, noise = 0.0, 0, 0.0
        for j in range(len(x)):
            bend = matrix[j, j]
            new = shrink_entry(bend * x[j] - gradient[j], l1[j], floor) / (bend + l2[j] + 1e-300)
            if new != x[j]:
                progress += (bend + l2[j]) * (new - x[j]) * (new - x[j])
                _assign(matrix, gradient, x, j, new)
            size += new != 0
            noise += 1e-30 * bend * new * new
        largest = max(largest, progress)
        exact = spent == 0 and polishes > 0
        settled = not progress > accuracy * largest + noise
        if (settled and (exact or progress <= noise)) or polishes == _MOST_POLISHES:
            break
        spent += (size + 4) * len(x)
        # Slow sweeps can look converged, so finish with Newton's method where that is cheap.
        if spent > _POLISH_COST * size**3 + 2 * size * len(x) and spent > (size + 4) * len(x):
            polish(matrix, gradient, x, penalty, factor, work, support)
            spent, polishes = 0.0, polishes + 1
        elif settled:
            break
