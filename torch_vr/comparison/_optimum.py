"""The minimum of a convex objective, by a full-batch method that no run uses by default."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr.comparison._objective import Evaluation, Objective
from torch_vr.optim import AcceleratedGradient

_ROUNDS = 100
_STEPS_A_ROUND = 20
# L-BFGS keeps two float64 vectors for each past step, so a large model gets fewer steps.
_HISTORY_VALUES = 2**24
_AIM, _GOOD_ENOUGH = 1e-13, 1e-8


@dataclasses.dataclass(frozen=True)
class Optimum:
    """The minimum, and the smallest gap that can be distinguished from zero."""

    value: float
    resolution: float

    def gap(self, objective: float) -> float:
        """The distance above the optimum, no smaller than the resolution."""
        return max(objective - self.value, self.resolution)


def known_optimum(objective: Objective, value: float, scale: float, error: float = 0) -> Optimum:
    """An `Optimum` whose resolution is ``error``, or the rounding error if that is larger."""
    rounding = torch.finfo(objective.params[0].dtype).eps * max(abs(value), abs(scale))
    return Optimum(value, max(error, 4 * rounding, 1e-300))


def find_optimum(objective: Objective, bar: Any) -> Optimum:
    """Minimise by L-BFGS, or with a prox by FISTA. This moves ``objective.params``."""
    start = best = objective.measure()
    # F − F* ≤ ‖∇F‖²/(2μ). Without weight decay μ is unknown, and this is a guess.
    convexity = objective.weight_decay or 1e-4 * objective.smoothness
    advance = _lbfgs(objective, start.value) if objective.prox is None else _fista(objective)
    for _ in range(_ROUNDS):
        evaluation = advance()
        stalled = not (
            evaluation.value < best.value or evaluation.gradient_norm < best.gradient_norm / 2
        )
        best = best if stalled else evaluation
        error, scale = (
            best.gradient_norm**2 / (2 * convexity),
            max(abs(start.value), abs(best.value)),
        )
        bar.update(_STEPS_A_ROUND)
        bar.set_postfix_str(f"{best.value:.10g} ± {error:.0e}")
        if stalled or error <= _AIM * scale:
            break
    optimum = known_optimum(objective, best.value, scale, error)
    if error > max(_GOOD_ENOUGH * scale, 100 * known_optimum(objective, 0, scale).resolution):
        warnings.warn(
            f"the optimum is known only to about {error:.0e}, so gaps end there: raise "
            "weight_decay, or pass the value as optimum=",
            ConvergenceWarning,
            stacklevel=4,
        )
    return optimum


def _closure(objective: Objective, factor: float = 1) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        value, gradient, _ = objective.smooth_part()
        for param, grad in zip(objective.params, gradient, strict=True):
            param.grad = (grad * factor).to(param.dtype).contiguous()
        return torch.tensor(value * factor, dtype=torch.float64, device="cpu")

    return closure


def _lbfgs(objective: Objective, start: float) -> Callable[[], Evaluation]:
    size = sum(param.numel() for param in objective.params)
    optimizer = torch.optim.LBFGS(
        objective.params,
        max_iter=_STEPS_A_ROUND,
        max_eval=5 * _STEPS_A_ROUND,
        history_size=min(max(_HISTORY_VALUES // size, 10), 50),
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    # Scale the objective up: torch's L-BFGS skips its curvature update when a step gains less than
    # about 1e-10.
    closure = _closure(objective, 1e8 / (abs(start) or 1))

    def advance() -> Evaluation:
        optimizer.step(closure)
        return objective.evaluate()

    return advance


def _fista(objective: Objective) -> Callable[[], Evaluation]:
    # Start with a large step, since backtracking can only shrink it. The smoothness was measured on
    # batches, and overestimates that of the whole objective.
    optimizer = AcceleratedGradient(
        objective.params,
        16 / objective.smoothness,
        prox=objective.prox,
        restart=True,
        backtracking=True,
    )
    closure = _closure(objective)

    def advance() -> Evaluation:
        for _ in range(_STEPS_A_ROUND):
            optimizer.step(closure)
        with optimizer.solution():
            return objective.evaluate()

    return advance
