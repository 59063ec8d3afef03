"""The value of a cut, and cuts drawn at random: by hyperplanes, or uniformly."""

import dataclasses
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from torch_vr._core.checks import check_count
from torch_vr._core.precision import exact_products, has_float64
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.tensors import (
    TensorLike,
    as_tensor,
    check_dtype,
    check_finite,
    check_same_device,
)
from torch_vr._numerics.batching import Batching
from torch_vr.maxcut._graph import Graph, as_graph

HYPERPLANES = 256
_BLOCK = 2**23  # entries of the largest temporary
_INDEFINITE = 0.05  # of the largest eigenvalue


@dataclasses.dataclass(frozen=True)
class Rounding:
    """What `round_hyperplanes` and `random_cut` return, with the batch axes of ``W`` first.

    Attributes:
        assignment: The best cut drawn, as ±1 for each vertex.
        cut: Its weight.
        expected_cut: The exact expected weight of a single random cut.

    Examples:
        >>> rounding = torch_vr.maxcut.round_hyperplanes(1 - torch.eye(3), torch.eye(3))
        >>> float(rounding.cut), float(rounding.expected_cut)
        (2.0, 1.5)
    """

    assignment: Tensor
    cut: Tensor
    expected_cut: Tensor


def cut_value(W: TensorLike, assignment: TensorLike) -> Tensor:
    """The weight of the edges that cross a cut: ½ Σ wᵢⱼ(1 − xᵢxⱼ) over the edges.

    Args:
        W: Symmetric weights: (..., n, n) dense, or (n, n) sparse.
        assignment: (..., n) sides, as ±1 or as booleans. Its leading axes broadcast against those
            of ``W``, so k cuts of each of b graphs have the shape (k, b, n).

    Examples:
        >>> sides = torch.tensor([[1, 1, 1], [1, -1, 1]])
        >>> torch_vr.maxcut.cut_value(1 - torch.eye(3), sides)
        tensor([0., 2.])
    """
    graph = as_graph(W)
    assignment = as_tensor("assignment", assignment)
    check_same_device(W=graph.weights, assignment=assignment)
    if assignment.shape[-1:] != (graph.size,):
        raise ValueError(f"assignment must have shape (..., {graph.size}), got {assignment.shape}")
    spins = assignment.detach()
    if spins.dtype == torch.bool:
        spins = torch.where(spins, 1, -1)
    elif not spins.is_meta and (spins.is_complex() or not (spins.abs() == 1).all()):
        raise ValueError(
            "assignment must hold only −1 and 1: for sides 0 and 1, pass it as .bool()"
        )
    try:
        shape = torch.broadcast_shapes(spins.shape[:-1], graph.batch_shape)
    except RuntimeError:
        raise ValueError(
            f"the leading axes of assignment, {tuple(spins.shape[:-1])}, do not broadcast against "
            f"the batch of W, {tuple(graph.batch_shape)}"
        ) from None
    batching = Batching(graph.batch_shape, shape, 1)
    cuts = graph.cuts(batching.fold(spins[..., None]).mT) * graph.scale[:, None]
    return batching.unfold(cuts[..., None])[..., 0, 0].to(graph.dtype)


def round_hyperplanes(
    W: TensorLike,
    vectors: TensorLike | None = None,
    *,
    gram: TensorLike | None = None,
    hyperplanes: int = HYPERPLANES,
    generator: torch.Generator | None = None,
) -> Rounding:
    """Cut the vertices' vectors by random hyperplanes, and keep the best cut.

    A random Gaussian vector g puts vertex i on side sign⟨vᵢ, g⟩, so an edge is cut with probability
    arccos⟨vᵢ, vⱼ⟩/π. If no weight is negative, the expected cut is at least 0.878 times the
    relaxation's objective at these vectors.

    Args:
        W: Symmetric weights: (..., n, n) dense, or (n, n) sparse.
        vectors: (..., n, rank), one row per vertex. Only their directions matter.
        gram: Instead of ``vectors``, their (..., n, n) inner products, as a semidefinite solver
            returns them. It may be singular. Small negative eigenvalues, up to 5% of the largest
            eigenvalue in size, are treated as zero.
        hyperplanes: How many to draw.
        generator: The random generator for the hyperplanes.

    Examples:
        >>> W = 1 - torch.eye(3)
        >>> vectors = torch_vr.maxcut.relax(W).vectors
        >>> rounding = torch_vr.maxcut.round_hyperplanes(W, vectors)
        >>> float(rounding.cut), round(float(rounding.expected_cut), 3)
        (2.0, 2.0)

    Reference:
        Goemans and Williamson, "Improved approximation algorithms for maximum cut and
        satisfiability problems using semidefinite programming", 1995.
    """
    graph = as_graph(W)
    hyperplanes = check_count("hyperplanes", hyperplanes)
    if gram is not None and vectors is None:
        vectors = _factor(_checked_rows("gram", gram, graph))
    elif vectors is not None and gram is None:
        vectors = _checked_rows("vectors", vectors, graph)
        if _looks_like_gram(vectors):
            raise ValueError("vectors looks like a Gram matrix: pass it as gram=")
    else:
        raise TypeError("pass either vectors or gram, and not both")
    vectors = _unit_rows(vectors.to(graph.scale.dtype))
    draw = hyperplane_sides(vectors, host_generator(draw_seed(generator)))
    return _rounding(graph, draw, hyperplanes, _expected_cut(graph, vectors))


def random_cut(
    W: TensorLike, *, draws: int = 1, generator: torch.Generator | None = None
) -> Rounding:
    """A baseline that puts each vertex on a random side, which cuts half the weight on average.

    Args:
        W: Symmetric weights: (..., n, n) dense, or (n, n) sparse.
        draws: How many cuts to draw; the best is returned.
        generator: The random generator.

    Examples:
        >>> float(torch_vr.maxcut.random_cut(1 - torch.eye(4)).expected_cut)
        3.0
    """
    graph = as_graph(W)
    draws = check_count("draws", draws)
    source = host_generator(draw_seed(generator))

    def draw(count: int) -> Tensor:
        shape = graph.count, graph.size, count
        coins = torch.randint(2, shape, dtype=torch.bool, device="cpu", generator=source)
        return coins.to(graph.device)

    return _rounding(graph, draw, draws, graph.row_sums.sum(1) / 4)


def hyperplane_sides(vectors: Tensor, generator: torch.Generator) -> Callable[[int], Tensor]:
    def draw(count: int) -> Tensor:
        shape = vectors.shape[2], count
        normals = torch.randn(shape, dtype=vectors.dtype, device="cpu", generator=generator)
        with exact_products(vectors.device):
            return vectors @ normals.to(vectors.device) >= 0

    return draw


def best_draws(
    graph: Graph, draw: Callable[[int], Tensor], draws: int, keep: int, deadline: float = math.inf
) -> tuple[Tensor, Tensor]:
    """The ``keep`` best of ``draws`` cuts as int8 columns, best first, and their scaled weights."""
    width = max(1, _BLOCK // (graph.count * graph.size))
    spins = torch.empty(graph.count, graph.size, 0, dtype=torch.int8, device=graph.device)
    cuts = graph.scale.new_empty(graph.count, 0)
    for done in range(0, draws, width):
        drawn = draw(min(width, draws - done)).to(torch.int8) * 2 - 1
        cuts = torch.cat([cuts, graph.cuts(drawn)], dim=1)
        cuts, order = cuts.topk(min(keep, cuts.shape[1]))
        spins = torch.cat([spins, drawn], dim=2).gather(
            2, order[:, None].expand(-1, graph.size, -1)
        )
        if time.perf_counter() >= deadline:
            break
    return spins, cuts


def _rounding(graph: Graph, draw: Callable[[int], Tensor], draws: int, mean: Tensor) -> Rounding:
    spins, cuts = best_draws(graph, draw, draws, keep=1)
    return Rounding(graph.unbatch(spins[..., 0]), graph.unscale(cuts[:, 0]), graph.unscale(mean))


def _checked_rows(name: str, rows: TensorLike, graph: Graph) -> Tensor:
    rows = as_tensor(name, rows).detach().to_dense()
    check_dtype(name, rows)
    check_same_device(W=graph.weights, **{name: rows})
    wanted = (*graph.batch_shape, graph.size)
    if rows.shape[:-1] != wanted or not rows.numel():
        raise ValueError(f"{name} must have one row a vertex, {wanted} of them; got {rows.shape}")
    check_finite(name, rows)
    return rows.reshape(graph.count, graph.size, -1)


def _looks_like_gram(rows: Tensor) -> bool:
    if rows.is_meta or rows.shape[1] != rows.shape[2]:
        return False
    unit_diagonal = (rows.diagonal(dim1=1, dim2=2) - 1).abs().max() < 1e-2
    symmetric = (rows - rows.mT).abs().max() < 1e-2
    return bool(unit_diagonal & symmetric & (rows.norm(dim=2).max() > 1.05))


def _factor(gram: Tensor) -> Tensor:
    """Factor by eigendecomposition: an optimal Gram matrix is singular, so Cholesky would fail."""
    if gram.shape[1] != gram.shape[2]:
        raise ValueError(f"gram must be square, but its rows have {gram.shape[2]} entries")
    matrix = (gram if has_float64(gram.device) else gram.cpu()).double()
    values, directions = torch.linalg.eigh((matrix + matrix.mT) / 2)
    if not gram.is_meta:
        if (matrix - matrix.mT).abs().max() > _INDEFINITE * matrix.abs().max():
            raise ValueError("gram must be symmetric: if its rows are vectors, pass it as vectors")
        if (values[:, 0] < -_INDEFINITE * values[:, -1]).any():
            raise ValueError(
                f"gram must be nearly positive semidefinite, but has eigenvalue {values.min():.3g}"
            )
    return (directions * values.clamp(min=0).sqrt()[:, None]).to(gram.dtype).to(gram.device)


def _unit_rows(vectors: Tensor) -> Tensor:
    """Normalise the rows. A zero row becomes (1, 0, …), so that the expected cut stays exact."""
    largest = vectors.abs().amax(2, keepdim=True)
    first_axis = torch.eye(1, vectors.shape[2], dtype=vectors.dtype, device=vectors.device)
    vectors = torch.where(largest > 0, vectors / largest, first_axis)
    return vectors.div_(vectors.norm(dim=2, keepdim=True))


def _expected_cut(graph: Graph, vectors: Tensor) -> Tensor:
    def weighted_angles(weights: Tensor, cosines: Tensor) -> Tensor:
        return (weights * cosines.clamp(-1, 1).acos()).sum(-1) / (2 * math.pi)

    if not graph.matrices.sparse:
        with exact_products(vectors.device):
            return weighted_angles(graph.weights, vectors @ vectors.mT).sum(1)
    edges, total = graph.weights.to_sparse_coo(), torch.zeros_like(graph.scale)
    width = max(1, _BLOCK // vectors.shape[2])
    for ends, weights in zip(
        edges.indices().split(width, 1), edges.values().split(width), strict=True
    ):
        total += weighted_angles(weights, (vectors[0, ends[0]] * vectors[0, ends[1]]).sum(1))
    return total
