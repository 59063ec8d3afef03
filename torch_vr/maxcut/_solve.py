"""Relax, round and anneal."""

import dataclasses
import math
import time

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.tensors import TensorLike
from torch_vr.maxcut._backend import LARGE_SIZE, REPLICAS, Backend
from torch_vr.maxcut._clock import deadline_after, part_way
from torch_vr.maxcut._cuts import HYPERPLANES, best_draws, hyperplane_sides
from torch_vr.maxcut._dispatch import choose_backend
from torch_vr.maxcut._graph import Graph, as_graph, rounding_allowance
from torch_vr.maxcut._relax import MAX_ITER, Ascent, Relaxation, RelaxSettings


@dataclasses.dataclass(frozen=True)
class Solution:
    """What `solve` returns. Each tensor starts with the batch axes of ``W``.

    Attributes:
        assignment: The side of each vertex, as ±1.
        cut: The weight of the edges between the two sides.
        upper_bound: A bound that no cut's weight exceeds.
        relaxation: The vectors, and the certificate of the bound.
        converged: Whether the relaxation met its tolerance. This does not mean that the cut is
            optimal.
        iterations: The number of sweeps over the vertices that the relaxation took.

    Examples:
        >>> solution = torch_vr.maxcut.solve(1 - torch.eye(4))
        >>> float(solution.assignment.sum()), bool(solution.cut <= solution.upper_bound)
        (0.0, True)
    """

    assignment: Tensor
    cut: Tensor
    upper_bound: Tensor
    relaxation: Relaxation
    converged: Tensor
    iterations: Tensor


def solve(
    W: TensorLike,
    *,
    time_limit: float | None = None,
    local_search: bool = True,
    sweeps: int | None = None,
    hyperplanes: int | None = None,
    tol: float | None = None,
    rank: int | None = None,
    bound: str = "auto",
    max_iter: int = MAX_ITER,
    generator: torch.Generator | None = None,
) -> Solution:
    """Find a large cut of a weighted graph, and an upper bound on the maximum cut.

    Maximises ½ Σ wᵢⱼ(1 − xᵢxⱼ) over x in {−1, 1}ⁿ: solves the relaxation as `relax` does, rounds
    it as `round_hyperplanes` does, and anneals the 16 best cuts. The search ends early if the
    bound proves a cut optimal.

    Args:
        W: Symmetric weights of any sign: (..., n, n) dense, or (n, n) sparse. The diagonal is
            ignored, since a self-loop is never cut. Integer and boolean weights give float64
            results.
        time_limit: Seconds for the whole call. The local search uses nearly all of them, and the
            relaxation at most half (80% without local search). Without a limit, the same seed gives
            the same cut.
        local_search: Whether to anneal. If not, the result is the best rounding.
        sweeps: The length of one annealing run, in sweeps over the vertices. Without a time limit
            there is one run, by default of up to 10,000 sweeps, and as few as 500 if there are many
            edges. With a limit, runs repeat until the time is up.
        hyperplanes: How many random roundings to try. The default is 256, or 32 above 50,000
            vertices, where their cuts hardly differ.
        tol: As in `relax`.
        rank: As in `relax`.
        bound: As in `relax`.
        max_iter: As in `relax`.
        generator: The source of all randomness.

    Examples:
        >>> pentagon = torch.eye(5).roll(1, 0) + torch.eye(5).roll(-1, 0)
        >>> solution = torch_vr.maxcut.solve(pentagon)
        >>> float(solution.cut), round(float(solution.upper_bound), 2)
        (4.0, 4.52)

    Reference:
        Goemans and Williamson, "Improved approximation algorithms for maximum cut and
        satisfiability problems using semidefinite programming", 1995. Kirkpatrick, Gelatt and
        Vecchi, "Optimization by simulated annealing", 1983.
    """
    deadline = deadline_after(time_limit)
    settings = RelaxSettings(tol, rank, bound, max_iter)
    check_choice("local_search", local_search, (True, False))
    graph = as_graph(W, drop_isolated=True)
    if hyperplanes is None:
        hyperplanes = HYPERPLANES if graph.size <= LARGE_SIZE else 2 * REPLICAS
    hyperplanes = check_count("hyperplanes", hyperplanes)
    if sweeps is None:
        sweeps = _default_sweeps(graph, deadline)
    elif not local_search:
        raise ValueError("sweeps is the length of the local search, which local_search=False skips")
    sweeps = check_count("sweeps", sweeps)
    backend, source = choose_backend(graph), host_generator(draw_seed(generator))

    ascent = Ascent(backend, settings, source)
    ascent.run(part_way(deadline, 0.5 if local_search else 0.8))
    ascent.warn_unless_converged()

    draw = hyperplane_sides(ascent.vectors, source)
    rounding_deadline = part_way(deadline, 0.1 if local_search else 0.8)
    spins, cuts = best_draws(graph, draw, hyperplanes, REPLICAS, rounding_deadline)
    best, cut, upper_bound = spins[..., :1], cuts[:, 0], ascent.dual.sum(1)
    if local_search:
        target = _optimality_threshold(graph, upper_bound)
        best, cut = _search(backend, spins, cut, target, sweeps, deadline, source)
    # Rounding error in the sums must not lift an optimal cut above the bound.
    noise = rounding_allowance(cut.dtype) * graph.degrees.sum(1)
    cut = torch.where(cut - noise <= upper_bound, cut.minimum(upper_bound), cut)
    relaxation = ascent.result()
    return Solution(
        assignment=graph.with_isolated(graph.unbatch(best[..., 0]), 1),
        cut=graph.unscale(cut),
        upper_bound=relaxation.upper_bound,
        relaxation=relaxation,
        converged=relaxation.converged,
        iterations=relaxation.iterations,
    )


def _default_sweeps(graph: Graph, deadline: float) -> int:
    if math.isfinite(deadline):
        # The schedule speeds up if a run would miss the deadline. Small graphs gain more from
        # repeated runs than from long ones.
        return max(1000, graph.size**2 // 100)
    return min(
        max(3 * 10**8 // (graph.matrices.entry_count + graph.size), 500), 10_000, 100 * graph.size
    )


def _optimality_threshold(graph: Graph, upper_bound: Tensor) -> Tensor:
    """A cut that reaches this is optimal. With integer weights, so is one within 1 of the bound."""
    weights = graph.matrices.values.reshape(graph.count, -1) * graph.scale[:, None]
    whole = (weights == weights.round()).all(1)
    rounded_down = (upper_bound * graph.scale).floor() / graph.scale
    return torch.where(whole, rounded_down, upper_bound * (1 - 1e-14))


def _search(
    backend: Backend,
    starts: Tensor,
    cut: Tensor,
    target: Tensor,
    sweeps: int,
    deadline: float,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """Anneal from ``starts``, whose first column has weight ``cut``, until the deadline."""
    best = starts[..., :1]
    starts = starts.repeat(1, 1, math.ceil(REPLICAS / starts.shape[2]))[..., :REPLICAS]
    while not (cut >= target).all():
        started = time.perf_counter()
        found = backend.anneal(starts, best, sweeps, deadline, generator)
        found_cut = backend.graph.cuts(found)[:, 0]
        best = torch.where((found_cut >= cut)[:, None, None], found, best)
        cut = torch.maximum(found_cut, cut)
        now = time.perf_counter()
        if math.isinf(deadline) or deadline - now < (now - started) / 4:
            break
    return best, cut
