"""Sending tensors to a device without waiting for it."""

import contextlib
from typing import Any

import torch
from torch import Tensor


def upload(tensor: Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Return the tensor on ``device``. The cast comes first, as the device may lack its dtype."""
    if dtype is not None and tensor.dtype != dtype:
        tensor = tensor.to(dtype)
    if tensor.device == device:
        return tensor
    # A copy to the host has to be complete before it is read. MPS reads its source later, when a
    # temporary may be gone (pytorch issue 139550).
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def made_current(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Make ``device`` the one that calls without a device argument use."""
    return torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
