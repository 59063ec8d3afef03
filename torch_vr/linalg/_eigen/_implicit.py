"""Gradients of eigenpairs, by implicit differentiation of A·v = λ·v.

With y = A·v at a fixed v, dλ = ⟨v, dy⟩ and dv = (λ − A)⁺·dy. So the pairs are presented to
autograd as a function of y, and one tracked product carries their gradient on to a dense matrix,
a sparse one or the parameters inside a function.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.precision import exact_products
from torch_vr._numerics.conjugate import ConjugateGradients
from torch_vr._numerics.vectors import divide, inner
from torch_vr.linalg._eigen._operators import Operator
from torch_vr.linalg._eigen._ritz import Eigenpairs

_GRADIENT_STEPS_PER_CHECK = 10
_MAX_GRADIENT_STEPS = 10_000


def _solve_outside(operator: Operator, pairs: Eigenpairs, right: Tensor, tol: float) -> Tensor:
    """Solve (λ − A)·u = right orthogonally to the pairs, where the map is definite, by CG."""

    def outside(vectors: Tensor) -> Tensor:
        # In place, so that rounding cannot build up in the residual along the pairs.
        return vectors.sub_((vectors @ pairs.vectors.mH) @ pairs.vectors).clone()

    def times(vectors: Tensor) -> Tensor:
        return pairs.values * vectors - operator.times(vectors)

    scale = right.abs().amax(-1, keepdim=True)
    right = divide(right, scale)
    goal = max(tol, 10 * torch.finfo(right.dtype).eps) ** 2 * inner(right, right)
    solver = ConjugateGradients(times, torch.zeros_like(right), outside(right), outside)
    for step in range(_MAX_GRADIENT_STEPS):
        active = solver.squared > goal
        if step % _GRADIENT_STEPS_PER_CHECK == 0 and not active.any():
            break
        solver.step(active)
    else:
        warnings.warn(
            "the eigenvectors' gradient did not converge: the k-th eigenvalue is too close to "
            "the next. Choose k so that it does not split a cluster",
            ConvergenceWarning,
            stacklevel=1,
        )
    return solver.x * scale


class _FirstOrderOnly(torch.autograd.Function):
    """Makes a second derivative an error, where it would otherwise be silently incomplete."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor | None) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise RuntimeError("eigenpairs have first derivatives only: use torch.linalg.eigh")


class _Eigenpairs(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, products: Tensor, operator: Operator, pairs: Eigenpairs, tol: float
    ) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        # Saved so that autograd objects if the matrix is changed in place before the backward pass.
        matrix = operator.A.detach() if isinstance(operator.A, Tensor) else None
        ctx.save_for_backward(products, matrix)
        ctx.operator, ctx.pairs, ctx.tol = operator, pairs, tol
        return pairs.values.clone(), pairs.vectors.clone()

    @staticmethod
    def backward(ctx: Any, for_values: Tensor | None, for_vectors: Tensor | None) -> Any:
        products, _ = ctx.saved_tensors
        values, vectors, _, radius = ctx.pairs
        with torch.no_grad(), exact_products(vectors.device):
            gradient = torch.zeros_like(vectors) if for_values is None else for_values * vectors
            if for_vectors is not None:
                # Rotation within a repeated eigenvalue's eigenspace is arbitrary: leave it out.
                gaps = values - values.mT
                distinct = gaps.abs() > ctx.tol * radius
                gradient += divide(for_vectors @ vectors.mH, gaps * distinct) @ vectors
                gradient += _solve_outside(ctx.operator, ctx.pairs, for_vectors, ctx.tol)
        if torch.is_grad_enabled():
            gradient = _FirstOrderOnly.apply(gradient, products, for_values, for_vectors)
        return gradient, None, None, None


def attach_gradients(operator: Operator, pairs: Eigenpairs, tol: float) -> Eigenpairs:
    """The same pairs, attached to autograd if any tensor behind the operator requires grad."""
    if not (operator.A.requires_grad and torch.is_grad_enabled()):
        return pairs
    values, vectors = _Eigenpairs.apply(operator.times(pairs.vectors), operator, pairs, tol)
    return pairs._replace(values=values, vectors=vectors)
