"""Stochastic dual coordinate ascent (Shalev-Shwartz and Zhang, 2013), in kernels.

An intercept adds a constraint that couples all dual variables. It is handled by the method of
multipliers: the intercept gets its own ridge penalty, centred on a point (the anchor) that is moved
towards it after each pass.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._kernels import proximal
from torch_vr.linear._model.losses.base import DualState
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver, passes_left
from torch_vr.linear._solvers.stochastic.revisits import Revisits
from torch_vr.linear._solvers.stochastic.ridge_passes import RidgePasses, intercept_square
from torch_vr.linear._solvers.stochastic.sampling import (
    Anchor,
    centre_gradient,
    centred_squares,
    feature_metric,
    shift_intercept,
)
from torch_vr.linear._solvers.stochastic.single_sample import ProximalPass

_MOST_UNCHECKED_DUAL_PASSES = 25
_SURE_SHARE = 0.25
_SLOW_FALL = 0.5  # a pass is slow if it leaves more than this fraction of the gap
# Where weights in float32 are accurate enough (empirical).
_FLOAT32_LEAST_TOL, _FLOAT32_MOST_STIFFNESS = 1e-7, 100


class _ProximalPasses:
    """Dual ascent passes for any penalty. A weak or absent ridge is supplemented by an `Anchor`."""

    def __init__(self, problem: Problem, start: Point | None, dual: Tensor) -> None:
        design, self._problem = problem.design, problem
        self._centre = design.zeros(design.features) if design.sparse else problem.feature_means
        pull = design.zeros(design.features + 1)
        if not problem.suits_dual_ascent():
            metric = feature_metric(problem, not design.sparse, problem.typical_curvature)
            square = float(problem.weights @ centred_squares(design, self._centre, 1 / metric))
            pull = metric * (problem.typical_curvature * (square or 1.0) / design.samples)
        else:
            pull[-1] = problem.penalty.l2 / (intercept_square(problem) or 1.0)
        self._decays = 1 / (pull + problem.penalty.scaled(problem.penalty.l2, pull))
        self._decays[-1] *= design.intercept
        self._q = problem.weights * centred_squares(design, self._centre, self._decays)
        self.gaps = np.zeros(design.samples)
        self._kernel = ProximalPass(problem, self._centre)
        coef = shift_intercept(problem.null_coef() if start is None else start.coef, self._centre)
        self._anchor = Anchor(coef, pull, 0.0 if problem.suits_dual_ascent() else 0.99)
        gradient = centre_gradient(problem.gradient(dual), self._centre)
        self._mean = self._kernel.laid_out(gradient + self._anchor.gradient_at_zero())
        self._coef = self._kernel.laid_out(coef)
        self._refresh()

    def _refresh(self) -> None:
        self._coef[:-1] = self._problem.penalty.shrink(-self._mean[:-1])
        self._coef[-1] = -self._mean[-1]
        self._coef *= self._decays[:, None]

    def run(self, order: np.ndarray, state: DualState) -> np.ndarray:
        self._refresh()
        ones = torch.ones_like(self._decays)
        model = tuple(x.numpy() for x in (self._coef.T, self._mean.T, ones, ones, self._decays))
        weights = (self._problem.weights.numpy(), self._q.numpy(), self.gaps)
        return np.sum(self._kernel.run(proximal.dual_pass, order, state, weights, model), axis=0)

    def follow(self) -> None:
        self._mean += self._anchor.follow(self._coef)

    def coef(self) -> Tensor:
        return shift_intercept(self._coef, -self._centre)


class DualAscent(FitSolver):
    """The SDCA solver. It gives up if it expects to need more than ``trial`` passes."""

    name = "sdca"

    def __init__(self, rng: np.random.Generator, tol: float, trial: float = math.inf) -> None:
        self._rng, self._tol, self._trial = rng, tol, trial

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem, anchored = problem, not problem.suits_dual_ascent()
        if start is not None and not anchored and start.error > 1:
            start = None  # its dual point is worse than 0
        self._dual = problem.design.zeros(problem.design.samples, problem.loss.outputs)
        if start is not None:
            self._dual.copy_(start.dual)
        self._state = (self._dual.numpy(), problem.loss.dual_state(self._dual).numpy())
        self._passes: RidgePasses | _ProximalPasses
        if problem.penalty.plain_ridge and not anchored:
            single = self._tol >= _FLOAT32_LEAST_TOL and not problem.loss.kinked
            self._passes = RidgePasses(
                problem, start, single and problem.stiffness() < _FLOAT32_MOST_STIFFNESS
            )
        else:
            self._passes = _ProximalPasses(problem, start, self._dual)
        self._rows = problem.weights.numpy().nonzero()[0]
        self._revisits = Revisits(problem.design, self._rng, self._run)
        self._history: list[tuple[int, float]] = []
        self._cold = start is None
        self._objective = 0.0 if start is None else start.objective
        self._calibration = 1.0  # the true gap over the estimate

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        history, count = self._history, 0
        while count < min(limit, _MOST_UNCHECKED_DUAL_PASSES) and not self.hopeless:
            if history:
                self._passes.follow()
            estimate, value = self._pass().tolist()
            count += 1
            if self._cold and len(history) == 2:
                self._objective = float(self._problem.penalty.value(self._passes.coef()[:-1]))
            history.append((len(history) + 1, estimate))
            if self._cold and len(history) == 1:
                continue  # from a dual point of 0, the estimate means nothing
            # The estimate is an average over the pass, and so about half a pass old.
            fall = min(estimate / (history[-2][1] + 1e-300), 1.0) if history[1:] else 1.0
            factor = 0.7 * math.sqrt(max(fall, 0.1))
            goal = tol * (self._objective + value * self._cold) / (self._calibration * factor)
            if estimate <= goal:
                break
            # Early passes predict the rate poorly, so part of the budget is always spent first.
            spent = len(history) + self._revisits.passes
            if len(history) >= 8 and spent >= _SURE_SHARE * self._trial:
                left = passes_left(history, goal) * spent / len(history)
                self.hopeless = left > self._trial or spent > 2 * self._trial
        point = self._problem.certify(self._passes.coef(), dual=self._dual.clone())
        if not (self._cold and len(history) == 1):
            gap = point.error * point.objective
            self._calibration = min(max(gap / (factor * estimate + 1e-300), 1e-3), 1e100)
        self._objective, self._cold = point.objective, False
        return point, count

    def _run(self, order: np.ndarray) -> np.ndarray:
        return self._passes.run(order, self._state)

    def _pass(self) -> np.ndarray:
        loss, history, rows = self._problem.loss, self._history, self._rows
        before = self._state[0].copy() if loss.piecewise_quadratic and not loss.quadratic else None
        sums = self._run(self._rng.permutation(rows))
        self._revisits.slow |= len(history) > 2 and sums[0] > _SLOW_FALL * history[-1][1]
        if before is not None:
            rows = (self._state[0] != before).any(1).nonzero()[0]
            self._revisits.moving(rows)
        self._revisits.lagging(rows, self._passes.gaps)
        return sums
