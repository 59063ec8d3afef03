"""The interface between a solver and the loop in `run`."""

import math

from torch_vr.linear._model.problem import Point, Problem


class FitSolver:
    """An optimization method, with its state on one problem."""

    name: str
    patience = 30  # the method has stalled after this many checks without progress
    hopeless = False  # set by a solver that gives up, so that the next one takes over

    def begin(self, problem: Problem, start: Point | None) -> None:
        """Start from a point certified for ``problem``, or from zero weights."""
        raise NotImplementedError

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        """Take from 1 to ``limit`` iterations; return the point reached and their number."""
        raise NotImplementedError


def passes_left(history: list[tuple[int, float]], tol: float) -> float:
    """Predict the passes still needed to reach ``tol``.

    ``history`` holds (passes, error) pairs. The rate over its second half is extrapolated.
    """
    (before, old), (now, new) = history[(len(history) - 1) // 2], history[-1]
    if new <= tol:
        return 0.0
    if not new < old < math.inf:
        return math.inf
    return (now - before) * math.log(new / max(tol, 1e-17)) / math.log(old / new)
