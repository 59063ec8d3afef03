"""The proximal Newton iteration: minimise a quadratic model, then search along the step."""

from typing import Protocol

from torch import Tensor

from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.newton.line_search import LEAST_DAMPING, next_damping, search
from torch_vr.linear._solvers.newton.quadratic import Quadratic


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
        if not self._damping:  # far from the optimum, a piecewise loss's Hessian is a poor guide
            far = start is None and problem.loss.piecewise_quadratic
            self._damping = 0.1 if far else LEAST_DAMPING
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
        curvature = problem.loss.curvature(point.scores, self._derivative, self._damping)
        model = Quadratic(problem, point.coef, self._gradient, *curvature)
        step, change = self._inner.step(model, point.error, tol)
        if problem.loss.coupled:  # shifting all classes alike changes no probability
            free = step if problem.penalty.smooth else step[-1:]
            shifts = free.mean(1, keepdim=True)
            free -= shifts
            change = None if change is None or problem.penalty.smooth else change.sub_(shifts)
        change = problem.design.forward(step) if change is None else change
        length, scores, derivative = self._search(step, change)
        self._damping = next_damping(self._damping, length)
        self._move_to(point.coef.add(step, alpha=length), scores, derivative)
        return self._point, 1

    def _search(self, step: Tensor, change: Tensor) -> tuple[float, Tensor, Tensor]:
        """The step length, with the scores and the derivative at the new point."""
        problem, point = self._problem, self._point
        loss, penalty, weights = problem.loss, problem.penalty, problem.weights
        weighed = (weights[:, None] * change).reshape(-1)
        w, move = point.coef[:-1], step[:-1]
        linear = 0.0 if penalty.smooth else float(penalty.kink_change(w, w + move))
        square = 0.0
        if penalty.l2:
            ridged = penalty.weigh(move).reshape(-1)
            linear += penalty.l2 * float(w.reshape(-1) @ ridged)
            square = penalty.l2 * float(move.reshape(-1) @ ridged)
        scores, derivative = point.scores, self._derivative

        def slope_at(length: float) -> float:
            nonlocal scores, derivative
            scores = point.scores.add(change, alpha=length) if length else point.scores
            derivative = loss.derivative(scores)
            return float(derivative.reshape(-1) @ weighed) + linear + length * square

        def descends(length: float, slope: float, by: float) -> bool:
            objective = problem.objective(point.coef + length * step, scores)
            return objective <= point.objective + by + 1e-14 * abs(point.objective)

        first = float(derivative.reshape(-1) @ weighed) + linear
        return search(first, slope_at, descends, not penalty.smooth), scores, derivative
