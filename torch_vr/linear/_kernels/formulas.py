"""A loss's formulas for one sample, as kernels call them. Kernels compile once per loss class.

Numba's disk cache does not notice an edit to a formula: delete ``_kernels/__pycache__`` after one.
"""

import functools
from typing import Any

import numpy as np

from torch_vr.linear._kernels.rows import Array, helper, inlined, prefetch

_LOSS_CLASSES: dict[str, type] = {}


@functools.cache
def _tag(loss_class: Any) -> np.dtype:
    """A value whose numba type names the class: a dtype with one field of that name.

    Numba types a dtype without calling back into Python. And the disk cache, which pickles
    argument types, still loads after the class has moved or gone.
    """
    name = f"{loss_class.__module__}.{loss_class.__qualname__}"
    _LOSS_CLASSES[name] = loss_class
    for function in loss_class.kernel_helpers:
        inlined(function)(lambda *_, function=function: function)
    return np.dtype([(name, "u1")])


def kernel_loss(loss: Any) -> tuple[Any, ...]:
    """A `Loss` as an argument for kernels."""
    return *loss.kernel_data(), _tag(loss.__class__)


def _from_loss(stub: Any) -> Any:
    """Compile calls of ``stub`` to the method of the same name in its first argument's class."""

    @inlined(stub)
    def choose(loss: Any, *_: Any) -> Any:
        (name,) = loss[-1].dtype.fields
        return getattr(_LOSS_CLASSES[name], stub.__name__)

    return stub


@_from_loss
def sample_derivative(loss: tuple, i: int, z: Array, out: Array) -> Any:
    """out ← ∇ℓᵢ(z)."""


@_from_loss
def sample_curvature(loss: tuple, i: int, u: Array, c: int, other: int) -> Any:
    """ℓᵢ'' in output c, from all samples' derivatives u. If coupled, −∂²ℓᵢ/∂z[c]∂z[other]."""


@_from_loss
def sample_dual_step(
    loss: tuple, i: int, z: Array, q: float, state: tuple, change: Array, work: Array
) -> Any:
    """Move uᵢ to the solution of u = ∇ℓᵢ(z − q·(u − uᵢ)), and write the move to ``change``.

    ``work`` has three rows of scratch space. Returns cheap estimates of the sample's part of the
    gap before the step, and of its loss (from below), which tell when to compute a certificate.
    """


@helper
def prefetch_sample(loss: tuple, state: tuple[Array, Array], i: int) -> None:
    u, kept = state
    prefetch(loss[0], i * loss[0].shape[1])
    for c in range(0, u.shape[1] + 7, 8):
        prefetch(u, i * u.shape[1] + c)
        prefetch(kept, i * u.shape[1] + c)
