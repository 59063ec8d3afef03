"""SAGA and SVRG, which for a linear model store one derivative per sample, not a gradient."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.stochastic.sampling import (
    Anchor,
    Sampler,
    centre_gradient,
    centred_squares,
    feature_metric,
    passes_left,
    shift_intercept,
)

_MOST_UNCHECKED_PASSES = 10


class GradientTableSolver(FitSolver):
    """All but the pass itself. On ``trial``, it gives up if it would need more passes than that."""

    def __init__(self, name: str, rng: np.random.Generator, trial: float = math.inf) -> None:
        self.name, self._rng, self._trial = name, rng, trial
        self._passes = 0

    def begin(self, problem: Problem, start: Point | None) -> None:
        design = problem.design
        self._problem, self._history = problem, list[tuple[int, float]]()
        centred = not (design.sparse and design.has_kernels)  # else steps would be dense
        self._centre = problem.feature_means if centred else design.zeros(design.features)
        self._metric = feature_metric(problem, centred)
        squares = centred_squares(design, self._centre, 1 / self._metric)
        constants = problem.loss.smoothness * problem.weights * squares
        self._sampler = Sampler(constants, problem.weights, self._rng)
        chances = torch.from_numpy(self._sampler.chances).to(design.dtype).to(design.device)
        self._boosts = torch.where(chances > 0, problem.weights / chances, 0.0)
        largest = problem.loss.smoothness * float((self._boosts * squares).max()) or 1.0
        rate, steps = self._plan(largest)
        self._rates = rate / self._metric
        self._rates[-1] *= design.intercept
        # The anchor supplies what curvature the ridge lacks for a pass to make real progress.
        ridge = problem.penalty.l2 / float(self._metric[:-1].max())
        self._pull = max(0.5 / (rate * steps) - 4 * ridge, 0.0) * self._metric
        self._ridge = self._pull.clone()
        self._ridge[:-1] += problem.penalty.l2
        coef = problem.null_coef() if start is None else start.coef
        self._coef = shift_intercept(coef, self._centre)
        self._anchor = Anchor(self._coef, self._pull, 0.99)
        self._snapshot(problem.null_scores if start is None else start.scores)
        self._prepare()

    def _snapshot(self, scores: Tensor) -> None:
        self._table = self._problem.loss.derivative(scores).contiguous()
        gradient = centre_gradient(self._problem.gradient(self._table), self._centre)
        self._mean = gradient + self._anchor.gradient_at_zero()

    def _current(self) -> Tensor:
        return shift_intercept(self._coef, -self._centre)

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        problem = self._problem
        due = passes_left(self._history, tol) if len(self._history) > 1 else 2
        count = min(max(math.ceil(min(due, _MOST_UNCHECKED_PASSES)), 1), limit)
        for _ in range(count):
            self._pass(self._sampler.order())
            self._mean += self._anchor.follow(self._coef)
            if self.name == "svrg":
                self._snapshot(problem.design.forward(self._current()))
        self._passes += count
        point = problem.certify(self._current())
        self._history.append((self._passes, point.error))
        if len(self._history) > 2:
            self.hopeless = self._passes + passes_left(self._history, tol) > self._trial
        self.hopeless |= self._passes > self._trial
        return point, count

    def _plan(self, largest: float) -> tuple[float, int]:
        """The step size and the steps in a pass, given the largest smoothness of a drawn sample."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Lay out the state as the pass needs it."""

    def _pass(self, order: np.ndarray) -> None:
        raise NotImplementedError
