"""Conjugate gradients on symmetric Kaczmarz sweeps (Björck and Elfving, 1979).

A sweep down the blocks and back up is x ↦ Qx + Rb with Q symmetric and 0 ⪯ Q ⪯ I. Its fixed points
solve (I − Q)x = Rb, and conjugate gradients need only the square root of the number of sweeps that
plain repetition does. Every step stays in the row space, so the least norm is kept.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr.linalg._blocks import block_inverse, project
from torch_vr.linalg._matrices import divide, has_kernels, inner, norms
from torch_vr.linalg._systems import Systems, host

# Moves its second argument, x, in place, for the right-hand sides b in its first.
Sweep = Callable[[Tensor, Tensor], None]


def row_sweep(systems: Systems, relaxation: float) -> Sweep:
    """Single rows, in a kernel."""
    down = np.arange(systems.matrices.rows)
    order = np.concatenate([down, down[::-1]])[None]
    matrices: Any = systems.matrices
    return lambda b, x: matrices.project(b, x, order, relaxation, systems.active)


def block_sweep(systems: Systems, block_size: int, relaxation: float) -> Sweep:
    """Runs of consecutive rows, whose inverse Gram matrices are found once."""
    matrices, weights = systems.matrices, systems.weights[:, None]
    factor = torch.full((), relaxation, dtype=weights.dtype, device=weights.device)
    blocks = []
    for first in range(0, matrices.rows, block_size):
        span = slice(first, min(first + block_size, matrices.rows))
        blocks.append((span, block_inverse(matrices.band(first, span.stop), weights[..., span])))
    # A full projection done twice running changes nothing.
    blocks += blocks[-2::-1] if relaxation == 1 else blocks[::-1]

    def sweep(b: Tensor, x: Tensor) -> None:
        for span, inverse in blocks:
            rows = matrices.band(span.start, span.stop)
            project(rows, weights[..., span], inverse, b[:, None, :, span], x[:, None], factor)

    return sweep


def simultaneous_sweep(systems: Systems) -> Sweep:
    """The sum of all rows' projections (Cimmino): two products, with nothing sequential."""
    matrices, squares = systems.matrices, systems.weights**2

    def sweep(b: Tensor, x: Tensor) -> None:
        x += matrices.adjoint_times((b - matrices.times(x)) * squares)

    return sweep


def _choose_sweep(systems: Systems, block_size: int | None, relaxation: float) -> Sweep:
    if block_size is None:
        return simultaneous_sweep(systems)
    if block_size == 1 and has_kernels(systems.b.device):
        return row_sweep(systems, relaxation)
    return block_sweep(systems, block_size, relaxation)


class Correction:
    """Conjugate gradients from zero for the d with A·d = residual."""

    def __init__(self, sweep: Sweep, systems: Systems, residual: Tensor) -> None:
        x, active = systems.x, systems.mask(systems.active)
        self.sweep, self.no_right_side = sweep, torch.zeros_like(residual)
        self.total, self.gap = torch.zeros_like(x), torch.zeros_like(x)
        sweep(residual * active, self.gap)
        self.direction = self.gap.clone()
        self.squared = self.first_squared = inner(self.gap, self.gap)
        self.eps = systems.eps
        self.inputs = self.squared + norms(residual * systems.weights) ** 2

    def alive(self) -> Tensor:
        """Where the gap is above its rounding error. Below, a singular system would diverge."""
        # The margin is wide because a fresh round, from the true residual, takes over from here.
        noise = 300**2 * self.inputs + 10**2 * inner(self.total, self.total)
        return self.squared > self.eps**2 * noise

    def step(self, active: Tensor) -> None:
        """One sweep. Reads nothing from the device."""
        swept = self.direction.clone()
        self.sweep(self.no_right_side, swept)
        image = self.direction - swept
        curvature = inner(self.direction, image)
        flat = curvature <= 30 * self.eps * inner(self.direction, self.direction)
        moving = active & self.alive() & ~flat
        length = divide(self.squared * moving, curvature)
        self.total += length * self.direction
        self.gap -= length * image
        self.squared, previous = inner(self.gap, self.gap) * moving, self.squared
        self.direction = self.gap * moving + divide(self.squared, previous) * self.direction


def _round(systems: Systems, sweep: Sweep, residual: Tensor, goal: float, clear: float) -> Tensor:
    """One run of conjugate gradients. Systems that another could refine are left active."""
    cost, sweeps = 2 * systems.matrices.rows, 0
    start, before, running = systems.x.clone(), systems.balanced, systems.active.copy()
    correction = Correction(sweep, systems, residual)
    systems.used[running] += cost
    while running.any():
        affordable = int((systems.limit - systems.used)[running].min()) // cost
        steps, mask = min(1 + sweeps // 8, 10, affordable), systems.mask(running)
        for _ in range(steps):
            correction.step(mask)
        sweeps += steps
        systems.used[running] += steps * cost
        systems.x.copy_(start + correction.total)
        residual = systems.measure()
        fallen = host(divide(norms(correction.gap), correction.first_squared.sqrt()))
        fixed = np.maximum(fallen, 10 * systems.eps) * before <= clear * systems.balanced
        ended = running & (fixed | (host(correction.alive()) == 0))
        futile = ended & (systems.balanced > before / 2) & (systems.error > goal)
        if futile.any():  # all that it can have fitted is rounding error in the null space
            correction.total *= systems.mask(~futile)
            systems.x.copy_(start + correction.total)
            residual = systems.measure()
        systems.active &= ~(running & fixed) & ~futile
        systems.active &= (systems.error > goal) & (systems.used + cost <= systems.limit)
        running &= systems.active & ~ended
        if systems.worth_narrowing():
            break
    return residual


def accelerate(
    systems: Systems, *, block_size: int | None, relaxation: float, goal: float, clear: float
) -> None:
    """Sweep until the error meets ``goal`` or x is a fixed point that is no solution.

    That is so once the sweeps' gap has fallen ``clear`` times further than the residual.
    """
    sweep, residual = _choose_sweep(systems, block_size, relaxation), systems.measure()
    while True:
        affordable = systems.used + 4 * systems.matrices.rows <= systems.limit
        systems.active &= (systems.error > goal) & affordable
        if not systems.active.any() or systems.worth_narrowing():
            return
        residual = _round(systems, sweep, residual, goal, clear)
