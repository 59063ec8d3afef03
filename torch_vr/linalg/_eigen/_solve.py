"""The public eigensolvers: `power_method` and `hessian_eigenvalues`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.precision import default_tol
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.scaling import check_in_range
from torch_vr._core.tensors import TensorLike, as_inexact, check_finite, is_tensor_like
from torch_vr.linalg._eigen._functions import Functions
from torch_vr.linalg._eigen._implicit import attach_gradients
from torch_vr.linalg._eigen._lanczos import restarted_lanczos
from torch_vr.linalg._eigen._operators import MatrixOperator, Operator, as_matrices, precise
from torch_vr.linalg._eigen._ritz import STALLED, Eigenpairs, Selection, Which, phases
from torch_vr.linalg._eigen._subspace import subspace_iteration
from torch_vr.linalg._results import PowerResult

EigenMethod = Literal["lanczos", "block", "plain"]

_SMALL_EIGENVALUE = 1e-4  # relative to ‖A‖: below this, the warning suggests shift-invert


class HasHessian(Protocol):
    """What this package needs of a `FiniteSum`."""

    def hessian_operator(self) -> Callable[[Tensor], Tensor]: ...


def power_method(
    A: TensorLike | Callable[[Tensor], Tensor] | HasHessian,
    *,
    k: int = 1,
    which: Which = "magnitude",
    v0: TensorLike | None = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    method: EigenMethod = "lanczos",
    size: int | Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    generator: torch.Generator | None = None,
) -> PowerResult:
    """The k extreme eigenvalues of a symmetric matrix, and their eigenvectors.

    From a Gaussian start, the power method repeats v ← Av/‖Av‖. The default keeps the iterates
    and takes the best vectors in their span (Lanczos), which needs about the square root of the
    number of products. Gradients reach ``A``, or the tensors that a function uses, by implicit
    differentiation.

    Args:
        A: A symmetric or Hermitian matrix of shape (..., n, n), dense or sparse; a function
            v ↦ Av; or a `FiniteSum`, which stands for its Hessian.
        k: The number of eigenpairs. A repeated eigenvalue counts as often as it repeats.
        which: Those of largest "magnitude", the "largest" or the "smallest", with their signs:
            "LM", "LA" and "SA" in SciPy's ``eigsh``.
        v0: A warm start: a vector (..., n), or up to k columns (..., n, j), such as an earlier
            result's eigenvectors. A little noise is added, so a wrong guess still works.
        tol: The bound on ‖Av − λv‖/‖A‖ for every pair. By default 1e-10 in double precision
            and 1e-5 in single.
        max_iter: The maximum number of products with k vectors, including the final check.
        method: "lanczos"; "block", the power method on a few more than k vectors; or "plain",
            on one vector.
        size: For a function, the length n of its argument, or its shape (..., n) for a batch.
        dtype: For a function, its argument's dtype. By default torch's default.
        device: For a function, its argument's device. By default torch's default. A function's
            own attributes ``size``, ``dtype`` and ``device`` are used if these three are not given.
        generator: The random number generator for the start vectors.

    Raises:
        ValueError: If ``A`` is not symmetric, not square or not finite.

    Examples:
        >>> A = torch.tensor([[1.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, -4.0]])
        >>> torch_vr.linalg.power_method(A, k=2).eigenvalues
        tensor([-4.0000,  3.0000])
        >>> torch_vr.linalg.power_method(A, k=2, which="largest").eigenvalues
        tensor([ 3.0000, -1.0000])
        >>> result = torch_vr.linalg.power_method(lambda v: A @ v, size=3)
        >>> round(result.eigenvalues.item(), 4), bool(result.converged)
        (-4.0, True)

    Kuczyński and Woźniakowski, "Estimating the largest eigenvalue by the power and Lanczos
    algorithms with a random start", 1992.
    """
    checked = _as_square(A, size, dtype, device)
    return _eigenpairs(checked, k, which, v0, tol, max_iter, method, generator)


def hessian_eigenvalues(
    problem: HasHessian,
    *,
    k: int = 1,
    which: Which = "magnitude",
    v0: TensorLike | None = None,
    tol: float = 1e-3,
    max_iter: int = 200,
    generator: torch.Generator | None = None,
) -> PowerResult:
    """The k extreme eigenvalues of a `FiniteSum`'s Hessian: by default, the loss's sharpness.

    This is `power_method` on exact Hessian-vector products, each a pass over the data, with
    defaults that suit that cost. Eigenvectors are flat, in the order of the parameters.

    Args:
        problem: The finite sum, at its model's current parameters.
        k: The number of eigenpairs.
        which: As in `power_method`. The "smallest" show any negative curvature.
        v0: As in `power_method`, such as the eigenvectors from an earlier step of training.
        tol: The bound on ‖Hv − λv‖/‖H‖. An isolated eigenvalue's error is about its square.
        max_iter: The maximum number of products with a block of k vectors.
        generator: The random number generator for the start vectors.

    Examples:
        >>> x, y = torch.tensor([[1.0, 0.0], [0.0, 3.0]]), torch.zeros(2, 1)
        >>> problem = torch_vr.FiniteSum(
        ...     torch.nn.Linear(2, 1, bias=False),
        ...     lambda model, data: (model(data[0]) - data[1]).square().mean(),
        ...     torch_vr.TensorLoader(x, y, batch_size=2),
        ... )
        >>> torch_vr.linalg.hessian_eigenvalues(problem, k=2).eigenvalues.round()
        tensor([9., 1.])

    Cohen, Kaur, Li, Kolter and Talwalkar, "Gradient descent on neural networks typically occurs
    at the edge of stability", 2021.
    """
    if not hasattr(problem, "hessian_operator"):
        raise TypeError(f"problem must be a FiniteSum, got {type(problem).__name__}")
    return _eigenpairs(_as_square(problem), k, which, v0, tol, max_iter, "lanczos", generator)


def _as_square(
    A: Any, size: Any = None, dtype: Any = None, device: Any = None
) -> Tensor | Functions:
    if is_tensor_like(A):
        A = as_matrices(A, size, dtype, device)
        if A.shape[-1] != A.shape[-2]:
            raise ValueError(
                f"A must be square, got shape {tuple(A.shape)}. For the spectral norm, the "
                "largest singular value, use torch_vr.linalg.spectral_norm(A)"
            )
        return A
    function = A.hessian_operator() if hasattr(A, "hessian_operator") else A
    if not callable(function):
        raise TypeError(
            "A must be a torch.Tensor, a NumPy array, a SciPy sparse matrix, a function or a "
            f"FiniteSum, got {type(function).__name__}"
        )
    return Functions(function, None, size, dtype, device)


def _eigenpairs(
    A: Tensor | Functions,
    k: int,
    which: Which,
    v0: TensorLike | None,
    tol: float | None,
    max_iter: int,
    method: EigenMethod,
    generator: torch.Generator | None,
) -> PowerResult:
    check_choice("which", which, ("magnitude", "largest", "smallest"))
    check_choice("method", method, ("lanczos", "block", "plain"))
    k, max_iter = check_count("k", k), check_count("max_iter", max_iter)
    tol = default_tol(A.dtype) if tol is None else check_number("tol", tol, at_least=0)
    batch, n = A.shape[:-2], A.shape[-1]
    if k > n:
        raise ValueError(f"k must be at most the size of A, {n}, got {k}")
    if method == "plain" and k > 1:
        raise ValueError(f'method="plain" finds one eigenpair: for k={k}, use method="block"')
    selection, source = Selection(which, k), host_generator(draw_seed(generator))
    width = min(k + max(k, 4), n) if method == "block" else k
    with precise(A, tol):
        with torch.no_grad():
            operator = MatrixOperator(A, source) if isinstance(A, Tensor) else Operator(A, source)
            start = None if v0 is None else operator.warm_start(_guess(v0, operator, k), width, tol)
            if method == "lanczos":
                pairs, used = restarted_lanczos(operator, selection, tol, max_iter, start)
            else:
                block = width if start is None else start
                pairs, used = subspace_iteration(operator, selection, tol, max_iter, block)
        pairs = attach_gradients(operator, pairs, tol)
    values = check_in_range("an eigenvalue", pairs.values * operator.scale)
    if pairs.worst() > tol:
        warnings.warn(
            f"the power method did not converge: after {used} products the residual is "
            f"{pairs.worst():.2g}, above tol={tol:.2g}. "
            + (STALLED if used < max_iter - 1 else _advice(pairs, selection, tol, method)),
            ConvergenceWarning,
            stacklevel=3,
        )
    return PowerResult(
        eigenvalues=values.reshape(*batch, k),
        eigenvectors=(pairs.vectors * phases(pairs.vectors)).mT.reshape(*batch, n, k),
        residual=pairs.residuals.reshape(*batch, k),
        converged=(pairs.residuals <= tol).all(1).reshape(batch),
        iterations=torch.full(batch, used, device=A.device),
    )


def _advice(pairs: Eigenpairs, selection: Selection, tol: float, method: EigenMethod) -> str:
    """What to do about a search that has used all its products."""
    small = (pairs.values.abs() < _SMALL_EIGENVALUE * pairs.radius) & (pairs.residuals > tol)
    if selection.sign and small.any():
        side = "above" if selection.sign > 0 else "below"
        return (
            "The wanted eigenvalues are tiny compared with ‖A‖, so a larger max_iter helps "
            "only slowly, and a larger tol can leave them far off. Use shift-invert: for a σ "
            f"just {side} them (0 if A is definite), pass the function v ↦ (A − σI)⁻¹v with "
            'which="magnitude". Each eigenvalue μ of that gives the eigenvalue σ + 1/μ of A'
        )
    return "Raise max_iter or tol" + ("" if method == "lanczos" else ', or use method="lanczos"')


def _guess(v0: Any, operator: Operator, k: int) -> Tensor:
    """``v0`` as (matrices, vectors, size), in the operator's dtype and on its device."""
    guess, batch, n = as_inexact("v0", v0).detach().to_dense(), operator.A.shape[:-2], operator.size
    if guess.is_complex() and not operator.dtype.is_complex:
        raise TypeError(f"v0 must be real, as A is, got {guess.dtype}")
    check_finite("v0", guess)
    columns = guess[..., None] if guess.shape in ((n,), (*batch, n)) else guess
    try:
        columns = columns.expand(*batch, -1, -1)
    except RuntimeError:
        columns = guess.new_empty(0, 0)
    if columns.shape[-2] != n or not 1 <= columns.shape[-1] <= k:
        raise ValueError(
            f"v0 must have shape {(*batch, n)}, or that with a last axis of at most k={k} "
            f"columns, got {tuple(guess.shape)}"
        )
    return columns.mT.reshape(operator.count, -1, n).to(operator.dtype).to(operator.device)
