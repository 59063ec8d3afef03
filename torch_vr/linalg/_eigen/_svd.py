"""The public solvers for singular values: `svd` and `spectral_norm`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.precision import default_tol
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.scaling import check_in_range
from torch_vr._core.tensors import TensorLike, as_inexact, is_sparse, is_tensor_like
from torch_vr._numerics.vectors import inner
from torch_vr.linalg._eigen._centering import centered, without_large_means
from torch_vr.linalg._eigen._functions import Functions
from torch_vr.linalg._eigen._gram import GramOperator
from torch_vr.linalg._eigen._operators import as_matrices, precise
from torch_vr.linalg._eigen._ritz import STALLED
from torch_vr.linalg._eigen._triplets import residuals_of, top_triplets, with_gradients
from torch_vr.linalg._results import SpectralNormResult, SVDResult

_HALF_DTYPES = (torch.float16, torch.bfloat16)


def svd(
    A: TensorLike | tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]],
    *,
    k: int = 1,
    center: bool = False,
    tol: float | None = None,
    max_iter: int = 10_000,
    size: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | None = None,
) -> SVDResult:
    """The k largest singular values of a matrix, and their vectors: the truncated SVD.

    ``U @ S.diag_embed() @ Vh`` is the best approximation of rank k. The method is block Lanczos
    from random vectors. Unlike ``torch.svd_lowrank``, it goes on until every triplet meets ``tol``.
    Gradients reach ``A``, or the tensors that the functions use, by implicit differentiation.

    Args:
        A: A matrix of shape (..., m, n), dense or sparse, real or complex; or the pair of
            functions v ↦ Av and u ↦ Aᴴu. A matrix in half precision is copied to single, and the
            results are rounded back.
        k: The number of triplets. A repeated singular value counts as often as it repeats.
        center: Subtract each column's mean first, as principal component analysis does. A dense
            matrix is copied for that. A sparse one stays sparse, but for columns over half full.
        tol: The bound on max(‖Av − σu‖, ‖Aᴴu − σv‖)/σ₁ for every triplet, where σ₁ is the largest
            singular value. By default 1e-10 in double precision, 1e-5 in single, and twice the
            dtype's eps for a matrix in half.
        max_iter: The maximum number of products of k vectors with both A and Aᴴ.
        size: For functions, A's shape: (m, n), or (..., m, n) for a batch.
        dtype: For functions, their arguments' dtype. By default torch's default.
        device: For functions, their arguments' device. By default torch's default.
        generator: The random number generator for the start vectors.

    Examples:
        >>> A = torch.tensor([[3.0, 0.0, 4.0], [0.0, 2.0, 0.0]])
        >>> result = torch_vr.linalg.svd(A, k=2)
        >>> result.S.round(decimals=3)
        tensor([5., 2.])
        >>> torch.allclose(result.U * result.S @ result.Vh, A, atol=1e-5)
        True
        >>> pair = (lambda v: A @ v), (lambda u: A.T @ u)
        >>> round(torch_vr.linalg.svd(pair, size=(2, 3)).S.item(), 4)
        5.0

    Musco and Musco, "Randomized block Krylov methods for stronger and faster approximate singular
    value decomposition", 2015.
    """
    check_choice("center", center, (True, False))
    given = as_inexact("A", A) if is_tensor_like(A) else _as_pair(A, size, dtype, device)
    return _solve(given, k, center, tol, max_iter, generator, size, dtype, device)


def spectral_norm(
    A: TensorLike,
    *,
    tol: float | None = None,
    max_iter: int = 10_000,
    generator: torch.Generator | None = None,
) -> SpectralNormResult:
    """The largest singular value σ of any matrix, with its singular vectors.

    This is `svd` with k = 1.

    Args:
        A: A matrix of shape (..., m, n), dense or sparse. One in half precision is copied to
            single, and the results are rounded back.
        tol: The bound on max(‖Av − σu‖, ‖Aᴴu − σv‖)/σ. By default 1e-10 in double precision,
            1e-5 in single, and twice the dtype's eps in half.
        max_iter: The maximum number of pairs of products with A and Aᴴ.
        generator: The random number generator for the start vector.

    Examples:
        >>> A = torch.tensor([[3.0, 0.0, 4.0], [0.0, 1.0, 0.0]])
        >>> round(torch_vr.linalg.spectral_norm(A).value.item(), 4)
        5.0

    Golub and Kahan, "Calculating the singular values and pseudo-inverse of a matrix", 1965.
    """
    top = _solve(as_inexact("A", A), 1, False, tol, max_iter, generator)
    triple = top.S[..., 0], top.U[..., 0], top.Vh[..., 0, :].conj().resolve_conj()
    return SpectralNormResult(*triple, top.residual[..., 0], top.converged, top.iterations)


def _as_pair(functions: Any, size: Any, dtype: Any, device: Any) -> Functions:
    if not (isinstance(functions, Sequence) and [*map(callable, functions)] == [True, True]):
        raise TypeError(
            "A must be a torch.Tensor, a NumPy array, a SciPy sparse matrix, or the pair of "
            f"functions v ↦ Av and u ↦ Aᴴu, got {type(functions).__name__}"
        )
    if not isinstance(size, Sequence) or len(size) < 2:
        raise TypeError(f"a pair of functions needs size=(m, n), the shape of A, got {size!r}")
    return Functions(functions[0], functions[1], size, dtype, device)


def _check_adjoint(gram: GramOperator) -> None:
    far = gram.outward(near := gram.gaussian(1))
    back = gram.inward(far)
    if ((inner(back, near) - inner(far, far)).abs() > 0.05 * inner(far, far)).any():
        raise ValueError(
            "the second function must be the adjoint (conjugate transpose) of the first, but "
            "⟨Av, u⟩ is far from ⟨v, Aᴴu⟩"
        )


def _solve(
    A: Tensor | Functions,
    k: int,
    center: bool,
    tol: float | None,
    max_iter: int,
    generator: torch.Generator | None,
    *description: Any,
) -> SVDResult:
    half = A.dtype if isinstance(A, Tensor) and A.dtype in _HALF_DTYPES else None
    if isinstance(A, Tensor):
        A = as_matrices(A.float() if half else A, *description)
    k, max_iter = check_count("k", k), check_count("max_iter", max_iter)
    *batch, m, n = A.shape
    if k > min(m, n):
        raise ValueError(f"k must be at most the shorter side of A, {min(m, n)}, got {k}")
    if tol is None:
        tol = 2 * torch.finfo(half).eps if half else default_tol(A.dtype)
    tol = check_number("tol", tol, at_least=0)
    search_tol = max(tol, torch.finfo(half).eps) / 100 if half else tol
    with precise(A, tol):
        if center and isinstance(A, Tensor):
            A, center = (without_large_means(A), True) if is_sparse(A) else (centered(A), False)
        with torch.no_grad():
            gram = GramOperator(A, center, host_generator(draw_seed(generator)))
            if isinstance(A, Functions):
                _check_adjoint(gram)
            found, used = top_triplets(gram, k, search_tol, max_iter)
        values, near, far, residuals = with_gradients(gram, found, search_tol)
        S, advice = values * gram.scale, STALLED
        if half:
            S, near, far = (part.to(half) for part in (S, near, far))
            residuals = residuals_of(gram, S / gram.scale, near.float(), far.float())
            advice = f"That is what rounding to {half} leaves: raise tol, or pass A.float()"
    check_in_range("the largest singular value", S)
    converged = (residuals <= tol).all(1).reshape(batch)
    if not converged.all():
        warnings.warn(
            f"the singular vectors did not converge: after {used} products the residual is "
            f"{float(residuals.max()):.2g}, above tol={tol:.2g}. "
            + (advice if used < max_iter - 1 else "Raise max_iter or tol"),
            ConvergenceWarning,
            stacklevel=3,
        )
    left, right = (far, near) if gram.tall else (near, far)
    return SVDResult(
        U=left.mT.reshape(*batch, m, k),
        S=S.reshape(*batch, k),
        Vh=right.conj().resolve_conj().reshape(*batch, k, n),
        residual=residuals.to(S.dtype).reshape(*batch, k),
        converged=converged,
        iterations=torch.full(batch, used, device=A.device),
    )
