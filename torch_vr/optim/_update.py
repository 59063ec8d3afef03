"""The default update (SGD with momentum) and the proximal step, on whole groups at once."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_vr._core.checks import check_number
from torch_vr.optim._checkpoint import Group, State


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


def _with_momentum(grads: list[Tensor], states: list[State], group: Group) -> list[Tensor]:
    """Return the direction; with weight decay, ``grads`` are copies and may be overwritten."""
    momentum = group["momentum"]
    running_buffers, running_grads = [], []
    for grad, state in zip(grads, states, strict=True):
        if state.get("momentum_started"):
            running_buffers.append(state["momentum_buffer"])
            running_grads.append(grad)
        else:  # as in torch, the first gradient enters undamped
            state.update(momentum_buffer=grad.to_dense().clone(), momentum_started=True)
    if running_buffers:
        # As a number, the factor would be rounded to the buffers' half precision on the CPU.
        narrow = running_buffers[0].itemsize < 4 and running_buffers[0].is_cpu
        factor = torch.tensor(momentum, dtype=torch.float64, device="cpu") if narrow else momentum
        torch._foreach_mul_(running_buffers, factor)
        torch._foreach_add_(running_buffers, running_grads, alpha=1 - group["dampening"])
    buffers = [state["momentum_buffer"] for state in states]
    if not group["nesterov"]:
        return buffers
    if not group["weight_decay"]:
        return list(torch._foreach_add([g.to_dense() for g in grads], buffers, alpha=momentum))
    torch._foreach_add_(grads, buffers, alpha=momentum)
    return grads


def sgd_update(
    points: list[Tensor], grads: list[Tensor], states: list[State], group: Group
) -> None:
    """Move ``points`` in place by one step with weight decay and momentum; ``grads`` are kept."""
    if group["weight_decay"]:
        dense = [grad.to_dense() if grad.is_sparse else grad for grad in grads]
        grads = list(torch._foreach_add(dense, points, alpha=group["weight_decay"]))
    if group["momentum"]:
        grads = _with_momentum(grads, states, group)
    torch._foreach_add_(points, grads, alpha=-group["lr"])


def apply_prox(points: list[Tensor], group: Group) -> None:
    """Replace each point by its image under the group's prox, if it has one."""
    if group["prox"] is None:
        return
    images = [group["prox"](point, group["lr"]) for point in points]
    for point, image in zip(points, images, strict=True):
        if not isinstance(image, Tensor) or image.shape != point.shape:
            raise ValueError(f"prox must return a tensor of shape {tuple(point.shape)}")
    torch._foreach_copy_(points, images)


def with_gradients(group: Group) -> list[Tensor]:
    """Return the group's parameters that have a gradient."""
    return [param for param in group["params"] if param.grad is not None]


def follow_device(params: list[Tensor], states: Mapping[Tensor, State]) -> list[State]:
    """Return the parameters' states, moved along if the model has changed device."""
    found = [states[param] for param in params]
    for param, state in zip(params, found, strict=True):
        for key, value in state.items():
            if isinstance(value, Tensor) and value.device != param.device:
                state[key] = value.to(param.device)
    return found
