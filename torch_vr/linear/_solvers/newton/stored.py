"""Newton's method for small problems, with a stored Hessian and compiled kernels.

On these, the general method's time would go on the overhead of tensor operations.
"""

import math

import numpy as np
import torch

from torch_vr.linear._kernels import newton
from torch_vr.linear._kernels.formulas import kernel_loss
from torch_vr.linear._kernels.matrix import eliminate
from torch_vr.linear._model.compiled import CompiledDesign
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.newton.line_search import LEAST_DAMPING, next_damping, search
from torch_vr.linear._solvers.newton.matrix_model import MatrixModel
from torch_vr.linear._solvers.newton.stored_hessian import StoredHessian

_MOST_UNCHECKED_STEPS = 20
_MOST_STEPS = 200  # the general method then takes over, whose damping is finer
_ACCURACY = 1e-8  # of a squared step
_STRIDE = 10  # the first steps on tall data see one sample in this many
_FEWEST_SUBSAMPLED = 500
_ROUGH_STEPS = 6


class StoredNewton(FitSolver):
    """Computes the gap only when it seems to have converged, or with ``watched`` at every step."""

    name = "newton"
    patience = 4

    def __init__(self, watched: bool) -> None:
        self._most_steps = 1 if watched else _MOST_UNCHECKED_STEPS
        self._steps = 0
        self.patience *= 10 if watched else 1

    def begin(self, problem: Problem, start: Point | None) -> None:
        coef = (problem.null_coef() if start is None else start.coef).numpy()
        self._objective = problem.null_objective if start is None else start.objective
        # Far from the optimum, a piecewise quadratic loss's Hessian is a poor guide, so damp it.
        far = start is None and problem.loss.piecewise_quadratic
        self._damping = 0.01 if far else LEAST_DAMPING
        samples = problem.design.samples // _STRIDE
        tall = samples >= max(_FEWEST_SUBSAMPLED, 2 * problem.design.features)
        if start is None and tall and problem.penalty.plain_ridge and not far:
            coef = self._rough_fit(problem, coef)
        self._prepare(problem, coef)

    def _rough_fit(self, problem: Problem, coef: np.ndarray) -> np.ndarray:
        """A warm start from a subsample, on which the ridge is proportionally stronger."""
        rows = np.arange(0, problem.design.samples, _STRIDE)
        weights, loss = problem.weights[::_STRIDE].contiguous(), problem.loss.take(rows)
        self._prepare(Problem(problem.design.take(rows), loss, problem.penalty, weights), coef)
        for _ in range(_ROUGH_STEPS):
            if self._step() < 0.03 * self._objective / _STRIDE:
                break
        self._damping = LEAST_DAMPING
        rough = torch.from_numpy(self._coef)
        better = problem.objective(rough, problem.design.forward(rough)) < self._objective
        return self._coef if better else coef

    def _prepare(self, problem: Problem, coef: np.ndarray) -> None:
        design = problem.design
        assert isinstance(design, CompiledDesign)
        self._problem, self._design, self._coef = problem, design, np.array(coef, order="C")
        self._weights, self._hessian = problem.weights.numpy(), StoredHessian(problem)
        self._model = MatrixModel(problem.penalty, design.features, problem.loss.outputs)
        self._scores = design.times(self._coef)
        self._moved, self._derivatives = np.empty_like(self._scores), np.empty_like(self._scores)
        self._loss = kernel_loss(problem.loss)
        self._slope(self._scores, 0.0)
        self._renew_gradient()

    def _slope(self, change: np.ndarray, length: float) -> float:
        return newton.move_scores(
            self._loss, self._weights, self._scores, change, length, self._moved, self._derivatives
        )

    def _renew_gradient(self) -> None:
        self._gradient = self._design.transposed_times(self._weights[:, None] * self._derivatives)

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        count = 0
        while count < min(limit, self._most_steps):
            count += 1
            if self._finished(self._step(), tol):
                break
        coef, scores, derivatives = (
            torch.from_numpy(x.copy()) for x in (self._coef, self._scores, self._derivatives)
        )
        gradient = torch.from_numpy(self._gradient)
        point = self._problem.certify_derivative(coef, scores, derivatives, gradient)
        self._objective, self._steps = point.objective, self._steps + count
        self.hopeless = self._steps >= _MOST_STEPS
        return point, count

    def _finished(self, gain: float, tol: float) -> bool:
        """Whether to compute the gap, after a step that lowered the objective by about ``gain``."""
        if not gain > 1e-15 * self._objective:
            return True
        return gain < 0.01 * self._objective and self._estimate(gain) <= tol * self._objective

    def _estimate(self, gain: float) -> float:
        """The penalty's share of the gap, roughly."""
        penalty, w = self._problem.penalty, self._coef[:-1].reshape(-1)
        if not penalty.has_dual:
            return math.sqrt(gain * self._objective) / 100
        slopes = self._model.violations(self._gradient[:-1].reshape(-1), w)
        ridge = float(np.square(slopes).sum()) / (2 * penalty.l2) if penalty.l2 else math.inf
        return min(ridge, float(slopes.max() * np.abs(w).sum())) if penalty.l1 else ridge

    def _step(self) -> float:
        """Take a Newton step, and return about twice the decrease in the objective."""
        step = self._direction()
        change, penalty = self._design.times(step), self._problem.penalty
        w, move, l2 = self._coef[:-1].reshape(-1), step[:-1].reshape(-1), self._model.l2
        linear, square = float((l2 * w) @ move), float((l2 * move) @ move)
        if penalty.l1:
            linear += float(self._model.l1 @ (np.abs(w + move) - np.abs(w)))
        first = float(self._gradient.reshape(-1) @ step.reshape(-1)) + linear

        piecewise = self._problem.loss.piecewise_quadratic

        def slope_at(length: float) -> float:
            return self._slope(change, length) + linear + length * square

        def descends(length: float, slope: float, by: float) -> bool:
            if not first < 0:
                return abs(slope) <= 1e-14 * self._objective
            if not piecewise and slope <= -first / 10 and length * np.abs(change).max() <= 1:
                return True  # the curvature has changed too little for the objective to rise
            # By convexity, the slopes at the middle and at the end bound the change in the
            # objective.
            middle = slope_at(length / 2)
            slope_at(length)
            return length * (middle + slope) / 2 <= by

        length = search(first, slope_at, descends, not penalty.smooth)
        # A ridge already limits the step, and damping would overwhelm a weak one.
        self._damping = next_damping(self._damping, 1.0 if penalty.plain_ridge else length)
        self._coef += length * step
        self._scores, self._moved = self._moved, self._scores
        self._renew_gradient()
        return -first * length

    def _direction(self) -> np.ndarray:
        """The step to the minimum of the penalised model, with the intercepts eliminated."""
        problem, outputs = self._problem, self._coef.shape[1]
        matrix = self._hessian.at(self._loss, self._derivatives)
        if outputs == 1 and (self._damping > 1e-9 or problem.loss.piecewise_quadratic):
            damping = self._damping * problem.loss.smoothness
            matrix += damping * problem.second_moments.numpy()
        size, gradient = len(matrix) - outputs, self._gradient.reshape(-1)
        if outputs > 1:
            self._fill_flat_directions(matrix)
        step: np.ndarray = np.zeros(len(matrix))
        count = outputs if self._design.intercept else 0
        levers, reduced, slopes = (
            np.empty((size + 1, count)),
            np.empty((size, size)),
            np.empty(size),
        )
        eliminate(matrix, gradient, np.empty((count, count)), levers, reduced, slopes)
        starts = self._coef[:-1].reshape(1, -1)
        step[:size] = self._model.steps(reduced, slopes[None], starts, _ACCURACY)[0]
        step[size : size + count] = -levers[-1] - step[:size] @ levers[:-1]
        step = step.reshape(self._coef.shape)
        if outputs > 1:
            free = step if problem.penalty.smooth else step[-1:]
            free -= free.sum(1, keepdims=True) / outputs
        return step

    def _fill_flat_directions(self, matrix: np.ndarray) -> None:
        """Add curvature along the directions that shift all classes equally.

        Softmax is constant along them. Under a non-smooth penalty only the intercept's is filled,
        because the penalty determines the others.
        """
        size, outputs = self._coef.shape
        at = np.arange(0 if self._problem.penalty.smooth else size - 1, size)
        sizes = matrix.diagonal().reshape(size, outputs)[at].sum(1) / outputs**2
        matrix.reshape(size, outputs, size, outputs)[at, :, at] += sizes[:, None, None]
