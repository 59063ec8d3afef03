"""Which Kaczmarz stages run on a batch of systems, in which order, and the final verdict."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.random import host_generator
from torch_vr._numerics.matrices import Matrices
from torch_vr.linalg._kaczmarz._blocks import LARGEST_BLOCK
from torch_vr.linalg._kaczmarz._columns import Columns, project_on_range
from torch_vr.linalg._kaczmarz._steps import RowRule, take_steps, window
from torch_vr.linalg._kaczmarz._sweeps import accelerate
from torch_vr.linalg._kaczmarz._systems import Systems

_DEFAULT_PASSES = 4000
# With this many rows to a column, random steps may finish in less than a few passes.
_TALL = 4
# From this many right-hand sides on, matrix products beat one kernel run for each.
_MANY_SIDES = 16
_CONSECUTIVE_ROWS = 16  # taken for each random draw, in the first attempt on a tall system
_INVERSE_ENTRIES = 2**22  # the most that the blocks' inverses may hold, where kernels need none
# The cosine between a residual and the columns below which the residual cannot be reduced.
_ORTHOGONAL_IN_DOUBLE, _ORTHOGONAL_IN_SINGLE = 1e-6, 1e-3
# Row norms further apart than this make the unweighted column stage a poor judge of consistency.
_UNEVEN_ROWS = 100


@dataclasses.dataclass(frozen=True)
class KaczmarzSettings:
    """The checked options of `kaczmarz`."""

    tol: float
    seed: int
    max_iter: int | None = None
    method: str = "auto"
    sampling: str = "uniform"
    block_size: int | None = None
    relaxation: float = 1.0
    extended: bool = True


class KaczmarzOutcome(NamedTuple):
    """The iterates, and arrays of shape (matrices, sides)."""

    x: Tensor
    residual: np.ndarray
    converged: np.ndarray
    inconsistent: np.ndarray
    used: np.ndarray


class Stages:
    """One run of `kaczmarz` on a stack of matrices, each with the same number of sides."""

    def __init__(
        self, matrices: Matrices, b: Tensor, x: Tensor, settings: KaczmarzSettings
    ) -> None:
        self.systems, self.settings = Systems(matrices, b, x), settings
        self.start = x.clone()
        self.m, self.n, self.dense = matrices.rows, matrices.columns, not matrices.sparse
        self.kernels, self.generator = has_kernels(b.device), host_generator(settings.seed)
        self.budget = settings.max_iter or self._default_budget()
        double = torch.finfo(b.dtype).bits == 64
        self.orthogonal_tol = max(
            settings.tol, _ORTHOGONAL_IN_DOUBLE if double else _ORTHOGONAL_IN_SINGLE
        )

    def _default_budget(self) -> int:
        if self.settings.sampling == "greedy":  # whose every step costs a pass of its own
            return max(200 * min(self.m, self.n), 100_000)
        return max(_DEFAULT_PASSES * self.m, 1_000_000)

    def solve(self, *, warm: bool) -> KaczmarzOutcome:
        systems, tol = self.systems, self.settings.tol
        if warm or not systems.plain.any():
            systems.measure()
        self._rows(systems, systems.error > tol, tol, last=not self.settings.extended)
        finished = systems.error <= tol
        if self.settings.extended and not finished.all():
            finished |= self._extend(~finished)
        inconsistent = systems.decided & (systems.plain > max(tol, systems.noise))
        # Rounding in a long x also leaves a residual, but one that is not orthogonal to A.
        inconsistent &= systems.normal <= np.maximum(tol, systems.plain / 3)
        residual = np.where(inconsistent, systems.normal, systems.plain)
        converged = (residual <= tol) & finished
        return KaczmarzOutcome(systems.x, residual, converged, inconsistent, systems.used)

    def _run(
        self, systems: Systems, chosen: np.ndarray, stage: Callable[[Systems], None], *, last: bool
    ) -> None:
        """Run a stage on the chosen systems. Unless it is the last, it leaves half the budget."""
        systems.limit = self.budget - (0 if last else 1) * (self.budget - systems.used) // 2
        systems.active = chosen & (systems.used < systems.limit)
        systems.run(stage)

    def _rows(self, systems: Systems, chosen: np.ndarray, goal: float, *, last: bool) -> None:
        """Solve by row projections. Unless this is the ``last`` resort, give up when they stall."""
        method, extended = self.settings.method, self.settings.extended
        if method in ("single", "block") or (method == "auto" and self._worth_sampling()):
            patient = last and method != "auto" and not (extended and self._uneven())
            for rule, patience in self._step_rules(patient):
                steps = functools.partial(take_steps, rule=rule, goal=goal, patience=patience)
                self._run(systems, chosen, steps, last=True)
                chosen = chosen & (systems.error > goal)
            if not chosen.any():
                return
            if not ((last and method == "auto") or (extended and self._uneven())):
                return
        stage = functools.partial(
            accelerate,
            block_size=self._sweep_block_size(),
            relaxation=self.settings.relaxation,
            goal=goal,
            orthogonal_tol=self.orthogonal_tol,
        )
        self._run(systems, chosen, stage, last=last)

    def _worth_sampling(self) -> bool:
        tall = self.m >= _TALL * self.n and self.m > LARGEST_BLOCK
        return (tall and (self.dense or self.kernels)) or self.budget < 8 * self.m

    def _uneven(self) -> bool:
        weights = self.systems.weights
        heavy = weights * _UNEVEN_ROWS < weights.amax(-1, keepdim=True)
        return bool((heavy & (weights > 0)).any())

    def _step_block_size(self) -> int:
        method = self.settings.method
        many = self.dense and self.systems.b.shape[1] >= _MANY_SIDES
        if method == "single" or (method == "auto" and self.kernels and not many):
            return 1
        # A block of about n rows is nearly singular: stay well under n, or go well over.
        natural = 4 * self.n if 2 * self.n <= LARGEST_BLOCK else LARGEST_BLOCK // 2
        return min(self.settings.block_size or natural, self.m)

    def _step_rules(self, patient: bool) -> Iterator[tuple[RowRule, float]]:
        """The rules to try in turn, each with the rows that it may take to halve the error."""
        settings, block_size = self.settings, self._step_block_size()
        rule = RowRule(settings.sampling, block_size, settings.relaxation, self.generator)
        shortest = window(self.systems, block_size)
        if patient:
            yield rule, math.inf if settings.max_iter else self.budget / 8
        elif settings.method != "auto":
            yield rule, max(16 * shortest, 0 if settings.sampling == "greedy" else 4 * self.m)
        else:
            if (
                block_size == 1 and self.m >= _CONSECUTIVE_ROWS * shortest
            ):  # fails if neighbours are alike
                yield dataclasses.replace(rule, run=_CONSECUTIVE_ROWS), 3 * shortest
            yield rule, max(4 * shortest, self.m // 16)

    def _sweep_block_size(self) -> int | None:
        """The rows in a block of the accelerated sweeps; None projects on all at once."""
        if self.settings.block_size:
            return self.settings.block_size
        if not self.dense:
            return 1 if self.kernels else None
        if min(self.m, self.n) <= LARGEST_BLOCK:
            return self.m
        inverse_entries = self.systems.matrices.count * self.m * LARGEST_BLOCK
        return 1 if self.kernels and inverse_entries > _INVERSE_ENTRIES else LARGEST_BLOCK

    def _extend(self, chosen: np.ndarray) -> np.ndarray:
        """The extended method. Returns where x is the least-squares solution nearest the start."""
        systems, tol = self.systems, self.settings.tol
        if not (chosen & (systems.used + 2 * self.m <= self.budget)).any():
            return np.zeros_like(chosen)
        # On very noisy data the rows can move x so far that its rounding error would remain.
        systems.x = torch.where(systems.mask(chosen & (systems.error > 0.5)), self.start, systems.x)
        columns, from_rows = Columns(systems.matrices), systems.x.clone()
        # If the caller chose a rule for the rows, the final x must come from that rule.
        direct = columns.keeps_least_norm & (self.settings.method == "auto")
        stage = functools.partial(
            project_on_range, columns=columns, tol=tol, orthogonal_tol=self.orthogonal_tol
        )
        self._run(systems, chosen, stage, last=bool(direct.all()))
        finished = systems.decided & direct
        if (chosen & ~direct).any():
            finished |= self._solve_reachable(chosen & ~direct, from_rows)
        return finished | (systems.decided & columns.keeps_least_norm & (self.m >= self.n))

    def _solve_reachable(self, chosen: np.ndarray, from_rows: Tensor) -> np.ndarray:
        """Replace the column stage's y by the rows' solution of A·x = A·y, where they find it."""
        systems, tol = self.systems, self.settings.tol
        y, y_certified = systems.x, np.minimum(systems.normal, systems.plain) <= tol
        systems.x = torch.where(systems.mask(chosen), from_rows, y)
        reachable = systems.with_right_sides(systems.matrices.times(y))
        systems.x, goal, pending = reachable.x, tol / 4, chosen
        for _ in range(4):  # an error along a long row weighs more in the normal equations
            self._rows(reachable, pending & (reachable.error > goal), goal, last=True)
            systems.measure_normal()
            certified = np.minimum(systems.normal, systems.plain) <= tol
            pending = pending & systems.decided & ~certified & (reachable.error <= goal)
            if not pending.any():
                break
            goal /= 30
        found = chosen & (reachable.error <= max(tol, 100 * systems.eps))
        found &= certified | ~y_certified
        if self.m >= self.n and (chosen & ~found).any():  # y is then the better guess
            systems.x = torch.where(systems.mask(chosen & ~found), y, systems.x)
            systems.measure_normal()
        return found & systems.decided
