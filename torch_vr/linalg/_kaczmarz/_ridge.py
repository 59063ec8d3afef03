"""Ridge regression, rewritten as a larger undamped system by differentiable operations.

The minimiser of ‖b − Ax‖² + d²‖x − x₀‖² is the least-squares solution of [A; dI]·x = [b; d·x₀]. It
is also the first part of the solution of [A dI]·z = b nearest [x₀; 0]. The form that leaves A's
smaller dimension unchanged is used.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_vr._core.precision import exact_products
from torch_vr._core.scaling import power_of_two
from torch_vr._core.tensors import is_sparse, tracked_coo
from torch_vr._numerics.stacks import stack_of
from torch_vr._numerics.vectors import divide, norms
from torch_vr.linalg._kaczmarz._implicit import solve
from torch_vr.linalg._kaczmarz._stages import KaczmarzOutcome, KaczmarzSettings
from torch_vr.linalg._kaczmarz._systems import per_system

# The larger system's residual weights errors differently from the damped one, so leave a margin.
_MARGIN = 30


def solve_damped(
    A: Tensor, b: Tensor, x0: Tensor, settings: KaczmarzSettings, damping: float
) -> KaczmarzOutcome:
    """As `solve`. The residual is always that of the damped normal equations."""
    m, n = A.shape[-2:]
    inner = dataclasses.replace(settings, tol=settings.tol / _MARGIN, accept_rounding=True)
    if m >= n:
        outcome = solve(_with_diagonal(A, damping, -2), torch.cat([b, damping * x0], -1), x0, inner)
    else:
        outcome = solve(_with_diagonal(A, damping, -1), b, pad(x0, (0, m)), inner)
    x = outcome.x[..., :n]
    with torch.no_grad(), exact_products(b.device):
        residual = _residual(A, b, x0, x, damping)
    residual[outcome.residual == np.inf] = np.inf
    converged = residual <= settings.tol
    if settings.accept_rounding:
        converged |= outcome.converged & (residual <= settings.tol**0.5)
    return KaczmarzOutcome(
        x, residual, converged, np.ones_like(converged), outcome.used, outcome.cut_short
    )


def _with_diagonal(A: Tensor, damping: float, dim: int) -> Tensor:
    """A copy of A with damping·I below it (``dim`` −2) or beside it (−1)."""
    batch, order = A.shape[:-2], min(A.shape[-2:])
    if not is_sparse(A):
        diagonal = damping * torch.eye(order, dtype=A.dtype, device=A.device)
        return torch.cat([A, diagonal.expand(*batch, -1, -1)], dim)
    coo, shape = tracked_coo(A), list(A.shape)
    places = torch.ones(*batch, order, dtype=torch.bool, device=A.device).nonzero().T
    places = torch.cat([places, places[-1:]])
    places[dim] += shape[dim]
    shape[dim] += order
    values = torch.cat([coo.values(), coo.values().new_full(places.shape[1:], damping)])
    indices = torch.cat([coo.indices(), places], 1)
    return torch.sparse_coo_tensor(
        indices, values, shape, device=A.device, check_invariants=False
    ).coalesce()


def _residual(A: Tensor, b: Tensor, x0: Tensor, x: Tensor, damping: float) -> np.ndarray:
    """‖Aᴴ(b − Ax) − d²(x − x₀)‖/‖Aᴴb + d²x₀‖."""
    matrices = stack_of(A.resolve_conj())
    # Scaled before and after the product with Aᴴ, so that no square leaves the dtype's range.
    scale = power_of_two(torch.cat([b, damping * x0], -1).abs().amax(-1, keepdim=True))
    slope, reference = (
        matrices.adjoint_times(upper / scale) + damping * (damping * lower / scale)
        for upper, lower in ((b - matrices.times(x), x0 - x), (b, x0))
    )
    scale = power_of_two(reference.abs().amax(-1, keepdim=True))
    return per_system(divide(norms(slope / scale), norms(reference / scale)))
