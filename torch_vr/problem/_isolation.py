"""Extra passes through a model that leave no trace in it."""

import contextlib
import functools
import random
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_vr._core.torch_internals import foreach, own_buffers

_HOST_STREAM = ("cpu", "meta", "lazy")
_has_accelerator = functools.cache(torch.accelerator.is_available)


def foreign_random_state() -> Any:
    """Return a comparable summary of Python's and NumPy's global random streams."""
    numpy_state: Any = np.random.get_state()
    return random.getstate(), numpy_state[1].tobytes(), numpy_state[2:]


@contextlib.contextmanager
def isolated(model: nn.Module, foreign_streams: bool = True) -> Iterator[None]:
    """Put the random streams and the model's buffers back afterwards.

    Saving Python's and NumPy's streams costs more than a small model's forward pass, so a caller
    who knows that they go unused can pass ``foreign_streams=False``.
    """
    holders = [(own, dict(own.items())) for own in map(own_buffers, model.modules()) if own]
    devices = {p.device for p in model.parameters()} if _has_accelerator() else ()
    backends = [(torch.get_device_module(d), d) for d in devices if d.type not in _HOST_STREAM]
    device_states = [backend.get_rng_state(device) for backend, device in backends]
    host_state = torch.get_rng_state()
    foreign_states = (random.getstate(), np.random.get_state()) if foreign_streams else None
    try:
        # The pass works on copies, so that graphs which saved the originals stay valid.
        copies: dict[int, Tensor] = {}
        for buffers, originals in holders:
            for name, buffer in originals.items():
                if buffer is not None:
                    buffers[name] = copies.setdefault(id(buffer), buffer.clone())
        torch.clear_autocast_cache()
        yield
    finally:
        # Autocast would go on using its casts of the weights that this pass saw.
        torch.clear_autocast_cache()
        for buffers, originals in holders:
            for name, buffer in originals.items():
                buffers[name] = buffer
        torch.set_rng_state(host_state)
        for (backend, device), state in zip(backends, device_states, strict=True):
            backend.set_rng_state(state, device)
        if foreign_states:
            random.setstate(foreign_states[0])
            np.random.set_state(foreign_states[1])


@contextlib.contextmanager
def values_replaced(params: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """Hold ``values`` in the parameters for a while.

    It goes through ``.data``, so that a graph built earlier can still run backward. On the CPU the
    tensors are rebound. Elsewhere values are copied, which keeps cuDNN's flattened RNN weights and
    captured graphs valid.
    """
    live = [param.data for param in params]
    rebind = all(tensor.is_cpu for tensor in live)
    kept = live if rebind else [tensor.clone() for tensor in live]

    def put(tensors: Sequence[Tensor]) -> None:
        if not rebind:
            return foreach.copy_(live, list(tensors))
        for param, tensor in zip(params, tensors, strict=True):
            param.data = tensor

    try:
        put(values)
        yield
    finally:
        put(kept)


@contextlib.contextmanager
def samples_independent(model: nn.Module) -> Iterator[None]:
    """Switch off dropout and batch statistics. RNNs stay as they are: cuDNN's need to."""
    modules = [m for m in model.modules() if m.training and not isinstance(m, nn.RNNBase)]
    try:
        for module in modules:
            module.training = False
        yield
    finally:
        for module in modules:
            module.training = True


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """Run compiled modules eagerly, for passes that look inside them or differentiate twice."""
    return torch.compiler.set_stance("force_eager")
