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
from torch_vr._core.tensors import is_sparse, to_numpy, tracked_coo
from torch_vr._numerics.batching import Batching, without_repeats
from torch_vr._numerics.stacks import stack_of
from torch_vr._numerics.vectors import divide, norms
from torch_vr.linalg._kaczmarz._implicit import solve_batch
from torch_vr.linalg._kaczmarz._stages import KaczmarzOutcome, KaczmarzSettings

# The larger system's residual weights errors differently from the damped one, so leave a margin.
_MARGIN = 30


def solve_damped(
    A: Tensor,
    b: Tensor,
    x0: Tensor | None,
    batch: torch.Size,
    settings: KaczmarzSettings,
    damping: float,
) -> KaczmarzOutcome:
    """As `solve_batch`. The residual is always that of the damped normal equations."""
    if not is_sparse(A) and not A.requires_grad:
        A = without_repeats(A)
    (m, n), k = A.shape[-2:], b.shape[-1]
    inner = dataclasses.replace(settings, tol=settings.tol / _MARGIN, accept_rounding=True)
    if m >= n:
        lower = b.new_zeros(n, k) if x0 is None else damping * x0
        sides = torch.cat([b.expand(*batch, m, k), lower.expand(*batch, n, k)], -2)
        outcome = solve_batch(_with_diagonal(A, damping, -2), sides, x0, batch, inner)
    else:
        start = None if x0 is None else pad(x0, (0, 0, 0, m))
        outcome = solve_batch(_with_diagonal(A, damping, -1), b, start, batch, inner)
    x = outcome.x[..., :n, :]
    with torch.no_grad(), exact_products(b.device):
        residual = _residual(A, b, x0, x, batch, damping)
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


def _residual(
    A: Tensor, b: Tensor, x0: Tensor | None, x: Tensor, batch: torch.Size, damping: float
) -> np.ndarray:
    """‖Aᴴ(b − Ax) − d²(x − x₀)‖/‖Aᴴb + d²x₀‖, of shape (..., k)."""
    batching, matrices = Batching(A.shape[:-2], batch, b.shape[-1]), stack_of(A.resolve_conj())
    b, x = batching.fold(b), batching.fold(x)
    start = torch.zeros_like(x) if x0 is None else batching.fold(x0)
    # Scaled before and after the product with Aᴴ, so that no square leaves the dtype's range.
    scale = power_of_two(torch.cat([b, damping * start], -1).abs().amax(-1, keepdim=True))
    slope, reference = (
        matrices.adjoint_times(upper / scale) + damping * (damping * lower / scale)
        for upper, lower in ((b - matrices.times(x), start - x), (b, start))
    )
    scale = power_of_two(reference.abs().amax(-1, keepdim=True))
    residual = divide(norms(slope / scale), norms(reference / scale))
    return to_numpy(batching.unfold(residual))[..., 0, :].astype(np.float64)
