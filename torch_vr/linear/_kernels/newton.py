"""A Newton iteration for a single output, in one pass over sparse rows."""

import math

from torch_vr.linear._kernels.formulas import sample_expansion
from torch_vr.linear._kernels.products import add_outer
from torch_vr.linear._kernels.rows import Array, Compressed, entry


@entry
def expand(
    X: Compressed,
    rows: Array,
    loss: tuple,
    weights: Array,
    coef: Array,
    out: tuple[Array, Array],
    gradient: Array,
    hessian: Array,
    intercept: bool,
) -> float:
    """The weighted loss of ``rows``. Adds up its gradient and, unless empty, its lower Hessian.

    ``out`` takes the scores and the derivatives.
    """
    starts, indices, values = X
    last, total = len(coef) - 1, 0.0
    for i in rows:
        at, x = indices[starts[i] : starts[i + 1]], values[starts[i] : starts[i + 1]]
        weight, z = weights[i], coef[last]
        for t in range(len(x)):
            z += x[t] * coef[at[t]]
        value, u, bend = sample_expansion(loss, i, z)
        total += weight * value
        out[0][i], out[1][i] = z, u
        for t in range(len(x)):
            gradient[at[t]] += weight * u * x[t]
        if intercept:
            gradient[last] += weight * u
        if len(hessian):
            curvature = weight * bend
            add_outer(at, x, curvature, hessian)
            if intercept:
                hessian[last, last] += curvature
                for t in range(len(x)):
                    hessian[last, at[t]] += curvature * x[t]
    return total


@entry
def factorise(matrix: Array) -> bool:
    """Cholesky's factor, in place of the lower triangle. False if the matrix is not definite.

    At this size a LAPACK call would spend longer on waking its threads.
    """
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for t in range(j):
                rest -= matrix[i, t] * matrix[j, t]
            if j == i and not rest > 0:
                return False
            matrix[i, j] = math.sqrt(rest) if j == i else rest / matrix[j, j]
    return True


@entry
def substitute(factor: Array, x: Array) -> None:
    """x ← (LLᵀ)⁻¹x."""
    for i in range(len(x)):
        rest = x[i]
        for t in range(i):
            rest -= factor[i, t] * x[t]
        x[i] = rest / factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= factor[i, i]
        for t in range(i):
            x[t] -= factor[i, t] * x[i]
