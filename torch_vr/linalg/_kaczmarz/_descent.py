"""Preconditioned least squares, by LSQR with restarts from the true residual.

Rounding makes LSQR's recursive residual drift from b − Ax, more so if A is badly conditioned.
Restarting removes the drift (Epperly, Meier and Nakatsukasa, 2024).
"""

import dataclasses
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.precision import default_tol
from torch_vr._core.tensors import to_numpy, to_tensor
from torch_vr._numerics.lsqr import LSQR, CompiledLSQR, Goals, lsqr_for, transform
from torch_vr._numerics.vectors import norms, reciprocal
from torch_vr.linalg._kaczmarz._factor import rank_cutoff
from torch_vr.linalg._kaczmarz._systems import MOST_STEPS_PER_CHECK, Systems, per_system, ratio

# The work per call to the kernel, enough to hide the call's overhead. The kernel stops early by
# itself.
_KERNEL_ENTRIES, _FEWEST_KERNEL_STEPS = 2**20, 8
# In units of eps·‖b‖: a part of the residual this small is lost in the rounding of b.
_NEGLIGIBLE = 0.03


@dataclasses.dataclass(frozen=True)
class Metric:
    """A preconditioner: factors on the left and right of A, in the form that `transform` takes.

    Attributes:
        weighted: ``left`` weighs the rows, so that only a consistent system keeps its solution.
        noise: If the factors make A nearly orthonormal, the relative error of a product.
        deficient: If ``left`` projects on the range of A, where that range is not everything.
    """

    left: Tensor | None = None
    right: Tensor | None = None
    weighted: bool = False
    noise: np.ndarray | None = None
    deficient: np.ndarray | None = None

    @property
    def is_plain(self) -> bool:
        return self.left is None and self.right is None


def descend(systems: Systems, metric: Metric) -> Iterator[int]:
    """Run LSQR on the active systems. Yields the number of steps taken between checks."""
    tol, taken = systems.tol, 0
    residual, slope = systems.measure_normal()
    least_error, least_normal = systems.error, systems.normal
    systems.active &= systems.error > tol
    while (running := systems.active & systems.affords(1)).any():
        solver = _start(systems, metric, residual, slope)
        goals, started = _goals(systems, metric, solver), running.copy()
        while (running := running & systems.active & systems.affords(1)).any():
            steps = min(_burst(solver, taken), systems.passes_left(running))
            counts = to_numpy(solver.advance(steps, goals, systems.mask(running)))[..., 0]
            systems.used += counts * systems.matrices.rows
            running &= to_numpy(solver.running(goals))[..., 0]
            taken += steps
            if running.any():
                yield steps
        systems.x += solver.solution()
        residual, slope = systems.measure_normal()
        ended = started & ~to_numpy(solver.running(goals))[..., 0]
        if not metric.weighted:
            systems.outside |= ended & _is_stationary(systems, metric, solver, goals, slope)
        good = (systems.error <= tol) | (systems.outside & (systems.normal <= tol))
        improved = (systems.error < least_error / 2) | (systems.normal < least_normal / 2)
        least_error = np.minimum(least_error, systems.error)
        least_normal = np.minimum(least_normal, systems.normal)
        systems.active &= ended & ~good & improved
        systems.decided |= ended & ~systems.active & (systems.outside | (systems.error <= tol**0.5))
        if metric.weighted:  # row scaling changes the solution of an inconsistent system
            systems.active &= to_numpy(solver.misfit <= goals.misfit)[..., 0]


def _start(systems: Systems, metric: Metric, residual: Tensor, slope: Tensor) -> LSQR:
    matrices, left, right = systems.matrices, metric.left, metric.right
    if left is not None:
        residual = transform(residual, left)
        slope = matrices.adjoint_times(transform(residual, left, adjoint=True))
    longest_row = reciprocal(systems.weights).amax(-1, keepdim=True)
    size = longest_row if metric.is_plain else torch.ones_like(longest_row)
    slope = transform(slope, right, adjoint=True)
    return lsqr_for(matrices, left, right)(matrices, residual, slope, size, left, right)


def _burst(solver: LSQR, taken: int) -> int:
    """The steps until the next check."""
    if isinstance(solver, CompiledLSQR):
        entries = solver.matrices.entry_count + solver.matrices.rows + solver.matrices.columns
        return max(_KERNEL_ENTRIES // entries, _FEWEST_KERNEL_STEPS)
    return 1 if has_kernels(solver.y.device) else min(1 + taken // 8, MOST_STEPS_PER_CHECK)


def _goals(systems: Systems, metric: Metric, solver: LSQR) -> Goals:
    """LSQR's preconditioned stopping thresholds, set so that the true residuals reach tol/2."""
    tol, eps, dtype = systems.tol, systems.eps, systems.b.dtype
    m, n = systems.matrices.rows, systems.matrices.columns
    half, first = np.full_like(systems.error, tol / 2), per_system(solver.misfit)
    misfit = first * np.maximum(ratio(half, systems.error), eps)
    slope = per_system(solver.slope) * ratio(half, systems.normal)
    cosine: np.ndarray | float
    if metric.noise is None:
        # Here a small slope proves little: a singular value σ adds only about σ/√m to the cosine.
        # So the cosine must fall until every σ that is not mere rounding would have shown. A tall
        # system is inconsistent as a rule, and there a looser tol loosens this in proportion.
        least = max(rank_cutoff(max(m, n), dtype) / max(m, n) ** 0.5, 4 * eps)
        cosine = least * max(tol / default_tol(dtype), 1) if m > n else least
        noise = np.array(max(least * min(n / m, 1) ** 0.5, eps))
    elif metric.deficient is None:
        # The slope is now about the norm of the part of the residual that x could still remove.
        noise, negligible = metric.noise, _NEGLIGIBLE * eps * systems.b_norm
        slope = np.maximum(np.minimum(slope, tol * systems.b_norm), negligible)
        cosine = np.minimum(ratio(negligible, first).clip(systems.orthogonal_tol), 0.1)
    else:
        # The misfit is now about the error of x, which may lie along any singular vector.
        misfit = np.minimum(misfit, ratio(half * systems.b_norm, systems.frobenius_norm))
        misfit = np.maximum(misfit, eps * (per_system(norms(systems.x)) + first) / 2)
        noise, cosine = np.maximum(metric.noise, eps), 0.0
    if metric.weighted:  # row scaling helps only a consistent system, so stop others early
        slope, cosine = np.full_like(slope, np.inf), np.maximum(cosine, 0 if m <= n else tol**0.5)
    elif metric.deficient is None:
        cosine = np.where(systems.outside, np.inf, cosine)
    goals = np.broadcast_arrays(misfit, slope, cosine, noise)
    on_device = to_tensor(np.stack(goals)[..., None], solver.scalars)
    return Goals(*(on_device[at] for at in range(len(goals))))


def _is_stationary(
    systems: Systems, metric: Metric, solver: LSQR, goals: Goals, slope: Tensor
) -> np.ndarray:
    """Which systems a finished round has shown to have a residual orthogonal to A's range."""
    if metric.deficient is not None:
        return metric.deficient
    stationary = to_numpy(solver.misfit > goals.misfit)[..., 0]
    # Check each column at unit norm, so that large ones cannot hide small ones.
    if metric.is_plain and stationary.any():
        cosines = per_system((slope * systems.column_weights).abs().amax(-1, keepdim=True))
        allowed = systems.orthogonal_tol * systems.plain + max(systems.tol, systems.noise)
        stationary &= cosines <= allowed * systems.b_norm
    return stationary
