"""The chain for an optimizer's arguments."""

from typing import Any

from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._updates.adaptive_step import AdaptiveStep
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
) -> list[Part]:
    """Return the parts for a ``base=`` argument and the keywords that came with it.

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
        return [*([CoefficientFit(estimator, None)] if fitted else []), Delegate(base, options)]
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
        parts += [level, *([metric] if metric else []), CoefficientFit(estimator, metric), step]
    elif fitted:
        parts.append(CoefficientFit(estimator, None))
    return [*parts, Momentum(**options), Descent(), ProxStep(), RoundBack()]
