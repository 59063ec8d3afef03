"""The plain real tensors on which a step works, whatever the kind of parameter."""

from typing import Any

import torch
from torch import Tensor

from torch_vr._core.precision import as_real
from torch_vr._core.torch_internals import foreach


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a ``DTensor``, as FSDP2 makes them. That module is slow to import."""
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """Return a real view of the entries that this process holds."""
    return as_real(tensor.to_local() if is_sharded(tensor) else tensor)


def whole(tensor: Any) -> Tensor:
    """Return all of a tensor. If it is sharded, every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def unstacked(stack: Tensor) -> list[Tensor]:
    """Return views of a stack's members. A lazy device cannot change those of ``unbind``."""
    return [stack[place] for place in range(stack.shape[0])]


def joined(stack: Tensor, param: Any) -> Tensor:
    """Return a stack of whole tensors. For a sharded ``param``, the stack is of one shard."""
    if not is_sharded(param):
        return stack
    from torch.distributed.tensor import DTensor

    layout = {"shape": param.shape, "stride": torch.empty(param.shape, device="meta").stride()}
    return whole(DTensor.from_local(stack[0], param.device_mesh, param.placements, **layout))[None]


def shard_of(tensor: Tensor, param: Any) -> Tensor:
    """Return this rank's part of a whole tensor, with no communication."""
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(
        tensor, param.device_mesh, param.placements, src_data_rank=None
    ).to_local()


def read(scalars: list[Tensor]) -> list[float]:
    """Return the values of scalars, with one wait. Meta tensors have none, and give zeros."""
    if not scalars or scalars[0].is_meta:
        return [0.0] * len(scalars)
    return torch.stack([whole(scalar).to(scalars[0].device) for scalar in scalars]).tolist()


def sizes(params: list[Tensor]) -> list[float]:
    """Return each tensor's root mean square."""
    norms = [p.norm() for p in params] if any(map(is_sharded, params)) else foreach.norm(params)
    return [norm / max(p.numel(), 1) ** 0.5 for norm, p in zip(read(norms), params, strict=True)]
