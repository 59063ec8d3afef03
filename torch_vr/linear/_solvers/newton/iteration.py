"""The proximal Newton iteration: minimise a quadratic model, then search along the step."""

from typing import Protocol

from torch import Tensor

from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.newton.quadratic import Quadratic

_MOST_SEARCH_TRIALS = 50
_FLAT_ENOUGH = 0.1
_LEAST_DAMPING = 1e-12  # keeps a model bounded even if no sample is where the loss bends


class ModelSolver(Protocol):
    def step(self, model: Quadratic, error: float, tol: float) -> tuple[Tensor, Tensor | None]:
        """A step towards the penalised model's minimum and, if at hand, its change of the scores.

        ``error`` is that of the point that the model is built on.
        """


class Newton(FitSolver):
    patience = 10

    def __init__(self, name: str, inner: ModelSolver) -> None:
        self.name, self._inner = name, inner
        self._damping = 0.0

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem = problem
        if not self._damping:  # far from the optimum, a piecewise loss's Hessian says little
            far = start is None and problem.loss.piecewise_quadratic
            self._damping = 0.1 if far else _LEAST_DAMPING
        if start is None:
            self._move_to(problem.null_coef(), problem.null_scores)
        else:
            self._move_to(start.coef, start.scores, gradient=start.gradient)

    def _move_to(
        self,
        coef: Tensor,
        scores: Tensor,
        derivative: Tensor | None = None,
        gradient: Tensor | None = None,
    ) -> None:
        problem = self._problem
        self._derivative = problem.loss.derivative(scores) if derivative is None else derivative
        self._gradient = problem.gradient(self._derivative) if gradient is None else gradient
        self._point = problem.certify_derivative(coef, scores, self._derivative, self._gradient)

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        problem, point = self._problem, self._point
        if point.error <= tol / 100:
            return point, 0
        damping = max(self._damping, _LEAST_DAMPING)
        curvature = problem.loss.curvature(point.scores, self._derivative, damping)
        model = Quadratic(problem, point.coef, self._gradient, *curvature)
        step, change = self._inner.step(model, point.error, tol)
        if problem.loss.coupled:  # shifting all classes alike changes no probability
            free = step if problem.penalty.smooth else step[-1:]
            shifts = free.mean(1, keepdim=True)
            free -= shifts
            change = None if change is None or problem.penalty.smooth else change.sub_(shifts)
        change = problem.design.forward(step) if change is None else change
        length, scores, derivative = self._search(step, change)
        self._damping = min(max(4 * damping, 1e-4), 1.0) if length < 0.3 else damping / 10
        self._move_to(point.coef.add(step, alpha=length), scores, derivative)
        return self._point, 1

    def _search(self, step: Tensor, change: Tensor) -> tuple[float, Tensor, Tensor]:
        """A length at which the objective is nearly flat, with the scores and derivative there.

        The search goes by slopes, which stay accurate when values no longer differ. The penalty's
        kinks are replaced by their chord, and a full step is preferred since it keeps exact zeros.
        """
        problem, point = self._problem, self._point
        loss, penalty, weights = problem.loss, problem.penalty, problem.weights
        weighed = (weights[:, None] * change).reshape(-1)
        w, move = point.coef[:-1], step[:-1]
        linear = 0.0 if penalty.smooth else float(penalty.kink_change(w, w + move))
        square = 0.0
        if penalty.l2:
            linear += penalty.l2 * float(w.reshape(-1) @ move.reshape(-1))
            square = penalty.l2 * float(move.reshape(-1) @ move.reshape(-1))
        first = float(self._derivative.reshape(-1) @ weighed) + linear
        best = (0.0, point.scores, self._derivative)
        if not first < 0:  # only rounding is left, and the step may still reduce the gradient
            scores = point.scores + change
            harmless = self._descends(scores, point.coef + step, 0.0)
            return (1.0, scores, loss.derivative(scores)) if harmless else best
        low, high, length = (0.0, first), None, 1.0
        for trial in range(_MOST_SEARCH_TRIALS):
            scores = point.scores.add(change, alpha=length)
            derivative = loss.derivative(scores)
            slope = float(derivative.reshape(-1) @ weighed) + linear + length * square
            whole = length == 1 and not penalty.smooth
            near = whole or abs(slope) <= -_FLAT_ENOUGH * first
            if slope <= 1e-9 * -first:
                best, low = (length, scores, derivative), (length, slope)
                if near or length > 1e6:
                    break
            elif near and self._descends(scores, point.coef + length * step, length * first / 10):
                return length, scores, derivative
            else:
                high = (length, slope)
            length = _next_length(first, low, high, trial)
        return best

    def _descends(self, scores: Tensor, coef: Tensor, by: float) -> bool:
        objective = self._point.objective
        return self._problem.objective(coef, scores) <= objective + by + 1e-14 * abs(objective)


def _next_length(
    first: float, low: tuple[float, float], high: tuple[float, float] | None, trial: int
) -> float:
    """A secant step between (length, slope) pairs, with bisections to keep it from creeping."""
    length, slope = low
    if high is None:
        return length * min(max(first / min(first - slope, -1e-300), 1.5), 4.0)
    if trial % 3 == 2 or not high[1] < float("inf"):
        return (length * high[0]) ** 0.5 if length else high[0] / 100
    share = min(max(slope / (slope - high[1]), 0.01), 0.95)
    return length + share * (high[0] - length)
