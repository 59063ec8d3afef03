"""What the solvers return."""

import dataclasses

from torch import Tensor


@dataclasses.dataclass(frozen=True)
class KaczmarzResult:
    """Solutions from `kaczmarz`. Every field but ``x`` has one entry for each system.

    Attributes:
        x: Shape (..., n), or (..., n, k) for k right-hand sides.
        residual: Shape (...) or (..., k). ‖b − Ax‖/‖b‖, or ‖Aᴴ(b − Ax)‖/‖Aᴴb‖ where
            ``inconsistent``; with damping, that of the damped normal equations.
        converged: Whether the residual meets ``tol`` at the solution nearest ``x0``. The
            default ``tol`` also accepts the residual that rounding x leaves.
        iterations: The number of rows projected on. A pass over A that updates x counts as m.
        inconsistent: Whether b was found to lie outside the range of A, by more than ``tol``.
            It is always true with damping.

    Examples:
        >>> A, b = torch.ones(2, 1), torch.tensor([[1.0, 1.0], [1.0, 3.0]])
        >>> result = torch_vr.linalg.kaczmarz(A, b)
        >>> result.x.round(), result.inconsistent
        (tensor([[1., 2.]]), tensor([False,  True]))
    """

    x: Tensor
    residual: Tensor
    converged: Tensor
    iterations: Tensor
    inconsistent: Tensor


@dataclasses.dataclass(frozen=True)
class PowerResult:
    """Eigenpairs from `power_method` or `hessian_eigenvalues`.

    Attributes:
        eigenvalues: Shape (..., k), real, the most extreme first; of ±λ, the positive one.
        eigenvectors: Shape (..., n, k), orthonormal columns. The first entry of each that is
            within 10% of its largest in magnitude is positive.
        residual: Shape (..., k), ‖Av − λv‖/‖A‖, where ‖A‖ is estimated by the largest eigenvalue
            magnitude seen. A true eigenvalue lies within residual·‖A‖ of λ.
        converged: Shape (...), whether all k residuals meet ``tol``.
        iterations: Shape (...), the number of products with a block of vectors.

    Examples:
        >>> result = torch_vr.linalg.power_method(torch.eye(5).repeat(3, 1, 1), k=2)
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

    Examples:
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


@dataclasses.dataclass(frozen=True)
class SVDResult:
    """The k largest singular triplets from `svd`, laid out as in ``torch.linalg.svd``.

    Attributes:
        U: Shape (..., m, k), the left singular vectors as orthonormal columns.
        S: Shape (..., k), the singular values, the largest first.
        Vh: Shape (..., k, n), the conjugated right singular vectors as orthonormal rows.
        residual: Shape (..., k), max(‖Av − σu‖, ‖Aᴴu − σv‖)/σ₁, where σ₁ is the largest singular
            value. A true singular value lies within residual·σ₁ of σ.
        converged: Shape (...), whether all k residuals meet ``tol``.
        iterations: Shape (...), the number of products of k vectors with both A and Aᴴ.

    Examples:
        >>> result = torch_vr.linalg.svd(torch.randn(5, 30, 20), k=2)
        >>> result.U.shape, result.Vh.shape
        (torch.Size([5, 30, 2]), torch.Size([5, 2, 20]))
    """

    U: Tensor
    S: Tensor
    Vh: Tensor
    residual: Tensor
    converged: Tensor
    iterations: Tensor
