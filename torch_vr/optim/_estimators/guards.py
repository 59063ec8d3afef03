"""Scaling lists of tensors, and keeping non-finite ones out of stored state, with no read-back."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_vr._core.torch_internals import foreach


def rescaled(scale: Tensor, factor: float) -> Tensor:
    """Multiply a scalar tensor by a number. The lazy backend would make that a float64."""
    return scale if factor == 1 else scale * torch.full_like(scale, factor)


def scale_(tensors: Sequence[Tensor], factor: Tensor) -> list[Tensor | None]:
    """Multiply each tensor in place by a scalar tensor, which may sit on another device."""
    if tensors and not (factor.is_cpu and factor.tolist() == 1):
        if all(tensor.device == factor.device for tensor in tensors):
            foreach.mul_(list(tensors), factor)
        else:
            for tensor in tensors:
                tensor.mul_(factor.to(tensor.device))
    return list(tensors)


def all_finite(tensors: Sequence[Tensor]) -> bool | Tensor:
    """Return a bool for host tensors; for others a tensor, since reading it would stall them."""
    norms = foreach.norm(list(tensors))
    if all(norm.is_cpu for norm in norms):
        return math.isfinite(sum(norm.tolist() for norm in norms))
    return torch.stack([norm.to(norms[0].device) for norm in norms]).sum().isfinite()


def chosen(finite: bool | Tensor, new: Sequence[Tensor], old: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield the new tensors if `all_finite` said so, and otherwise the old ones."""
    if isinstance(finite, bool):
        return iter(new if finite else old)
    return (torch.where(finite.to(a.device), a, b) for a, b in zip(new, old, strict=True))
