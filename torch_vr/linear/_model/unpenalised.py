"""The constraint that a dual point is orthogonal to the unpenalised features."""

import torch
from torch import Tensor

from torch_vr._numerics.cholesky import solve_factored
from torch_vr.linear._model.design import Design
from torch_vr.linear._model.hessian import cholesky, hessian_entries
from torch_vr.linear._model.losses.base import Loss

_MOST_PROJECTIONS = 4


def orthogonalise(
    design: Design, loss: Loss, weights: Tensor, u: Tensor, free: Tensor, bound: Tensor | None
) -> Tensor:
    """Move u, within the dual's domain, to be orthogonal to the ``free`` features.

    This succeeds near the optimum. ``bound`` marks the coefficients at their lower bound, for which
    the constraint is an inequality.
    """
    wanted = torch.zeros(design.features + 1, u.shape[1], dtype=torch.bool, device=u.device)
    wanted[-1], whole = design.intercept, False
    for _ in range(_MOST_PROJECTIONS):
        excess = design.adjoint(weights[:, None] * u)
        needed = wanted[free] | (True if bound is None else ~bound[free] | (excess[free] < 0))
        if not needed.any() or (whole and torch.equal(needed, wanted[free])):
            break
        wanted[free] = needed
        features, outputs = wanted.nonzero().T
        a, b, reach = loss.room(u)
        roots = None if b is None else b * weights.sqrt()[:, None]
        factor = cholesky(hessian_entries(design, a * weights[:, None], roots, features, outputs))
        step = torch.zeros_like(excess)
        step[features, outputs] = -solve_factored(factor, excess[features, outputs, None])[:, 0]
        change = design.forward(step).mul_(a > 0)
        if b is not None:
            change -= (b * change).sum(1, keepdim=True)
        whole = float(change.abs().max()) <= reach
        change = change.nan_to_num_().clamp_(-reach, reach)
        u = u + a * (change if b is None else change - (b * change).sum(1, keepdim=True))
        if whole and bound is None:
            break
    return loss.balance(u, weights) if design.intercept else u
