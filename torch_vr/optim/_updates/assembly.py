"""Building the chain of update parts from an optimizer's arguments."""

import os
from typing import Any

from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._updates.adaptive_step import AdaptiveStep
from torch_vr.optim._updates.board import Board
from torch_vr.optim._updates.chain import Part
from torch_vr.optim._updates.coefficient_fit import CoefficientFit
from torch_vr.optim._updates.delegate import Base, Delegate
from torch_vr.optim._updates.descent import (
    Descent,
    Momentum,
    ProxStep,
    RoundBack,
    WeightDecay,
    Widen,
)
from torch_vr.optim._updates.loss_level import LossLevel
from torch_vr.optim._updates.metric import Metric


def make_chain(
    estimator: Estimator,
    base: Base | None,
    options: dict[str, Any],
    precondition: bool = False,
    adaptive: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
) -> list[Part]:
    """Return the update's parts in order. ``options`` go to ``base``, or else to `Momentum`.

    With ``precondition`` or ``adaptive``, an ``lr`` of "auto" adapts during the run.
    """
    if not isinstance(precondition, bool):
        raise TypeError(f"precondition must be True or False, got {precondition!r}")
    fitted = estimator.coefficient.is_fitted
    if base is not None and precondition:
        raise ValueError(
            "precondition=True takes no base: the base has a metric of its own. Pass one of the two"
        )
    if base is not None:
        fit = CoefficientFit(estimator, None) if fitted or adaptive else None
        board = Board(log_dir, estimator, fit, None) if fit and log_dir is not None else None
        return [part for part in (fit, board, Delegate(base, options)) if part is not None]
    if unknown := options.keys() - {"momentum", "dampening", "nesterov"}:
        raise TypeError(
            f"unexpected arguments {sorted(unknown)}: without base=, the update takes only "
            "momentum, dampening and nesterov"
        )
    parts: list[Part] = [Widen(), WeightDecay()]
    if precondition or adaptive:
        level = LossLevel(estimator)
        metric = Metric(estimator, level) if precondition else None
        step = AdaptiveStep(estimator, level, copies=metric is None)
        if metric is not None:
            metric.step_length = step.length
        fit = CoefficientFit(estimator, metric)
        board = None if log_dir is None else Board(log_dir, estimator, fit, metric)
        parts += [part for part in (level, metric, fit, step, board) if part is not None]
    elif fitted:
        parts.append(CoefficientFit(estimator, None))
    return [*parts, Momentum(**options), Descent(), ProxStep(), RoundBack()]
