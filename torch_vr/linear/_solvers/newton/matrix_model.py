"""Minimising a stored quadratic model on the CPU, under any penalty but the group lasso."""

from collections.abc import Callable

import numpy as np
import torch

from torch_vr._core.tensors import to_numpy
from torch_vr._numerics.cholesky import solve_factored
from torch_vr.linear._kernels import matrix as kernels
from torch_vr.linear._model.hessian import cholesky
from torch_vr.linear._model.penalty import Penalty

_LARGEST_KERNEL_FACTOR, _MOST_KERNEL_ROWS = 512, 16  # beyond them, LAPACK is faster


def factored(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Factorise a positive definite ``matrix``, overwriting it, and return a solver for rows."""
    size = len(matrix)
    if size > _LARGEST_KERNEL_FACTOR:
        matrix = cholesky(torch.from_numpy(matrix)).numpy()
    else:
        kernels.factorise(matrix, size)

    def solve(rows: np.ndarray) -> np.ndarray:
        if size > _LARGEST_KERNEL_FACTOR or len(rows) > _MOST_KERNEL_ROWS:
            solution = solve_factored(torch.from_numpy(matrix), torch.from_numpy(rows).T)
            return np.ascontiguousarray(solution.numpy().T)
        rows = np.array(rows, order="C")
        for row in rows:
            kernels.substitute(matrix, row, size)
        return rows

    return solve


class MatrixModel:
    """Minimises a quadratic plus the penalty, over ``repeats`` adjacent weights per feature."""

    def __init__(self, penalty: Penalty, features: int, repeats: int = 1) -> None:
        size, self._penalty = features * repeats, penalty
        factors = np.ones(features) if penalty.factors is None else to_numpy(penalty.factors)
        factors = factors.astype(float).repeat(repeats)
        self.l2, self.l1 = penalty.l2 * factors, penalty.l1 * factors
        if not penalty.smooth:
            self._work = np.empty((size, size)), np.empty((5, size)), np.empty(size, np.uint64)

    def steps(
        self, matrix: np.ndarray, gradients: np.ndarray, starts: np.ndarray, accuracy: float
    ) -> np.ndarray:
        """The step to the minimum from each row of ``starts``, given the loss term's gradient."""
        if self._penalty.smooth:
            matrix = matrix.copy()
            matrix.reshape(-1)[:: len(matrix) + 1] += self.l2
            return factored(matrix)(-gradients - self.l2 * starts)
        ends, terms = np.array(starts, order="C"), (self.l2, self.l1, self._penalty.floor)
        for gradient, x in zip(np.array(gradients, order="C"), ends, strict=True):
            kernels.descend(matrix, gradient, x, terms, accuracy, *self._work)
        return ends - starts

    def violations(self, gradient: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The size of the objective's least subgradient in each entry."""
        slope = gradient + self.l2 * w
        if self._penalty.smooth:
            return np.abs(slope)
        pull = -slope if self._penalty.nonnegative else np.abs(slope)
        return np.where(w, np.abs(slope + np.copysign(self.l1, w)), np.maximum(pull - self.l1, 0))
