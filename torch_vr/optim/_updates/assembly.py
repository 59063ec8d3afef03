"""The chain for an optimizer's arguments."""

from typing import Any

from torch_vr.optim._updates.chain import Part
from torch_vr.optim._updates.delegate import Base, Delegate
from torch_vr.optim._updates.descent import (
    Descent,
    Momentum,
    ProxStep,
    RoundBack,
    WeightDecay,
    Widen,
)


def make_chain(base: Base | None, options: dict[str, Any]) -> list[Part]:
    """Return the parts for a ``base=`` argument and the keywords that came with it."""
    if base is not None:
        return [Delegate(base, options)]
    if unknown := options.keys() - {"momentum", "dampening", "nesterov"}:
        raise TypeError(
            f"unexpected arguments {sorted(unknown)}: without base=, the update takes only "
            "momentum, dampening and nesterov"
        )
    return [Widen(), WeightDecay(), Momentum(**options), Descent(), ProxStep(), RoundBack()]
