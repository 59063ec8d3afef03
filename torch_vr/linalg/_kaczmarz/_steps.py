"""Kaczmarz steps on chosen rows or blocks, and the loop that decides when to stop them."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.random import pick
from torch_vr._core.tensors import to_numpy
from torch_vr._numerics.vectors import chunks, inner, reciprocal
from torch_vr.linalg._kaczmarz._blocks import block_inverse, project_block
from torch_vr.linalg._kaczmarz._systems import Systems, per_system, ratio

_LONGEST_WINDOW = 2**20
_FAR = 100  # an estimate of the error is good to within this factor


@dataclasses.dataclass(frozen=True)
class RowRule:
    """Which rows a step takes, how many, and how far it goes."""

    sampling: str
    block_size: int
    relaxation: float
    generator: torch.Generator
    # The consecutive rows taken per uniform draw. Sequential reads are about twice as fast.
    run: int = 1


class Stepper:
    """Takes steps by a `RowRule`. Rows are drawn on the CPU, so all devices use the same ones."""

    def __init__(self, systems: Systems, rule: RowRule) -> None:
        self.systems, self.rule, self.rows = systems, rule, systems.matrices.rows
        self.position = int(systems.used[systems.active].min())
        if rule.sampling == "norm":
            weights = torch.from_numpy(to_numpy(systems.weights)[:, 0]).double()
            self.cumulative = reciprocal(weights**2).cumsum(1)

    def order(self, count: int) -> Tensor:
        """The next ``count`` rows, for each matrix or once for all; −1 leaves it to the step."""
        options: dict[str, Any] = {"generator": self.rule.generator, "device": "cpu"}
        if self.rule.sampling == "greedy":
            return torch.full((1, count), -1, device="cpu")
        if self.rule.sampling == "norm":
            return pick(self.cumulative, torch.rand(count, dtype=torch.float64, **options))
        if self.rule.sampling == "cyclic":
            self.position += count
            return (
                torch.arange(self.position - count, self.position, device="cpu")[None] % self.rows
            )
        if self.rule.block_size == 1:
            starts = torch.randint(self.rows, (-(-count // self.rule.run), 1), **options)
            runs = starts + torch.arange(self.rule.run, device="cpu")
            return runs.view(1, -1)[:, :count] % self.rows
        # A row twice in one block would be wasted, so blocks are cut from permutations.
        usable = self.rows - self.rows % self.rule.block_size
        passes = [torch.randperm(self.rows, **options)[:usable] for _ in range(-(-count // usable))]
        return torch.cat(passes)[None, :count]

    def advance(self, count: int, moving: np.ndarray) -> np.ndarray:
        """Step through ``count`` rows. Returns the sums of squared distances from x and from 0."""
        systems, order = self.systems, self.order(count)
        if self.rule.block_size == 1 and has_kernels(systems.b.device):
            from torch_vr.linalg._kaczmarz._kernels import project_rows

            relaxation, rows = self.rule.relaxation, order.numpy()
            return project_rows(systems.matrices, systems.b, systems.x, rows, relaxation, moving)
        factor = systems.mask(moving).to(systems.b.dtype) * self.rule.relaxation
        blocks = chunks(order.to(systems.b.device), 1, self.rule.block_size)
        return per_system(
            functools.reduce(torch.add, (self.step(block, factor) for block in blocks))
        )

    def step(self, block: Tensor, factor: Tensor) -> Tensor:
        """One step in tensor operations, which reads nothing from the device."""
        b, x, weights = self.systems.b, self.systems.x, self.systems.weights
        count, sides, _ = b.shape
        if self.rule.sampling == "greedy":  # the only rule whose rows differ between the sides
            distances = (b - self.systems.matrices.times(x)).abs() * weights
            index = distances.topk(block.shape[1]).indices
        else:
            index = block.expand(count, -1)[:, None]
        choices = index.shape[1]
        weights = weights.expand(-1, choices, -1).gather(2, index)[:, :, None]
        right = b.gather(2, index.expand(-1, sides, -1))
        right, x, factor = (t.unflatten(1, (choices, -1)) for t in (right, x, factor))
        rows = self.systems.matrices.take(index)
        met = project_block(rows, weights, block_inverse(rows, weights), right, x, factor)
        both = torch.stack([met, right * weights])
        return inner(both, both).flatten(2, 3)


class _Progress:
    """Tracks how many rows each system has read since its error last halved."""

    def __init__(self, systems: Systems) -> None:
        self.systems = systems
        self.best, self.since = np.full(systems.used.shape, np.inf), systems.used.copy()

    def wait(self, now: np.ndarray, watched: np.ndarray) -> np.ndarray:
        halved = watched & (now < self.best / 2)
        self.best[halved], self.since[halved] = now[halved], self.systems.used[halved]
        return self.systems.used - self.since


def window(systems: Systems, block_size: int) -> int:
    """Rows between two checks of the error estimate: at best they divide the error by e."""
    rank = min(systems.matrices.rows, systems.matrices.columns)
    return block_size * max(math.ceil(max(2 * rank, 64) / block_size), 2)


def take_steps(systems: Systems, *, rule: RowRule, patience: float) -> None:
    """Step until the error meets ``tol``, or has not halved within ``patience`` rows.

    The error is estimated from the distances that the steps compute anyway. The true residual costs
    a pass over A, so it is computed only when every system's estimate has converged or stalled.
    After the first time, it also waits until the steps have cost a pass themselves. A run that
    gives up far from ``tol`` ends without computing it, and leaves ``plain`` infinite.
    """
    stepper, shortest = Stepper(systems, rule), window(systems, rule.block_size)
    a_pass = 1 if rule.sampling == "greedy" else systems.matrices.rows
    rest_after = min(patience, max(8 * shortest, 2 * a_pass))
    true_progress, least_rows, taken = _Progress(systems), 0, 0
    true_progress.wait(systems.error, systems.active)
    while systems.active.any() and not systems.worth_narrowing():
        progress, moving = _Progress(systems), systems.active.copy()
        rows, from_origin, stuck = 0, np.zeros(moving.shape), np.zeros_like(moving)
        far = np.zeros_like(moving)
        while moving.any():
            count = shortest * max(1, min(taken // 16, _LONGEST_WINDOW) // shortest)
            count = min(count, int((systems.limit - systems.used)[moving].min()))
            sums = stepper.advance(count, moving)
            systems.used[moving] += count
            rows, taken, from_origin = rows + count, taken + count, from_origin + sums[1]
            estimate = np.sqrt(ratio(sums[0] / count, from_origin / rows))
            stuck |= moving & (progress.wait(estimate, moving) >= rest_after)
            far = np.where(moving, estimate > _FAR * systems.tol, far)
            moving &= ((estimate > systems.tol) | (rows < least_rows)) & ~stuck
            moving &= systems.used < systems.limit
        if rest_after == patience and (stuck & far)[systems.active].all():
            systems.plain = np.where(systems.active, np.inf, systems.plain)
            systems.active[:] = False
            return
        systems.measure()
        waited = true_progress.wait(systems.error, systems.active)
        hopeless = (waited >= patience) | (stuck & (rest_after == patience))
        hopeless |= (waited > 0) & (systems.error < systems.noise)
        systems.active &= (systems.error > systems.tol) & (systems.used < systems.limit) & ~hopeless
        least_rows = a_pass
