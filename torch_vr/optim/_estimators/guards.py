"""Scale tensors and keep NaN and infinity out of stored state, without device synchronisation."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.torch_internals import foreach


def rescaled(scale: Tensor, factor: float | Tensor) -> Tensor:
    """Multiply a scalar tensor by a factor, avoiding the lazy backend's promotion to float64."""
    if isinstance(factor, Tensor):
        return scale * upload(factor, scale.device)
    return scale if factor == 1 else scale * torch.full_like(scale, factor)


def all_finite(tensors: Sequence[Tensor]) -> bool | Tensor:
    """Whether all entries are finite: a bool on the CPU, elsewhere a tensor, to avoid a sync."""
    norms = foreach.norm(list(tensors))
    if all(norm.is_cpu for norm in norms):
        return math.isfinite(sum(norm.tolist() for norm in norms))
    together = [upload(norm, norms[0].device) for norm in norms]
    return (torch.stack(together).sum() if together[1:] else together[0]) < math.inf


def chosen(finite: bool | Tensor, new: Sequence[Tensor], old: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield the new tensors if ``finite`` is true, and otherwise the old ones."""
    if isinstance(finite, bool):
        return iter(new if finite else old)
    return (torch.where(finite.to(a.device), a, b) for a, b in zip(new, old, strict=True))
