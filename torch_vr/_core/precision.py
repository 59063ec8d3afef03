"""Which precision intermediate results, long sums and tolerances have."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

_EXACT = ("none", "ieee")


def widened(x: Tensor) -> Tensor:
    """``x`` in at least float32, since sums and logarithms do not survive half precision."""
    if not isinstance(x, Tensor) or not x.is_floating_point():
        found = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"expected a real floating-point tensor, got {found}")
    return x if x.dtype == torch.float64 else x.float()


def state_dtype(x: Tensor) -> torch.dtype:
    """The dtype for short sums and for state: that of ``x``, but at least float32."""
    return torch.promote_types(x.dtype, torch.float32)


def as_real(x: Tensor) -> Tensor:
    """``x`` itself, or if it is complex its real and imaginary parts along a new last axis."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def has_float64(device: torch.device) -> bool:
    """Whether ``device`` has double precision. MPS lacks it, as do some other accelerators."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def sum_dtype(x: Tensor) -> torch.dtype:
    """The dtype for adding up millions of tensors like ``x``: double, where the device has it."""
    return torch.promote_types(x.dtype, torch.float64 if has_float64(x.device) else torch.float32)


def default_tol(dtype: torch.dtype) -> float:
    """A tolerance that rounding in ``dtype`` leaves comfortably within reach."""
    return 1e-10 if torch.finfo(dtype).bits == 64 else 1e-5


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype that autocast now gives to products on ``device``, if it is on."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast, as ``torch.linalg`` does: half precision cannot meet any useful tol."""
    if autocast_dtype(device) is None:
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


def _own_setting(*levels: Any) -> str:
    """The last level's own ``fp32_precision``. Reading it directly gives the inherited value."""
    with contextlib.ExitStack() as undo:
        for level in levels[:-1]:
            undo.callback(setattr, level, "fp32_precision", level.fp32_precision)
            level.fp32_precision = "none"
        return levels[-1].fp32_precision


class _ExactMatmul:
    """Holds torch's global settings at IEEE for as long as any thread is inside."""

    def __init__(self) -> None:
        self.lock, self.users, self.undo = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            self._switch()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()

    def _switch(self) -> None:
        backends: Any = torch.backends
        cuda, cpu = backends.cuda.matmul, backends.mkldnn.matmul
        if cuda.fp32_precision in _EXACT and cpu.fp32_precision in _EXACT:
            return
        for levels in ((backends, backends.cudnn, cuda), (backends, cpu)):
            self.undo.callback(setattr, levels[-1], "fp32_precision", _own_setting(*levels))
        # torch raises on reading the older setting if the two disagree, so it is kept in step.
        with contextlib.suppress(RuntimeError):
            older = torch.get_float32_matmul_precision()
            self.undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        cuda.fp32_precision = cpu.fp32_precision = "ieee"


_exact_matmul = _ExactMatmul()


@contextlib.contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """`full_precision`, and no TF32 or bfloat16 inside float32 matrix products either.

    Those formats keep three digits, where a solver needs five. The caller's settings come back on
    exit.
    """
    with _exact_matmul, full_precision(device):
        yield


@contextlib.contextmanager
def exact_convolutions(device: torch.device) -> Iterator[None]:
    """No TF32 in cuDNN either, which has it by default. This is for a caller's own function."""
    backends: Any = torch.backends
    with contextlib.ExitStack() as undo:
        if device.type != "cpu":
            # torch's default cannot be restored once it is overwritten, so set a level only if it
            # does not inherit "ieee".
            cudnn = backends.cudnn
            undo.callback(setattr, cudnn, "fp32_precision", _own_setting(backends, cudnn))
            cudnn.fp32_precision = "ieee"
            for level in (cudnn.conv, cudnn.rnn):
                if level.fp32_precision not in _EXACT:
                    undo.callback(setattr, level, "fp32_precision", level.fp32_precision)
                    level.fp32_precision = "ieee"
        yield
