"""The vector work in a step of the interior-point method, whose module explains the symbols.

``state`` has the rows (u − lower, upper − u, β, α), and ``moves`` has (Δu, Δβ, Δα).
"""

from torch_vr.linear._kernels.rows import Array, entry


@entry
def linearise(
    state: Array, residuals: Array, softness: Array, goal: float, moves: Array, out: Array
) -> None:
    """Fill ``out`` with θ and t such that Δu = θ·Δresiduals + t, and with the goals of β and α.

    The products aim at ``goal``, less the second-order terms of the ``moves`` given.
    """
    below, above, beta, alpha = state[0], state[1], state[2], state[3]
    for i in range(len(residuals)):
        down, up = 1 / below[i], 1 / above[i]
        low = (goal - moves[0, i] * moves[1, i]) * down
        high = (goal + moves[0, i] * moves[2, i]) * up
        theta = 1 / (softness[i] + beta[i] * down + alpha[i] * up)
        out[0, i], out[1, i] = theta, theta * (residuals[i] + low - high)
        out[2, i], out[3, i] = low, high


@entry
def complete(state: Array, linear: Array, change: Array, moves: Array) -> tuple[float, float]:
    """Fill in ``moves`` from the residuals' ``change``.

    Returns the reciprocals of the longest feasible steps: for u, and for β and α.
    """
    below, above, beta, alpha = state[0], state[1], state[2], state[3]
    dual, primal = 0.0, 0.0
    for i in range(len(change)):
        move = linear[0, i] * change[i] + linear[1, i]
        down, up = move / below[i], move / above[i]
        low, high = linear[2, i] - beta[i] * (1 + down), linear[3, i] - alpha[i] * (1 - up)
        moves[0, i], moves[1, i], moves[2, i] = move, low, high
        dual = max(dual, max(-down, up))
        primal = max(primal, max(-low / beta[i], -high / alpha[i]))
    return dual, primal


@entry
def go(state: Array, moves: Array, dual: float, primal: float, out: Array) -> float:
    """Write the state after steps of these lengths, and return the sum of its products."""
    total = 0.0
    for i in range(state.shape[1]):
        below, above = state[0, i] + dual * moves[0, i], state[1, i] - dual * moves[0, i]
        beta, alpha = state[2, i] + primal * moves[1, i], state[3, i] + primal * moves[2, i]
        out[0, i], out[1, i], out[2, i], out[3, i] = below, above, beta, alpha
        total += below * beta + above * alpha
    return total
