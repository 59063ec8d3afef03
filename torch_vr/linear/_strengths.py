"""The strengths along a regularisation path."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_count, check_number
from torch_vr.linear._model.problem import Guess, Problem
from torch_vr.linear._solvers.driver import solve_problem
from torch_vr.linear._solvers.methods import FitSettings
from torch_vr.linear._solvers.monitor import Monitor


def path_strengths(
    problem: Problem, vary: str, strengths: int | Sequence[float] | Tensor, settings: FitSettings
) -> tuple[list[float], Guess | None]:
    """The validated ``strengths`` or, given a count, a geometric grid that suits the data.

    Also returns the solution at the largest strength, if it is known.
    """
    if isinstance(strengths, Iterable) and getattr(strengths, "ndim", None) != 0:
        values = [check_number("strengths", value, at_least=0) for value in strengths]
        if not values:
            raise ValueError("strengths is empty: give some values, or how many to choose")
        return values, None
    count = check_count("strengths", strengths)
    guess: Guess | None = None
    factors = problem.penalty.factors
    if factors is not None and not factors.any():
        raise ValueError("penalty_weights is all zero, so no strength has any effect")
    if vary == "l2":
        top, fall = problem.typical_curvature * problem.spread, 1e-6
    elif problem.penalty.free is not None:
        guess = _fit_of_free_features(problem, vary, settings)
        top, fall = problem.zeroing_strength(vary, guess[1]) * (1 + 1e-6), 1e-2
    else:
        coef, dual = problem.null_coef(), None
        if problem.design.intercept and (exact := problem.loss.exact_bias(problem.weights)):
            coef[-1], dual = exact
        guess = coef, dual
        # The margin keeps rounding error from making the first weight non-zero.
        top, fall = problem.zeroing_strength(vary, dual) * (1 + 1e-9), 1e-2
    return ((top or 1.0) * np.geomspace(1, fall, count)).tolist(), guess


def _fit_of_free_features(problem: Problem, vary: str, settings: FitSettings) -> Guess:
    """The fit of the unpenalised features alone, found with a penalty that zeroes the rest."""
    residuals = problem.weights @ problem.loss.derivative(problem.null_scores).square().sum(1)
    sizes = problem.penalty.per_factor(problem.feature_squares.sqrt()[:, None]).norm()
    strength = 10 * float(sizes * residuals.sqrt()) or 1.0
    penalty = dataclasses.replace(problem.penalty, **{vary: strength})  # type: ignore[arg-type]
    exact = dataclasses.replace(settings, method="newton", tol=min(settings.tol, 1e-10))
    points = solve_problem(problem.with_penalty(penalty), exact, None, Monitor()).points
    return torch.cat([p.coef for p in points], 1), torch.cat([p.dual for p in points], 1)
