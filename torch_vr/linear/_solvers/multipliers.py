"""The method of multipliers, which lets methods that need a derivative fit non-smooth losses.

Each round minimises a smoothed loss that is centred on the last dual point. The rounds converge to
the exact optimum without the smoothing having to vanish (Rockafellar, 1976).
"""

import math

from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver

_LEAST_SHARE = 1e-7
# The factor by which a round should shrink the gap (empirical). Newton's method tolerates less
# smoothing than the others.
_NEWTON_FALL, _FIRST_ORDER_FALL = 0.2, 0.7


class Multipliers(FitSolver):
    """Runs a solver on smoothed losses, and smooths less whenever the gap falls too slowly."""

    patience = 100

    def __init__(self, inner: FitSolver) -> None:
        self.name, self._inner = inner.name, inner
        self._wanted = _NEWTON_FALL if inner.name == "newton" else _FIRST_ORDER_FALL

    @property
    def hopeless(self) -> bool:  # type: ignore[override]
        return self._inner.hopeless

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem, self._last_gap, self._last_error = problem, math.inf, 0.0
        self._share = 1.0 if start is None else min(max(start.error, 0.01), 1.0)
        self._least_share = _LEAST_SHARE
        self._recentre(start)

    def _recentre(self, point: Point | None) -> None:
        problem = self._problem
        centre = 0 * problem.null_scores if point is None else point.dual
        loss = problem.loss.smoothed(self._share / problem.typical_curvature, centre)
        smooth = problem.with_loss(loss)
        self._inner.begin(smooth, point and smooth.certify(point.coef, point.scores))
        self._lowest, self._flat = math.inf, 0

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        inner, count = self._inner.advance(max(min(self._last_error, 1) / 20, tol / 10), limit)
        point = self._problem.judge(inner.coef, inner.scores, inner.dual, inner.pull)
        self._flat = 0 if inner.objective < self._lowest * (1 - 1e-14) else self._flat + 1
        self._lowest = min(self._lowest, inner.objective)
        if point.error <= tol:
            return point, count
        if inner.gap <= 0.3 * point.gap or not count:
            if point.gap > self._wanted * self._last_gap or math.isinf(self._last_gap):
                self._share = max(self._share * self._wanted, self._least_share)
        elif self._flat >= self._inner.patience // 3:
            # Narrow smoothing magnifies the scores' rounding errors in the dual point.
            self._share = self._least_share = min(10 * self._share, 1e3)
        else:
            return point, count
        self._last_gap, self._last_error = point.gap, point.error
        self._recentre(point)
        return point, count
