"""Weighted sums over the samples, each in one pass and without temporary arrays.

A single output gets a loop of its own, because a loop over one output would not vectorise.
"""

from torch_vr.linear._kernels.rows import Array, entry


@entry
def residual_sums(z: Array, targets: Array, weights: Array, sums: Array, squares: Array) -> None:
    """Add Σ weight·r to ``sums`` and Σ weight·r² to ``squares`` per output, for r = z − target.

    ``z`` has a row for each sample, or one row for all of them.
    """
    stride = int(len(z) > 1)
    if len(sums) == 1:
        total = square = 0.0
        for i in range(len(weights)):
            r = z[i * stride, 0] - targets[i, 0]
            total, square = total + weights[i] * r, square + weights[i] * r * r
        sums[0], squares[0] = sums[0] + total, squares[0] + square
        return
    for i in range(len(weights)):
        scores, row, weight = z[i * stride], targets[i], weights[i]
        for c in range(len(sums)):
            r = scores[c] - row[c]
            sums[c] += weight * r
            squares[c] += weight * r * r


@entry
def clipped_conjugate(u: Array, targets: Array, weights: Array, smoothing: float) -> float:
    """Σ weight·u·(target + smoothing·u/2), over all samples and outputs."""
    total, half = 0.0, smoothing / 2
    if u.shape[1] == 1:
        for i in range(len(u)):
            total += weights[i] * u[i, 0] * (targets[i, 0] + half * u[i, 0])
        return total
    for i in range(len(u)):
        duals, row, term = u[i], targets[i], 0.0
        for c in range(len(duals)):
            term += duals[c] * (row[c] + half * duals[c])
        total += weights[i] * term
    return total
