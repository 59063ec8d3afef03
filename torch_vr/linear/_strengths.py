"""The strengths along a regularisation path."""

from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from torch_vr._core.checks import check_count, check_number
from torch_vr.linear._model.problem import Guess, Problem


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
        dual = None
        if problem.design.intercept and (exact := problem.loss.exact_bias(problem.weights)):
            coef = problem.null_coef()
            coef[-1], dual = exact
            guess = coef, dual
        # The margin keeps rounding from letting the first weight in.
        top, fall = problem.zeroing_strength(vary, dual) * (1 + 1e-9), 1e-2
    return ((top or 1.0) * np.geomspace(1, fall, count)).tolist(), guess
