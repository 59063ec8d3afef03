"""An update is a chain of parts, each of which modifies the same `Move` objects in turn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_vr.optim._checkpoint import Group, State, Stateful


@dataclass(slots=True)
class Move:
    """The step being computed for one group's parameters, leaving out those with no gradient.

    Attributes:
        points: The tensors to update. Initially the parameters themselves.
        directions: The step is ``points -= lr * directions``. Initially the ``.grad`` tensors,
            which no part may modify in place.
        lr: The step size, which the prox also uses. On a device it may be a tensor.
        gradients: The directions before preconditioning, if there was any.
    """

    group: Group
    params: list[Tensor]
    points: list[Tensor]
    directions: list[Tensor]
    lr: Any
    gradients: list[Tensor] | None = None


class Part(Stateful):
    """One stage of an update. It may keep per-parameter state in ``optimizer.state``."""

    def defaults(self) -> Group:
        """Return the settings that it adds to the parameter groups."""
        return {}

    def check(self, group: Group) -> None:
        """Raise if one of its settings is bad."""

    def init_state(self, param: Tensor, group: Group) -> State:
        """Return a parameter's fresh entries in ``optimizer.state``."""
        return {}

    def bind(self, optimizer: Optimizer) -> None:
        """Called once the optimizer's groups are complete, and again whenever one is added."""

    def apply(self, moves: list[Move], optimizer: Optimizer) -> None:
        """Carry out this stage of the step, modifying ``moves`` in place."""
        raise NotImplementedError


def run_chain(parts: list[Part], optimizer: Optimizer) -> None:
    """Update every parameter that has a gradient."""
    moves = [
        Move(group, params, params, [p.grad for p in params], group["lr"])  # type: ignore[misc]
        for group in optimizer.param_groups
        if (params := with_gradients(group))
    ]
    for part in parts:
        part.apply(moves, optimizer)


def with_gradients(group: Group) -> list[Tensor]:
    """Return the group's parameters that have a gradient."""
    return [param for param in group["params"] if param.grad is not None]


def follow_device(params: list[Tensor], states: Mapping[Tensor, State]) -> list[State]:
    """Return the parameters' states, first moving them if the model has changed device."""
    found = [states[param] for param in params]
    for param, state in zip(params, found, strict=True):
        for key, value in state.items():
            if isinstance(value, Tensor) and value.device != param.device:
                state[key] = value.to(param.device)
    return found
