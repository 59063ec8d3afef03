"""The symmetric operator whose eigenvectors are a matrix's singular vectors."""

import copy
import functools

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_contiguous_numpy, to_numpy
from torch_vr._numerics.lanczos import CompiledKrylov, Krylov
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.stacks import tensor_stack_of
from torch_vr.linalg._eigen._functions import Functions
from torch_vr.linalg._eigen._operators import MatrixOperator, Operator

# Forming AᴴA is quicker than the products that it saves, up to this size for each wanted vector,
# and up to this size in all.
_FORMED_PER_VECTOR, _MOST_FORMED = 100, 2048
_STRIP = 192  # rows of AᴴA that are computed at a time, up to the diagonal


class GramOperator(Operator):
    """AᴴA or AAᴴ, whichever is smaller. Each factor is divided by ``scale``.

    It acts on vectors of A's *near* side, the shorter one. `outward` takes them to the *far* side,
    and `inward` back. With ``center``, A stands for the matrix less its columns' means.
    """

    known_symmetric = True
    removed: Tensor | None = None

    def __init__(self, A: Tensor | Functions, center: bool, generator: torch.Generator) -> None:
        super().__init__(A, generator)
        self.tall, self.center = A.shape[-2] >= A.shape[-1], center
        self._set_scale(to_numpy(self._unscaled(self.gaussian(1), self.tall)))

    def quickest(self, k: int) -> Operator:
        """This operator, or a multiple of it as a matrix if that is quicker for k eigenvectors."""
        is_small = self.size <= min(_FORMED_PER_VECTOR * k, _MOST_FORMED)
        if not (self.is_dense and is_small and self.scale.log10().abs().max() < 10):
            return self
        assert isinstance(self.stack, Matrices)
        A = self.stack.values if self.tall else self.stack.values.mH
        gram = A.new_empty(self.count, self.size, self.size)
        for first in range(0, self.size, _STRIP):
            rows = slice(first, first + _STRIP)
            gram[:, rows, : rows.stop] = A[..., rows].mH @ A[..., : rows.stop]
            gram[:, :first, rows] = gram[:, rows, :first].mH
        return MatrixOperator(gram, self.generator)

    def without(self, far: Tensor) -> "GramOperator":
        """The operator of A with these orthonormal singular vectors taken out (deflation)."""
        twin = copy.copy(self)
        twin.removed = far
        return twin

    @functools.cached_property
    def _tracked(self) -> Matrices | Functions:
        """One stack for all recorded products: torch cannot add up batched CSR gradients."""
        return tensor_stack_of(self.A) if isinstance(self.A, Tensor) else self.A

    def _unscaled(self, vectors: Tensor, is_forward: bool) -> Tensor:
        stack = self._tracked if torch.is_grad_enabled() else self.stack
        if is_forward:
            return self._centered(stack.times(vectors))
        return stack.adjoint_times(self._centered(vectors))

    def _centered(self, vectors: Tensor) -> Tensor:
        return vectors - vectors.mean(2, keepdim=True) if self.center else vectors

    def outward(self, near: Tensor) -> Tensor:
        """The scaled product with the first factor."""
        return self._unscaled(near, self.tall) / self.scale

    def inward(self, far: Tensor) -> Tensor:
        """The scaled product with the second factor."""
        return self._unscaled(far, not self.tall) / self.scale

    def times(self, vectors: Tensor) -> Tensor:
        is_plain = self.tall and not self.center and self.removed is None
        if is_plain and isinstance(self.stack, Matrices) and not torch.is_grad_enabled():
            zeros = vectors.new_zeros(()).expand(*vectors.shape[:2], self.stack.rows)
            return self.stack.round_trip(vectors / self.scale, zeros)[1] / self.scale
        far = self.outward(vectors)
        if self.removed is not None:
            for _ in range(2):  # the second pass removes the first one's rounding error
                far = far - (far @ self.removed.mH) @ self.removed
        return self.inward(far)

    def krylov(self, start: Tensor, capacity: int) -> Krylov:
        def product(vectors: np.ndarray) -> np.ndarray:
            return to_contiguous_numpy(self.times(torch.from_numpy(vectors)))

        if not self.compiled:
            return super().krylov(start, capacity)
        ones = torch.ones_like(self.scale)
        return CompiledKrylov(self.times, start, capacity, product, ones, None)
