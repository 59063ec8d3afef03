"""Conjugate gradients on symmetric Kaczmarz sweeps (Björck and Elfving, 1979).

A sweep down the blocks and back up is x ↦ Qx + Rb with Q symmetric and 0 ⪯ Q ⪯ I. Its fixed points
solve (I − Q)x = Rb, and conjugate gradients need only the square root of the number of sweeps that
plain repetition does. Every step stays in the row space, so the least norm is kept.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._numerics.conjugate import ConjugateGradients
from torch_vr._numerics.vectors import divide, inner, norms
from torch_vr.linalg._kaczmarz._blocks import LARGEST_BLOCK, block_inverse, project_block
from torch_vr.linalg._kaczmarz._systems import Systems, per_system

# sweep(b, x) moves x in place.
Sweep = Callable[[Tensor, Tensor], object]

# Rounding levels, in units of eps: of the curvature, and of a sweep's input and result. The
# margins are wide because a new round, from the true residual, takes over from there.
_CURVATURE_NOISE, _INPUT_NOISE, _RESULT_NOISE = 30, 300, 10
_INVERSE_ENTRIES = 2**22  # the memory limit for the blocks' inverses; above it, use single rows


def row_sweep(systems: Systems, relaxation: float) -> Sweep:
    """Single rows, in a kernel."""
    from torch_vr.linalg._kaczmarz._kernels import project_rows

    down = np.arange(systems.matrices.rows)
    order = np.concatenate([down, down[::-1]])[None]
    return lambda b, x: project_rows(systems.matrices, b, x, order, relaxation, systems.active)


def block_sweep(systems: Systems, block_size: int, relaxation: float) -> Sweep:
    """Runs of consecutive rows, whose inverse Gram matrices are found once."""
    matrices, weights = systems.matrices, systems.weights[:, None]
    factor = torch.full((), relaxation, dtype=weights.dtype, device=weights.device)
    blocks = []
    for first in range(0, matrices.rows, block_size):
        span = slice(first, min(first + block_size, matrices.rows))
        blocks.append((span, block_inverse(matrices.band(first, span.stop), weights[..., span])))
    # Projecting on the same block twice in a row changes nothing.
    blocks += blocks[-2::-1] if relaxation == 1 else blocks[::-1]

    def sweep(b: Tensor, x: Tensor) -> None:
        for span, inverse in blocks:
            rows = matrices.band(span.start, span.stop)
            project_block(
                rows, weights[..., span], inverse, b[:, None, :, span], x[:, None], factor
            )

    return sweep


def simultaneous_sweep(systems: Systems) -> Sweep:
    """The sum of all rows' projections (Cimmino): two products, with nothing sequential."""
    matrices, squares = systems.matrices, systems.weights**2

    def sweep(b: Tensor, x: Tensor) -> None:
        x += matrices.adjoint_times((b - matrices.times(x)) * squares)

    return sweep


def _choose_sweep(systems: Systems, block_size: int | None, relaxation: float) -> Sweep:
    matrices, kernels = systems.matrices, has_kernels(systems.b.device)
    if block_size is None and matrices.sparse:
        return row_sweep(systems, relaxation) if kernels else simultaneous_sweep(systems)
    if block_size is None and min(matrices.rows, matrices.columns) <= LARGEST_BLOCK:
        return block_sweep(systems, matrices.rows, relaxation)
    too_many = matrices.count * matrices.rows * LARGEST_BLOCK > _INVERSE_ENTRIES
    if kernels and (block_size == 1 or (block_size is None and too_many)):
        return row_sweep(systems, relaxation)
    return block_sweep(systems, block_size or LARGEST_BLOCK, relaxation)


class Correction(ConjugateGradients):
    """Solves A·x = ``right`` from zero. Its ``residual`` is the move that a sweep would make."""

    def __init__(self, sweep: Sweep, systems: Systems, right: Tensor) -> None:
        zero, move = torch.zeros_like(right), torch.zeros_like(systems.x)
        sweep(right * systems.mask(systems.active), move)

        def times(direction: Tensor) -> Tensor:
            swept = direction.clone()
            sweep(zero, swept)
            return direction - swept

        self.eps = systems.eps
        start = torch.zeros_like(move)
        super().__init__(times, start, move, least_curvature=_CURVATURE_NOISE * self.eps)
        self.first_squared = self.squared
        self.inputs = self.squared + norms(right * systems.weights) ** 2

    def alive(self) -> Tensor:
        """Which residuals are above rounding error. Below it, a singular system diverges."""
        noise = _INPUT_NOISE**2 * self.inputs + _RESULT_NOISE**2 * inner(self.x, self.x)
        return self.squared > self.eps**2 * noise

    def advance(self, active: Tensor) -> None:
        """One sweep. A system that does not move is no longer `alive`."""
        self.step(active & self.alive())
        self.squared = self.squared * (self.length != 0)


def _conjugate_round(systems: Systems, sweep: Sweep, residual: Tensor) -> Tensor:
    """One run of conjugate gradients. Systems that another could refine are left active."""
    cost, sweeps = 2 * systems.matrices.rows, 0
    start, before, running = systems.x.clone(), systems.balanced, systems.active.copy()
    correction = Correction(sweep, systems, residual)
    systems.used[running] += cost
    while running.any():
        steps, mask = systems.spend(running, 1 + sweeps // 8, cost), systems.mask(running)
        for _ in range(steps):
            correction.advance(mask)
        sweeps += steps
        systems.x.copy_(start + correction.x)
        residual = systems.measure()
        fallen = per_system(divide(norms(correction.residual), correction.first_squared.sqrt()))
        fallen = np.maximum(fallen, 10 * systems.eps)
        fixed = fallen * before <= systems.orthogonal_tol * systems.balanced
        ended = running & (fixed | (per_system(correction.alive()) == 0))
        futile = ended & (systems.balanced > before / 2) & (systems.error > systems.tol)
        if futile.any():  # the round fitted only rounding error, so it is undone
            correction.x *= systems.mask(~futile)
            systems.x.copy_(start + correction.x)
            residual = systems.measure()
        systems.active &= ~(running & fixed) & ~futile
        systems.active &= (systems.error > systems.tol) & (systems.used + cost <= systems.limit)
        running &= systems.active & ~ended
        if systems.worth_narrowing():
            break
    return residual


def accelerate(systems: Systems, *, block_size: int | None, relaxation: float) -> None:
    """Sweep until the error meets ``tol`` or x is a fixed point that is no solution.

    That is so once a sweep's move has shrunk ``orthogonal_tol`` times further than b − Ax.
    """
    sweep, residual = _choose_sweep(systems, block_size, relaxation), systems.measure()
    while True:
        systems.active &= (systems.error > systems.tol) & systems.affords(4)
        if not systems.active.any() or systems.worth_narrowing():
            return
        residual = _conjugate_round(systems, sweep, residual)
