"""An update is a chain of parts, each of which modifies the same `Move` objects in turn.

Data flows one way. A part reads the record of the step, its own state, and what the parts before it
have returned. None knows another part, and of the estimator they see only its `Coefficient`.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.state import check_fits
from torch_vr.optim._checkpoint import Checkpoint, Group, State, Stateful
from torch_vr.optim._estimators.step import Step
from torch_vr.optim._metric.metric import Level, Metric
from torch_vr.optim._scalars import Scalar, from_saved, saved_form

# Reading a value from a device synchronises, so the parts that must do so wait this many steps.
CHECK_EVERY = 100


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


class Budget(NamedTuple):
    """What the adaptive step may spend. ``level`` and ``noise`` are in the units of ``.grad``.

    Attributes:
        age: The steps since the start, or since the problem last moved.
        noise: How much the gradient's noise may raise the loss.
        mean_loss: The recent mean of the loss.
        steady: The `Level` with its inflation, and a value that one batch cannot take to 0.
    """

    age: float = 0
    level: Scalar = 0.0
    noise: Scalar = 0.0
    mean_loss: Scalar = 0.0
    steady: Level = Level()


class Update(NamedTuple):
    """What a part is given. The fields after ``optimizer`` are what earlier parts returned.

    Attributes:
        level: The scale of the loss, from `LossLevel`.
        budget: From `NoiseBudget`.
        metric: The preconditioner M.
        has_waited: Whether the step has already synchronised with the device.
        unrecognised: The parameters that no known layer uses, if M was just refreshed.
        control_share: The control variate's squared norm ⟨c, M⁻¹c⟩ over the gradient's, if this
            step measured it.
        variance_ratio: Returns the recent mean square of the estimate over the plain gradient's.
        rolled_back: Whether the parameters were set back to an earlier point.
    """

    moves: list[Move]
    step: Step
    optimizer: Optimizer
    level: Level = Level()
    budget: Budget = Budget()
    metric: Metric | None = None
    has_waited: bool = False
    unrecognised: Sequence[Tensor] = ()
    control_share: Scalar | None = None
    variance_ratio: Callable[[], Scalar] = (1.0).__float__
    rolled_back: bool = False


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

    def apply(self, update: Update) -> Update | None:
        """Modify the moves in place. To tell later parts more, return a copy of ``update``."""
        raise NotImplementedError


@dataclass(eq=False)
class Statistics(Part):
    """A part whose fields are its state: numbers, or scalar tensors on a device.

    A checkpoint holds them under ``key``, which parts may share. A field that it lacks takes its
    default.
    """

    key: ClassVar[str]

    def values(self) -> dict[str, Scalar]:
        """Return the fields by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def reset(self) -> None:
        """Set the fields to their defaults."""
        vars(self).update({field.name: field.default for field in dataclasses.fields(self)})

    def export(self, contents: Checkpoint) -> None:
        contents.shared[self.key] = contents.shared.get(self.key, ()) + saved_form(self.values())

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        check_fits(saved.shared, {self.key: ()})
        found = from_saved(saved.shared[self.key], next(iter(saved.states)))
        values = {f.name: found.get(f.name, f.default) for f in dataclasses.fields(self)}

        def load() -> None:
            vars(self).update(values)
            self.publish()

        return load

    def publish(self) -> None:
        """Pass on what the next step's estimate needs to know of the fields, if anything."""


def run_chain(parts: list[Part], step: Step, optimizer: Optimizer) -> Update:
    """Update every parameter that has a gradient."""
    moves = [
        Move(group, params, params, [p.grad for p in params], group["lr"])  # type: ignore[misc]
        for group in optimizer.param_groups
        if (params := with_gradients(group))
    ]
    update = Update(moves, step, optimizer)
    for part in parts:
        update = part.apply(update) or update
    return update


def with_gradients(group: Group) -> list[Tensor]:
    """Return the group's parameters that have a gradient."""
    return [param for param in group["params"] if param.grad is not None]


def descent_gradient(param: Tensor, group: Group) -> Tensor:
    """Return the ``.grad`` of what is to be minimised: its negative if the group maximises."""
    assert param.grad is not None
    return -param.grad if group.get("maximize") else param.grad


def follow_device(params: list[Tensor], states: Mapping[Tensor, State]) -> list[State]:
    """Return the parameters' states, first moving them if the model has changed device."""
    found = [states[param] for param in params]
    for param, state in zip(params, found, strict=True):
        for key, value in state.items():
            if isinstance(value, Tensor) and value.device != param.device:
                state[key] = value.to(param.device)
    return found
