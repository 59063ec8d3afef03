"""The loop that runs solvers until the certificate meets the tolerance."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_vr.linear._model.problem import Guess, Point, Problem
from torch_vr.linear._solvers.methods import FitSettings, has_stored_solver, solvers
from torch_vr.linear._solvers.monitor import Monitor

# Empirical settings for `Run._homotopy`.
_HOMOTOPY_FALL = 4  # the ratio of successive strengths
_HOMOTOPY_LEAST_RANGE = 100  # the smallest ratio of the first strength to the requested one
_HOMOTOPY_MOST_SPARSE_SAMPLES = 1000  # longer sparse columns overlap too little to need it


@dataclass(frozen=True)
class FitOutcome:
    coef: Tensor
    dual: Tensor
    objective: float
    gap: float
    error: float
    iterations: int
    method: str
    points: list[Point]  # the unrounded solution of each separately solved output
    separable: bool = False  # there is no minimiser


def rounded(problem: Problem, coef: Tensor) -> Tensor:
    """The coefficients as the caller gets them, in the data's dtype."""
    design, dtype = problem.design, problem.design.values.dtype
    if dtype == design.dtype:
        return coef
    out = coef.to(dtype).to(design.dtype)
    if design.intercept:  # it absorbs the mean effect of rounding the weights
        bias = coef[-1] + problem.feature_means @ (coef - out)[:-1]
        shift = problem.bias_shift(out)
        out[-1] = (bias - shift).to(dtype).to(design.dtype) + shift
    return out


class Run:
    """Runs the solvers in turn on one problem, and keeps the best point."""

    def __init__(self, problem: Problem, settings: FitSettings, monitor: Monitor) -> None:
        self._problem, self._fit_settings, self._monitor = problem, settings, monitor
        self._goal, self._iterations = settings.tol, 0
        self._best: Point | None = None
        self._result: Point | None = None  # set once the rounded coefficients are good enough

    def solve(self, guess: Guess | Point | None) -> FitOutcome:
        if self._problem.null_objective == 0:
            # Any other point has a relative gap of 1 or more.
            guess = (self._problem.null_coef(), None)
        guess = guess or self._homotopy()
        if isinstance(guess, Point):
            judged = self._problem.judge(guess.coef, guess.scores, guess.dual, guess.pull)
            self._consider(dataclasses.replace(judged, gradient=guess.gradient))
        elif guess is not None:
            self._consider(self._warm(*guess))
        for solver, last in solvers(self._problem, self._fit_settings):
            if self._result is None:
                solver.begin(self._problem, self._best)
            idle = 0
            while self._running(last) and idle < solver.patience and not solver.hopeless:
                point, count = solver.advance(self._goal, last - self._iterations)
                self._problem.design.settle()
                self._iterations += count
                self._monitor.report(point, count)
                idle = 0 if self._consider(point) else idle + 1
            if not self._running(self._fit_settings.max_iter):
                break
        assert self._best is not None
        point = self._or_zero_weights(self._result or self._rounded(self._best))
        return FitOutcome(
            point.coef,
            point.dual if point.scale == 1 else point.scale * point.dual,
            point.objective,
            point.gap,
            point.error,
            self._iterations,
            solver.name,
            [self._best],
        )

    def _or_zero_weights(self, point: Point) -> Point:
        """Replace ``point`` by zero weights if those are no worse.

        When a whole class lies on the loss's kink, the solvers leave tiny non-zero weights.
        """
        problem = self._problem
        kinked = problem.loss.kinked and not problem.penalty.smooth
        if not kinked or problem.null_objective > point.objective:
            return point
        null = problem.judge(problem.null_coef(), problem.null_scores, point.dual, point.pull)
        null = self._rounded(null)
        return null if null.error <= max(point.error, self._fit_settings.tol) else point

    def _homotopy(self) -> Point | None:
        """A warm start for a weak lasso on wide data, from rough fits at decreasing strengths.

        Started from zero, the support would grow past the number of samples and shrink slowly.
        """
        problem, settings = self._problem, self._fit_settings
        penalty, design = problem.penalty, problem.design
        by_models = settings.method in ("auto", "newton", "cd", "rcd")
        if not (penalty.l1 and by_models and design.features >= design.samples):
            return None
        if penalty.free is not None or has_stored_solver(problem, settings):
            return None
        if design.sparse and design.samples > _HOMOTOPY_MOST_SPARSE_SAMPLES:
            return None
        strength, point = problem.zeroing_strength("l1") / _HOMOTOPY_FALL, None
        if strength < _HOMOTOPY_LEAST_RANGE * penalty.l1:
            return None
        rough = dataclasses.replace(settings, tol=0.01, max_iter=min(settings.max_iter, 20))
        least = max(2 * penalty.l1, 1e-12 * strength)
        while strength > least:
            stage = problem.with_penalty(dataclasses.replace(penalty, l1=strength))
            start = point or (problem.null_coef(), None)
            point = Run(stage, rough, Monitor()).solve(start).points[0]
            strength /= _HOMOTOPY_FALL
        return point

    def _running(self, last: int) -> bool:
        return self._result is None and self._iterations < last

    def _warm(self, coef: Tensor, dual: Tensor | None) -> Point:
        problem, loss = self._problem, self._problem.loss
        coef = torch.cat([coef[:-1].clamp(min=problem.penalty.floor), coef[-1:]])
        coef[-1] *= problem.design.intercept
        if loss.coupled:  # centre across the classes, as at the optimum: Newton steps keep the mean
            free = coef if problem.penalty.smooth else coef[-1:]
            free -= free.mean(1, keepdim=True)
        # At a kink the scores do not determine the dual point, so the saved one is reused.
        if loss.kinked and dual is not None:
            return problem.certify(coef, dual=loss.project_dual(dual))
        return problem.certify(coef)

    def _consider(self, point: Point) -> bool:
        """Keep ``point`` if it is the best so far, and tell whether it is real progress."""
        best = self._best
        if best is None:
            self._least_error, self._least_objective = math.inf, math.inf
        noise = 1e-20 * self._problem.null_objective  # else separable classes "improve" to 1e-308
        lower = point.objective < self._least_objective * (1 - 1e-12) - noise
        progress = lower or point.error < 0.98 * self._least_error
        if progress:
            self._least_error = min(self._least_error, point.error)
            self._least_objective = min(self._least_objective, point.objective)
        if best is None or lower or point.error < best.error:
            self._best = point
        if point.error <= self._goal:
            rounded = self._rounded(point)
            # If rounding pushes the error above tol, aim ten times lower. If that has been reached
            # already, the error is all rounding, so stop.
            if (
                rounded.error <= self._fit_settings.tol
                or point.error <= self._fit_settings.tol / 10
            ):
                self._result = rounded
            self._goal = self._fit_settings.tol / 10
        return progress

    def _rounded(self, point: Point) -> Point:
        """The certificate of the coefficients as the caller gets them, in the data's dtype."""
        problem, coef = self._problem, rounded(self._problem, point.coef)
        # Newton's method updates its scores incrementally, so a very tight tol needs them
        # recomputed.
        if self._fit_settings.tol >= 1e-9 and (coef is point.coef or torch.equal(coef, point.coef)):
            return point
        return problem.judge(coef, problem.design.forward(coef), point.dual, point.pull)
