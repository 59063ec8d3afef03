"""x = A⁺b + (I − A⁺A)·x₀ as an autograd function, differentiated implicitly.

The derivative (Golub and Pereyra, 1973) holds where the rank of A does not change. It takes up to
three more solves, each by this same function, so that higher derivatives follow.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.precision import exact_products
from torch_vr._core.scaling import power_of_two
from torch_vr._core.tensors import coalesced, is_sparse, to_numpy, tracked_coo
from torch_vr._numerics.stacks import stack_of, tensor_stack_of
from torch_vr.linalg._kaczmarz._stages import KaczmarzOutcome, KaczmarzSettings, run_stages
from torch_vr.linalg._kaczmarz._systems import OutOfRangeError


def _solve_scaled(
    A: Tensor, unit: Tensor, b: Tensor, x0: Tensor, settings: KaczmarzSettings
) -> KaczmarzOutcome:
    """Solve for the matrices ``A * unit``. An x beyond the dtype's range has a residual of inf."""
    matrices, shift = stack_of(A), torch.zeros_like(x0)
    if x0.any():
        # A relative residual is undefined for b = 0. There, solve for x − x₀ with the right-hand
        # side −A·x₀.
        shift = x0 * (b == 0).all(-1, keepdim=True)
        b = b - matrices.times(shift * unit)
    scale = power_of_two(b.abs().amax(-1, keepdim=True))
    start = (x0 - shift) * unit / scale
    outcome = run_stages(matrices, (b / scale).contiguous(), start.contiguous(), settings)
    # In two factors, since their product may be out of range where x is not.
    exponent = scale.log2().round() - unit.log2().round()
    first, second = (exponent / 2).floor().exp2(), (exponent / 2).ceil().exp2()
    x = outcome.x * first * second
    error, size = ((t.abs().amax(-1)) for t in (x / second / first - outcome.x, outcome.x))
    fits = to_numpy(error <= max(settings.tol, torch.finfo(x.dtype).eps) * size)
    residual = np.where(fits, outcome.residual, np.inf)
    return outcome._replace(x=x + shift, residual=residual, converged=outcome.converged & fits)


def _scaled_to_one(A: Tensor) -> tuple[Tensor, Tensor]:
    """A copy whose matrices have largest entries near 1, and their divisors as (matrices, 1, 1)."""
    if not is_sparse(A):
        scale = power_of_two(A.abs().amax((-2, -1), keepdim=True))
        return A / scale, scale.reshape(-1, 1, 1)
    coo = A.to_sparse_coo().coalesce()
    places = torch.arange(A.shape[:-2].numel(), device=A.device)
    sizes = coo.values().abs()
    owners = places.reshape(A.shape[:-2])[tuple(coo.indices()[:-2])].expand(sizes.shape)
    scale = power_of_two(sizes.new_zeros(len(places)).scatter_reduce(0, owners, sizes, "amax"))
    return coalesced(coo.indices(), coo.values() / scale[owners], A.shape), scale[:, None, None]


def _solve(A: Tensor, b: Tensor, x0: Tensor, settings: KaczmarzSettings) -> KaczmarzOutcome:
    if A.is_conj():  # resolving it would copy A
        outcome = _solve(A.conj(), b.conj(), x0.conj(), settings)
        return outcome._replace(x=outcome.x.conj().resolve_conj())
    b, x0 = b.resolve_conj(), x0.resolve_conj()
    try:
        return _solve_scaled(A, torch.ones_like(b[:, :1, :1].real), b, x0, settings)
    except OutOfRangeError:
        return _solve_scaled(*_scaled_to_one(A), b, x0, settings)


class _Solution(torch.autograd.Function):
    """``entries`` is a dense A, or the values that the sparse ``pattern`` stores."""

    @staticmethod
    def forward(
        ctx: Any,
        entries: Tensor,
        b: Tensor,
        x0: Tensor,
        pattern: Tensor | None,
        outcome: KaczmarzOutcome,
        settings: KaczmarzSettings,
    ) -> Tensor:
        x = outcome.x.clone()
        ctx.save_for_backward(entries, b, x0, x)
        ctx.pattern, ctx.inconsistent = pattern, bool(outcome.inconsistent.any())
        ctx.settings = KaczmarzSettings(settings.tol, settings.seed, settings.accept_rounding)
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        entries, b, x0, x = ctx.saved_tensors
        pattern = ctx.pattern
        A = entries if pattern is None else coalesced(pattern.indices(), entries, pattern.shape)
        adjoint = A.mH if pattern is None else _sparse_adjoint(A)
        # A loss scaler looks for overflow in the gradients, so it must pass through, not raise.
        nan_if_overflow = (gradient.detach() * 0).sum()
        gradient = torch.where(gradient.isfinite(), gradient, 0)
        with exact_products(x.device):
            for_b, unreachable = _solve_for_gradient(adjoint, gradient, ctx.settings)
            matrices = tensor_stack_of(A)
            for_x0 = gradient - matrices.adjoint_times(for_b)
            for_entries = None
            if ctx.needs_input_grad[0]:
                # A term that is zero here still has a derivative, which a second pass needs.
                every = torch.is_grad_enabled()
                terms = [(-for_b, x)]
                if ctx.inconsistent or every:
                    inner_solution = _solve_for_gradient(A, for_b, ctx.settings)[0]
                    terms.append((b - matrices.times(x), inner_solution))
                if unreachable or every:
                    terms.append((_solve_for_gradient(adjoint, x - x0, ctx.settings)[0], for_x0))
                left, right = (torch.cat(factors, 1) for factors in zip(*terms, strict=True))
                for_entries = _outer(left + nan_if_overflow, right, pattern).reshape(entries.shape)
        return for_entries, for_b + nan_if_overflow, for_x0 + nan_if_overflow, None, None, None


def _sparse_adjoint(A: Tensor) -> Tensor:
    flipped = A.mT.coalesce()
    return coalesced(flipped.indices(), flipped.values().conj().resolve_conj(), flipped.shape)


def _outer(left: Tensor, right: Tensor, pattern: Tensor | None) -> Tensor:
    """Σ left·rightᴴ over the right-hand sides: dense, or only at a sparse pattern's entries."""
    if pattern is None:
        return left.mT @ right.conj()
    *places, row, column = pattern.indices()
    left, right = (t.mT.reshape(*pattern.shape[:-2], *t.mT.shape[1:]) for t in (left, right))
    return (left[*places, row] * right[*places, column].conj()).sum(-1)


def solve(A: Tensor, b: Tensor, x0: Tensor, settings: KaczmarzSettings) -> KaczmarzOutcome:
    """Solve for b and x0 of shape (matrices, sides, length), with an x that autograd tracks."""
    with exact_products(b.device):
        outcome = _solve(A.detach(), b.detach(), x0.detach(), settings)
    if not (torch.is_grad_enabled() and any(t.requires_grad for t in (A, b, x0))):
        return outcome
    coo = tracked_coo(A) if is_sparse(A) else None
    entries, pattern = (A, None) if coo is None else (coo.values(), coo.detach())
    return outcome._replace(x=_Solution.apply(entries, b, x0, pattern, outcome, settings))


def _solve_for_gradient(A: Tensor, b: Tensor, settings: KaczmarzSettings) -> tuple[Tensor, bool]:
    """A⁺b, and whether any b may lie outside the range of A."""
    outcome = solve(A, b, b.new_zeros(*b.shape[:2], A.shape[-1]), settings)
    if (~outcome.converged & (outcome.residual < np.inf)).any():  # overflow passes through
        warnings.warn(
            f"the gradient of kaczmarz is inexact: its own system stopped at a residual of "
            f"{outcome.residual.max():.2g}, above tol={settings.tol:.2g}. Raise tol, use float64, "
            "or add damping",
            ConvergenceWarning,
            stacklevel=1,
        )
    return outcome.x, bool((outcome.inconsistent | ~outcome.converged).any())
