"""The strengths along a regularisation path."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from torch_vr._core.checks import check_count, check_number
from torch_vr.linear._losses import Clipped
from torch_vr.linear._problem import Guess, Problem

_BISECTIONS = 64


def path_strengths(
    problem: Problem, vary: str, strengths: int | Sequence[float] | Tensor
) -> tuple[list[float], Guess | None]:
    """``strengths`` checked or, if it is a count, a geometric grid that suits the data.

    The guess, if there is one, solves the problem at the largest strength.
    """
    if isinstance(strengths, Iterable) and getattr(strengths, "ndim", None) != 0:
        values = [check_number("strengths", value, at_least=0) for value in strengths]
        if not values:
            raise ValueError("strengths is empty: give some values, or how many to choose")
        return values, None
    count, guess = check_count("strengths", strengths), None
    if vary == "l2":
        top, fall = problem.typical_curvature * problem.spread, 1e-6
    else:
        guess = _best_intercept(problem)
        dual = None if guess is None else guess[1]
        # The margin keeps rounding from letting the first weight in.
        top, fall = zeroing_strength(problem, vary, dual) * (1 + 1e-9), 1e-2
    return ((top or 1.0) * np.geomspace(1, fall, count)).tolist(), guess


def zeroing_strength(problem: Problem, vary: str, dual: Tensor | None = None) -> float:
    """The strength at which ``dual`` lets no weight leave zero.

    By default that is the derivative at `Problem.null_scores`, which for a piecewise loss with an
    intercept gives only an estimate.
    """
    pull = problem.certify(problem.null_coef(), problem.null_scores, dual).pull
    excess = dataclasses.replace(problem.penalty, group_lasso=0.0).shrink(pull)
    sizes = excess.abs() if vary == "l1" else problem.penalty.group_norms(excess)
    return float(sizes.max())


def _best_intercept(problem: Problem) -> Guess | None:
    """The optimum at zero weights and its dual point, unless `Problem.null_coef` is exact."""
    loss, weights = problem.loss, problem.weights
    if not problem.design.intercept or not isinstance(loss, Clipped) or loss.quadratic:
        return None
    low, high = loss.targets.amin(0), loss.targets.amax(0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = weights @ loss.derivative(middle) < 0
        low, high = middle.where(short, low), high.where(short, middle)
    # At a kink the derivative jumps, and the mix of its two sides that sums to zero is the dual.
    below, above = loss.derivative(low), loss.derivative(high)
    share = ((weights @ above) / (weights @ (above - below))).nan_to_num(0.0).clamp(0, 1)
    coef = problem.null_coef()
    coef[-1] = high
    return coef, above.lerp(below, share)
