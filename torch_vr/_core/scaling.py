"""Scaling by powers of two, which keeps squares in range and adds no rounding error."""

import math

import torch
from torch import Tensor


def power_of_two(largest: Tensor) -> Tensor:
    """Divisors that bring ``largest`` to between about 1 and 2, and 1 where it is zero."""
    # The logarithm of a number near the top of the range rounds up to an exponent that overflows.
    top_exponent = math.frexp(torch.finfo(largest.dtype).max)[1] - 1
    return torch.where(largest > 0, largest, 1).log2().floor().clamp(max=top_exponent).exp2()


def range_advice(dtype: torch.dtype) -> str:
    """What to do about an answer that ``dtype`` cannot hold."""
    return "rescale the input" + (", or use float64" if torch.finfo(dtype).bits < 64 else "")


def check_in_range(name: str, answer: Tensor) -> Tensor:
    """Return a solver's answer to finite input, provided that it has not overflowed."""
    if not answer.is_meta and not answer.isfinite().all():
        raise ValueError(f"{name} overflows {answer.dtype}: {range_advice(answer.dtype)}")
    return answer
