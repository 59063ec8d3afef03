"""The strengths along a regularisation path."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from torch_vr._checks import check_count, check_number
from torch_vr.linear._problem import Problem


def path_strengths(
    problem: Problem, vary: str, strengths: int | Sequence[float] | Tensor
) -> list[float]:
    """``strengths`` checked or, if it is a count, a geometric grid that suits the data."""
    if isinstance(strengths, Iterable):
        values = [check_number("strengths", value, at_least=0) for value in strengths]
        if not values:
            raise ValueError("strengths is empty: give some values, or how many to choose")
        return values
    count = check_count("strengths", strengths)
    if vary == "l2":
        top, fall = problem.typical_curvature * problem.spread, 1e-6
    else:
        # The margin keeps rounding from letting the first weight in.
        top, fall = zeroing_strength(problem, vary) * (1 + 1e-9), 1e-2
    return ((top or 1.0) * np.geomspace(1, fall, count)).tolist()


def zeroing_strength(problem: Problem, vary: str) -> float:
    """A strength at which zero weights are optimal: the least, if the loss is smooth."""
    pull = problem.certify(problem.null_coef(), problem.null_scores).pull
    excess = dataclasses.replace(problem.penalty, group_lasso=0.0).shrink(pull)
    sizes = excess.abs() if vary == "l1" else problem.penalty.group_norms(excess)
    return float(sizes.max())
