"""Which precision intermediate results, long sums and tolerances have."""

import contextlib
from typing import Any

import torch
from torch import Tensor


def widened(x: Tensor) -> Tensor:
    """``x`` in at least float32, since sums and logarithms do not survive half precision."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"expected a real floating-point tensor, got {found}")
    return x if x.dtype == torch.float64 else x.float()


def state_dtype(x: Tensor) -> torch.dtype:
    """The dtype for short sums and for state: that of ``x``, but at least float32."""
    return torch.promote_types(x.dtype, torch.float32)


def sum_dtype(x: Tensor) -> torch.dtype:
    """The dtype for adding up millions of tensors like ``x``: double, where the device has it."""
    return torch.promote_types(x.dtype, torch.float32 if x.is_mps else torch.float64)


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
