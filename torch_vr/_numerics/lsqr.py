"""LSQR (Paige and Saunders, 1982) on a stack of matrices, preconditioned from either side.

The left Lanczos vector is normalised one step late. Both of a step's products then need the same
rows at the same time, and the matrix is read once where the textbook reads it twice.
"""

import functools
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.tensors import to_contiguous_numpy
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.vectors import norms, reciprocal


def transform(vectors: Tensor, factor: Tensor | None, *, adjoint: bool = False) -> Tensor:
    """``vectors @ factor``, where a factor of one row is a diagonal, and None the identity."""
    if factor is None:
        return vectors
    if factor.shape[1] == 1:
        return vectors * (factor.conj() if adjoint else factor)
    return vectors @ (factor.mH if adjoint else factor)


class Goals(NamedTuple):
    """When a system stops, each of shape (matrices, sides, 1).

    With B the preconditioned matrix and r its residual, the slope is ‖Bᴴr‖ and the cosine is
    ‖Bᴴr‖/(‖B‖‖r‖). A system stops once ‖r‖ meets ``misfit``, or both ``slope`` and ``cosine`` are
    met, or the cosine falls to ``noise``: beyond that, a singular system diverges.
    """

    misfit: Tensor
    slope: Tensor
    cosine: Tensor
    noise: Tensor


class LSQR:
    """Finds the y of least norm that minimises ‖left(r − A·right(y))‖, as `transform` applies them.

    Args:
        matrices: A.
        residual: left(r), which is overwritten.
        slope: The adjoint of the whole map, applied to ``residual``.
        size: A lower bound on the norm of the whole map.
        left: The factor for vectors of A's range.
        right: The factor for vectors of A's domain.

    Attributes:
        misfit: The present norm of the residual, by recurrence.
    """

    def __init__(
        self,
        matrices: Matrices,
        residual: Tensor,
        slope: Tensor,
        size: Tensor,
        left: Tensor | None = None,
        right: Tensor | None = None,
    ) -> None:
        self.matrices, self.left, self.right = matrices, left, right
        self.u, beta = residual.contiguous(), norms(residual)
        v = slope * reciprocal(beta)
        alpha = norms(v)
        self.v = (v * reciprocal(alpha)).contiguous()
        self.w, self.y = self.v.clone(), torch.zeros_like(self.v)
        self.scalars = torch.stack([alpha, beta, alpha, beta, size.expand_as(beta)])

    @property
    def misfit(self) -> Tensor:
        return self.scalars[3]

    @property
    def slope(self) -> Tensor:
        return self.misfit * self.scalars[2].abs()

    def solution(self) -> Tensor:
        """right(y)."""
        return transform(self.y, self.right)

    def running(self, goals: Goals) -> Tensor:
        """Which systems have not yet met a stopping criterion."""
        cosine = self.scalars[2].abs() * reciprocal(self.scalars[4])
        short = (cosine > goals.cosine) | (self.slope > goals.slope)
        return short & (self.misfit > goals.misfit) & (cosine > goals.noise)

    def advance(self, steps: int, goals: Goals, active: Tensor) -> Tensor:
        """Take up to ``steps`` steps, and count them for each system. Reads nothing back."""
        taken = torch.zeros_like(active, dtype=torch.int64)
        for _ in range(steps):
            moving = active & self.running(goals)
            self._step(moving)
            taken += moving
        return taken

    def _products(self, shrink: Tensor) -> Tensor:
        """u ← B·v − shrink·u. Returns Bᴴu."""
        v = transform(self.v, self.right)
        if self.left is None:
            self.u, back = self.matrices.round_trip(v, self.u.mul_(-shrink))
        else:
            self.u = transform(self.matrices.times(v), self.left) - shrink * self.u
            back = self.matrices.adjoint_times(transform(self.u, self.left, adjoint=True))
        return transform(back, self.right, adjoint=True)

    def _step(self, moving: Tensor) -> None:
        """One step. For a system that has stopped, y and the scalars are frozen."""
        alpha, beta, diagonal, misfit, size = (self.scalars[at] for at in range(5))
        back = self._products(alpha * reciprocal(beta) * moving)
        beta = norms(self.u)
        size = size.maximum(alpha.hypot(beta))
        v = back * reciprocal(beta) - beta * self.v
        alpha = norms(v)
        self.v = v * reciprocal(alpha)
        inverse = reciprocal(diagonal.hypot(beta)) * moving
        cosine, sine = diagonal * inverse, beta * inverse
        self.y += cosine * misfit * inverse * self.w
        self.w = self.v - sine * alpha * inverse * self.w
        scalars = torch.stack([alpha, beta, -cosine * alpha, sine * misfit, size])
        self.scalars = scalars.where(moving, self.scalars)


class CompiledLSQR(LSQR):
    """`LSQR` for sparse CPU matrices and diagonal factors: whole runs of steps in one kernel."""

    @functools.cached_property
    def _diagonals(self) -> tuple[np.ndarray, ...]:
        return tuple(
            np.ones((len(like), 1, like.shape[2]), like.numpy().real.dtype)
            if factor is None
            else to_contiguous_numpy(factor)
            for factor, like in ((self.left, self.u), (self.right, self.v))
        )

    def advance(self, steps: int, goals: Goals, active: Tensor) -> Tensor:
        from torch_vr._numerics.compiled import in_threads
        from torch_vr._numerics.kernels.lsqr import sparse_lsqr

        places, taken = np.argwhere(active.numpy()[..., 0]), np.zeros(active.shape, np.int64)
        arguments = (
            cast(Any, self.matrices).arrays,
            self._diagonals,
            tuple(vectors.numpy() for vectors in (self.u, self.v, self.w, self.y)),
            self.scalars.numpy()[..., 0],
            torch.stack(goals).numpy()[..., 0],
            steps,
            np.ascontiguousarray(places),
            taken,
        )

        def work(first: int, last: int) -> None:
            dtype = np.complex128 if self.v.is_complex() else np.float64
            sparse_lsqr(*arguments, np.empty(2 * self.matrices.columns, dtype), first, last)

        in_threads(work, len(places), len(places) * steps * self.matrices.entry_count)
        return torch.from_numpy(taken)


def lsqr_for(matrices: Matrices, *factors: Tensor | None) -> type[LSQR]:
    """The fastest LSQR implementation for these matrices and preconditioners."""
    diagonal = all(f is None or (f.shape[1] == 1 and not f.is_complex()) for f in factors)
    compiled = matrices.sparse and diagonal and has_kernels(matrices.source.device)
    return CompiledLSQR if compiled else LSQR
