"""The public eigensolvers: `power_method`, `spectral_norm` and `hessian_eigenvalues`."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.precision import default_tol, exact_convolutions, exact_products
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.tensors import TensorLike, as_inexact, check_finite, is_tensor_like
from torch_vr._numerics.stacks import check_matrices, stack_of, tensor_stack_of
from torch_vr._numerics.vectors import divide, norms
from torch_vr.linalg._eigen._implicit import attach_gradients
from torch_vr.linalg._eigen._lanczos import restarted_lanczos
from torch_vr.linalg._eigen._operators import (
    FunctionOperator,
    GramOperator,
    MatrixOperator,
    SymmetricOperator,
)
from torch_vr.linalg._eigen._ritz import Eigenpairs, Selection, Which, orthonormal, read_finite
from torch_vr.linalg._eigen._subspace import subspace_iteration
from torch_vr.linalg._results import PowerResult, SpectralNormResult

EigenMethod = Literal["lanczos", "block", "plain"]

_HALF_DTYPES = (torch.float16, torch.bfloat16)
_TF32_TOL = 1e-3  # a function's convolutions may keep TF32 for a tol of at least this
_SHIFT_TOL = 1e-2  # the accuracy of the spectral radius, when it is used as a shift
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
        max_iter: The maximum number of products with a block of vectors, including the final check.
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
    return _eigenpairs(
        A, _Search(k, tol, max_iter, method, generator, which, v0), size, dtype, device
    )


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
    return _eigenpairs(problem, _Search(k, tol, max_iter, "lanczos", generator, which, v0))


def spectral_norm(
    A: TensorLike,
    *,
    tol: float | None = None,
    max_iter: int = 10_000,
    generator: torch.Generator | None = None,
) -> SpectralNormResult:
    """The largest singular value σ of any matrix, with its singular vectors.

    This is `power_method` on AᴴA or AAᴴ, whichever is smaller, without forming it.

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
    A = as_inexact("A", A)
    if A.dtype not in _HALF_DTYPES:
        return _top_triple(A, _Search(1, tol, max_iter, "lanczos", generator))
    eps = torch.finfo(A.dtype).eps
    tol = 2 * eps if tol is None else check_number("tol", tol, at_least=0)
    search = _Search(1, max(tol, eps) / 100, max_iter, "lanczos", generator)
    single = A.float()
    return _rounded(_top_triple(single, search), single.detach(), A.dtype, tol)


def _rounded(
    exact: SpectralNormResult, A: Tensor, dtype: torch.dtype, tol: float
) -> SpectralNormResult:
    """The triple in half precision, with the residual that it has after rounding."""
    triple = {name: getattr(exact, name).to(dtype) for name in ("value", "left", "right")}
    if not triple["value"].isfinite().all():
        raise ValueError(f"the spectral norm of A overflows {dtype}: pass A.float()")
    matrices = stack_of(A)
    value, left, right = (
        t.detach().float().reshape(matrices.count, 1, -1) for t in triple.values()
    )
    with exact_products(A.device):
        pairs = (matrices.times(right), left), (matrices.adjoint_times(left), right)
    errors = (norms(divide(image - value * vector, value)) for image, vector in pairs)
    residual = torch.maximum(*errors).reshape(exact.residual.shape)
    converged = residual <= tol
    if (exact.converged & ~converged).any():
        warnings.warn(
            f"rounding to {dtype} leaves a residual of {float(residual.max()):.2g}, above "
            f"tol={tol:.2g}: raise tol, or pass A.float()",
            ConvergenceWarning,
            stacklevel=3,
        )
    return dataclasses.replace(exact, residual=residual.to(dtype), converged=converged, **triple)


def _top_triple(A: Tensor, search: "_Search") -> SpectralNormResult:
    _check_not_empty(check_matrices("A", A))
    with exact_products(A.device):
        gram, batch = GramOperator(A, search.generator), A.shape[:-2]
    pairs, converged, iterations = search.run(gram, batch, stacklevel=4)
    with exact_products(A.device):
        matrices = tensor_stack_of(A) if pairs.vectors.requires_grad else gram.matrices
        image = gram.half_times(matrices, pairs.vectors)
    near, far = pairs.vectors.reshape(*batch, gram.size), orthonormal(image)
    far = far.reshape(*batch, max(A.shape[-2:]))
    # The inner `where` gives the zero matrix a gradient of 0, not the square root's infinite one.
    positive = pairs.values > 0
    value = torch.where(positive, pairs.values, 1).sqrt() * positive * gram.scale
    left, right = (far, near) if gram.tall else (near, far)
    residual = pairs.residuals.reshape(batch)
    return SpectralNormResult(value.reshape(batch), left, right, residual, converged, iterations)


class _Search:
    """One call's checked settings."""

    def __init__(
        self,
        k: int,
        tol: float | None,
        max_iter: int,
        method: EigenMethod,
        generator: torch.Generator | None,
        which: Which = "magnitude",
        v0: TensorLike | None = None,
    ) -> None:
        check_choice("which", which, ("magnitude", "largest", "smallest"))
        self.selection, self.v0 = Selection(which), v0
        self.k, self.max_iter = check_count("k", k), check_count("max_iter", max_iter)
        self.tol = None if tol is None else check_number("tol", tol, at_least=0)
        check_choice("method", method, ("lanczos", "block", "plain"))
        if method == "plain" and k > 1:
            raise ValueError(f'method="plain" finds one eigenpair: for k={k}, use method="block"')
        self.method, self.generator = method, host_generator(draw_seed(generator))

    def run(
        self, operator: SymmetricOperator, batch: torch.Size, stacklevel: int
    ) -> tuple[Eigenpairs, Tensor, Tensor]:
        """The eigenpairs of the scaled operator, where they converged, and the products used."""
        if self.k > operator.size:
            raise ValueError(f"k must be at most the size of A, {operator.size}, got {self.k}")
        tol = default_tol(operator.dtype) if self.tol is None else self.tol
        guess = None if self.v0 is None else _checked_guess(self.v0, operator, batch, self.k)
        with exact_products(operator.device), contextlib.ExitStack() as stack:
            if isinstance(operator, FunctionOperator) and tol < _TF32_TOL:
                stack.enter_context(exact_convolutions(operator.device))
            pairs, used = self._iterate(operator, guess, tol)
            pairs = attach_gradients(operator, pairs, tol)
        converged = (read_finite(pairs.residuals) <= tol).all(1).reshape(batch)
        if not converged.all():
            message = self._shortfall(pairs, tol, used)
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
        records = (converged, np.full(batch, used, np.int64))
        flags, counts = (torch.from_numpy(record).to(operator.device) for record in records)
        return pairs._replace(vectors=_fix_phase(pairs.vectors)), flags, counts

    def _iterate(
        self, operator: SymmetricOperator, guess: Tensor | None, tol: float
    ) -> tuple[Eigenpairs, int]:
        k, selection = self.k, self.selection
        width = min(k + max(k, 4), operator.size) if self.method == "block" else k
        if guess is None:
            start = operator.start(width, self.generator)
        else:
            start = operator.warm_start(guess, width, tol, self.generator)
        if self.method == "lanczos":
            return restarted_lanczos(operator, selection, start, tol, self.max_iter)
        shift, spent = self._shift(operator)
        pairs, used = subspace_iteration(
            operator, selection, start, k, tol, self.max_iter - spent, shift
        )
        return pairs, spent + used

    def _shift(self, operator: SymmetricOperator) -> tuple[Tensor | None, int]:
        """A shift that makes the wanted eigenvalues largest in magnitude, and the products used."""
        if not self.selection.sign or self.max_iter == 1:
            return None, 0
        start, either = operator.start(1, self.generator), Selection("magnitude")
        pairs, spent = restarted_lanczos(operator, either, start, _SHIFT_TOL, self.max_iter // 2)
        self.selection.radius = either.radius
        return self.selection.sign * (1 + _SHIFT_TOL) * pairs.radius, spent

    def _shortfall(self, pairs: Eigenpairs, tol: float, used: int) -> str:
        small = (pairs.values.abs() < _SMALL_EIGENVALUE * pairs.radius) & (pairs.residuals > tol)
        if used < self.max_iter - 1:
            advice = "It has stopped falling, as rounding allows no less: raise tol or use float64"
        elif self.selection.sign and small.any():
            side = "above" if self.selection.sign > 0 else "below"
            advice = (
                "The wanted eigenvalues are tiny compared with ‖A‖, so a larger max_iter helps "
                "only slowly, and a larger tol can leave them far off. Use shift-invert: for a σ "
                f"just {side} them (0 if A is definite), pass the function v ↦ (A − σI)⁻¹v with "
                'which="magnitude". Each eigenvalue μ of that gives the eigenvalue σ + 1/μ of A'
            )
        elif self.method == "lanczos":
            advice = "Raise max_iter or tol"
        else:
            advice = 'Raise max_iter or tol, or use method="lanczos"'
        return (
            f"the power method did not converge: after {used} products the residual is "
            f"{pairs.worst():.2g}, above tol={tol:.2g}. {advice}"
        )


def _fix_phase(vectors: Tensor) -> Tensor:
    """Make each vector's first large entry positive, so that its sign is reproducible."""
    # Not simply the largest: symmetry often makes two entries tie, and then rounding would choose.
    sizes = vectors.detach().abs()
    first = (sizes > 0.9 * sizes.amax(-1, keepdim=True)).max(-1, keepdim=True).indices
    pivot = vectors.gather(-1, first)
    return vectors * (pivot if pivot.is_complex() else pivot.detach()).sgn().conj()


def _checked_guess(v0: Any, operator: SymmetricOperator, batch: torch.Size, k: int) -> Tensor:
    """``v0`` as (matrices, vectors, size), in the operator's dtype and on its device."""
    guess, n = as_inexact("v0", v0).detach().to_dense(), operator.size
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


def _check_not_empty(A: Tensor) -> None:
    if 0 in A.shape:
        raise ValueError(f"A must not be empty, got shape {tuple(A.shape)}")


def _function(function: Any, size: Any, dtype: Any, device: Any) -> FunctionOperator:
    if not callable(function):
        raise TypeError(
            "A must be a torch.Tensor, a NumPy array, a SciPy sparse matrix, a function or a "
            f"FiniteSum, got {type(function).__name__}"
        )
    size = getattr(function, "size", None) if size is None else size
    if size is None:
        raise TypeError("a function needs size=, the length of the vectors that it takes")
    lengths = size if isinstance(size, Sequence) and size else [size]
    shape = torch.Size([check_count("size", length) for length in lengths])
    dtype = dtype or getattr(function, "dtype", torch.get_default_dtype())
    if not isinstance(dtype, torch.dtype) or not (dtype.is_floating_point or dtype.is_complex):
        raise TypeError(f"dtype must be a floating-point or complex torch.dtype, got {dtype!r}")
    if device is None:
        device = getattr(function, "device", torch.get_default_device())
    return FunctionOperator(function, shape, dtype, torch.device(device))


def _eigenpairs(
    A: Any, search: _Search, size: Any = None, dtype: Any = None, device: Any = None
) -> PowerResult:
    operator: SymmetricOperator
    if is_tensor_like(A):
        if (size, dtype, device) != (None, None, None):
            raise TypeError("size, dtype and device describe a function; a matrix has its own")
        _check_not_empty(A := check_matrices("A", A))
        if A.shape[-1] != A.shape[-2]:
            raise ValueError(
                f"A must be square, got shape {tuple(A.shape)}. For the spectral norm, the "
                "largest singular value, use torch_vr.linalg.spectral_norm(A)"
            )
        with exact_products(A.device):
            operator, batch = MatrixOperator(A, search.generator), A.shape[:-2]
    else:
        function = A.hessian_operator() if hasattr(A, "hessian_operator") else A
        operator = _function(function, size, dtype, device)
        batch = operator.shape[:-1]
    pairs, converged, iterations = search.run(operator, batch, stacklevel=4)
    return PowerResult(
        eigenvalues=(pairs.values * operator.scale).reshape(*batch, search.k),
        eigenvectors=pairs.vectors.mT.reshape(*batch, operator.size, search.k),
        residual=pairs.residuals.reshape(*batch, search.k),
        converged=converged,
        iterations=iterations,
    )
