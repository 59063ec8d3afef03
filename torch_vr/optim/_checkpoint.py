"""The checkpoint format.

A checkpoint has torch's two keys, ``state`` and ``param_groups``. Everything else sits under
``param_groups[0]["torch_vr"]``, since ``torch.distributed.checkpoint`` drops other top-level keys
and refuses state that belongs to no parameter.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vr._core.spec import decode, encode
from torch_vr._core.state import State

FORMAT_VERSION = 1
_HEADER = "torch_vr"

Group = dict[str, Any]


class Checkpoint(NamedTuple):
    """An optimizer's contents, keyed by its live parameters."""

    groups: list[Group]
    states: dict[Tensor, State]
    shared: State


def _method(optimizer: torch.optim.Optimizer) -> str:
    """The library's class, so that a user's subclass opens its parent's checkpoints."""
    return next(c.__name__ for c in type(optimizer).__mro__ if c.__module__ == "torch_vr")


def pack(optimizer: torch.optim.Optimizer, contents: Checkpoint) -> dict[str, Any]:
    """Lay the contents out as a ``state_dict``."""
    numbers = {param: number for number, param in enumerate(contents.states)}
    groups = [
        {name: encode(value) for name, value in group.items() if name != "params"}
        | {"params": [numbers[param] for param in group["params"]]}
        for group in contents.groups
    ]
    groups[0][_HEADER] = {
        "format_version": FORMAT_VERSION,
        "method": _method(optimizer),
        "shapes": [list(param.shape) for param in numbers],
        "shared": contents.shared,
    }
    return {"state": dict(enumerate(contents.states.values())), "param_groups": groups}


def _read_header(optimizer: torch.optim.Optimizer, state_dict: dict[str, Any]) -> dict[str, Any]:
    try:
        header: dict[str, Any] = state_dict["param_groups"][0][_HEADER]
        version, method, _ = header["format_version"], header["method"], state_dict["state"]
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
    return header


def unpack(optimizer: torch.optim.Optimizer, state_dict: dict[str, Any]) -> Checkpoint:
    """Match a ``state_dict`` to the optimizer's parameters, or say why it does not fit."""
    header = _read_header(optimizer, state_dict)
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
        groups.append(live | settings)
        for key, param in zip(saved["params"], live["params"], strict=True):
            states[param] = dict(state_dict["state"].get(key, {}))
    for number, (param, shape) in enumerate(zip(states, header["shapes"], strict=True)):
        if tuple(shape) != param.shape:
            raise ValueError(
                f"parameter {number} has shape {tuple(param.shape)}, "
                f"but shape {tuple(shape)} in the checkpoint"
            )
    return Checkpoint(groups, states, dict(header.get("shared", {})))
