"""Clipping of extreme targets, for losses whose slope is bounded.

Outliers inflate the objective, and so the gap that a relative ``tol`` allows. Their distance has no
effect on the minimiser, so the problem is solved with those targets clipped.
"""

import dataclasses

import torch
from torch import Tensor

from torch_vr.linear._model.problem import Guess, Point, Problem
from torch_vr.linear._solvers.methods import FitSettings
from torch_vr.linear._solvers.monitor import Monitor
from torch_vr.linear._solvers.run import FitOutcome, Run

_REACH = 30.0  # targets are clipped at this many typical residuals
_MOST_ROUNDS = 8
# Clipping is used only if it shrinks the objective by this factor: before a fit, and after one.
_FIRST_GAIN, _LATER_GAIN = 2, 100


def run_without_outliers(
    problem: Problem, settings: FitSettings, start: Guess | Point | None, monitor: Monitor
) -> FitOutcome:
    if not problem.loss.robust:
        return Run(problem, settings, monitor).solve(start)
    reach, spent, tol = _REACH, 0, settings.tol
    rough: FitOutcome | None = None  # converged, though with outliers in its objective
    coef, scores = problem.null_coef(), problem.null_scores
    stand_in = _trimmed(problem, coef, scores, reach, problem.null_objective)
    for left in reversed(range(_MOST_ROUNDS)):
        before, stand_in = scores, stand_in if left else None
        budget = dataclasses.replace(settings, tol=tol, max_iter=settings.max_iter - spent)
        outcome = Run(stand_in or problem, budget, monitor).solve(start)
        spent, start = spent + outcome.iterations, outcome.points[0]
        coef, scores, objective, error = start.coef, start.scores, outcome.objective, outcome.error
        same = True
        if stand_in is not None:
            # Clipping is harmless only if the scores stay well short of the clipped targets.
            slopes = (each.loss.derivative(2 * scores - before) for each in (problem, stand_in))
            same = bool(torch.eq(*slopes).logical_or_(problem.weights[:, None] == 0).all())
            outcome = _judged(problem, outcome, same)
        if spent >= settings.max_iter or (same and error > settings.tol):
            break
        if not same:  # a clipped target may have changed the solution
            reach *= 100
            stand_in = _trimmed(problem, coef, scores, reach, problem.objective(coef, scores))
        elif outcome.error > settings.tol:
            tol /= 30
        else:
            # Residuals about the fit may be far smaller than those about a constant.
            gain = objective * _FIRST_GAIN / _LATER_GAIN
            stand_in = None if rough else _trimmed(problem, coef, scores, reach, gain)
            if stand_in is None or _is_rounding(stand_in, coef, scores):
                break
            rough = outcome
    outcome = rough if rough and outcome.error > settings.tol else outcome
    return dataclasses.replace(outcome, iterations=spent)


def _trimmed(
    problem: Problem, coef: Tensor, scores: Tensor, reach: float, objective: float
) -> Problem | None:
    """The problem with far targets clipped, or None unless that is well below ``objective``."""
    loss = problem.loss.trimmed(scores, problem.weights, reach)
    if loss is None:
        return None
    trimmed = problem.with_loss(loss)
    return trimmed if _FIRST_GAIN * trimmed.objective(coef, scores) < objective else None


def _is_rounding(problem: Problem, coef: Tensor, scores: Tensor) -> bool:
    """Whether the fit is exact, to within the precision of the data's dtype."""
    size = float(problem.weights @ problem.loss.derivative(scores).mul_(scores).abs_().sum(1))
    return (
        problem.objective(coef, scores) < 1e5 * torch.finfo(problem.design.values.dtype).eps * size
    )


def _judged(problem: Problem, outcome: FitOutcome, same: bool) -> FitOutcome:
    """The outcome of the clipped problem, with the objective and the gap of the original."""
    best = outcome.points[0]
    point = problem.judge(outcome.coef, problem.design.forward(outcome.coef), best.dual, best.pull)
    return dataclasses.replace(
        outcome,
        dual=point.scale * point.dual,
        objective=point.objective,
        gap=point.gap,
        error=max(point.error, outcome.error if same else 1.0),
    )
