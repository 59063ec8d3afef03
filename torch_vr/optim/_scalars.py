"""Arithmetic on scalar statistics, without synchronising with the device.

A `Scalar` is a Python float on the CPU, where that is faster. On other devices it stays a tensor,
because reading its value would synchronise. These functions accept both.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.precision import as_real, state_dtype
from torch_vr._core.torch_internals import foreach
from torch_vr.problem import Ranks

Scalar = Any  # a float, or a tensor with no axes on a device
TINY = 1e-36


def scalar(value: Tensor) -> Scalar:
    """Convert a one-element tensor to a `Scalar`."""
    value = value.detach().reshape(())
    return cast(float, value.tolist()) if value.is_cpu else value.to(state_dtype(value))


def lower(a: Scalar, b: Scalar) -> Scalar:
    """Return the minimum."""
    if isinstance(a, Tensor):
        return a.clamp(max=b)
    return b.clamp(max=a) if isinstance(b, Tensor) else min(a, b)


def higher(a: Scalar, b: Scalar) -> Scalar:
    """Return the maximum."""
    if isinstance(a, Tensor):
        return a.clamp(min=b)
    return b.clamp(min=a) if isinstance(b, Tensor) else max(a, b)


def lowest(values: Sequence[Scalar]) -> Scalar:
    """Return the minimum of scalars that are all numbers or all tensors."""
    return stacked(values).min() if isinstance(values[0], Tensor) else min(values)


def between(value: Scalar, low: Scalar, high: Scalar) -> Scalar:
    """Clamp the value between ``low`` and ``high``."""
    return lower(higher(value, low), high)


def either(condition: Any, a: Scalar, b: Scalar) -> Scalar:
    """Return ``a if condition else b``."""
    return torch.where(condition, a, b) if isinstance(condition, Tensor) else a if condition else b


def is_finite(value: Scalar) -> Any:
    """Return whether the value is finite, as a bool or tensor that `either` accepts."""
    return abs(value) < math.inf


def stacked(values: Sequence[Tensor]) -> Tensor:
    """Stack 0-dimensional tensors into a vector, on the first one's device."""
    device, dtype = values[0].device, state_dtype(values[0])
    return torch.stack([upload(value, device, dtype) for value in values])


def total(values: Sequence[Tensor]) -> Scalar:
    """Return the sum of 0-dimensional tensors."""
    if all(value.is_cpu for value in values):
        return sum(cast(float, value.tolist()) for value in values)
    return stacked(values).sum()


def dot(left: Sequence[Tensor], right: Sequence[Tensor]) -> Scalar:
    """Return the real inner product of two lists of tensors."""
    pairs = zip(left, right, strict=True)
    # Not every device has vdot.
    return total([as_real(a).reshape(-1).dot(as_real(b.to(a.dtype)).reshape(-1)) for a, b in pairs])


def norms(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return each tensor's norm, in at least float32."""
    dense = [t.coalesce().values() if t.is_sparse else t for t in tensors]
    return list(foreach.norm([t.to(state_dtype(t)) for t in dense])) if dense else []


def squared_norm(tensors: Sequence[Tensor]) -> Scalar:
    """Return Σ‖t‖²."""
    return scalar(stacked(norms(tensors)).square().sum()) if tensors else 0.0


def times(tensors: Sequence[Tensor], factor: Scalar) -> list[Tensor]:
    """Multiply each tensor by ``factor``. If that is a CPU tensor of 1, they are not copied."""
    if not tensors or (isinstance(factor, Tensor) and factor.is_cpu and factor.tolist() == 1):
        return list(tensors)
    if isinstance(factor, Tensor) and any(t.device != factor.device for t in tensors):
        return [tensor * upload(factor, tensor.device) for tensor in tensors]
    return list(foreach.mul(list(tensors), factor))


def add_times_(targets: list[Tensor], tensors: list[Tensor], factor: Scalar) -> None:
    """Add ``factor`` × each tensor to its target."""
    if isinstance(factor, Tensor):
        foreach.add_(targets, times(tensors, factor))
    else:
        foreach.add_(targets, tensors, alpha=factor)


def averaged(ranks: Ranks, values: list[Scalar], like: Tensor) -> list[Scalar]:
    """Return each value's mean over the ranks. Every rank gets identical numbers."""
    if ranks.world == 1:
        return values
    dtype = torch.float64 if like.is_cpu else state_dtype(like).to_real()
    zero = torch.zeros((), dtype=dtype, device=like.device)
    ranks.average_([together := torch.stack([zero + value for value in values])])
    return [scalar(value) for value in together]


def saved_form(values: Mapping[str, Scalar]) -> tuple[Any, ...]:
    """Convert statistics to (name, float, whether it was a tensor) triples for a checkpoint."""
    return tuple(
        (name, 0.0 if getattr(v, "is_meta", False) else float(v), isinstance(v, Tensor))
        for name, v in values.items()
    )


def from_saved(saved: Sequence[Any], like: Tensor) -> dict[str, Scalar]:
    """Invert `saved_form`. Tensors get the device and the state precision of ``like``."""
    dtype = state_dtype(like).to_real()
    return {
        name: scalar(upload(torch.tensor(value, dtype=dtype, device="cpu"), like.device))
        if was_tensor
        else value
        for name, value, was_tensor in saved
    }
