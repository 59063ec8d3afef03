"""The parts of SGD: weight decay, momentum, the step and the prox, on whole groups at once."""

import warnings

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.checks import check_number
from torch_vr._core.gradients import zeros_for
from torch_vr._core.precision import state_dtype
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._scalars import add_times_
from torch_vr.optim._updates.chain import Part, Update, follow_device
from torch_vr.prox import Operator, Projection


def check_momentum(group: Group) -> None:
    """Raise if the group's momentum settings are bad."""
    momentum = check_number("momentum", group["momentum"], at_least=0, below=1)
    dampening = check_number("dampening", group["dampening"], at_least=0, at_most=1)
    if group["nesterov"] and (momentum == 0 or dampening != 0):
        raise ValueError("Nesterov momentum requires a momentum and zero dampening")


def momentum_state(like: Tensor, group: Group) -> State:
    """Return the fresh state of `sgd_update` for a tensor."""
    if not (group["momentum"] and like.requires_grad):
        return {}
    return {"momentum_buffer": torch.zeros_like(like), "momentum_started": False}


def _with_momentum(
    grads: list[Tensor], states: list[State], group: Group, own: bool
) -> list[Tensor]:
    """Return the direction; with ``own``, ``grads`` are copies and may be overwritten."""
    momentum = group["momentum"]
    running_buffers, running_grads = [], []
    for grad, state in zip(grads, states, strict=True):
        if state.get("momentum_started"):
            running_buffers.append(state["momentum_buffer"])
            running_grads.append(grad)
        else:  # as in torch, the first gradient enters undamped
            state.update(momentum_buffer=grad.to_dense().clone(), momentum_started=True)
    if running_buffers:
        # On the CPU, a Python float would be rounded to the buffers' half precision.
        narrow = running_buffers[0].itemsize < 4 and running_buffers[0].is_cpu
        factor = torch.tensor(momentum, dtype=torch.float64, device="cpu") if narrow else momentum
        foreach.mul_(running_buffers, factor)
        foreach.add_(running_buffers, running_grads, alpha=1 - group["dampening"])
    buffers = [state["momentum_buffer"] for state in states]
    if not group["nesterov"]:
        return buffers
    if not own:
        return list(foreach.add([g.to_dense() for g in grads], buffers, alpha=momentum))
    foreach.add_(grads, buffers, alpha=momentum)
    return grads


def _with_decay(grads: list[Tensor], points: list[Tensor], group: Group) -> list[Tensor]:
    dense = [grad.to_dense() if grad.is_sparse else grad for grad in grads]
    return list(foreach.add(dense, points, alpha=group["weight_decay"]))


def sgd_update(
    points: list[Tensor], grads: list[Tensor], states: list[State], group: Group
) -> None:
    """Take one SGD step on ``points`` in place, with weight decay and momentum but no prox."""
    if group.get("maximize"):
        grads = [-grad for grad in grads]
    if group["weight_decay"]:
        grads = _with_decay(grads, points, group)
    if group["momentum"]:
        grads = _with_momentum(grads, states, group, own=bool(group["weight_decay"]))
    foreach.add_(points, grads, alpha=-group["lr"])


def apply_prox(points: list[Tensor], group: Group, step: float) -> None:
    """Apply the group's prox, if it has one, to each point in place."""
    if group["prox"] is None:
        return
    images = [group["prox"](point, step) for point in points]
    for point, image in zip(points, images, strict=True):
        if not isinstance(image, Tensor) or image.shape != point.shape:
            raise ValueError(f"prox must return a tensor of shape {tuple(point.shape)}")
    foreach.copy_(points, images)


def warn_of_momentum(groups: list[Group]) -> None:
    """Warn if momentum changes a penalty's strength: it scales the gradient step, not the prox."""
    for group in groups:
        prox, momentum = group["prox"], group.get("momentum", 0)
        if momentum and isinstance(prox, Operator) and not isinstance(prox, Projection):
            factor = (1 - momentum) / max(1 - group.get("dampening", 0), 1e-12)
            if abs(factor - 1) > 1e-9:
                warnings.warn(
                    f"with momentum={momentum}, the run settles where the prox's penalty has "
                    f"{factor:.3g} times its strength: pass dampening={momentum}, or divide the "
                    "strength by that factor",
                    stacklevel=6,
                )
                return


class WeightDecay(Part):
    """Adds the gradient of (weight_decay/2)‖x‖²."""

    def apply(self, update: Update) -> None:
        for move in update.moves:
            if move.group["weight_decay"]:
                move.directions = _with_decay(move.directions, move.points, move.group)


class Momentum(Part):
    """Momentum as in ``torch.optim.SGD``, kept in at least float32."""

    def __init__(self, momentum: float = 0, dampening: float = 0, nesterov: bool = False) -> None:
        self._defaults = {"momentum": momentum, "dampening": dampening, "nesterov": nesterov}

    def defaults(self) -> Group:
        return self._defaults

    def check(self, group: Group) -> None:
        check_momentum(group)

    def bind(self, optimizer: Optimizer) -> None:
        warn_of_momentum(optimizer.param_groups)

    def init_state(self, param: Tensor, group: Group) -> State:
        state = momentum_state(param, group)
        return state and state | {"momentum_buffer": zeros_for(param)}

    def apply(self, update: Update) -> None:
        for move in update.moves:
            if move.group["momentum"]:
                states = follow_device(move.params, update.optimizer.state)
                move.directions = _with_momentum(move.directions, states, move.group, False)


class Descent(Part):
    """Subtracts ``lr`` times the direction from each point."""

    def apply(self, update: Update) -> None:
        for move in update.moves:
            add_times_(move.points, move.directions, -move.lr)


class ProxStep(Part):
    """Applies the group's prox, with the step size that was just used."""

    def apply(self, update: Update) -> None:
        for move in update.moves:
            known = move.group["prox"] is None or isinstance(move.group["prox"], Operator)
            apply_prox(move.points, move.group, move.lr if known else float(move.lr))


class Widen(Part):
    """Updates half-precision parameters in float32.

    The rounding error of the last step (the ``residual``) is added back, so that small updates are
    not lost.
    """

    def init_state(self, param: Tensor, group: Group) -> State:
        narrow = state_dtype(param) != param.dtype and param.requires_grad
        return {"residual": zeros_for(param)} if narrow else {}

    def apply(self, update: Update) -> None:
        for move in update.moves:
            if any(param.itemsize < 4 for param in move.params):
                pairs = zip(
                    move.params, follow_device(move.params, update.optimizer.state), strict=True
                )
                move.points = [
                    p.to(state_dtype(p)) + state.get("residual", 0) for p, state in pairs
                ]
                move.directions = [grad.to(state_dtype(grad)) for grad in move.directions]


class RoundBack(Part):
    """Copies the float32 points of `Widen` back to the parameters, and saves the rounding error."""

    def apply(self, update: Update) -> None:
        for move in update.moves:
            if move.points is not move.params:
                foreach.copy_(move.params, move.points)
                for param, point in zip(move.params, move.points, strict=True):
                    if param.itemsize < 4:
                        update.optimizer.state[param]["residual"] = point.sub_(param).nan_to_num_(
                            0, 0, 0
                        )
