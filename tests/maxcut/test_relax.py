import math

import pytest
import torch
from hypothesis import given
from scipy import stats

from tests.maxcut.graphs import assert_certified, best_cut, cycle, random_graph, small_graphs
from tests.support import data_file
from torch_vr import ConvergenceWarning, maxcut
from torch_vr.maxcut import _bound
from torch_vr.maxcut._backend import PROBES
from torch_vr.maxcut._dispatch import choose_backend
from torch_vr.maxcut._graph import as_graph

BOUNDS = ["eigenvalues", "lanczos"]


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize(
    ("W", "optimum"),
    [
        (cycle(9), 9 * (1 + math.cos(math.pi / 9)) / 2),
        (cycle(12), 12),
        (1 - torch.eye(7, dtype=torch.float64), 49 / 4),
        (torch.block_diag(cycle(3), torch.zeros(2, 2), 10 * cycle(3)), 11 * 9 / 4),
        (-cycle(6), 0),
    ],
    ids=["odd cycle", "even cycle", "complete", "components", "negative"],
)
def test_closed_forms(either_path, W, optimum, bound):
    relaxation = maxcut.relax(W, bound=bound)
    assert relaxation.converged
    assert optimum <= relaxation.upper_bound <= optimum * (1 + 1e-4)
    assert optimum * (1 - 1e-4) - 1e-5 <= relaxation.value <= optimum + 1e-5


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_result_can_be_recomputed(either_path, layout, dtype):
    W = random_graph(230, 0.05, signed=True).to(dtype)
    relaxation = maxcut.relax(layout(W))
    assert_certified(W, relaxation)
    V = relaxation.vectors
    torch.testing.assert_close(V.norm(dim=1), torch.ones(230, dtype=dtype))
    torch.testing.assert_close((W * (1 - V @ V.T)).sum() / 4, relaxation.value, rtol=1e-5, atol=0)
    assert relaxation.upper_bound <= relaxation.value * (1 + 1.01e-4)
    assert 0 < relaxation.failure_probability < 1e-10


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("options", [{"max_iter": 0}, {"max_iter": 3}, {"rank": 1, "max_iter": 50}])
def test_bound_holds_when_stopped_early(either_path, bound, options):
    W = random_graph(80, signed=True)
    with pytest.warns(ConvergenceWarning, match="raise max_iter or tol"):
        relaxation = maxcut.relax(W, bound=bound, **options)
    assert not relaxation.converged
    assert relaxation.iterations == options["max_iter"]
    assert_certified(W, relaxation)
    assert relaxation.upper_bound <= W.clamp(min=0).sum() / 2 + 1e-9


def test_bound_holds_when_time_runs_out():
    W = random_graph(300, 0.05)
    with pytest.warns(ConvergenceWarning, match="raise time_limit"):
        assert_certified(W, maxcut.relax(W, time_limit=1e-6))


@given(small_graphs())
def test_bound_is_above_every_cut(W):
    for bound in BOUNDS:
        relaxation = maxcut.relax(W, bound=bound)
        assert_certified(W, relaxation)
        assert relaxation.upper_bound >= best_cut(W) - 1e-9


def test_lanczos_floor_is_valid_after_any_number_of_steps():
    """The least eigenvector sits on one edge of 400, where a few Ritz values would miss it."""
    graph = as_graph(torch.block_diag(cycle(400), 1 - torch.eye(2)))
    y = graph.degrees.clone()
    y[0, -2:] = 0.99
    least = _bound.floor_by_eigenvalues(graph, y)
    assert float(least) == pytest.approx(-0.01)
    generator = torch.Generator().manual_seed(0)
    for wanted in (-1, -0.1, -0.02, -0.011, -0.009, -1e-4):
        for final in (False, True):
            goal = torch.tensor([wanted], dtype=torch.float64)
            floor = _bound.floor_by_lanczos(
                choose_backend(graph), y, goal, final, math.inf, generator
            )
            assert floor <= least
            assert not final or floor >= min(wanted, 1.25 * least)


@pytest.mark.parametrize("size", [2, 100, 10**6])
def test_lanczos_threshold_has_the_stated_risk(size):
    share = stats.beta(PROBES / 2, (size - 1) * PROBES / 2)
    assert 1e-14 < share.cdf(_bound.lanczos_threshold(size) ** -2) <= 1e-12


def test_tight_tolerance(either_path):
    relaxation = maxcut.relax(random_graph(40, signed=True), tol=1e-8)
    assert relaxation.upper_bound - relaxation.value <= 1e-8 * relaxation.value
    assert relaxation.failure_probability == 0


@pytest.mark.slow
def test_rank_grows_when_the_optimum_needs_it():
    """The rows of 40 orthonormal columns have one length, and so they are the optimum."""
    basis = torch.linalg.qr(torch.randn(900, 40, dtype=torch.float64)).Q
    for _ in range(30):
        basis = torch.linalg.qr(torch.nn.functional.normalize(basis, dim=1)).Q
    relaxation = maxcut.relax(-basis @ basis.T)
    assert relaxation.converged
    assert relaxation.vectors.shape[1] >= 40


@pytest.mark.parametrize("bound", BOUNDS)
def test_batch_members_are_solved_as_if_alone(either_path, bound):
    W = random_graph(20, signed=True, batch=(2, 2))
    W[0, 1] *= 1e9
    W[1, 0] = 0
    relaxation = maxcut.relax(W, bound=bound)
    assert relaxation.converged.tolist() == [[True, True], [True, True]]
    assert_certified(W, relaxation)
    alone = torch.stack([maxcut.relax(member).upper_bound for member in W.flatten(0, 1)])
    torch.testing.assert_close(relaxation.upper_bound.flatten(), alone, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("name", "published"), [("G1", 12083.2), ("G11", 629.1648), ("G14", 3191.57), ("G32", 1567.64)]
)
def test_published_values(name, published):
    bound = maxcut.relax(maxcut.read_graph(data_file(f"gset/{name}.txt"))).upper_bound
    assert published * (1 - 2e-6) <= bound <= published * 1.0002


@pytest.mark.parametrize(
    "options", [{"tol": 0}, {"rank": 0}, {"bound": "x"}, {"max_iter": -1}, {"time_limit": -1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        maxcut.relax(cycle(3), **options)


def test_the_value_is_that_of_the_vectors_in_double_precision():
    W = random_graph(30, 0.5)
    relaxation = maxcut.relax(W)
    value = (W * (1 - relaxation.vectors @ relaxation.vectors.T)).sum() / 4
    assert float(relaxation.value) == pytest.approx(float(value), rel=1e-13)
