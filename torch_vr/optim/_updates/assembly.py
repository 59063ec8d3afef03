"""Building the chain of update parts from an optimizer's arguments."""

from typing import Any

from torch_vr._core.torch_internals import is_compiled
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._updates.adaptive_step import AdaptiveStep
from torch_vr.optim._updates.alarm import Alarm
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
from torch_vr.optim._updates.noise_budget import NoiseBudget
from torch_vr.optim._updates.precondition import Precondition
from torch_vr.optim._updates.table_trial import TableTrial

MOMENTUM_OPTIONS = frozenset({"momentum", "dampening", "nesterov"})


def make_chain(
    estimator: Estimator,
    base: Base | None,
    options: dict[str, Any],
    precondition: bool = False,
    adaptive: bool = False,
    board: Board | None = None,
) -> list[Part]:
    """Return the update's parts in order. ``options`` go to ``base``, or else to `Momentum`.

    With ``precondition`` or ``adaptive``, an ``lr`` of "auto" adapts during the run.
    """
    if not isinstance(precondition, bool):
        raise TypeError(f"precondition must be True or False, got {precondition!r}")
    if base is not None and precondition:
        raise ValueError(
            "precondition=True takes no base: the base has a metric of its own. Pass one of the two"
        )
    if base is None and (unknown := options.keys() - MOMENTUM_OPTIONS):
        raise TypeError(
            f"unexpected arguments {sorted(unknown)}: without base=, the update takes only "
            "momentum, dampening and nesterov. For the options of WhitenedAdam, pass it as base"
        )
    coefficient, training = estimator.coefficient, estimator.evaluator
    adapts, shown = precondition or adaptive, [board] if board else []
    fit = [CoefficientFit(coefficient, estimator.name)] if adapts or coefficient.is_fitted else []
    if base is not None:
        trial = [TableTrial(coefficient)] if coefficient.may_rest else []
        return [*fit, *trial, *shown, Delegate(base, options)]
    parts: list[Part] = [Widen(), WeightDecay()]
    if adapts:
        parts += LossLevel(), NoiseBudget()
    if precondition:
        compiled = any(map(is_compiled, (getattr(training, "loss_fn", None), *training.modules())))
        parts.append(Precondition(training.ranks, compiled))
    parts += fit
    if adapts:
        parts += AdaptiveStep(), Alarm()
    return [*parts, *shown, Momentum(**options), Descent(), ProxStep(), RoundBack()]
