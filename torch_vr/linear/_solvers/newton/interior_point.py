"""A kinked loss on few features, by Mehrotra's primal-dual interior-point method.

Each weighted loss, and each weight's lasso term, is the largest u·r over lower ≤ u ≤ upper, where
r is a residual or the weight. At the optimum r = α − β with α, β ≥ 0, and the products
α·(upper − u) and β·(u − lower) vanish. Their sum is the gap. It falls in some twenty Newton steps,
whatever the features' scales and the penalty.
"""

import numpy as np
import torch

from torch_vr.linear._kernels import interior
from torch_vr.linear._model.compiled import CompiledDesign
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.newton.matrix_model import MatrixModel, factored

_MOST_STEPS = 90
_STEP_SHARE = 0.995  # of the way to the boundary
_START_MARGIN = 0.2  # of each interval, between u and its ends


class InteriorPoint(FitSolver):
    """It has no use for a warm start. With ``watched``, every step is certified."""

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
        self._rows = weights.nonzero()[0]
        self._live = slice(None) if len(self._rows) == len(weights) else self._rows
        targets, lower, upper = (x[self._live, 0].numpy() for x in problem.loss.kinks())
        self._weights, strengths = weights[self._live], terms.l1[self._lasso]
        self._lower = np.concatenate([self._weights * lower, -strengths])
        self._upper = np.concatenate([self._weights * upper, strengths])
        self._targets = np.concatenate([targets, 0 * strengths])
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
        point = self._certify()
        # Once the products are far below the true gap, rounding has the last word.
        self._failures += self._gap < 1e-3 * point.error * point.objective and due
        self.hopeless |= self._failures >= 2
        return point, count

    def _estimate(self) -> float:
        """The objective, or without a penalty the size that the residual is measured by."""
        if self._problem.penalty.has_dual:
            r = self._residuals
            kinks = np.maximum(self._upper * r, self._lower * r).sum()
            self._objective = float(kinks + self._ridge @ self._coef[:, 0] ** 2 / 2)
        return self._objective

    def _step(self) -> None:
        state, moves, linear, count = self._state, self._moves, self._linear, len(self._rows)
        moves[:] = 0
        interior.linearise(state, self._residuals, 0.0, moves, linear)
        matrix = self._design.moments(self._rows, linear[0, :count])
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal += self._ridge
        diagonal[self._lasso] += linear[0, count:]
        solve, u = factored(matrix), self._lower + state[0]

        def direction(share: float) -> tuple[np.ndarray, np.ndarray, float, float]:
            pushed = u + linear[1]
            slope = self._design.transposed_times(self._per_sample(pushed))[:, 0]
            slope += self._ridge * self._coef[:, 0]
            slope[self._lasso] += pushed[count:]
            step = solve(-slope[None]).T
            change = self._times(step)
            dual, primal = (
                share / max(x, share) for x in interior.complete(state, linear, change, moves)
            )
            return step, change, dual, primal

        _, _, dual, primal = direction(1.0)
        reached = interior.go(state, moves, dual, primal, linear)
        goal = (reached / self._gap) ** 2 * self._gap / (2 * len(u))
        interior.linearise(state, self._residuals, goal, moves, linear)
        step, change, dual, primal = direction(_STEP_SHARE)
        if self._problem.penalty.l2:  # which ties the weights to u
            dual = primal = min(dual, primal)
        if not np.isfinite(step.sum() + dual + primal):
            self.hopeless = True
            return
        self._gap = interior.go(state, moves, dual, primal, state)
        self._coef += primal * step
        self._residuals += primal * change

    def _certify(self) -> Point:
        problem, count, coef = self._problem, len(self._rows), self._coef.copy()
        below, above = self._state[:2]
        u = np.where(below < above, self._lower + below, self._upper - above)
        dual = torch.from_numpy(self._per_sample(u[:count] / self._weights))
        if len(self._lasso):  # a weight is zero if its u is further inside than it is off zero
            room = np.minimum(below, above)[count:] / self._upper[count:]
            sizes = np.abs(coef[self._lasso, 0]) * self._upper[count:]
            coef[self._lasso[sizes < room * self._objective / len(u)]] = 0
        return problem.certify(torch.from_numpy(coef), dual=problem.loss.project_dual(dual))
