"""A kinked loss on few features, by Mehrotra's primal-dual interior-point method.

Each weighted loss, and each weight's lasso term, is the largest u·r over lower ≤ u ≤ upper, where
r is a residual or the weight. At the optimum r = α − β with α, β ≥ 0, and the products
α·(upper − u) and β·(u − lower) vanish. Their sum is the gap. It falls in some twenty Newton steps,
whatever the features' scales and the penalty. A rounded kink takes softness·u from r.
"""

import numpy as np
import torch

from torch_vr.linear._kernels import interior
from torch_vr.linear._model.compiled import CompiledDesign
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.newton.matrix_model import MatrixModel, factored

_MOST_STEPS, _MOST_FAILURES = 90, 3
_STEP_SHARE = 0.995  # of the way to the boundary
_EXACT_FIT = 1e-7  # of the objective at zero weights
_REFINED = 1e-4  # below this relative gap, each step gets one round of iterative refinement
_START_MARGIN = 0.2  # of each interval, between u and its ends


class InteriorPoint(FitSolver):
    """The interior-point solver. It ignores warm starts; ``watched`` certifies every step."""

    name = "newton"
    patience = _MOST_STEPS

    def __init__(self, watched: bool) -> None:
        self._watched = watched

    def begin(self, problem: Problem, start: Point | None) -> None:
        design, weights = problem.design, problem.weights.numpy()
        assert isinstance(design, CompiledDesign)
        self._problem, self._design, self._steps, self._failures = problem, design, 0, 0
        terms = MatrixModel(problem.penalty, design.features)
        self._ridge, self._lasso = np.append(terms.l2, 0.0), terms.l1.nonzero()[0]
        self._rows, self._vanishing = weights.nonzero()[0], self._lasso[:0]
        self._live = slice(None) if len(self._rows) == len(weights) else self._rows
        targets, lower, upper = (x[self._live, 0].numpy() for x in problem.loss.kinks())
        self._weights, strengths = weights[self._live], terms.l1[self._lasso]
        self._lower = np.concatenate([self._weights * lower, -strengths])
        self._upper = np.concatenate([self._weights * upper, strengths])
        self._targets = np.concatenate([targets, 0 * strengths])
        self._softness = np.concatenate(
            [1 / (problem.loss.smoothness * self._weights), 0 * strengths]
        )
        self._coef = problem.null_coef().numpy()
        self._residuals = self._times(self._coef) - self._targets
        margin = _START_MARGIN * (self._upper - self._lower)
        u = np.clip(0, self._lower + margin, self._upper - margin)
        below, above = u - self._lower, self._upper - u
        product = problem.null_objective / len(u)
        beta = np.maximum(-self._residuals, 0) + product / below
        alpha = np.maximum(self._residuals, 0) + product / above
        self._state = np.stack([below, above, beta, alpha])
        self._linear, self._moves = np.empty_like(self._state), np.zeros((3, len(u)))
        self._gap = interior.go(self._state, self._moves, 0.0, 0.0, self._linear)
        self._objective = problem.null_objective

    def _times(self, coef: np.ndarray) -> np.ndarray:
        scores = self._design.times(coef)[self._live, 0]
        return np.concatenate([scores, coef[self._lasso, 0]]) if len(self._lasso) else scores

    def _per_sample(self, values: np.ndarray) -> np.ndarray:
        out = np.zeros((self._design.samples, 1))
        out[self._live, 0] = values[: len(self._rows)]
        return out

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        count, due = 0, False
        while count < limit and not (due or self.hopeless):
            self._step()
            count, self._steps = count + 1, self._steps + 1
            self.hopeless |= self._steps >= _MOST_STEPS or not self._gap > 1e-15 * self._objective
            due = self._gap <= tol * self._objective and self._gap <= tol * self._estimate()
            if self._watched:
                break
        point = self._certify(self._vanishing)
        # Products far below the true gap mean that rounding error now limits the accuracy.
        self._failures += due and self._gap < 1e-3 * point.error * point.objective
        self.hopeless |= self._failures >= _MOST_FAILURES
        if self.hopeless and point.error > tol:
            point = min(point, self._certify(self._lasso[:0]), key=lambda point: point.error)
        return point, count

    def _estimate(self) -> float:
        """Estimate the objective. Without a penalty it gets a floor, since it may be 0."""
        r, problem = self._residuals, self._problem
        kinks = np.maximum(self._upper * r, self._lower * r).sum()
        least = 0.0 if problem.penalty.has_dual else _EXACT_FIT * problem.null_objective
        self._objective = max(float(kinks + self._ridge @ self._coef[:, 0] ** 2 / 2), least)
        return self._objective

    def _step(self) -> None:
        state, moves, linear, count = self._state, self._moves, self._linear, len(self._rows)
        moves[:] = 0
        u = self._lower + state[0]
        residuals = self._residuals - self._softness * u
        interior.linearise(state, residuals, self._softness, 0.0, moves, linear)
        matrix = self._design.moments(self._rows, linear[0, :count])
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += self._ridge
        diagonal[self._lasso] += linear[0, count:]
        solve = factored(matrix)

        def direction(pushed: np.ndarray, coef: np.ndarray) -> np.ndarray:
            slope = self._design.transposed_times(self._per_sample(pushed))[:, 0]
            slope += self._ridge * coef[:, 0]
            slope[self._lasso] += pushed[count:]
            return solve(-slope[None]).T

        def lengths(change: np.ndarray, share: float) -> list[float]:
            return [share / max(x, share) for x in interior.complete(state, linear, change, moves)]

        dual, primal = lengths(self._times(direction(u + linear[1], self._coef)), 1.0)
        reached = interior.go(state, moves, dual, primal, linear)
        goal = (reached / self._gap) ** 2 * self._gap / (2 * len(u))
        interior.linearise(state, residuals, self._softness, goal, moves, linear)
        step = direction(u + linear[1], self._coef)
        change = self._times(step)
        if self._gap < _REFINED * self._objective:  # the matrix is now badly conditioned
            fix = direction(u + (linear[0] * change + linear[1]), self._coef + step)
            step, change = step + fix, change + self._times(fix)
        dual, primal = lengths(change, _STEP_SHARE)
        if (
            self._problem.penalty.l2 or not self._problem.loss.kinked
        ):  # a ridge or a smooth loss couples the primal and dual steps
            dual = primal = min(dual, primal)
        if not np.isfinite(step.sum() + dual + primal):
            self.hopeless = True
            return
        if len(self._lasso):
            sizes, room = np.abs(self._coef[self._lasso, 0]), state[:2, count:].min(0)
        self._gap = interior.go(state, moves, dual, primal, state)
        self._coef += primal * step
        if len(self._lasso):  # a weight tends to zero if it shrinks faster than its dual slack
            shrunk = np.abs(self._coef[self._lasso, 0]) * room
            self._vanishing = self._lasso[shrunk <= sizes * state[:2, count:].min(0)]
        self._residuals += primal * change

    def _certify(self, zeros: np.ndarray) -> Point:
        problem, count, coef = self._problem, len(self._rows), self._coef.copy()
        below, above = self._state[:2]
        u = np.where(below < above, self._lower + below, self._upper - above)
        dual = torch.from_numpy(self._per_sample(u[:count] / self._weights))
        coef[zeros] = 0
        return problem.certify(torch.from_numpy(coef), dual=problem.loss.project_dual(dual))
