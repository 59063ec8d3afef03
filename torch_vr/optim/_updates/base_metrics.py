"""The per-entry step sizes of torch's adaptive optimizers, such as Adam.

A prox that follows such an optimizer's step must use the same step sizes, or it leads to the wrong
optimum.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_vr.optim._checkpoint import Group, State
from torch_vr.prox import Operator, on_entries

_INNER_STEPS = 10


def _adam(state: State, group: Group) -> Tensor:
    squares = state.get("max_exp_avg_sq", state["exp_avg_sq"])
    unbiased = squares / (1 - group["betas"][1] ** state["step"])
    return group["lr"] / (unbiased.sqrt() + group["eps"])


def _adamax(state: State, group: Group) -> Tensor:
    return group["lr"] / state["exp_inf"]


def _adagrad(state: State, group: Group) -> Tensor:
    lr = group["lr"] / (1 + (state["step"] - 1) * group["lr_decay"])
    return lr / (state["sum"].sqrt() + group["eps"])


def _rmsprop(state: State, group: Group) -> Tensor:
    squares = state["square_avg"] - (state["grad_avg"].square() if group["centered"] else 0)
    return group["lr"] / (1 - group["momentum"]) / (squares.clamp_min(0).sqrt() + group["eps"])


_STEPS = {
    torch.optim.Adam: _adam,
    torch.optim.AdamW: _adam,
    torch.optim.NAdam: _adam,
    torch.optim.Adamax: _adamax,
    torch.optim.Adagrad: _adagrad,
    torch.optim.RMSprop: _rmsprop,
}


def entry_steps(kind: type) -> Callable[[State, Group], Tensor] | None:
    """Return a function that gives each entry's effective step size; None for an unknown class."""
    owner = next(base for base in kind.__mro__ if base in _STEPS or "step" in vars(base))
    return _STEPS.get(owner)


def prox_in_metric(
    prox: Callable[..., Tensor], start: Tensor, moved: Tensor, steps: Tensor
) -> Tensor:
    """Return argmin h(u) + Σ(u − moved)²/(2·steps), for a step that went from ``start``.

    Unless the prox acts entry by entry this takes some proximal gradient steps from ``start``. The
    result is then approximate, but it equals ``start`` only at the optimum.
    """
    if entrywise := on_entries(prox, moved, lambda whole: whole):
        return entrywise(moved, steps)
    shortest = steps.amin()
    pull = (shortest / steps).nan_to_num_(1.0)
    step = shortest if isinstance(prox, Operator) else float(shortest)
    for _ in range(_INNER_STEPS):
        start = prox(start.lerp(moved, pull.to(start.dtype)), step)
    return start
