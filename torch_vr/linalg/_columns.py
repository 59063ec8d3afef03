"""The column half of the extended Kaczmarz method (Popa, 1998; Zouzias and Freris, 2013).

Projecting z = b − Ay against the columns of A leaves the part of b that no x can reach; the rows
then solve the consistent system A·x = b − z. Here all columns are projected on at once, and
conjugate gradients accelerate that (CGLS), so A is only ever read along its rows.
"""

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_numpy
from torch_vr.linalg._blocks import LARGEST_BLOCK, apply_inverse, gram, invert_gram
from torch_vr.linalg._matrices import Dense, Matrices, divide, inner, norms, reciprocal
from torch_vr.linalg._systems import Systems, host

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
        if isinstance(matrices, Dense) and matrices.columns <= min(LARGEST_BLOCK, matrices.rows):
            products = gram(matrices.entries.mT, self.weights.mT).conj()
            self.inverse, keeps = invert_gram(products, matrices.entries.dtype)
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


class Descent:
    """Preconditioned conjugate gradients on ‖b − Ay‖², which move y in place."""

    def __init__(self, columns: Columns, y: Tensor, z: Tensor, slope: Tensor) -> None:
        self.columns, self.matrices, self.y, self.z = columns, columns.matrices, y, z
        self.slope, self.direction = slope, columns.coefficients(slope)
        self.reachable = inner(self.slope, self.direction)  # about ‖z's part in the range‖²
        self.exhausted = self.reachable <= 0
        self.floor = torch.finfo(z.dtype).eps ** 2 * inner(z, z)

    def step(self, active: Tensor) -> None:
        """Two passes over A. Reads nothing from the device."""
        moving = active & ~self.exhausted
        image = self.matrices.times(self.direction)
        length = divide(inner(self.direction, self.slope) * moving, inner(image, image))
        self.y += length * self.direction
        self.z -= length * image
        self.slope = self.matrices.adjoint_times(self.z)
        coefficients = self.columns.coefficients(self.slope)
        self.reachable, previous = inner(self.slope, coefficients), self.reachable
        self.direction = coefficients + divide(self.reachable * moving, previous) * self.direction
        # In exact arithmetic these two are equal. Once they part, only rounding is left to fit.
        parted = (inner(self.direction, self.slope) - self.reachable).abs() >= self.reachable / 2
        self.exhausted |= moving & (parted | (self.reachable <= self.floor))


def _descend(systems: Systems, descent: Descent, goal: float, clear: float) -> np.ndarray:
    """Step while the batch is worth it. Returns where the descent's own numbers say it is done.

    A small Aᴴz alone does not decide, as a badly conditioned consistent system has one too long
    before it is solved: z must also be orthogonal to the columns, to within ``clear``.
    """
    cost, taken, done = 2 * systems.matrices.rows, 0, np.zeros_like(systems.active)
    while True:
        left, reachable = host(norms(descent.z)), np.sqrt(host(descent.reachable).clip(0))
        stationary = host(norms(descent.slope)) <= goal * systems.normal_reference
        stationary &= reachable <= np.minimum(clear * left, goal * systems.b_norm)
        solved = left <= max(goal, systems.eps) * systems.b_norm
        done |= systems.active & (stationary | solved | (host(descent.exhausted) > 0))
        systems.active &= ~done & (systems.used + cost <= systems.limit)
        if not systems.active.any() or (taken and systems.worth_narrowing()):
            return done
        affordable = int((systems.limit - systems.used)[systems.active].min()) // cost
        steps, mask = min(1 + taken // 16, 10, affordable), systems.mask(systems.active)
        for _ in range(steps):
            descent.step(mask)
        taken += steps
        systems.used[systems.active] += steps * cost


def project_on_range(systems: Systems, *, columns: Columns, tol: float, clear: float) -> None:
    """Move x to a least-squares solution, of any norm, and mark the systems that got there."""
    if columns.matrices is not systems.matrices:  # the batch has been narrowed
        columns = Columns(systems.matrices)
    z, slope = systems.measure_normal()
    while systems.active.any() and not systems.worth_narrowing():
        before, started = systems.normal, systems.active.copy()
        done = _descend(systems, Descent(columns, systems.x, z, slope), tol / 2, clear)
        # The descent's z drifts from b − Ay by rounding. Starting again from the true one helps.
        z, slope = systems.measure_normal()
        systems.decided |= done | (started & (systems.plain <= tol))
        short = np.minimum(systems.normal, systems.plain) > tol
        systems.active |= done & short & (systems.normal < before / 2)
