"""What the loop in `run` asks of a method."""

import math

from torch_vr.linear._model.problem import Point, Problem


class FitSolver:
    """A method, with its state on one problem."""

    name: str
    patience = 30  # certificates without progress, after which the method counts as stalled
    hopeless = False  # set by a method on trial that expects to lose to Newton's

    def begin(self, problem: Problem, start: Point | None) -> None:
        """Start from a point certified for ``problem``, or from zero weights."""
        raise NotImplementedError

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        """Take from 1 to ``limit`` iterations; return the point reached and their number."""
        raise NotImplementedError


def passes_left(history: list[tuple[int, float]], tol: float) -> float:
    """Extend the fall of (passes, error) over the later half of ``history`` down to ``tol``."""
    (before, old), (now, new) = history[(len(history) - 1) // 2], history[-1]
    if new <= tol:
        return 0.0
    if not new < old < math.inf:
        return math.inf
    return (now - before) * math.log(new / max(tol, 1e-17)) / math.log(old / new)
