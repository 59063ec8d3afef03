"""Extra passes through a model that leave its buffers and the random state unchanged."""

import contextlib
import functools
import random
import sys
import threading
import warnings
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.utils.hooks import RemovableHandle

from torch_vr._core.torch_internals import foreach, is_compiled, own_buffers
from torch_vr.problem._ranks import own_group

_HOST_STREAM = ("cpu", "meta", "lazy")
_has_accelerator = functools.cache(torch.accelerator.is_available)


def foreign_random_state() -> Any:
    """Return a comparable summary of Python's and NumPy's global random streams."""
    numpy_state: Any = np.random.get_state()
    return random.getstate(), numpy_state[1].tobytes(), numpy_state[2:]


@contextlib.contextmanager
def random_streams_kept(
    devices: Iterable[torch.device] = (), foreign: bool = True
) -> Iterator[None]:
    """Restore torch's random state afterwards and, if ``foreign``, Python's and NumPy's too."""
    backends = [(torch.get_device_module(d), d) for d in devices if d.type not in _HOST_STREAM]
    device_states = [backend.get_rng_state(device) for backend, device in backends]
    host_state = torch.get_rng_state()
    foreign_states = (random.getstate(), np.random.get_state()) if foreign else None

    def set_device_states() -> None:
        for (backend, device), state in zip(backends, device_states, strict=True):
            backend.set_rng_state(state, device)

    # cuDNN's RNN dropout has its own random state, which is reseeded whenever the device's state is
    # set. Setting that before the block as well as after gives the block the same masks as the pass
    # that follows it.
    set_device_states()
    try:
        yield
    finally:
        torch.set_rng_state(host_state)
        set_device_states()
        if foreign_states:
            random.setstate(foreign_states[0])
            np.random.set_state(foreign_states[1])


def seed_global_streams(seed: int, device: torch.device) -> None:
    """Seed dropout and augmentation. torch.manual_seed would also seed devices that are unused."""
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if device.type not in _HOST_STREAM:
        backend = torch.get_device_module(device)
        try:
            state = torch.Generator(device).manual_seed(seed).get_state()
        except RuntimeError:  # a backend need not have generators, but it must have this
            backend.manual_seed_all(seed)
        else:
            backend.set_rng_state(state, device)


def _clones(tensors: list[Tensor]) -> list[Tensor]:
    """Clone tensors. On an accelerator, this takes one kernel launch per dtype."""
    if all(t.is_cpu for t in tensors) or any(t.layout != torch.strided for t in tensors):
        return [tensor.clone() for tensor in tensors]
    copies = [torch.empty_like(tensor) for tensor in tensors]
    for dtype in {tensor.dtype for tensor in tensors}:
        pairs = [(c, t) for c, t in zip(copies, tensors, strict=True) if t.dtype == dtype]
        foreach.copy_(*map(list, zip(*pairs, strict=True)))
    return copies


@contextlib.contextmanager
def attribute_set(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute for the length of a block."""
    kept = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, kept)


class Isolation:
    """Calling it returns a context that restores the random state and all buffers on exit.

    This covers the model, and any other module that is called in the block, such as a GAN's second
    network. A global forward hook finds those modules. Compiled code cannot run such a hook, so it
    relies on the modules seen in the first pass, which should run inside `exploring`.

    Attributes:
        unexplored: Whether a block is open, and that first pass is still to come.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model, self._others = model, weakref.WeakSet[nn.Module]()
        self._explored = self._compiled = self.unexplored = False
        self._hooks: list[RemovableHandle] = []

    def modules(self) -> list[nn.Module]:
        """Return the model's modules, and the others that the loss was seen to call."""
        return [*self._model.modules(), *self._others]

    @contextlib.contextmanager
    def __call__(self, foreign_streams: bool = True, synchronised: bool = False) -> Iterator[None]:
        """Open a block.

        Args:
            foreign_streams: False skips Python's and NumPy's streams, which cost more to save than
                a small model's forward pass.
            synchronised: Whether all ranks make the same passes. If not, ``SyncBatchNorm`` takes
                this rank's statistics alone.
        """
        devices = {p.device for p in self._model.parameters()} if _has_accelerator() else ()
        modules, thread = self.modules(), threading.get_ident()
        protected = set(modules)
        with contextlib.ExitStack() as stack:

            def protect(module: nn.Module, _: Any) -> None:
                if torch.compiler.is_compiling():
                    return
                if module not in protected and threading.get_ident() == thread:
                    new = [part for part in module.modules() if part not in protected]
                    protected.update(new)
                    self._others.update(new)
                    self._compiled |= any(map(is_compiled, new))
                    self._unhook_if_compiled()
                    _protect(new, stack, synchronised)

            stack.enter_context(random_streams_kept(devices, foreign_streams))
            _protect(modules, stack, synchronised)
            if not (self._explored and self._compiled):
                self._hooks.append(register_module_forward_pre_hook(protect))
                stack.callback(lambda: self._hooks.pop().remove())
            if not (self._explored or self.unexplored):
                stack.enter_context(attribute_set(self, "unexplored", True))
            # Autocast caches its casts of the weights. Clear them on entry and exit, since the
            # weights may differ inside the block.
            stack.callback(torch.clear_autocast_cache)
            torch.clear_autocast_cache()
            yield

    @contextlib.contextmanager
    def exploring(self, loss_fn: Any) -> Iterator[None]:
        """Run the first pass eagerly, so that the hook sees every module."""
        with uncompiled(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Using `torch.compile.module.` when there are global")
            yield
        self._compiled |= any(map(is_compiled, (loss_fn, *self._model.modules())))
        self._explored, self.unexplored = True, False
        self._unhook_if_compiled()

    def _unhook_if_compiled(self) -> None:
        for hook in self._hooks if self._explored and self._compiled else ():
            hook.remove()

    @contextlib.contextmanager
    def samples_independent(self) -> Iterator[None]:
        """Turn off dropout and batch statistics, except in RNNs: cuDNN needs training mode."""
        modules = [m for m in self.modules() if m.training and not isinstance(m, nn.RNNBase)]
        with contextlib.ExitStack() as stack:
            for module in modules:
                stack.enter_context(attribute_set(module, "training", False))
            yield

    def __reduce__(self) -> tuple[Any, ...]:
        return Isolation, (None,), {"_model": self._model}


def isolated(model: nn.Module) -> contextlib.AbstractContextManager[None]:
    """Restore the random state and the model's buffers afterwards."""
    stack = contextlib.ExitStack()
    devices = {param.device for param in model.parameters()} if _has_accelerator() else ()
    stack.enter_context(random_streams_kept(devices))
    _protect(list(model.modules()), stack, synchronised=True)
    stack.callback(torch.clear_autocast_cache)
    torch.clear_autocast_cache()
    return cast(contextlib.AbstractContextManager[None], stack)


def _protect(modules: list[nn.Module], stack: contextlib.ExitStack, synchronised: bool) -> None:
    """Until the stack closes, give the modules copies of their buffers.

    The originals are not modified, so autograd graphs that saved them stay valid.
    """
    holders = [(own, dict(own.items())) for own in map(own_buffers, modules) if own]
    if holders:
        stack.callback(_put_buffers, holders, {})
        buffers = list({b: None for _, own in holders for b in own.values() if b is not None})
        _put_buffers(holders, dict(zip(buffers, _clones(buffers), strict=True)))
    for module in modules:
        if isinstance(module, nn.RNNBase) and not module.training:
            # cuDNN's RNNs have no backward in evaluation mode.
            stack.enter_context(attribute_set(torch.backends.cudnn, "enabled", False))
        elif not synchronised and isinstance(module, nn.SyncBatchNorm) and (alone := own_group()):
            stack.enter_context(attribute_set(module, "process_group", alone))


def _put_buffers(holders: list[tuple[Any, dict[str, Any]]], copies: dict[Any, Tensor]) -> None:
    for buffers, originals in holders:
        for name, buffer in originals.items():
            buffers[name] = copies.get(buffer, buffer)


@contextlib.contextmanager
def values_replaced(params: Sequence[Tensor], values: Sequence[Tensor]) -> Iterator[None]:
    """Load ``values`` into the parameters for a ``with`` block.

    It goes through ``.data``, so that a graph built earlier can still run backward. On the CPU the
    tensors are rebound. Elsewhere values are copied, which keeps cuDNN's flattened RNN weights and
    captured graphs valid.
    """
    live = [param.data for param in params]
    rebind = all(tensor.is_cpu for tensor in live)
    kept = live if rebind else _clones(live)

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


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """Run compiled modules eagerly, for passes that look inside them or differentiate twice."""
    if "torch._dynamo" not in sys.modules:  # nothing is compiled, and importing it takes a second
        return contextlib.nullcontext()
    return torch.compiler.set_stance("force_eager")
