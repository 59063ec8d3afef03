"""The sequence of stages that `kaczmarz` runs on a batch of systems."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.random import host_generator
from torch_vr._numerics.matrices import Matrices
from torch_vr.linalg._kaczmarz._blocks import LARGEST_BLOCK
from torch_vr.linalg._kaczmarz._least_squares import MOST_PASSES, least_squares
from torch_vr.linalg._kaczmarz._steps import RowRule, take_steps, window
from torch_vr.linalg._kaczmarz._sweeps import accelerate
from torch_vr.linalg._kaczmarz._systems import Systems

_DEFAULT_PASSES = 4000
_SPARE_PASSES = 4  # a stage may be unable to use a budget of fewer passes
# With this many rows per column, Kaczmarz steps may finish within a few passes. Sparse rows are
# short, so random access costs several times as much as reading them in order.
_TALL, _TALL_IF_SPARSE = 4, 32
# From this many right-hand sides on, matrix products beat one kernel run for each.
_MANY_SIDES = 16
_CONSECUTIVE_ROWS = 16  # taken for each random draw, in the first attempt on a tall system
_INVERSE_ENTRIES = 2**22  # the memory limit for the blocks' inverses; above it, use single rows


@dataclasses.dataclass(frozen=True)
class KaczmarzSettings:
    """The checked options of `kaczmarz`."""

    tol: float
    seed: int
    accept_rounding: bool = False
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
    cut_short: np.ndarray


class Stages:
    """One run of `kaczmarz` on a stack of matrices, each with the same number of sides."""

    def __init__(
        self, matrices: Matrices, b: Tensor, x: Tensor, settings: KaczmarzSettings
    ) -> None:
        self.systems = Systems(matrices, b, x, settings.tol, settings.accept_rounding)
        self.settings = settings
        self.m, self.n, self.dense = matrices.rows, matrices.columns, not matrices.sparse
        self.kernels, self.generator = has_kernels(b.device), host_generator(settings.seed)
        self.budget = settings.max_iter or self._default_budget()

    def _default_budget(self) -> int:
        if self.settings.sampling == "greedy":  # each greedy step costs a whole pass
            return max(200 * min(self.m, self.n), 100_000)
        if self.settings.method == "auto":
            return max(MOST_PASSES, 4 * min(self.m, self.n)) * self.m
        return max(_DEFAULT_PASSES * self.m, 1_000_000)

    def solve(self, *, warm: bool) -> KaczmarzOutcome:
        systems, tol = self.systems, self.settings.tol
        if warm or not systems.plain.any():
            systems.measure()
        if self.settings.method == "auto":
            self._automatic()
        else:
            self._rows(systems, systems.error > tol, tol, last=not self.settings.extended)
            if self.settings.extended:
                self._extend(systems.error > tol)
        if not self.settings.extended:
            systems.outside[:] = False
        cut_short = systems.used + _SPARE_PASSES * self.m > self.budget
        return KaczmarzOutcome(systems.x, *systems.verdict(), systems.used, cut_short)

    def _allow(self, systems: Systems, *, last: bool) -> None:
        """Set the next stage's limit: half the remaining budget, or all for the last stage."""
        systems.limit = self.budget - (0 if last else 1) * (self.budget - systems.used) // 2

    def _run(
        self, systems: Systems, chosen: np.ndarray, stage: Callable[[Systems], None], *, last: bool
    ) -> None:
        self._allow(systems, last=last)
        systems.active = chosen & (systems.used < systems.limit)
        systems.run(stage)

    def _automatic(self) -> None:
        """The default method: Kaczmarz steps while they converge quickly, then LSQR."""
        systems, tol = self.systems, self.settings.tol
        if self._worth_sampling():
            for rule, patience in self._trial_rules():
                steps = functools.partial(
                    take_steps, rule=rule, goal=tol, patience=patience, trial=True
                )
                self._run(systems, systems.error > tol, steps, last=True)
        self._allow(systems, last=True)
        if (chosen := systems.error > tol).any():
            least_squares(systems, chosen, self.generator)
        if np.isinf(systems.plain).any():  # the budget ended with a trial
            systems.measure()

    def _rows(self, systems: Systems, chosen: np.ndarray, goal: float, *, last: bool) -> None:
        """Solve by the caller's method. Unless it is the ``last`` resort, give up if it stalls."""
        settings = self.settings
        if settings.method == "accelerated":
            size, relaxation = self._sweep_block_size(), settings.relaxation
            sweeps = functools.partial(
                accelerate, block_size=size, relaxation=relaxation, goal=goal
            )
            self._run(systems, chosen, sweeps, last=last)
            return
        rule = self._rule()
        if last:
            patience = math.inf if settings.max_iter else self.budget / 8
        else:
            passes = 0 if settings.sampling == "greedy" else 4
            patience = max(16 * window(systems, rule.block_size), passes * self.m)
        steps = functools.partial(take_steps, rule=rule, goal=goal, patience=patience)
        self._run(systems, chosen, steps, last=True)

    def _worth_sampling(self) -> bool:
        tall = self.m >= (_TALL if self.dense else _TALL_IF_SPARSE) * self.n
        quick = tall and self.m > LARGEST_BLOCK and (self.dense or self.kernels)
        return quick or self.budget < _SPARE_PASSES * self.m

    def _step_block_size(self) -> int:
        method = self.settings.method
        many = self.dense and self.systems.b.shape[1] >= _MANY_SIDES
        if method == "single" or (method == "auto" and self.kernels and not many):
            return 1
        # A block of about n rows is nearly singular: stay well under n, or go well over.
        natural = 4 * self.n if 2 * self.n <= LARGEST_BLOCK else LARGEST_BLOCK // 2
        return min(self.settings.block_size or natural, self.m)

    def _rule(self) -> RowRule:
        settings = self.settings
        return RowRule(
            settings.sampling, self._step_block_size(), settings.relaxation, self.generator
        )

    def _trial_rules(self) -> Iterator[tuple[RowRule, float]]:
        """The rules to try in turn, each with the rows that it may take to halve the error."""
        rule = self._rule()
        shortest = window(self.systems, rule.block_size)
        if rule.block_size == 1 and self.m >= _CONSECUTIVE_ROWS * shortest:
            # This fails if neighbouring rows are alike.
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

    def _extend(self, chosen: np.ndarray) -> None:
        """The extended method: project b on the range of A, then solve that by Kaczmarz steps."""
        systems, tol = self.systems, self.settings.tol
        self._allow(systems, last=False)
        if not (chosen := chosen & systems.affords(2)).any():
            return
        rows = systems.fork(chosen)
        rows.restart(chosen & (systems.error > 0.5))
        least_squares(systems, chosen, self.generator)
        reachable = rows.with_right_sides(systems.matrices.times(systems.x))
        rows.decided, rows.outside = systems.decided | (systems.error <= tol), systems.outside
        goal, pending = tol / 4, chosen
        # Tighten the goal if needed: large rows count for more in the normal equations.
        for _ in range(4):
            self._rows(reachable, pending & (reachable.error > goal), goal, last=True)
            rows.x = reachable.x
            rows.measure_normal()
            certified = np.minimum(rows.normal, rows.plain) <= tol
            pending = pending & rows.decided & ~certified & (reachable.error <= goal)
            if not pending.any():
                break
            goal /= 30
        # Where the Kaczmarz steps did not converge, keep the solution found by the projection.
        systems.adopt(rows, chosen & certified & (reachable.error <= max(tol, 100 * systems.eps)))
