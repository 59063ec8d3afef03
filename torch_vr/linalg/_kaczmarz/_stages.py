"""The sequence of stages that `kaczmarz` runs on a batch of systems."""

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

Stage = Callable[[Systems], None]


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


def run_stages(
    matrices: Matrices, b: Tensor, x: Tensor, settings: KaczmarzSettings
) -> KaczmarzOutcome:
    """Project on rows while that makes progress, and pass what is left to least squares."""
    systems = Systems(matrices, b, x, settings.tol, settings.accept_rounding)
    generator = host_generator(settings.seed)
    budget = settings.max_iter or _default_budget(matrices, settings)
    if x.any() or not systems.plain.any():
        systems.measure()
    # Sweeps do not give up when they are merely slow, so half is kept for least squares.
    halved = settings.method == "accelerated" and settings.extended
    systems.limit[:] = budget - budget // 2 if halved else budget
    for stage in _row_stages(systems, settings, budget, generator):
        systems.active = (systems.error > settings.tol) & (systems.used < systems.limit)
        systems.run(stage)
    systems.limit[:] = budget
    unsolved = (systems.error > settings.tol) & systems.affords(2)
    if unsolved.any() and (settings.extended or settings.method == "auto"):
        least_squares(systems, unsolved, generator)
    if np.isinf(systems.plain).any():  # the budget ended with steps that gave up
        systems.measure()
    systems.outside &= settings.extended
    cut_short = systems.used + _SPARE_PASSES * matrices.rows > budget
    return KaczmarzOutcome(systems.x, *systems.verdict(), systems.used, cut_short)


def _default_budget(matrices: Matrices, settings: KaczmarzSettings) -> int:
    m, rank = matrices.rows, min(matrices.rows, matrices.columns)
    if settings.sampling == "greedy":  # each greedy step costs a whole pass
        return max(200 * rank, 100_000)
    if settings.method == "auto":
        return max(MOST_PASSES, 4 * rank) * m
    return max(_DEFAULT_PASSES * m, 1_000_000)


def _row_stages(
    systems: Systems, settings: KaczmarzSettings, budget: int, generator: torch.Generator
) -> Iterator[Stage]:
    """The stages that project on rows. Each has its patience: the rows to halve the error in."""
    if settings.method == "accelerated":
        size, relaxation = settings.block_size, settings.relaxation
        yield functools.partial(accelerate, block_size=size, relaxation=relaxation)
        return
    m, size = systems.matrices.rows, _block_size(systems, settings)
    rule, shortest = (
        RowRule(settings.sampling, size, settings.relaxation, generator),
        window(systems, size),
    )
    steps = functools.partial(take_steps, rule=rule)
    if settings.method != "auto" and settings.extended:
        passes = 0 if settings.sampling == "greedy" else 4
        yield functools.partial(steps, patience=max(16 * shortest, passes * m))
    elif settings.method != "auto":
        yield functools.partial(steps, patience=math.inf if settings.max_iter else budget / 8)
    elif _worth_sampling(systems) or budget < _SPARE_PASSES * m:
        if size == 1 and m >= _CONSECUTIVE_ROWS * shortest:
            # This fails if neighbouring rows are alike.
            in_runs = dataclasses.replace(rule, run=_CONSECUTIVE_ROWS)
            yield functools.partial(steps, rule=in_runs, patience=3 * shortest)
        yield functools.partial(steps, patience=max(4 * shortest, m // 16))


def _worth_sampling(systems: Systems) -> bool:
    m, n, sparse = systems.matrices.rows, systems.matrices.columns, systems.matrices.sparse
    tall = m >= (_TALL_IF_SPARSE if sparse else _TALL) * n
    return tall and m > LARGEST_BLOCK and (has_kernels(systems.b.device) or not sparse)


def _block_size(systems: Systems, settings: KaczmarzSettings) -> int:
    m, n, method = systems.matrices.rows, systems.matrices.columns, settings.method
    many = not systems.matrices.sparse and systems.b.shape[1] >= _MANY_SIDES
    if method == "single" or (method == "auto" and has_kernels(systems.b.device) and not many):
        return 1
    # A block of about n rows is nearly singular: stay well under n, or go well over.
    natural = 4 * n if 2 * n <= LARGEST_BLOCK else LARGEST_BLOCK // 2
    return min(settings.block_size or natural, m)
