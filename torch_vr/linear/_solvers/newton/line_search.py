"""The line search for Newton steps. It uses slopes, which lose less to rounding than values."""

from collections.abc import Callable

_MOST_TRIALS = 50
_FLAT_ENOUGH = 0.1
LEAST_DAMPING = 1e-16  # keeps the model bounded even if no sample has any curvature


def search(
    first: float,
    slope_at: Callable[[float], float],
    descends: Callable[[float, float, float], bool],
    kinked: bool,
) -> float:
    """Find a step length at which the slope is nearly 0. ``slope_at`` is called on it last.

    ``first`` is the slope at 0, and ``descends(length, slope, by)`` tells whether the objective at
    the last length has grown by less than ``by``. A ``kinked`` penalty is replaced by its chord,
    and the full step is then preferred, since it keeps exact zeros.
    """
    low, high, length = (0.0, first), None, 1.0
    if not first < 0:  # only rounding is left, and the step may still reduce the gradient
        if descends(1.0, slope_at(1.0), 0.0):
            return 1.0
    else:
        for trial in range(_MOST_TRIALS):
            slope = slope_at(length)
            near = (length == 1 and kinked) or abs(slope) <= -_FLAT_ENOUGH * first
            if slope <= 1e-9 * -first:
                low = (length, slope)
                if near or length > 1e6:
                    return length
            elif near and descends(length, slope, length * first / 10):
                return length
            else:
                high = (length, slope)
            length = _next_length(first, low, high, trial)
    slope_at(low[0])
    return low[0]


def next_damping(damping: float, length: float) -> float:
    """More damping after a step that had to be cut short, and otherwise less."""
    return min(max(4 * damping, 1e-4), 1.0) if length < 0.3 else max(damping / 10, LEAST_DAMPING)


def _next_length(
    first: float, low: tuple[float, float], high: tuple[float, float] | None, trial: int
) -> float:
    """The next trial: a secant step on (length, slope) pairs, or a bisection as a safeguard."""
    length, slope = low
    if high is None:
        return length * min(max(first / min(first - slope, -1e-300), 1.5), 4.0)
    if trial % 3 == 2 or not high[1] < float("inf"):
        return (length * high[0]) ** 0.5 if length else high[0] / 100
    share = min(max(slope / (slope - high[1]), 0.01), 0.95)
    return length + share * (high[0] - length)
