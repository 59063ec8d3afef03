"""The same start and the same batches for every run, with all state restored afterwards."""

import contextlib
import copy
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from torch_vr.problem import TensorLoader, isolated, seed_global_streams


@contextlib.contextmanager
def borrowed(model: nn.Module) -> Iterator[None]:
    """Restore the weights, their gradients, the buffers and the random streams on the way out.

    Runs train the caller's model rather than a copy, because ``loss_fn`` may refer to that model
    directly.
    """
    kept = [(p, p.data, p.detach().clone(), p.grad) for p in model.parameters()]
    try:
        model.zero_grad()
        with isolated(model):
            yield
    finally:
        for param, storage, value, grad in kept:
            param.data = storage.copy_(value)  # some optimizers rebind .data
            param.grad = grad


@contextlib.contextmanager
def replayed_batches(loader: Any, device: torch.device, seed: int) -> Iterator[Iterator[Any]]:
    """Give the loader's batches, epoch after epoch, as a function of ``seed`` alone."""
    if isinstance(loader, TensorLoader):
        loader = copy.copy(loader)  # so that its position in the epoch can be reset
        loader.load_state_dict(loader.state_dict() | {"seed": None})
    parts: list[Any] = [loader, *(getattr(loader, p, None) for p in ("batch_sampler", "sampler"))]
    parts += [getattr(part, "sampler", None) for part in parts[1:]]
    generators = {getattr(part, "generator", None) for part in parts}
    states = {g: g.get_state() for g in generators if isinstance(g, torch.Generator)}
    epochs = [(part, getattr(part, "epoch", 0)) for part in parts if hasattr(part, "set_epoch")]

    def batches() -> Iterator[Any]:
        for epoch in itertools.count():
            for generator in states:
                generator.manual_seed(seed + epoch)
            for part, _ in epochs:
                part.set_epoch(epoch)
            seed_global_streams(seed + epoch, device)
            yield from loader

    try:
        yield batches()
    finally:
        for generator, state in states.items():
            generator.set_state(state)
        for part, epoch in epochs:
            part.set_epoch(epoch)
