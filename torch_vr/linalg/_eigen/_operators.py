"""Symmetric operators, made from matrices or from functions, as the eigensolvers see them."""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.precision import autocast_dtype
from torch_vr._core.tensors import check_finite, is_sparse, to_contiguous_numpy, to_numpy
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.stacks import stack_of, tensor_stack_of
from torch_vr._numerics.vectors import chunks, divide, norms
from torch_vr.linalg._eigen._ritz import orthonormal

# The noise added to a warm start: per eigenvector in units of tol, and the cap on its total norm.
_WARM_NOISE, _MOST_NOISE = 100, 0.1


class SymmetricOperator:
    """A stack of ``count`` symmetric maps on vectors of ``size`` entries.

    Products are divided by ``scale``, which the first of them sets, so that the solvers' norms
    neither overflow nor vanish whatever the magnitude of the input.
    """

    scale: Tensor
    probe: Tensor | None = None
    source: Tensor | None = None
    requires_grad = False
    # If symmetry could not be checked beforehand, it is checked during the iteration.
    known_symmetric = True

    def __init__(self, count: int, size: int, dtype: torch.dtype, device: torch.device) -> None:
        self.count, self.size, self.dtype, self.device = count, size, dtype, device
        self.has_scale = False

    def times(self, vectors: Tensor) -> Tensor:
        """The scaled products, outside autograd."""
        raise NotImplementedError

    def unscaled_times(self, vectors: np.ndarray) -> np.ndarray:
        """`times` on arrays for the kernels, which do the last division by ``scale``."""
        raise NotImplementedError

    def small_csr(self) -> tuple[np.ndarray, ...] | None:
        """The arrays of a sparse matrix whose product is too short for threads, if this is one."""
        return None

    def tracked_times(self, vectors: Tensor) -> Tensor:
        """The scaled products, recorded by autograd so that gradients reach the operator."""
        raise NotImplementedError

    def gaussian(self, width: int, generator: torch.Generator) -> Tensor:
        """``width`` Gaussian vectors for each map. Single precision draws four times as fast."""
        dtype = torch.complex64 if self.dtype.is_complex else torch.float32
        shape = self.count, width, self.size
        draws = torch.randn(shape, dtype=dtype, device="cpu", generator=generator)
        return draws.to(self.device, self.dtype)

    def start(self, width: int, generator: torch.Generator) -> Tensor:
        """Orthonormal vectors in random directions."""
        if self.probe is None or width > 1:
            return orthonormal(self.gaussian(width, generator))
        return self.probe / norms(self.probe)

    def warm_start(
        self, guess: Tensor, width: int, tol: float, generator: torch.Generator
    ) -> Tensor:
        """`start`, with the first vectors near ``guess``.

        A guess that lacked the wanted eigenvector would converge to another. So it gets enough
        noise that the missing part would keep the residual above ``tol``.
        """
        largest = guess.abs().amax(-1, keepdim=True)
        guess = divide(guess, largest)
        guess = divide(guess, norms(guess))
        noise = self.gaussian(width, generator)
        level = min(
            _WARM_NOISE * max(tol, torch.finfo(self.dtype).eps), _MOST_NOISE / self.size**0.5
        )
        noise[:, : guess.shape[1]].mul_(level).add_(guess)
        return orthonormal(noise / norms(noise))

    def _set_scale(self, product: np.ndarray, A: Tensor) -> np.ndarray:
        """Set the scale from a product with a Gaussian vector, which also reveals any NaN in A."""
        largest = np.abs(product).max(2, keepdims=True)
        if not np.isfinite(largest).all():
            check_finite("A", A)
            raise ValueError(f"products with A overflow {A.dtype}: scale A down")
        largest[largest == 0] = 1
        self.scale, self.has_scale = torch.from_numpy(largest).to(self.device), True
        return largest

    def _scaled(self, products: Tensor) -> Tensor:
        if not self.has_scale:
            largest = products.detach().abs().amax((1, 2), keepdim=True)
            self.scale, self.has_scale = largest + (largest == 0), True
        return products / self.scale


class MatrixOperator(SymmetricOperator):
    """Matrices that are symmetric (Hermitian) up to rounding error."""

    source: Tensor

    def __init__(self, A: Tensor, generator: torch.Generator) -> None:
        self.matrices = stack_of(A)
        super().__init__(self.matrices.count, A.shape[-1], A.dtype, A.device)
        self.source, self.requires_grad = A, A.requires_grad
        asymmetry = self._asymmetry(generator)
        eps = torch.finfo(A.dtype).eps
        if not asymmetry <= max(1e-5, 1000 * eps):
            raise ValueError(
                f"A must be symmetric (Hermitian), but ‖A − Aᴴ‖ is about {asymmetry:.1g} of ‖A‖. "
                "For the spectral norm, the largest singular value, use "
                "torch_vr.linalg.spectral_norm(A); if rounding is the cause, pass (A + A.mH) / 2"
            )
        if asymmetry > 100 * eps:  # enough to keep the residual above a tight tolerance
            plain = A.detach().to_sparse_coo() if is_sparse(A) else A.detach()
            self.matrices = stack_of((plain + plain.mH.resolve_conj()) / 2)

    def _asymmetry(self, generator: torch.Generator) -> float:
        """Estimate ‖A − Aᴴ‖/‖A‖ (Frobenius) by two products: a transposed read costs far more."""
        self.probe = self.gaussian(1, generator)
        product = to_numpy(self.matrices.times(self.probe))
        scale = self._set_scale(product, self.source)
        other = to_numpy(self.matrices.adjoint_times(self.probe))
        skew, total = (np.linalg.norm(v / scale, axis=2) for v in (product - other, product))
        return float((skew / np.maximum(total, 1)).max())

    def times(self, vectors: Tensor) -> Tensor:
        return self._scaled(self.matrices.times(vectors))

    def unscaled_times(self, vectors: np.ndarray) -> np.ndarray:
        return cast(Any, self.matrices).hermitian_times(vectors)

    def small_csr(self) -> tuple[np.ndarray, ...] | None:
        return getattr(self.matrices, "small_csr", None)

    def tracked_times(self, vectors: Tensor) -> Tensor:
        # Both halves, so that the gradient is symmetric, as that of torch.linalg.eigh is.
        matrices = tensor_stack_of(self.source)
        return self._scaled((matrices.times(vectors) + matrices.adjoint_times(vectors)) / 2)


class GramOperator(SymmetricOperator):
    """AᴴA or AAᴴ, whichever is smaller, never formed. Each factor is divided by ``scale``."""

    source: Tensor

    def __init__(self, A: Tensor, generator: torch.Generator) -> None:
        self.matrices = stack_of(A)
        super().__init__(self.matrices.count, min(A.shape[-2:]), A.dtype, A.device)
        self.source, self.requires_grad = A, A.requires_grad
        self.tall = A.shape[-2] >= A.shape[-1]
        self.probe = self.gaussian(1, generator)
        first = self.matrices.times if self.tall else self.matrices.adjoint_times
        self._set_scale(to_numpy(first(self.probe)), A)

    def half_times(self, matrices: Matrices, vectors: Tensor) -> Tensor:
        """The product with the first factor alone."""
        return self._scaled((matrices.times if self.tall else matrices.adjoint_times)(vectors))

    def _times(self, matrices: Matrices, vectors: Tensor) -> Tensor:
        second = matrices.adjoint_times if self.tall else matrices.times
        return second(self.half_times(matrices, vectors))

    def times(self, vectors: Tensor) -> Tensor:
        return self._scaled(self._times(self.matrices, vectors))

    def unscaled_times(self, vectors: np.ndarray) -> np.ndarray:
        return to_contiguous_numpy(self._times(self.matrices, torch.from_numpy(vectors)))

    def tracked_times(self, vectors: Tensor) -> Tensor:
        return self._scaled(self._times(tensor_stack_of(self.source), vectors))


class FunctionOperator(SymmetricOperator):
    """The caller's matrix-vector function, on tensors of ``shape``."""

    known_symmetric = False

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        shape: torch.Size,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        # A half-precision function gets its own dtype, but the basis needs more digits.
        working = torch.promote_types(dtype, torch.float32)
        super().__init__(shape[:-1].numel(), shape[-1], working, device)
        self.function, self.shape, self.argument_dtype = function, shape, dtype
        self.autocast = autocast_dtype(device)

    def _call(self, vector: Tensor) -> Tensor:
        # A copy, since the function may write to it; and it may well use autograd inside.
        argument = vector.reshape(self.shape).to(self.argument_dtype, copy=True)
        with torch.enable_grad(), contextlib.ExitStack() as stack:
            if self.autocast:  # the solver suspends it, but the function is the caller's code
                stack.enter_context(torch.autocast(self.device.type, self.autocast))
            product = self.function(argument)
        if not isinstance(product, Tensor):
            raise TypeError(f"the function must return a tensor, got {type(product).__name__}")
        if product.shape != self.shape:
            raise ValueError(
                f"the function must keep its argument's shape {tuple(self.shape)}, "
                f"but it returned {tuple(product.shape)}"
            )
        if product.is_complex() and not self.dtype.is_complex:
            raise TypeError(f"the function returned {product.dtype}: pass that as dtype")
        self.requires_grad |= product.requires_grad
        return product.to(self.dtype).reshape(vector.shape)

    def _each(self, vectors: Tensor, keep: Callable[[Tensor], Tensor]) -> Tensor:
        # Copied at once, since the function may return the same buffer every time.
        products = [keep(self._call(vector)).clone() for vector in chunks(vectors, 1, 1)]
        return self._scaled(torch.cat(products, 1) if products[1:] else products[0])

    def times(self, vectors: Tensor) -> Tensor:
        return self._each(vectors, Tensor.detach)

    def tracked_times(self, vectors: Tensor) -> Tensor:
        return self._each(vectors, lambda product: product)
