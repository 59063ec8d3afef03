"""Upper bounds on every cut, from any unit vectors.

With D the absolute degrees, take yᵢ = −⟨vᵢ, (WV)ᵢ⟩ and any t such that D^-½ (W + Diag y) D^-½ + tI
is positive semidefinite. Then so is W + Diag(y + tD), and ¼ Σ(W·1 + y + tD·1) is at least the
relaxation's optimum. It exceeds the vectors' own value by t/4 times the sum of the degrees, so all
that is needed is a lower bound, −t, on the smallest eigenvalue. The code calls that bound the
floor.
"""

import math
import time

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.precision import has_float64
from torch_vr._core.tensors import to_numpy, to_tensor
from torch_vr.maxcut._backend import PROBES, Backend, bursts, inverse_root_degrees
from torch_vr.maxcut._graph import Graph, rounding_allowance

LANCZOS_FAILURE_PROBABILITY = 1e-12
_LANCZOS_STEPS_PER_CHECK = 16
_MAX_LANCZOS_STEPS = 20_000


def multipliers(graph: Graph, vectors: Tensor) -> Tensor:
    """The y above, a few columns at a time so that no copy of all the vectors is made."""
    y = torch.zeros_like(graph.row_sums)
    parts = [vectors[..., first : first + 8] for first in range(0, vectors.shape[2], 8)]
    # Float32 vectors have unit length to 1e-7 only, and a float64 result has it exactly.
    squares = torch.zeros_like(y)
    for part in parts:
        squares += torch.linalg.vector_norm(part, dim=2, dtype=y.dtype).square_()
    factors = squares.rsqrt_()[..., None]
    for part in parts:
        unit = (part * factors).contiguous()
        y -= graph.multiply(unit).mul_(unit).sum(2)
    return y


def dual_point(graph: Graph, y: Tensor, floor: Tensor) -> Tensor:
    """The z with Diag(z) ⪰ L/4, given a lower bound on the smallest eigenvalue."""
    shift = rounding_allowance(y.dtype) - floor
    return (graph.row_sums + y + shift[:, None] * graph.degrees) / 4


def trivial_dual_point(graph: Graph) -> Tensor:
    """Diagonally dominant, so feasible: its sum is that of the positive weights."""
    return (graph.row_sums + graph.degrees) / 4


def floor_by_eigenvalues(graph: Graph, y: Tensor) -> Tensor:
    """The least eigenvalue itself, from a dense matrix."""
    roots = inverse_root_degrees(graph)
    matrix = (graph.weights.to_dense() + y.diag_embed()) * roots[:, None] * roots[..., None]
    if not has_float64(matrix.device):  # MPS has no eigensolver either
        matrix = matrix.cpu()
    return torch.linalg.eigvalsh(matrix)[:, 0].to(y.device)


def lanczos_threshold(size: int) -> float:
    """1/δ, where a random start's component along any fixed vector almost surely exceeds δ.

    That component's square is a Beta(b/2, (n − 1)b/2) variable for b columns, and is below s/n with
    probability at most (es)^(b/2) (Dasgupta and Gupta 2003, lemma 2.2).
    """
    return math.sqrt(size * math.e / LANCZOS_FAILURE_PROBABILITY ** (2 / PROBES))


def floor_by_lanczos(
    backend: Backend,
    y: Tensor,
    wanted: Tensor,
    final: bool,
    deadline: float,
    generator: torch.Generator,
) -> Tensor:
    """A floor that fails with probability `LANCZOS_FAILURE_PROBABILITY`, at any number of steps.

    The k-th Lanczos block is pₖ(M) times the first, and has norm at most 1. So |pₖ(λ)| is at most
    `lanczos_threshold` at the least eigenvalue λ, and |pₖ| only grows to the left of its roots
    (van Dorsselaer, Hochstenbach and van der Vorst 2000). Orthogonality is not needed.

    The steps end once the floor is above ``wanted`` or a Ritz value shows that it will not get
    there. A ``final`` run then goes on until the floor is near that Ritz value.
    """
    from torch_vr.maxcut._kernels import bracket_least_eigenvalue

    graph = backend.graph
    shape = graph.count, graph.size, PROBES
    start = torch.randn(shape, dtype=y.dtype, device="cpu", generator=generator)
    start /= torch.linalg.vector_norm(start, dim=(1, 2), keepdim=True)
    threshold, goal = lanczos_threshold(graph.size), to_numpy(wanted)
    # The spectrum is at most 4 wide, and so this many steps resolve a quarter of the goal.
    limit = min(math.ceil(2 * math.log(2 * threshold) / math.sqrt(-goal.max())), _MAX_LANCZOS_STEPS)
    run = backend.lanczos(y * inverse_root_degrees(graph).square(), start.to(y.device), limit)
    del start
    floor, ritz = brackets = np.empty((2, graph.count))
    done = 0
    while done < limit:
        stage = range(done, min(done + max(_LANCZOS_STEPS_PER_CHECK, done // 8), limit))
        for steps in bursts(graph, stage, deadline):
            alphas, betas = run(steps)
            done = steps.stop
        bracket_least_eigenvalue(alphas, betas, done, threshold, brackets)
        hopeless = ritz < 0.75 * goal
        if final:
            decided = ((floor >= goal) | hopeless & (floor >= 1.2 * ritz)).all()
        else:
            decided = (floor >= goal).all() or hopeless.any()
        if decided or time.perf_counter() >= deadline:
            break
    return to_tensor(floor, y)
