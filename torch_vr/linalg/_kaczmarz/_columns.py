"""The column half of the extended Kaczmarz method (Popa, 1998; Zouzias and Freris, 2013).

Projecting z = b − Ay against the columns of A leaves the part of b that no x can reach; the rows
then solve the consistent system A·x = b − z. Here all columns are projected on at once, and
conjugate gradients accelerate that (CGLS), so A is only ever read along its rows.
"""

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_numpy
from torch_vr._numerics.conjugate import CGLS
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.vectors import inner, norms, reciprocal
from torch_vr.linalg._kaczmarz._blocks import LARGEST_BLOCK, apply_inverse, gram, invert_gram
from torch_vr.linalg._kaczmarz._systems import Systems, per_system

# Columns whose norms are within this factor gain too little from being scaled one by one.
_SIMILAR_NORMS = 3


class Columns:
    """Turns Aᴴz into the coefficients of the projection of z on the columns.

    ``keeps_least_norm`` marks the matrices for which y is already the solution nearest its start.
    """

    def __init__(self, matrices: Matrices) -> None:
        self.matrices, self.inverse = matrices, None
        lengths = matrices.column_norms()
        self.weights = reciprocal(lengths)
        if not matrices.sparse and matrices.columns <= min(LARGEST_BLOCK, matrices.rows):
            products = gram(matrices.values.mT, self.weights.mT).conj()
            self.inverse, keeps = invert_gram(products, matrices.values.dtype)
        else:
            longest = lengths.amax(-1, keepdim=True)
            similar = (self.weights * longest <= _SIMILAR_NORMS).all(-1, keepdim=True)
            self.weights = torch.where(similar, reciprocal(longest), self.weights)
            keeps = similar[:, 0, 0]
        self.keeps_least_norm = to_numpy(keeps)[:, None]

    def coefficients(self, slope: Tensor) -> Tensor:
        scaled = slope * self.weights
        if self.inverse is not None:
            scaled = apply_inverse(self.inverse, scaled)
        return scaled * self.weights


class Descent(CGLS):
    """Moves y in place towards the least ‖z‖, where z = b − Ay and ``slope`` is Aᴴz.

    ``squared`` is about the squared norm of the part of z that lies in the range of A.
    """

    def __init__(self, columns: Columns, y: Tensor, z: Tensor, slope: Tensor) -> None:
        matrices = columns.matrices
        super().__init__(matrices.times, matrices.adjoint_times, y, z, slope, columns.coefficients)
        self.exhausted = self.squared <= 0
        self.floor = torch.finfo(z.dtype).eps ** 2 * inner(z, z)

    def advance(self, active: Tensor) -> None:
        """One step, of two passes over A, for the active systems that are not ``exhausted``."""
        moving = active & ~self.exhausted
        self.step(moving)
        # In exact arithmetic these two are equal. Once they differ, only rounding is left to fit.
        differ = (inner(self.direction, self.residual) - self.squared).abs() >= self.squared / 2
        self.exhausted |= moving & (differ | (self.squared <= self.floor))


def _run_descent(
    systems: Systems, descent: Descent, goal: float, orthogonal_tol: float
) -> np.ndarray:
    """Step until the batch is done or worth narrowing. Returns where the descent has finished.

    A small Aᴴz alone does not decide, as a badly conditioned consistent system has one too long
    before it is solved: z must also be orthogonal to the columns, to within ``orthogonal_tol``.
    """
    cost, taken, done = 2 * systems.matrices.rows, 0, np.zeros_like(systems.active)
    while True:
        left, reachable = (
            per_system(norms(descent.misfit)),
            np.sqrt(per_system(descent.squared).clip(0)),
        )
        stationary = per_system(norms(descent.residual)) <= goal * systems.normal_reference
        stationary &= reachable <= np.minimum(orthogonal_tol * left, goal * systems.b_norm)
        solved = left <= max(goal, systems.eps) * systems.b_norm
        done |= systems.active & (stationary | solved | (per_system(descent.exhausted) > 0))
        systems.active &= ~done & (systems.used + cost <= systems.limit)
        if not systems.active.any() or (taken and systems.worth_narrowing()):
            return done
        steps = systems.spend(systems.active, 1 + taken // 16, cost)
        mask = systems.mask(systems.active)
        for _ in range(steps):
            descent.advance(mask)
        taken += steps


def project_on_range(
    systems: Systems, *, columns: Columns, tol: float, orthogonal_tol: float
) -> None:
    """Move x to a least-squares solution, of any norm, and mark the systems that got there."""
    if columns.matrices is not systems.matrices:  # the batch has been narrowed
        columns = Columns(systems.matrices)
    z, slope = systems.measure_normal()
    while systems.active.any() and not systems.worth_narrowing():
        before, started = systems.normal, systems.active.copy()
        done = _run_descent(systems, Descent(columns, systems.x, z, slope), tol / 2, orthogonal_tol)
        # The descent's z drifts from b − Ay by rounding. Starting again from the true one helps.
        z, slope = systems.measure_normal()
        systems.decided |= done | (started & (systems.plain <= tol))
        short = np.minimum(systems.normal, systems.plain) > tol
        systems.active |= done & short & (systems.normal < before / 2)
