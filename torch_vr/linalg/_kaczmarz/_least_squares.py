"""The least-squares solution nearest the start, using the cheapest preconditioner that works.

Plain LSQR runs first, until it has cost as much as factorising a sketch would. If the rows or
columns differ widely in norm, it alternates with scaled runs, since either may be faster.
"""

import functools
from collections.abc import Iterator

import numpy as np
import torch

from torch_vr._core.dispatch import has_kernels
from torch_vr._numerics.vectors import divide, norms
from torch_vr.linalg._kaczmarz._descent import Metric, descend
from torch_vr.linalg._kaczmarz._sketched import (
    STEP_OVERHEAD,
    Plan,
    plan_sketch,
    precondition,
    step_cost,
)
from torch_vr.linalg._kaczmarz._systems import UNEVEN, Systems, per_system, uneven

MOST_PASSES = 100_000  # by default, unless the matrix is larger than that
# The budget for plain LSQR, in factorisations. Dense steps are expensive, and rarely suffice.
_SPARSE_PATIENCE, _DENSE_PATIENCE = 3, 0.5
_FEWEST_STEPS = 25  # LSQR is skipped if its budget is smaller than this
# Plain LSQR's steps: before any scaled one, and then per scaled one.
_HEAD_START, _PLAIN_SHARE = 60, 6
# The rank test, by the dtype's bits: the number of probes, their tol, and the error allowed in
# recovering one.
_PROBING = {64: (1, 1e-12, 1e-4), 32: (3, 1e-6, 1e-2)}


def least_squares(systems: Systems, chosen: np.ndarray, generator: torch.Generator) -> None:
    """Solve the chosen systems, as far as their ``limit`` allows."""
    matrices = systems.matrices
    plan = plan_sketch(matrices, systems.b.shape[1], systems.tol)
    steps = None if plan is None else _patience(systems, plan)
    if steps is None or steps >= _FEWEST_STEPS:
        _race(systems, chosen, steps, generator)
        chosen = chosen & ~(systems.verdict().converged & ~_rows_may_hide(systems))
    if plan is None:
        return
    stage = functools.partial(precondition, plan=plan, generator=generator)
    systems.active = chosen & systems.affords(2)
    systems.run(stage)
    doubtful = chosen & systems.affords(2) & _rows_may_hide(systems)
    if matrices.rows >= matrices.columns and doubtful.any():
        weighted = systems.fork(doubtful)
        weighted.run(functools.partial(stage, weighted=True))
        systems.adopt(weighted, doubtful & (weighted.error < systems.error) & _solved(weighted))


def _patience(systems: Systems, plan: Plan) -> int:
    matrices = systems.matrices
    step = step_cost(matrices) * systems.b.shape[1] ** (1 if matrices.sparse else 0.5)
    if not (matrices.sparse and has_kernels(systems.b.device)):
        step += STEP_OVERHEAD / matrices.count
    patience = _SPARSE_PATIENCE if matrices.sparse else _DENSE_PATIENCE
    return min(int(patience * plan.cost / step), MOST_PASSES // 2)


def _solved(systems: Systems) -> np.ndarray:
    verdict = systems.verdict()
    return verdict.converged & ~verdict.inconsistent


def _rows_may_hide(systems: Systems) -> np.ndarray:
    """Which systems have a small residual only because rows of large norm dominate it."""
    small = (systems.error > systems.tol) & (systems.plain < systems.eps**0.5)
    small &= systems.balanced > UNEVEN * systems.plain
    return small


def _race(
    systems: Systems, chosen: np.ndarray, steps: int | None, generator: torch.Generator
) -> None:
    """Run plain LSQR on the systems themselves, and scaled LSQR on copies, until one succeeds."""
    # On very noisy data, Kaczmarz steps can move x so far that rounding error would remain, so
    # restart.
    systems.restart(chosen & (systems.error > 0.5))
    limit = systems.limit
    if steps is not None:
        systems.limit = np.minimum(limit, systems.used + steps * systems.matrices.rows)
    plain, by_rows, by_columns = (systems.fork(chosen) for _ in range(3))
    runs = {
        descend(plain, Metric()): plain,
        _with_scaled_rows(by_rows): by_rows,
        _with_scaled_columns(by_columns, generator): by_columns,
    }
    clocks = {run: 0 if own is plain else _HEAD_START for run, own in runs.items()}
    pending = chosen.copy()
    while clocks and pending.any():
        run = min(clocks, key=clocks.__getitem__)
        own = runs[run]
        own.active &= pending
        if (taken := next(run, None)) is not None:
            clocks[run] += taken * (1 if own is plain else _PLAIN_SHARE)
            continue
        del clocks[run]
        converged = own.verdict().converged
        # If nothing converges, the plain run's x is the one that is sure to be near the start.
        systems.adopt(own, pending & (converged | (own is plain)))
        pending &= ~converged | _rows_may_hide(own)
    systems.limit = limit


def _with_scaled_rows(systems: Systems) -> Iterator[int]:
    """LSQR with rows scaled to unit norm, which keeps the solutions of a consistent system."""
    if uneven(systems.weights):
        yield from descend(systems, Metric(left=systems.weights, weighted=True))


def _with_scaled_columns(systems: Systems, generator: torch.Generator) -> Iterator[int]:
    """LSQR with columns scaled to unit norm, if the solution is unique.

    Otherwise scaling would change which solution is nearest. It is unique if a random z can be
    recovered from A·z.
    """
    matrices = systems.matrices
    if not uneven(scales := systems.column_weights):
        return
    if ((scales > 0).sum(-1) > matrices.rows).all():
        return
    count, tol, most_lost = _PROBING[torch.finfo(scales.dtype).bits]
    draws = torch.randn(matrices.count, count, matrices.columns, generator=generator, device="cpu")
    z = (draws.to(scales) * scales).to(systems.x.dtype)
    probes = Systems(matrices, matrices.times(z), torch.zeros_like(z), tol)
    probes.weights, metric = systems.weights, Metric(right=scales)
    probes.active[:], probes.limit[:] = systems.active.any(1, keepdims=True), systems.limit.max()
    for steps in descend(probes, metric):
        if not (systems.active & systems.affords(steps * count)).any():
            return
        systems.used[systems.active & systems.affords(steps * count)] += (
            steps * count * matrices.rows
        )
        yield steps * count
    lost = per_system(norms(divide(probes.x - z, scales.expand_as(z))))
    systems.active &= (lost < most_lost).all(1, keepdims=True)
    yield from descend(systems, metric)
