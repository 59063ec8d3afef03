"""The step-size search."""

import inspect
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch

from torch_vr.comparison._methods import Method
from torch_vr.comparison._objective import Objective
from torch_vr.optim import SGD, CoordinateDescent

_Score = TypeVar("_Score", float, tuple[float, float])
_FARTHEST = 24
_GRADIENT_STEPS = (SGD, CoordinateDescent, torch.optim.SGD, torch.optim.ASGD)


def first_guess(method: Method, objective: Objective, is_network: bool) -> float:
    """1/L for methods whose step is a multiple of the gradient; the others have their own scale."""
    kind = method.options.get("base") or method.kind
    default = getattr(inspect.signature(kind).parameters.get("lr"), "default", None)
    if isinstance(default, float) and kind not in _GRADIENT_STEPS:
        return max(default, 1e-3 if is_network else 0.02)
    momentum = method.options.get("momentum", 0)
    usual = isinstance(momentum, float) and 0 < momentum < 1  # the optimizer validates other values
    return (1 - momentum if usual else 1) / objective.smoothness


def search_step(outcome: Callable[[float], _Score], guess: float) -> dict[float, _Score]:
    """Try steps ``guess``·2ᵏ until the best has worse neighbours on both sides; return all scores.

    The search first moves by factors of 4, downwards for as long as every trial diverges, and then
    refines by factors of 2. A lower score is better, and it may be a tuple, to break ties.
    """
    scores: dict[int, _Score] = {}

    def score(power: int) -> _Score:
        if power not in scores:
            scores[power] = outcome(guess * 2.0**power)
        return scores[power]

    best = 0
    while np.isinf(score(best)).all() and best > -_FARTHEST:
        best -= 2
    if not np.isinf(score(best)).all():
        for stride in (2, -2, 1, -1):
            while abs(best + stride) <= _FARTHEST and score(best + stride) < score(best):
                best += stride
    return {guess * 2.0**power: scores[power] for power in sorted(scores)}
