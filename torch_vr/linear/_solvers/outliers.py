"""Gross outliers under a loss of bounded slope.

They inflate the objective, and with it the gap that ``tol`` allows, but how far away they lie has
no effect on the minimiser. So their targets are drawn in, and that problem is solved instead.
"""

import dataclasses

import torch
from torch import Tensor

from torch_vr.linear._model.problem import Guess, Point, Problem
from torch_vr.linear._solvers.methods import FitSettings
from torch_vr.linear._solvers.monitor import Monitor
from torch_vr.linear._solvers.run import FitOutcome, Run

_REACH = 30.0  # in typical residuals
_MOST_ROUNDS = 8
# How many times smaller the objective must get to be worth it: before a fit, and after one.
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
            # The fit must stop well short of the targets that were drawn in.
            slopes = (each.loss.derivative(2 * scores - before) for each in (problem, stand_in))
            same = bool(torch.eq(*slopes).logical_or_(problem.weights[:, None] == 0).all())
            outcome = _judged(problem, outcome, same)
        if spent >= settings.max_iter or (same and error > settings.tol):
            break
        if not same:  # a target that was drawn in may have held the fit back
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
    """The problem with its far targets drawn in, if its objective is well below ``objective``."""
    loss = problem.loss.trimmed(scores, problem.weights, reach)
    if loss is None:
        return None
    trimmed = problem.with_loss(loss)
    return trimmed if _FIRST_GAIN * trimmed.objective(coef, scores) < objective else None


def _is_rounding(problem: Problem, coef: Tensor, scores: Tensor) -> bool:
    """Whether the fit is exact, to what the data's dtype could certify."""
    size = float(problem.weights @ problem.loss.derivative(scores).mul_(scores).abs_().sum(1))
    return (
        problem.objective(coef, scores) < 1e5 * torch.finfo(problem.design.values.dtype).eps * size
    )


def _judged(problem: Problem, outcome: FitOutcome, same: bool) -> FitOutcome:
    """A stand-in's outcome, with the objective and the gap of the real problem."""
    best = outcome.points[0]
    point = problem.judge(outcome.coef, problem.design.forward(outcome.coef), best.dual, best.pull)
    return dataclasses.replace(
        outcome,
        dual=point.scale * point.dual,
        objective=point.objective,
        gap=point.gap,
        error=max(point.error, outcome.error if same else 1.0),
    )
