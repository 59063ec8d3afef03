"""The proximal gradient step, and a backtracking line search for its size."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vr._core.precision import state_dtype
from torch_vr.optim._checkpoint import Group
from torch_vr.optim._parameters import overwritten
from torch_vr.optim._updates import descent
from torch_vr.optim._updates.chain import with_gradients

_MOST_HALVINGS = 100


class Proposal(NamedTuple):
    """Where a step would take a parameter, and the settings that it was made with."""

    param: Tensor
    end: Tensor
    group: Group


def gradient_steps(groups: list[Group]) -> list[Proposal]:
    """Compute a proximal gradient step for each parameter with a gradient, and change nothing."""
    moves = []
    for group in groups:
        if params := with_gradients(group):
            ends = [param.detach().clone() for param in params]
            grads = [param.grad for param in params]
            descent.sgd_update(ends, grads, [], group | {"momentum": 0})  # type: ignore[arg-type]
            descent.apply_prox(ends, group, group["lr"])
            moves += [Proposal(param, end, group) for param, end in zip(params, ends, strict=True)]
    return moves


def inner_product(left: list[Tensor], right: list[Tensor]) -> Tensor:
    """The real inner product of two lists of tensors, in at least float32."""
    products = [
        (a.to(state_dtype(a)).conj() * b).real.sum() for a, b in zip(left, right, strict=True)
    ]
    return sum((product.to(products[0].device) for product in products[1:]), products[0])


def backtrack(groups: list[Group], closure: Callable[[], Any], loss: Any) -> list[Proposal]:
    """Halve the learning rates until the loss is below its quadratic bound; return that step."""
    if loss is None or not math.isfinite(float(loss)):
        raise ValueError(f"backtracking needs the closure to return a finite loss, got {loss}")
    if len({bool(group.get("maximize")) for group in groups}) > 1:
        raise ValueError(
            "backtracking needs one objective: maximize must be the same in all groups"
        )
    for halvings in range(_MOST_HALVINGS):
        trial = [group | {"lr": group["lr"] / 2**halvings} for group in groups]
        moves = gradient_steps(trial)
        if not moves or _short_enough(moves, closure, float(loss)):
            for group, accepted in zip(groups, trial, strict=True):
                group["lr"] = accepted["lr"]
            return moves
    raise RuntimeError(
        f"backtracking found no step in {_MOST_HALVINGS} halvings: the closure must be smooth, "
        "have finite gradients and give the same loss for the same parameters"
    )


def _evaluate(moves: list[Proposal], closure: Callable[[], Any]) -> tuple[float, list[Tensor]]:
    """The loss and gradients at the moves' ends. Parameters and their ``.grad`` are restored."""
    params = [move.param for move in moves]
    grads = [param.grad for param in params]
    try:
        with overwritten(params, [move.end for move in moves]), torch.enable_grad():
            for param in params:
                param.grad = None
            loss = closure()
        return float(loss), _gradients(params)
    finally:
        for param, grad in zip(params, grads, strict=True):
            param.grad = grad


def _gradients(params: list[Tensor]) -> list[Tensor]:
    return [torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in params]


def _short_enough(moves: list[Proposal], closure: Callable[[], Any], loss: float) -> bool:
    params = [move.param for move in moves]
    shifts = [move.end - move.param for move in moves]
    rounding = max(torch.finfo(param.dtype).eps for param in params)
    length, size = (math.sqrt(inner_product(vector, vector)) for vector in (shifts, params))
    if not math.isfinite(length):
        return False
    allowed = sum(
        (1 / move.group["lr"] - move.group["weight_decay"]) * float(inner_product([shift], [shift]))
        for move, shift in zip(moves, shifts, strict=True)
        if move.group["lr"]
    )
    grads = _gradients(params)
    new_loss, new_grads = _evaluate(moves, closure)
    if not math.isfinite(new_loss):
        return False
    # Accept a step at the level of rounding error. It cannot be tested reliably, and rejecting it
    # would shrink lr permanently.
    if length <= 4 * rounding * size:
        return True
    resolution, sign = math.sqrt(rounding), -1 if moves[0].group.get("maximize") else 1
    if length > resolution * size and abs(new_loss - loss) > resolution * abs(loss):
        return bool(2 * sign * (new_loss - loss - float(inner_product(grads, shifts))) <= allowed)
    # The change in the loss is close to rounding error, so measure the curvature from the change in
    # the gradient instead.
    changes = [new - old for new, old in zip(new_grads, grads, strict=True)]
    return bool(sign * float(inner_product(changes, shifts)) <= allowed)
