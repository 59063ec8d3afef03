"""The public `kaczmarz` function: argument checks, the result and convergence warnings."""

import warnings
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.precision import default_tol
from torch_vr._core.random import draw_seed
from torch_vr._core.scaling import range_advice
from torch_vr._core.tensors import (
    TensorLike,
    as_inexact,
    check_finite,
    check_same_device,
    is_sparse,
)
from torch_vr._numerics.batching import Batching, without_repeats
from torch_vr._numerics.stacks import check_matrices
from torch_vr.linalg._kaczmarz._implicit import solve
from torch_vr.linalg._kaczmarz._ridge import solve_damped
from torch_vr.linalg._kaczmarz._stages import KaczmarzOutcome, KaczmarzSettings
from torch_vr.linalg._results import KaczmarzResult


def kaczmarz(
    A: TensorLike,
    b: TensorLike,
    *,
    x0: TensorLike | None = None,
    damping: float = 0.0,
    tol: float | None = None,
    max_iter: int | None = None,
    method: Literal["auto", "single", "block", "accelerated"] = "auto",
    sampling: Literal["cyclic", "uniform", "norm", "greedy"] | None = None,
    block_size: int | None = None,
    relaxation: float = 1.0,
    extended: bool = True,
    generator: torch.Generator | None = None,
) -> KaczmarzResult:
    """Solve Ax = b, returning the least-squares solution nearest ``x0``.

    A Kaczmarz step projects x on the solutions of one equation: for row a of A, it is
    x ← x + ω·(bᵢ − a·x)·ā/‖a‖². On a tall, well-conditioned, consistent system the number of steps
    depends only on the number of columns, so most rows are read just once, to check the
    residual. On any other system the default switches to LSQR, preconditioned by a
    random sketch of A, whose work does not depend on the condition number. Gradients reach ``A``,
    ``b`` and ``x0`` by implicit differentiation.

    Args:
        A: Shape (..., m, n), dense or sparse, real or complex: a tensor, a NumPy array or a SciPy
            sparse matrix. A dense one is read in place, so it may be memory-mapped.
        b: Shape (m,) or (..., m) for one right-hand side, or (..., m, k) for k of them. As in
            ``torch.linalg.solve``, a ``b`` of shape ``A.shape[:-1]`` is a batch of vectors.
        x0: The starting point, broadcast to the shape of x. The default, zero, gives the solution
            of smallest norm.
        damping: A number d above 0 gives ridge regression, minimising ‖b − Ax‖² + d²‖x − x0‖², as
            ``damp`` does in SciPy's ``lsqr``. It works on a copy of A.
        tol: The bound on ‖b − Ax‖/‖b‖ or, for an inconsistent system, on ‖Aᴴ(b − Ax)‖/‖Aᴴb‖.
            By default 1e-10 in double precision and 1e-5 in single, or the residual that rounding
            x leaves if that is larger.
        max_iter: The maximum number of rows to project on, per system. A pass over A counts as m.
        method: "single" rows; a "block" of rows at a time; "accelerated", conjugate gradients on
            sweeps over blocks; or "auto": random rows while they converge quickly, then LSQR.
        sampling: How "single" and "block" choose rows: "cyclic", "uniform" (the default), in
            proportion to the squared "norm", or "greedy", the farthest. Giving it, or
            ``block_size``, turns "auto" into one of these two methods.
        block_size: The number of rows in a block.
        relaxation: The factor ω, between 0 and 2.
        extended: Whether to go on to the least-squares solution if the rows stall. Without it
            only a consistent system converges.
        generator: The random number generator for the rows and the sketch.

    Examples:
        >>> A, x = torch.randn(2000, 10), torch.arange(10.0)
        >>> result = torch_vr.linalg.kaczmarz(A, A @ x)
        >>> torch.allclose(result.x, x, atol=1e-3), bool(result.iterations < 2000)
        (True, True)
        >>> noisy = torch_vr.linalg.kaczmarz(A, A @ x + torch.randn(2000))
        >>> bool(noisy.converged), bool(noisy.inconsistent)
        (True, True)

    Strohmer and Vershynin, "A randomized Kaczmarz algorithm with exponential convergence", 2009;
    Meng, Saunders and Mahoney, "LSRN: a parallel iterative solver for strongly over- or
    underdetermined systems", 2014.
    """
    A = check_matrices("A", A)
    b, x0, batch, vector = _check_operands(A, b, x0)
    if not isinstance(extended, bool):
        raise TypeError(f"extended must be True or False, got {extended!r}")
    damping = check_number("damping", damping, at_least=0)
    if damping and not extended:
        raise ValueError("damping makes a least-squares problem, which needs extended=True")
    settings = KaczmarzSettings(
        tol=default_tol(A.dtype) if tol is None else check_number("tol", tol, at_least=0),
        accept_rounding=tol is None,
        max_iter=None if max_iter is None else min(check_count("max_iter", max_iter), 2**62),
        method=_resolve_method(method, sampling, block_size),
        sampling=sampling or "uniform",
        block_size=None if block_size is None else int(block_size),
        relaxation=check_number("relaxation", relaxation, above=0, below=2),
        extended=extended,
        seed=draw_seed(generator),
    )
    if not is_sparse(A) and not A.requires_grad:
        A = without_repeats(A)
    batching = Batching(A.shape[:-2], batch, b.shape[-1])
    if 0 in (shape := (*batch, b.shape[-1])):
        dtypes = A.dtype.to_real(), torch.bool, torch.int64, torch.bool
        fields = [b.new_zeros(*batch, A.shape[-1], b.shape[-1])]
        fields += [b.new_zeros(shape, dtype=dtype) for dtype in dtypes]
    else:
        problem = A, batching.fold(b), batching.fold(x0), settings
        outcome = solve_damped(*problem, damping) if damping else solve(*problem)
        if not outcome.converged.all():
            warnings.warn(_shortfall(outcome, settings), ConvergenceWarning, stacklevel=2)
        residual = torch.from_numpy(outcome.residual).to(A.dtype.to_real())
        others = map(torch.from_numpy, (outcome.converged, outcome.used, outcome.inconsistent))
        fields = [batching.unfold(outcome.x)]
        fields += [
            batching.unfold(r[..., None])[..., 0, :].to(b.device) for r in (residual, *others)
        ]
    return KaczmarzResult(*(field[..., 0] if vector else field for field in fields))


def _resolve_method(method: str, sampling: str | None, block_size: int | None) -> str:
    check_choice("method", method, ("auto", "single", "block", "accelerated"))
    check_choice("sampling", sampling, ("cyclic", "uniform", "norm", "greedy", None))
    blocks = block_size is not None and check_count("block_size", block_size) > 1
    if method == "single" and blocks:
        raise ValueError(f'method="single" takes one row at a time, got block_size={block_size}')
    if method == "accelerated" and sampling not in (None, "cyclic"):
        raise ValueError(
            f'method="accelerated" sweeps in a fixed order: for sampling={sampling!r}, '
            'use method="single" or "block"'
        )
    if method == "auto" and (sampling or block_size):
        return "block" if blocks else "single"
    return method


def _check_like(name: str, value: Any, A: Tensor) -> Tensor:
    tensor = as_inexact(name, value, A.dtype)
    if tensor.dtype != A.dtype:
        raise TypeError(f"{name} must have the dtype of A, {A.dtype}, got {tensor.dtype}")
    check_same_device(A=A, **{name: tensor})
    check_finite(name, tensor)
    return tensor.to_dense() if is_sparse(tensor) else tensor


def _check_operands(A: Tensor, b: Any, x0: Any) -> tuple[Tensor, Tensor, torch.Size, bool]:
    """b and x0 as (..., length, k), the shape of the whole batch, and whether b was a vector."""
    m, n = A.shape[-2:]
    if 0 in (m, n):
        raise ValueError(f"A must have rows and columns, got shape {tuple(A.shape)}")
    b = _check_like("b", b, A)
    shapes = f"A has shape {tuple(A.shape)} and b has shape {tuple(b.shape)}"
    vector = b.ndim == 1 or b.shape == A.shape[:-1] or (b.ndim == A.ndim - 1 and b.shape[-2] != m)
    columns = b[..., None] if vector else b
    if columns.ndim < 2 or columns.shape[-2] != m:
        raise ValueError(f"b must have one entry for each of the {m} rows of A, but {shapes}")
    try:
        batch = torch.Size(np.broadcast_shapes(A.shape[:-2], columns.shape[:-2]))
    except ValueError:
        raise ValueError(f"the batch axes must broadcast, but {shapes}") from None
    if x0 is None:
        return columns, b.new_zeros(n, 1), batch, vector
    x0 = _check_like("x0", x0, A)
    wanted = (*batch, n) if vector else (*batch, n, b.shape[-1])
    # As for b, a single axis is a vector, whatever the number of right-hand sides.
    start = x0[..., None] if vector or x0.ndim == 1 else x0
    sizes = zip(start.shape[::-1], (columns.shape[-1], n, *batch[::-1]), strict=False)
    fits = 2 <= start.ndim <= len(batch) + 2 and start.shape[-2] == n
    if not (fits and all(size in (1, full) for size, full in sizes)):
        raise ValueError(f"x0 must broadcast to the shape of x, {wanted}, got {tuple(x0.shape)}")
    return columns, start, batch, vector


def _shortfall(outcome: KaczmarzOutcome, settings: KaczmarzSettings) -> str:
    failed = ~outcome.converged
    worst = np.unravel_index(np.where(failed, outcome.residual, -1).argmax(), failed.shape)
    residual, inconsistent = outcome.residual[worst], outcome.inconsistent[worst]
    where = f" on {failed.sum()} of {failed.size} systems" if failed.size > 1 else ""
    if residual == np.inf and not outcome.cut_short[worst]:
        advice = range_advice(dtype := outcome.x.dtype)
        return f"kaczmarz failed{where}: x is too large or too small for {dtype}, so {advice}"
    kind = "the system is inconsistent, and the normal equations'" if inconsistent else "the"
    state = f"{kind} relative residual is {residual:.2g}, above tol={settings.tol:.2g}"
    if residual <= settings.tol:
        state = f"{kind} relative residual meets tol, but the rows have not settled on this x"
    at_rounding = settings.tol < residual < 1000 * torch.finfo(outcome.x.dtype).eps
    if at_rounding or (settings.method == "auto" and not outcome.cut_short[worst]):
        wider = " or use double precision" if torch.finfo(outcome.x.dtype).bits == 32 else ""
        advice = f"That is about the limit of rounding for this matrix: raise tol{wider}"
    elif settings.method == "auto":
        advice = "Raise max_iter or tol, or add damping"
    else:
        advice = 'Use method="auto", which may need far fewer rows, or raise max_iter or tol'
    if not settings.extended and not at_rounding:
        advice = f"If the system is inconsistent, pass extended=True. If not: {advice}"
    return f"kaczmarz did not converge{where}: after {outcome.used[worst]:,} rows {state}. {advice}"
