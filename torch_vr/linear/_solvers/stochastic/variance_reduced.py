"""SAGA and SVRG, which for a linear model store one derivative per sample, not a gradient."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver, passes_left
from torch_vr.linear._solvers.stochastic.sampling import (
    Anchor,
    Sampler,
    centre_gradient,
    centred_squares,
    feature_metric,
    shift_intercept,
)

_MOST_UNCHECKED_PASSES = 10
_LEAST_BEND = 0.1  # added to each sample's curvature, as a fraction of the mean
_FIRST_REPLAN = 30  # passes before the step sizes are first updated; the interval then doubles


class GradientTableSolver(FitSolver):
    """The base of SAGA and SVRG. It gives up if it expects to need more than ``trial`` passes."""

    def __init__(self, name: str, rng: np.random.Generator, trial: float = math.inf) -> None:
        self.name, self._rng, self._trial = name, rng, trial
        self._passes = 0

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem, self._history = problem, list[tuple[int, float]]()
        self._best, self._caution, self._replan_at = start, 1.0, self._passes + _FIRST_REPLAN
        self._restart(problem, torch.full_like(problem.weights, problem.loss.smoothness), start)

    def _replan(self, point: Point) -> None:
        """Update the step sizes from the curvature at the best point, not from its global bound.

        Well-fitted samples have little curvature, which allows longer steps. If the objective then
        rises, the solver returns to the best point and shortens them.
        """
        problem, best = self._problem, self._best
        lowest = problem.null_objective if best is None else best.objective
        unstable = not point.objective <= 1.5 * lowest
        if point.objective <= lowest:
            self._best = best = point
        if not unstable and self._passes < self._replan_at:
            return
        self._caution *= 3 if unstable else 1
        self._replan_at = max(2 * self._passes, self._replan_at)
        scores = problem.null_scores if best is None else best.scores
        a, b = problem.loss.curvature(scores, problem.loss.derivative(scores), 0.5)
        bends = a.amax(1) if b is None else 2 * (a - b.square()).amax(1)
        bends = self._caution * (bends + _LEAST_BEND * (problem.weights @ bends).clamp(min=1e-30))
        weights = problem.weights * bends
        self._restart(dataclasses.replace(problem, weights=weights / weights.sum()), bends, best)

    def _restart(self, local: Problem, bends: Tensor, start: Point | None) -> None:
        """``bends`` are the samples' curvatures, and ``local`` weighs the samples by them."""
        problem, design, self._bends = self._problem, local.design, bends
        centred = not (design.sparse and design.has_kernels)  # else steps would be dense
        self._centre = local.feature_means if centred else design.zeros(design.features)
        self._metric = feature_metric(local, centred, float(problem.weights @ bends))
        squares = bends * centred_squares(design, self._centre, 1 / self._metric)
        self._sampler = Sampler(problem.weights * squares, problem.weights, self._rng)
        chances = torch.from_numpy(self._sampler.chances).to(design.dtype).to(design.device)
        self._boosts = torch.where(chances > 0, problem.weights / chances, 0.0)
        largest = float((self._boosts * squares).max()) or 1.0
        rate, steps = self._plan(largest)
        self._rates = rate / self._metric
        self._rates[-1] *= design.intercept
        # The anchor adds the strong convexity that a pass needs and the ridge does not supply.
        ridges = problem.penalty.scaled(problem.penalty.l2, self._metric)
        ridge = float((ridges / self._metric)[:-1].min())
        self._pull = max(0.5 / (rate * steps) - 4 * ridge, 0.0) * self._metric
        self._ridge = self._pull + ridges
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
        if not problem.loss.piecewise_quadratic:
            self._replan(point)
        return point, count

    def _plan(self, largest: float) -> tuple[float, int]:
        """The step size and the steps in a pass, given the largest smoothness of a drawn sample."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Lay out the state as the pass needs it."""

    def _pass(self, order: np.ndarray) -> None:
        raise NotImplementedError
