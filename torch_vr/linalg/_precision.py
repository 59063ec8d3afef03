"""What the solvers assume of floating-point arithmetic."""

import contextlib
from typing import Any

import torch


def default_tol(dtype: torch.dtype) -> float:
    """A tolerance that rounding in ``dtype`` leaves comfortably within reach."""
    return 1e-10 if torch.finfo(dtype).bits == 64 else 1e-5


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype that autocast now gives to products on ``device``, if it is on."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast, as ``torch.linalg`` does: half precision cannot meet any useful tol."""
    if autocast_dtype(device) is None:
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)
