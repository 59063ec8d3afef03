"""Scaling by powers of two, which keeps squares in range and adds no rounding error."""

import math

import torch
from torch import Tensor


def power_of_two(largest: Tensor) -> Tensor:
    """Divisors that bring ``largest`` to between about 1 and 2, and 1 where it is zero."""
    # The logarithm of a number near the top of the range rounds up to an exponent that overflows.
    top_exponent = math.frexp(torch.finfo(largest.dtype).max)[1] - 1
    return torch.where(largest > 0, largest, 1).log2().floor().clamp(max=top_exponent).exp2()
