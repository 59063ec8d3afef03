"""Symmetric operators, made from matrices or from functions, as the eigensolvers see them."""

import contextlib
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.precision import exact_convolutions, exact_products
from torch_vr._core.scaling import range_advice
from torch_vr._core.tensors import check_finite, is_sparse, to_numpy
from torch_vr._numerics.lanczos import CompiledKrylov, Krylov
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.stacks import check_matrices, stack_of, tensor_stack_of
from torch_vr._numerics.vectors import divide, norms
from torch_vr.linalg._eigen._functions import Functions
from torch_vr.linalg._eigen._ritz import orthonormal

_TF32_TOL = 1e-3  # a function's convolutions may keep TF32 for a tol of at least this
# The noise added to a warm start: per eigenvector in units of tol, and the cap on its total norm.
_WARM_NOISE, _MOST_NOISE = 100, 0.1


class Operator:
    """A stack of ``count`` symmetric maps on vectors of ``size`` entries: here, those of ``A``.

    Products are divided by ``scale``, which the first of them sets, so that the solvers' norms
    neither overflow nor vanish whatever the magnitude of the input. With grad mode on, autograd
    records them back to A. The solvers run with it off.

    Attributes:
        entries: How many entries of each matrix a product reads, and 0 for a function.
        compiled: Whether kernels take the Lanczos steps.
    """

    scale: Tensor
    # If symmetry could not be checked beforehand, it is checked during the iteration.
    known_symmetric = False

    def __init__(self, A: Tensor | Functions, generator: torch.Generator) -> None:
        self.A, self.generator, self.device = A, generator, A.device
        self.count, self.size = A.shape[:-2].numel(), min(A.shape[-2:])
        # A half-precision function gets its own dtype, but the basis needs more digits.
        self.dtype = torch.promote_types(A.dtype, torch.float32)
        self.stack: Matrices | Functions = stack_of(A) if isinstance(A, Tensor) else A
        self.entries = self.stack.entry_count if isinstance(self.stack, Matrices) else 0
        self.is_dense = isinstance(A, Tensor) and not is_sparse(A)
        # A function must work without numba, whose import would outlast a short run.
        self.compiled = isinstance(A, Tensor) and has_kernels(A.device)

    def times(self, vectors: Tensor) -> Tensor:
        """The scaled products."""
        products = self.stack.times(vectors)
        if not hasattr(self, "scale"):
            largest = products.detach().abs().amax((1, 2), keepdim=True)
            self.scale = largest + (largest == 0)
        return products / self.scale

    def krylov(self, start: Tensor, capacity: int) -> Krylov:
        """A Lanczos basis that grows from ``start``."""
        return Krylov(self.times, start, capacity)

    def gaussian(self, width: int) -> Tensor:
        """``width`` Gaussian vectors for each map. Single precision draws four times as fast."""
        dtype = torch.complex64 if self.dtype.is_complex else torch.float32
        shape = self.count, width, self.size
        draws = torch.randn(shape, dtype=dtype, device="cpu", generator=self.generator)
        return draws.to(self.device, self.dtype)

    def start(self, width: int) -> Tensor:
        """Orthonormal vectors in random directions."""
        return orthonormal(self.gaussian(width))

    def warm_start(self, guess: Tensor, width: int, tol: float) -> Tensor:
        """`start`, with the first vectors near ``guess``.

        A guess that lacked the wanted eigenvector would converge to another. So it gets enough
        noise that the missing part would keep the residual above ``tol``.
        """
        largest = guess.abs().amax(-1, keepdim=True)
        guess = divide(guess, largest)
        guess = divide(guess, norms(guess))
        noise = self.gaussian(width)
        level = min(
            _WARM_NOISE * max(tol, torch.finfo(self.dtype).eps), _MOST_NOISE / self.size**0.5
        )
        noise[:, : guess.shape[1]].mul_(level).add_(guess)
        return orthonormal(noise / norms(noise))

    def _set_scale(self, product: np.ndarray) -> np.ndarray:
        """Set the scale from a product with a Gaussian vector, which also reveals any NaN in A."""
        largest = np.abs(product).max(2, keepdims=True)
        largest[largest == 0] = 1
        if not np.isfinite(largest).all():
            check_finite("A", self.A if isinstance(self.A, Tensor) else torch.from_numpy(product))
            raise ValueError(f"products with A overflow {self.dtype}: {range_advice(self.dtype)}")
        if largest.min() < 1 / torch.finfo(self.dtype).max:
            raise ValueError(f"A is too small for {self.dtype}: {range_advice(self.dtype)}")
        self.scale = torch.from_numpy(largest).to(self.device)
        return largest


class MatrixOperator(Operator):
    """Matrices that are symmetric (Hermitian) up to rounding error."""

    A: Tensor
    known_symmetric = True

    def __init__(self, A: Tensor, generator: torch.Generator) -> None:
        super().__init__(A, generator)
        asymmetry, eps = self._asymmetry(), torch.finfo(A.dtype).eps
        if not asymmetry <= max(1e-5, 1000 * eps):
            raise ValueError(
                f"A must be symmetric (Hermitian), but ‖A − Aᴴ‖ is about {asymmetry:.1g} of ‖A‖. "
                "For the spectral norm, the largest singular value, use "
                "torch_vr.linalg.spectral_norm(A); if rounding is the cause, pass (A + A.mH) / 2"
            )
        if asymmetry > 100 * eps:  # enough to keep the residual above a tight tolerance
            plain = A.detach().to_sparse_coo() if is_sparse(A) else A.detach()
            self.stack = stack_of((plain + plain.mH.resolve_conj()) / 2)

    def _asymmetry(self) -> float:
        """Estimate ‖A − Aᴴ‖/‖A‖ (Frobenius) by two products: a transposed read costs far more."""
        probe = self.gaussian(1)
        product = to_numpy(self.stack.times(probe))
        scale = self._set_scale(product)
        other = to_numpy(self.stack.adjoint_times(probe))
        skew, total = (np.linalg.norm(v / scale, axis=2) for v in (product - other, product))
        return float((skew / np.maximum(total, 1)).max())

    def times(self, vectors: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return super().times(vectors)
        # Both halves, so that the gradient is symmetric, as that of torch.linalg.eigh is.
        matrices = tensor_stack_of(self.A)
        return (matrices.times(vectors) + matrices.adjoint_times(vectors)) / 2 / self.scale

    def krylov(self, start: Tensor, capacity: int) -> Krylov:
        if not self.compiled:
            return super().krylov(start, capacity)
        product, csr = cast(Any, self.stack).hermitian_times, getattr(self.stack, "small_csr", None)
        return CompiledKrylov(self.times, start, capacity, product, self.scale, csr)


def as_matrices(A: Any, *description: Any) -> Tensor:
    """Check a caller's matrices. The ``description`` of a function must be left out."""
    if any(part is not None for part in description):
        raise TypeError("size, dtype and device describe a function; a matrix has its own")
    matrices = check_matrices("A", A)
    if 0 in matrices.shape:
        raise ValueError(f"A must not be empty, got shape {tuple(matrices.shape)}")
    return matrices


@contextlib.contextmanager
def precise(A: Tensor | Functions, tol: float) -> Iterator[None]:
    """Make products with A accurate enough for ``tol``."""
    needed = isinstance(A, Functions) and tol < _TF32_TOL
    convolutions = exact_convolutions(A.device) if needed else contextlib.nullcontext()
    with exact_products(A.device), convolutions:
        yield
