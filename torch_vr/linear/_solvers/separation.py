"""Detection of separable data, on which unpenalised weights diverge and there is no minimiser.

A minimiser exists if and only if some feasible dual point is strictly inside its domain. A Newton
step that moves every score by less than 1 yields such a point, and near a minimiser the step tends
to 0. If any samples are separated, the step moves some score by 1 however long the fit has run.
"""

import dataclasses

import torch
from torch import Tensor

from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.methods import FitSettings, model_solver, newton_solver
from torch_vr.linear._solvers.newton.quadratic import Quadratic
from torch_vr.linear._solvers.run import FitOutcome

_LEAST_MOVE = 0.3  # a Newton step that changes a score by this much indicates separation
_MOST_FURTHER_STEPS = 40
_TRACES = {torch.float64: 1e-10, torch.float32: 1e-4}
_SETTLED = 1e-11  # a step's decrease, relative to the objective at zero weights


def is_separable(problem: Problem, settings: FitSettings, outcome: FitOutcome) -> bool:
    loss, penalty, point = problem.loss, problem.penalty, outcome.points[0]
    if not loss.vanishes_at_infinity or (penalty.has_dual and penalty.free is None):
        return False
    scores = _free_scores(problem, point.coef)
    if loss.ascent(scores).max() <= 0 < loss.ascent(-scores).max():  # the fit itself separates
        return True
    if outcome.error > settings.tol and outcome.iterations >= settings.max_iter:
        return False
    if not _would_move(problem, settings, point):
        return False
    solver = newton_solver(problem, dataclasses.replace(settings, watched=True))
    solver.begin(problem, point)
    for _ in range(_MOST_FURTHER_STEPS):
        last, point = point, solver.advance(0.0, 1)[0]
        if last.objective - point.objective <= _SETTLED * problem.null_objective:
            return _would_move(problem, settings, point)
    return False


def _would_move(problem: Problem, settings: FitSettings, point: Point) -> bool:
    loss = problem.loss
    # Mixing in a little of the null model keeps the curvature of separated samples above rounding
    # error.
    trace = _TRACES[point.scores.dtype]
    u = loss.derivative(point.scores).lerp_(loss.derivative(problem.null_scores), trace)
    curvature = loss.curvature(point.scores, u, 0.0)
    model = Quadratic(problem, point.coef, problem.gradient(u), *curvature)
    step = model_solver("newton", problem, settings).step(model, 1e-20, 0.0)[0]
    return float(loss.ascent(-_free_scores(problem, step)).max()) >= _LEAST_MOVE


def _free_scores(problem: Problem, coef: Tensor) -> Tensor:
    """The scores from the features without a penalty, on the samples that have weight."""
    if problem.penalty.has_dual:
        coef = coef * (problem.penalty.scaled(1.0, coef[:, 0])[:, None] == 0)
    return problem.design.forward(coef).mul_(problem.weights[:, None] > 0)
