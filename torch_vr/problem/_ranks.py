"""The processes that share a problem, and the wrappers that join their models."""

import functools
import sys
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_vr._core.devices import made_current
from torch_vr._core.torch_internals import foreach, without_compile


def find_ddp(model: nn.Module) -> DistributedDataParallel | None:
    """Return the model's DDP wrapper, also from under ``torch.compile``."""
    inner = without_compile(model)
    return inner if isinstance(inner, DistributedDataParallel) else None


class _Unsynchronised(nn.Module):
    """Stands in for a DDP wrapper in passes that must not communicate."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.module(*args, **kwargs)


def without_ddp(model: nn.Module) -> nn.Module:
    """Return a module that computes the same on this rank, and this device, alone."""
    ddp = find_ddp(model)
    wrapper = model if isinstance(model, nn.DataParallel) else ddp
    return model if wrapper is None else _Unsynchronised(wrapper.module)


def own_group() -> Any:
    """Return a process group with this rank alone in it, or None if there are no other ranks."""
    together = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    return _own_group(dist.group.WORLD) if together else None


@functools.lru_cache(maxsize=1)
def _own_group(world: Any) -> Any:
    return dist.new_group([dist.get_rank()], backend="gloo", use_local_synchronization=True)


def check_model(model: nn.Module) -> None:
    """Raise unless this rank holds the model's whole parameters."""
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("the model has lazy parameters: run one batch through it first")
    fsdp = sys.modules.get("torch.distributed.fsdp")
    wrappers = () if fsdp is None else (fsdp.FSDPModule, fsdp.FullyShardedDataParallel)
    if any(isinstance(module, wrappers) for module in model.modules()) or any(
        hasattr(param, "device_mesh") for param in model.parameters()
    ):
        raise NotImplementedError(
            "FSDP and DTensor parameters are not supported: the correction is added to whole "
            "parameters during backward, and FSDP shows the optimizer only their shards. "
            "Use DistributedDataParallel"
        )


class Ranks:
    """Collectives over the problem's process group; in a single process they do nothing."""

    def __init__(self, model: nn.Module, distributed: bool) -> None:
        active = distributed and dist.is_available() and dist.is_initialized()
        self._model, ddp = model, find_ddp(model)
        group = ddp.process_group if ddp is not None and active else None
        # The default group is looked up at each call, which lets a problem be pickled.
        self._group = None if not active or group is dist.group.WORLD else group
        self.rank = dist.get_rank(self._group) if active else 0
        self.world = dist.get_world_size(self._group) if active else 1

    def sum_(self, tensors: list[Tensor]) -> None:
        """Replace each tensor by its sum over the ranks."""
        if self.world > 1:
            for work in [dist.all_reduce(t, group=self._group, async_op=True) for t in tensors]:
                work.wait()

    def average_(self, tensors: list[Tensor]) -> None:
        """Replace each tensor by its mean over the ranks."""
        if self.world > 1:
            self.sum_(tensors)
            foreach.div_(tensors, self.world)

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's plain Python value."""
        values = [value] * self.world
        if self.world > 1:
            # NCCL sends objects through the current device, which is GPU 0 unless it is set.
            with made_current(next(self._model.parameters(), torch.empty(0)).device):
                dist.all_gather_object(values, value, group=self._group)
        return values
