"""Checking and copying saved state against a template."""

import copy
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]


def check_fits(saved: State, template: State) -> None:
    """Raise unless ``saved`` has every entry of ``template``, and each tensor in its shape."""
    for key, expected in template.items():
        if key not in saved:
            raise ValueError(
                f"the checkpoint lacks {key!r}: it was saved with other options or other frozen "
                "parameters, or it is damaged"
            )
        if not isinstance(expected, Tensor):
            continue
        found = tuple(saved[key].shape) if isinstance(saved[key], Tensor) else saved[key]
        if found != expected.shape:
            raise ValueError(
                f"{key!r} has shape {tuple(expected.shape)}, but {found} in the checkpoint"
            )
        if saved[key].is_meta and not expected.is_meta:
            raise ValueError(f"the checkpoint's {key!r} is a meta tensor and has no values")


def copy_like(saved: State, template: State, device: torch.device | None) -> State:
    """Copy ``saved`` with the template's dtypes and devices; other tensors go to ``device``."""
    check_fits(saved, template)

    def convert(value: Any, like: Any) -> Any:
        if not isinstance(value, Tensor):
            return copy.deepcopy(value)
        if isinstance(like, Tensor):
            return value.detach().to(like.device, like.dtype, copy=True)
        return value.detach().to(device, copy=True)

    return {key: convert(value, template.get(key)) for key, value in saved.items()}
