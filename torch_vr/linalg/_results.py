"""What the solvers return."""

import dataclasses

from torch import Tensor


@dataclasses.dataclass(frozen=True)
class PowerResult:
    """Eigenpairs from `power_method` or `hessian_eigenvalues`.

    Attributes:
        eigenvalues: Shape (..., k), real, by falling magnitude; of ±λ, the positive one first.
        eigenvectors: Shape (..., n, k), orthonormal columns. The first entry of each that is
            within 10% of its largest in magnitude is positive.
        residual: Shape (..., k), ‖Av − λv‖/|λ₁|. A true eigenvalue lies within residual·|λ₁| of λ.
        converged: Shape (...), whether all k residuals meet ``tol``.
        iterations: Shape (...), the number of products with a block of vectors.

    Example:
        >>> result = torch_vr.linalg.power_method(torch.eye(5).expand(3, 5, 5), k=2)
        >>> result.eigenvectors.shape, result.converged
        (torch.Size([3, 5, 2]), tensor([True, True, True]))
    """

    eigenvalues: Tensor
    eigenvectors: Tensor
    residual: Tensor
    converged: Tensor
    iterations: Tensor


@dataclasses.dataclass(frozen=True)
class SpectralNormResult:
    """The top singular triple from `spectral_norm`.

    Attributes:
        value: Shape (...), the spectral norm σ.
        left: Shape (..., m), the unit vector u with Av = σu.
        right: Shape (..., n), the unit vector v with Aᴴu = σv.
        residual: Shape (...), max(‖Av − σu‖, ‖Aᴴu − σv‖)/σ.
        converged: Shape (...), whether the residual meets ``tol``.
        iterations: Shape (...), the number of pairs of products with A and Aᴴ.

    Example:
        >>> A = torch.randn(6, 4)
        >>> result = torch_vr.linalg.spectral_norm(A)
        >>> torch.allclose(A @ result.right, result.value * result.left, atol=1e-5)
        True
    """

    value: Tensor
    left: Tensor
    right: Tensor
    residual: Tensor
    converged: Tensor
    iterations: Tensor
