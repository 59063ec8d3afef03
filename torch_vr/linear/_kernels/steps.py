"""One sample's derivative, and its exact step of dual ascent, for each family of losses.

A loss is (family, targets, lower, upper, smoothing), as `Loss.kernel_form` builds it. The dual
state is (u, logits): the logistic losses keep the scores whose derivative u is, which saves a
logarithm a class.
"""

import math

from torch_vr.linear._kernels.rows import Array, helper, prefetch
from torch_vr.linear._losses import BINARY, CLIPPED

KernelLoss = tuple[int, Array, Array, Array, float]

_MOST_TRIALS = 60
# A dual step's equation is solved until its squared residual is this share of min(first, 1).
_ACCURACY = 0.02


@helper
def _softmax(z: Array, out: Array) -> None:
    top = z[0]
    for c in range(len(z)):
        top = max(top, z[c])
    total = 0.0
    for c in range(len(z)):
        out[c] = math.exp(max(z[c] - top, -50.0))  # lower would breed denormal weights
        total += out[c]
    inverse = 1 / total
    for c in range(len(z)):
        out[c] *= inverse


@helper
def derivative(loss: KernelLoss, i: int, z: Array, out: Array) -> None:
    """out ← ∇ℓᵢ(z)."""
    family, targets, lower, upper, smoothing = loss
    if family == CLIPPED:
        for c in range(len(z)):
            out[c] = min(max((z[c] - targets[i, c]) / smoothing, lower[i, c]), upper[i, c])
    elif family == BINARY:
        out[0] = -targets[i, 0] / (1 + math.exp(min(targets[i, 0] * z[0], 50.0)))
    else:
        _softmax(z, out)
        out[int(targets[i, 0])] -= 1


@helper
def _clipped_step(
    loss: KernelLoss, i: int, z: Array, q: float, u: Array, change: Array
) -> tuple[float, float]:
    _, targets, lower, upper, smoothing = loss
    gap, value = 0.0, 0.0
    for c in range(len(z)):
        r, low, high = z[c] - targets[i, c], lower[i, c], upper[i, c]
        best = min(max(r / (smoothing + 1e-300), low), high)
        term = best * (r - smoothing / 2 * best)
        value += term
        gap += term - u[c] * (r - smoothing / 2 * u[c])
        new = min(max(u[c] + (r - smoothing * u[c]) / (smoothing + q + 1e-300), low), high)
        change[c] = new - u[c]
        u[c] = new
    return gap, value


@helper
def _binary_step(
    sign: float, z: float, q: float, u: Array, logit: Array, change: Array
) -> tuple[float, float]:
    """Solve t + q·(σ(t) − old) = −sign·z, by Newton's method kept inside a bracket."""
    old, goal = -sign * u[0], -sign * z
    t, p = logit[0], old
    first = residual = t - goal
    low, high = goal - q * (1 - old), goal + q * old
    for _ in range(_MOST_TRIALS):
        t -= residual / (1 + q * p * (1 - p))
        if not low <= t <= high:
            t = (low + high) / 2
        p = 1 / (1 + math.exp(min(-t, 50.0)))
        residual = t + q * (p - old) - goal
        if residual * residual <= _ACCURACY * min(first * first, 1.0) + 1e-24:
            break
        if residual > 0:
            high = t
        else:
            low = t
    logit[0], u[0], change[0] = t, -sign * p, -sign * (p - old)
    return p * (1 - p) * first * first / 2, p


@helper
def _softmax_step(
    label: int, z: Array, q: float, u: Array, logits: Array, change: Array, work: Array
) -> tuple[float, float]:
    """Solve t + q·(softmax(t) − old) = z, by Newton's method with backtracking."""
    p, residual, direction = work[0], work[1], work[2]
    k = len(z)
    u[label] += 1
    first, centre = 0.0, 0.0
    for c in range(k):
        p[c], residual[c] = u[c], logits[c] - z[c]
        first += residual[c] * residual[c]
        centre += p[c] * residual[c]
    gap = 0.0
    for c in range(k):
        gap += p[c] * (residual[c] - centre) * (residual[c] - centre) / 2
    size, accepted = first, True
    for _ in range(_MOST_TRIALS):
        if accepted:  # the Jacobian is diagonal less rank one
            above, below = 0.0, 0.0
            for c in range(k):
                direction[c] = 1 / (1 + q * p[c])
                above += p[c] * direction[c] * residual[c]
                below += p[c] * direction[c]
            pull = q * above / below
            for c in range(k):
                direction[c] *= -(residual[c] + pull * p[c])
                logits[c] += direction[c]
        else:
            for c in range(k):
                direction[c] /= 2
                logits[c] -= direction[c]
        _softmax(logits, p)
        new_size = 0.0
        for c in range(k):
            residual[c] = logits[c] + q * (p[c] - u[c]) - z[c]
            new_size += residual[c] * residual[c]
        if new_size <= _ACCURACY * min(first, 1.0) + 1e-24:
            break
        accepted = new_size < size
        size = min(size, new_size)
    for c in range(k):
        change[c], u[c] = p[c] - u[c], p[c]
    u[label] -= 1
    return gap, -u[label]


@helper
def dual_step(
    loss: KernelLoss,
    i: int,
    z: Array,
    q: float,
    state: tuple[Array, Array],
    change: Array,
    work: Array,
) -> tuple[float, float]:
    """Move uᵢ to the solution of u = ∇ℓᵢ(z − q·(u − uᵢ)), and write the move to ``change``.

    Returns estimates of the sample's part of the gap before the step, and of its loss (from
    below). They cost next to nothing, and tell when a true certificate is worth its two passes.
    """
    family, targets = loss[0], loss[1]
    u, logits = state
    if family == CLIPPED:
        return _clipped_step(loss, i, z, q, u[i], change)
    if family == BINARY:
        return _binary_step(targets[i, 0], z[0], q, u[i], logits[i], change)
    return _softmax_step(int(targets[i, 0]), z, q, u[i], logits[i], change, work)


@helper
def prefetch_sample(loss: KernelLoss, state: tuple[Array, Array], i: int) -> None:
    u, logits = state
    prefetch(loss[1], i * loss[1].shape[1])
    for c in range(0, u.shape[1] + 7, 8):
        prefetch(u, i * u.shape[1] + c)
        prefetch(logits, i * u.shape[1] + c)
