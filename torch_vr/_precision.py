"""The dtypes that intermediate results and long sums are kept in."""

import torch
from torch import Tensor


def widened(x: Tensor) -> Tensor:
    """``x`` in at least float32, since sums and logarithms do not survive half precision."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"expected a real floating-point tensor, got {found}")
    return x if x.dtype == torch.float64 else x.float()


def sum_dtype(x: Tensor) -> torch.dtype:
    """The dtype for adding up millions of tensors like ``x``: double, where the device has it."""
    return torch.promote_types(x.dtype, torch.float32 if x.is_mps else torch.float64)
