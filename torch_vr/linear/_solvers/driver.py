"""The top level of a fit: change the basis if needed, split the outputs, and run the solvers."""

import dataclasses

import torch

from torch_vr._numerics.cholesky import solve_factored
from torch_vr.linear._model.basis import find_basis
from torch_vr.linear._model.hessian import cholesky
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._model.problem import Guess, Point, Problem
from torch_vr.linear._samples import make_design
from torch_vr.linear._solvers.methods import FitSettings, share_moments, solves_jointly
from torch_vr.linear._solvers.monitor import Monitor
from torch_vr.linear._solvers.outliers import run_without_outliers
from torch_vr.linear._solvers.run import FitOutcome, rounded
from torch_vr.linear._solvers.separation import is_separable

Start = Guess | list[Point] | None


def solve_problem(
    problem: Problem, settings: FitSettings, start: Start, monitor: Monitor
) -> FitOutcome:
    """Solve, starting from a guess or from the points of an earlier fit to the same data."""
    basis = None if problem.penalty.has_dual else find_basis(problem)
    if basis is None:
        return _by_output(problem, settings, start, monitor)
    if basis.directions is None or problem.penalty.nonnegative:
        problem = dataclasses.replace(problem, resolution=basis.resolution)
        return _by_output(problem, settings, start, monitor)
    return _in_basis(problem, basis.directions, settings, start, monitor)


def _in_basis(
    problem: Problem,
    directions: torch.Tensor,
    settings: FitSettings,
    start: Start,
    monitor: Monitor,
) -> FitOutcome:
    design = problem.design
    mixed = make_design(design.forward(directions), design.intercept)
    plain = Problem(mixed, problem.loss, Penalty(), problem.weights)
    if start is not None:
        coef, dual = _as_guess(start)
        pushed = plain.gradient(design.forward(coef))
        start = solve_factored(cholesky(plain.second_moments.clone()), pushed), dual
    outcome = _by_output(plain, settings, start, monitor)
    coef = directions @ outcome.coef[:-1]
    coef[-1] += outcome.coef[-1]
    coef = rounded(problem, coef)
    pull = plain.gradient(-outcome.dual)[:-1]
    point = plain.judge(outcome.coef, design.forward(coef), outcome.dual, pull)
    error = max(point.error, outcome.error)
    return dataclasses.replace(
        outcome, coef=coef, objective=point.objective, gap=error, error=error, points=[]
    )


def _as_guess(start: Guess | list[Point]) -> Guess:
    if isinstance(start, list):
        return torch.cat([point.coef for point in start], 1), None
    return start


def _by_output(
    problem: Problem, settings: FitSettings, start: Start, monitor: Monitor
) -> FitOutcome:
    """Solve independent outputs one by one, so that each has its own steps and support."""
    loss, penalty = problem.loss, problem.penalty
    joint = loss.outputs == 1 or solves_jointly(problem, settings)
    if isinstance(start, list) and len(start) != (1 if joint else loss.outputs):
        start = _as_guess(start)
    if joint:
        return _solve(problem, settings, start[0] if isinstance(start, list) else start, monitor)
    share_moments(problem, settings)
    parts = []
    for output in range(loss.outputs):
        own = slice(output, output + 1)
        begin: Guess | Point | None = None
        if isinstance(start, list):
            begin = start[output]
        elif start is not None:
            begin = (start[0][:, own].contiguous(), None if start[1] is None else start[1][:, own])
        part = problem.with_loss(loss.take(slice(None), own))
        parts.append(_solve(part, settings, begin, monitor))
    objective, gaps = sum(part.objective for part in parts), [part.gap for part in parts]
    error = sum(gaps) / max(objective, 1e-300) if penalty.has_dual else max(gaps)
    error = min(error, max(part.error for part in parts))
    # Each output must meet tol by itself, or a large one could hide another's error. An output
    # whose gap is negligible in the total is exempt.
    errors = [part.error for part in parts if part.gap > 1e-6 * settings.tol * objective]
    return FitOutcome(
        coef=torch.cat([part.coef for part in parts], 1),
        dual=torch.cat([part.dual for part in parts], 1),
        objective=objective,
        gap=sum(gaps) if penalty.has_dual else max(gaps),
        error=max([error, *errors]),
        iterations=max(part.iterations for part in parts),
        method=parts[-1].method,
        points=[part.points[0] for part in parts],
        separable=any(part.separable for part in parts),
    )


def _solve(
    problem: Problem, settings: FitSettings, start: Guess | Point | None, monitor: Monitor
) -> FitOutcome:
    outcome = run_without_outliers(problem, settings, start, monitor)
    if is_separable(problem, settings, outcome):
        return dataclasses.replace(outcome, separable=True)
    return outcome
