"""The checkpoint format.

A checkpoint has torch's two keys, ``state`` and ``param_groups``. Everything else sits under
``param_groups[0]["torch_vr"]``, since ``torch.distributed.checkpoint`` drops other top-level keys
and refuses state that belongs to no parameter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vr._core.spec import decode, encode
from torch_vr._core.state import State

FORMAT_VERSION = 1
_HEADER = "torch_vr"
# What a group means by leaving these settings out.
_WHEN_ABSENT = {"maximize": False, "adaptive_lr": False}
# These save ``maximize`` only if it is set. Their earlier checkpoints lack it, and
# torch.distributed.checkpoint refuses to load one that lacks an entry.
_GAINED_MAXIMIZE = (
    "SGD",
    "AcceleratedGradient",
    "CoordinateDescent",
    "MirrorDescent",
    "Hedge",
    "MultiplicativeWeights",
)

Group = dict[str, Any]


class Checkpoint(NamedTuple):
    """An optimizer's contents, keyed by its live parameters."""

    groups: list[Group]
    states: dict[Tensor, State]
    shared: State


class Stateful:
    """A part of an optimizer that keeps state of its own, outside ``optimizer.state``."""

    def export(self, contents: Checkpoint) -> None:
        """Add the state to a checkpoint's contents, as tensors and plain values."""

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        """Validate and remove the entries that `export` added; return a function that loads them.

        Nothing changes before that function is called, and it cannot fail.
        """
        return lambda: None


def take_out(state: State, prefix: str) -> State:
    """Remove and return the entries whose keys start with ``prefix``."""
    return {key: state.pop(key) for key in list(state) if key.startswith(prefix)}


def _method(optimizer: torch.optim.Optimizer) -> str:
    """The name of the nearest torch_vr class, so a subclass can load its parent's checkpoints."""
    return next(c.__name__ for c in type(optimizer).__mro__ if c.__module__ == "torch_vr")


def pack(optimizer: torch.optim.Optimizer, contents: Checkpoint) -> dict[str, Any]:
    """Arrange the contents as a ``state_dict``."""
    numbers = {param: number for number, param in enumerate(contents.states)}
    groups = [
        {name: encode(value) for name, value in group.items() if name != "params"}
        | {"params": [numbers[param] for param in group["params"]]}
        for group in contents.groups
    ]
    for group in (
        groups if contents.shared.get("update", _method(optimizer)) in _GAINED_MAXIMIZE else ()
    ):
        if not group.get("maximize"):
            group.pop("maximize", None)
    groups[0][_HEADER] = {
        "format_version": FORMAT_VERSION,
        "method": _method(optimizer),
        "shapes": [list(param.shape) for param in numbers],
        "shared": contents.shared,
    }
    return {"state": dict(enumerate(contents.states.values())), "param_groups": groups}


def _read_header(optimizer: torch.optim.Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
    try:
        found: dict[str, Any] = state_dict["param_groups"][0][_HEADER]
        version, method, _ = found["format_version"], found["method"], state_dict["state"]
    except (KeyError, IndexError, TypeError):
        raise ValueError(
            "this is not the state_dict of a torch_vr optimizer: it has no state or format version"
        ) from None
    if version != FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format version {version} and this torch_vr reads version "
            f"{FORMAT_VERSION}: upgrade torch_vr"
        )
    if method != _method(optimizer):
        raise ValueError(f"the checkpoint is of {method}, not of {_method(optimizer)}")
    return found


def unpack(optimizer: torch.optim.Optimizer, state_dict: dict[str, Any]) -> Checkpoint:
    """Match a ``state_dict`` to the optimizer's parameters, or say why it does not fit."""
    found = _read_header(optimizer, state_dict)
    saved_sizes = [len(group["params"]) for group in state_dict["param_groups"]]
    sizes = [len(group["params"]) for group in optimizer.param_groups]
    if saved_sizes != sizes:
        raise ValueError(
            f"the checkpoint's parameter groups have sizes {saved_sizes}, this optimizer's {sizes}"
        )
    groups, states = [], {}
    for saved, live in zip(state_dict["param_groups"], optimizer.param_groups, strict=True):
        settings = {
            name: decode(name, value, live.get(name))
            for name, value in saved.items()
            if name not in ("params", _HEADER)
        }
        defaults = {name: value for name, value in _WHEN_ABSENT.items() if name in live}
        groups.append(live | defaults | settings)
        for key, param in zip(saved["params"], live["params"], strict=True):
            states[param] = dict(state_dict["state"].get(key, {}))
    for number, (param, shape) in enumerate(zip(states, found["shapes"], strict=True)):
        if tuple(shape) != param.shape:
            raise ValueError(
                f"parameter {number} has shape {tuple(param.shape)}, "
                f"but shape {tuple(shape)} in the checkpoint"
            )
    return Checkpoint(groups, states, dict(found.get("shared", {})))


def header(method: str) -> dict[str, Any]:
    """Return the header entries for the ``state_dict`` of a class that is not an optimizer."""
    return {"format_version": FORMAT_VERSION, "method": method}


def check_header(state_dict: Any, method: str) -> None:
    """Raise unless ``state_dict`` was written by ``method``, in the current format."""
    if not isinstance(state_dict, dict) or state_dict.get("method") != method:
        raise ValueError(f"this is not the state_dict of a torch_vr.{method}")
    if state_dict.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"the {method} was saved in format version {state_dict.get('format_version')}, "
            f"not {FORMAT_VERSION}: upgrade torch_vr"
        )
