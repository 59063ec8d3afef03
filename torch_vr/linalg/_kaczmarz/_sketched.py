"""Randomized preconditioning: factorise a sketch of A, solve it, and precondition LSQR with it.

A sketch with slightly more rows than columns solves a consistent system, and reveals the rank and
the condition number. Only an inconsistent system needs a better preconditioner. That comes from a
larger sketch, or from AᴴA if that is cheaper and A is conditioned well enough.

Avron, Maymounkov and Toledo, "Blendenpik", 2010; Meng, Saunders and Mahoney, "LSRN", 2014.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_numpy
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.sketch import GROUP_ROWS, Sketch
from torch_vr._numerics.stacks import stack_of
from torch_vr._numerics.vectors import norms
from torch_vr.linalg._kaczmarz._descent import Metric, descend
from torch_vr.linalg._kaczmarz._factor import Factor, gram_inverse, rank_cutoff
from torch_vr.linalg._kaczmarz._systems import UNEVEN, Systems, per_system, uneven

# Nanoseconds on one core, of which only the ratios matter. For an entry of A in a step:
_DENSE_ENTRY, _SPARSE_ENTRY = 0.6, 1.5
# For an entry, and for an entry and a column, in a QR factorisation and in AᴴA:
_QR_ENTRY, _QR_PRODUCT, _GRAM_ENTRY, _GRAM_PRODUCT = 10, 0.05, 2, 0.025
STEP_OVERHEAD = 2e5  # of a step's tensor operations
_MOST_ENTRIES = 2**26  # of a sketch; the factorisation needs a few times as many
_AMPLE_ENTRIES = 2**23  # beyond which a sketch of over 8 rows a column is not worth its memory
_ROWS_PER_COLUMN = (2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 256)
# A preconditioned product has a relative error of about this times eps·`Factor.growth`.
_PRODUCT_NOISE, _MOST_NOISE = 0.01, 1e-3
# AᴴA preconditions as well as a sketch does while eps·growth² is below this.
_MOST_GRAM_NOISE = 0.5


class Plan(NamedTuple):
    """A sketch's number of rows, and the cost of factorising it. A size of m means A itself."""

    size: int
    cost: float
    gram_is_cheaper: bool


def step_cost(matrices: Matrices) -> float:
    """The cost of one LSQR step on one system, without overhead."""
    per_entry = _SPARSE_ENTRY if matrices.sparse else _DENSE_ENTRY
    return per_entry * (matrices.entry_count + 2 * (matrices.rows + matrices.columns))


def plan_sketch(matrices: Matrices, sides: int, tol: float) -> Plan | None:
    """Choose the fastest sketch size that fits, if any. A step divides the error by √(size/n)."""
    n, m = sorted((matrices.rows, matrices.columns))
    step = (step_cost(matrices) + 2 * _DENSE_ENTRY * n * n) * sides**0.5
    step += STEP_OVERHEAD / matrices.count
    digits = -math.log(min(max(tol, 1e-16), 0.1))

    def factorising(size: int) -> float:
        return size * n * (_QR_ENTRY + _QR_PRODUCT * n)

    def total(size: int) -> float:
        return factorising(size) + step * (0 if size == m else 4 + 2 * digits / math.log(size / n))

    sizes = [min(max(multiple * n, GROUP_ROWS), m) for multiple in _ROWS_PER_COLUMN]
    sizes = [size for size in sizes if size * n <= _AMPLE_ENTRIES or size <= 8 * n]
    copies = matrices.count if matrices.sparse else 1
    fitting = [size for size in sizes if copies * size * n <= _MOST_ENTRIES]
    if not fitting:
        return None
    size = min(fitting, key=total)
    overhead = 10 * STEP_OVERHEAD / matrices.count
    gram = m * n * (_GRAM_ENTRY + _GRAM_PRODUCT * n) + factorising(n) + 3 * step + overhead
    return Plan(size, factorising(size) + overhead, not matrices.sparse and gram < total(size))


def precondition(
    systems: Systems, *, plan: Plan, generator: torch.Generator, weighted: bool = False
) -> None:
    """Solve the active systems afresh. If ``weighted``, the rows are scaled to unit norm."""
    systems.restart(systems.active)
    systems.used[systems.active] += systems.matrices.rows
    if systems.matrices.rows < systems.matrices.columns:
        _solve_wide(systems, plan.size, generator)
    elif metric := _tall_metric(systems, plan, generator, systems.weights if weighted else None):
        _finish(systems, metric)
    systems.active[:] = False


def _finish(systems: Systems, metric: Metric) -> None:
    for _ in descend(systems, metric):
        pass


def _sketches(
    stacks: list[Matrices], size: int, generator: torch.Generator, weights: Tensor | None = None
) -> list[Tensor]:
    """One sketch of each of several stacks with the same rows."""
    if size >= stacks[0].rows:
        return [stack.to_dense() * (1 if weights is None else weights.mT) for stack in stacks]
    sketch = Sketch(stacks[0].rows, size, generator)
    return [sketch.apply(stack, weights) for stack in stacks]


def _tall_metric(
    systems: Systems, plan: Plan, generator: torch.Generator, weights: Tensor | None
) -> Metric | None:
    """Set x by solving a sketch, and return the preconditioner, or None if all are solved."""
    matrices, start = systems.matrices, systems.x
    stacks = [matrices, stack_of(systems.residual().mT)]

    def solved_sketch(size: int, weights: Tensor | None) -> tuple[Factor, Tensor, bool]:
        B, sides = _sketches(stacks, size, generator, weights)
        factor = Factor(B, rank_cutoff(matrices.rows, start.dtype))
        move, misfit = factor.solve(sides)
        fits = per_system(misfit) <= systems.tol * per_system(norms(sides.mT))
        x = start + _like(move, start) * systems.mask(systems.active)
        return factor, x, bool(fits[systems.active].all())

    smallest = max(3 * matrices.columns // 2, GROUP_ROWS)
    if weights is None and 2 * smallest <= plan.size:
        # Sketching adds the rounding error of large rows to small ones, so uneven rows are scaled.
        scaled = uneven(systems.weights, max(systems.tol / systems.noise, UNEVEN))
        factor, x, fits = solved_sketch(smallest, systems.weights if scaled else None)
        if fits:
            systems.x = x
            systems.measure()
            if (systems.error <= systems.tol)[systems.active].all():
                return None
        if plan.gram_is_cheaper:
            factor = solved_sketch(smallest, None)[0] if scaled else factor
            safe = (systems.eps * factor.growth**2 < _MOST_GRAM_NOISE) & ~factor.deficient
            if safe.all() and (inverse := gram_inverse(matrices.values, factor.scales)) is not None:
                return Metric(right=_like(inverse.mT, start), noise=_noise(factor, systems))
    factor, systems.x, _ = solved_sketch(plan.size, weights)
    scaling = _only_needs_scaling(factor, plan.size, matrices.rows)
    right = _like(factor.scales if scaling else factor.inverse.mT, start)
    return Metric(weights, right, weights is not None, _noise(factor, systems))


def _only_needs_scaling(factor: Factor, size: int, rows: int) -> bool:
    """Whether scaling A's columns would precondition it better than the sketch does.

    The test uses the mean of 1/σ², which is about 1 plus the square of LSQR's convergence rate.
    Sketching multiplies that mean by 1/(1 − n/size).
    """
    n = factor.inverse.shape[-1]
    if size >= rows or factor.deficient.any():
        return False
    return float(factor.growth.max()) ** 2 / n * (1 - n / size) < 1 + n / size / 2


def _solve_wide(systems: Systems, size: int, generator: torch.Generator) -> None:
    """Solve wide systems: sketch the columns, and precondition to make the rows orthonormal.

    Each update is then Aᴴ times a vector that is larger by the condition number κ, which leaves an
    error of (κ·eps)² in x in all directions. If that shows in the residual, it is removed with a
    second preconditioner that ignores the small singular values.
    """
    (B,), chosen = _sketches([systems.matrices.T], size, generator), systems.active.copy()
    deficient = None
    for cutoff in (rank_cutoff(systems.matrices.columns, systems.x.dtype), systems.eps**0.5):
        factor = Factor(B, cutoff)
        deficient = to_numpy(factor.deficient)[..., 0] if deficient is None else deficient
        left, noise = _like(factor.inverse, systems.x), _noise(factor, systems)
        _finish(systems, Metric(left, noise=noise, deficient=deficient))
        systems.active = chosen & ~systems.verdict().converged & systems.affords(1)
        if not systems.active.any():
            return


def _noise(factor: Factor, systems: Systems) -> np.ndarray:
    return np.minimum(_PRODUCT_NOISE * systems.eps * per_system(factor.growth), _MOST_NOISE)


def _like(tensor: Tensor, other: Tensor) -> Tensor:
    return tensor.to(other.dtype if tensor.is_complex() else other.dtype.to_real()).to(other.device)
