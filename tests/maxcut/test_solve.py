import itertools
import math
import time

import numpy as np
import pytest
import torch
from hypothesis import given

from tests.maxcut.graphs import best_cut, cycle, plain_cut, random_graph, small_graphs
from tests.support import data_file
from torch_vr import maxcut
from torch_vr.maxcut import _kernels
from torch_vr.maxcut._backend import REPLICAS
from torch_vr.maxcut._graph import as_graph
from torch_vr.maxcut._kernel_backend import KernelBackend


@given(small_graphs())
def test_small_graphs_are_solved_exactly(W):
    for weights in (W, W.to_sparse()):
        solution = maxcut.solve(weights)
        assert float(solution.cut) == pytest.approx(float(best_cut(W)), abs=1e-5)
        assert float(solution.cut) == pytest.approx(float(plain_cut(W, solution.assignment)))
        assert solution.cut <= solution.upper_bound


def test_batch(either_path):
    W = random_graph(11, 0.7, signed=True, batch=(2, 3))
    solution = maxcut.solve(W, sweeps=200, hyperplanes=5)
    assert solution.assignment.shape == (2, 3, 11)
    optima = torch.stack(list(map(best_cut, W.flatten(0, 1))))
    torch.testing.assert_close(solution.cut.flatten(), optima)
    torch.testing.assert_close(maxcut.cut_value(W, solution.assignment), solution.cut)


def test_search_beats_rounding_and_ends_at_a_local_optimum(either_path):
    W = random_graph(200, 0.05, signed=True)
    rounded = maxcut.solve(W, local_search=False)
    solution = maxcut.solve(W, sweeps=200)
    assert solution.cut > 1.01 * rounded.cut
    for x in (solution.assignment, maxcut.solve(W, sweeps=1).assignment):
        assert (x * (W @ x)).max() <= 1e-6
    torch.testing.assert_close(rounded.cut, plain_cut(W, rounded.assignment))


def test_a_large_graph_takes_the_looser_defaults():
    """A shuffled ring with an even number of vertices, all of whose edges can be cut."""
    ring = torch.randperm(50_002)
    W = torch.sparse_coo_tensor(
        torch.stack([ring, ring.roll(1)]), torch.ones(50_002), check_invariants=True
    )
    solution = maxcut.solve(W + W.t(), sweeps=100)
    assert solution.upper_bound == 50_002
    assert 0.99 * 50_002 <= solution.relaxation.value < 0.9999 * 50_002
    assert maxcut.cut_value(W + W.t(), solution.assignment) == solution.cut >= 0.97 * 50_002


def test_same_seed_same_cut(either_path):
    W = random_graph(250, 0.03).to_sparse()

    def sides(seed=None):
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        return maxcut.solve(W, sweeps=20, tol=1e-2, generator=generator).assignment

    state = torch.get_rng_state()
    assert torch.equal(sides(1), sides(1))
    assert not torch.equal(sides(1), sides(2))
    assert torch.equal(state, torch.get_rng_state())
    first = sides()
    torch.set_rng_state(state)
    assert torch.equal(first, sides())


def test_time_limit_is_used_and_kept(either_path, monkeypatch):
    """On a clock that ticks whenever it is read, so that the machine's load does not matter."""
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    W = random_graph(300, 0.3)
    solution = maxcut.solve(W, time_limit=100, sweeps=10**9, tol=1e-2)
    assert 80 <= next(ticks) <= 105
    assert solution.cut > maxcut.solve(W, local_search=False, tol=1e-2).cut


@pytest.mark.parametrize("W", [cycle(50), cycle(7), 0.3 * cycle(8)], ids=["even", "odd", "real"])
def test_a_proven_optimum_ends_the_search(W, monkeypatch):
    maxcut.solve(W, time_limit=60, local_search=False)
    monkeypatch.setattr(KernelBackend, "anneal", None)
    cut = maxcut.solve(W, time_limit=60).cut
    assert float(cut) == pytest.approx(float(W.max()) * (len(W) - len(W) % 2))


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    ("W", "cut"),
    [
        (torch.zeros(1, 1), 0),
        (torch.ones(1, 1), 0),
        (torch.zeros(300, 300), 0),
        (torch.block_diag(cycle(5), torch.zeros(250, 250), cycle(3)), 6),
        (cycle(5).float() + 1e30 * torch.eye(5), 4),
        (cycle(5).bool(), 4),
        (cycle(5).long() * 2**30 + cycle(5).long(), 2**32 + 4),
        (cycle(5) * 2.0**1000, 2.0**1002),
        (cycle(5) * 2.0**-1000, 2.0**-998),
    ],
    ids=["vertex", "loop", "empty", "parts", "loops", "bool", "integer", "huge", "tiny"],
)
def test_odd_graphs(either_path, layout, W, cut):
    solution = maxcut.solve(layout(W), sweeps=20)
    assert solution.cut == cut <= solution.upper_bound <= 1.2 * cut
    assert (solution.assignment.abs() == 1).all()
    assert solution.relaxation.vectors.isfinite().all()


@pytest.mark.filterwarnings("ignore:Sparse .* is in beta")
def test_every_layout_is_read_and_left_unchanged():
    W = random_graph(12, signed=True) + torch.eye(12)
    halves = W.to_sparse() / 2
    uncoalesced = torch.sparse_coo_tensor(
        halves.indices().repeat(1, 2), halves.values().repeat(2), W.shape, check_invariants=True
    )
    forms = [W.clone().requires_grad_(), W.clone().T, W.to_sparse_csr(), W.to_sparse_csc()]
    for form in [*forms, W.to_sparse(), W.to_sparse_bsr((2, 2)), uncoalesced]:
        torch.testing.assert_close(maxcut.solve(form).cut, best_cut(W))
        assert torch.equal(form.to_dense(), W)


def changed(row, column, value):
    W = cycle(5)
    W[row, column] = value
    return W


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    ("W", "error", "message"),
    [
        (changed(1, 2, 1.001), ValueError, r"W\[1, 2\] differs from W\[2, 1\]"),
        (changed(0, 2, 1), ValueError, r"W\[0, 2\] differs from W\[2, 0\]"),
        (changed(1, 2, math.nan), ValueError, "finite"),
        (changed(1, 1, math.inf), ValueError, "finite"),
        (torch.ones(2, 3), ValueError, "square"),
        (torch.ones(0, 0), ValueError, "not empty"),
        (cycle(3).half(), TypeError, "float32 or float64"),
    ],
)
def test_bad_weights(layout, W, error, message):
    with pytest.raises(error, match=message):
        maxcut.solve(layout(W))


def test_other_bad_arguments():
    with pytest.raises(TypeError, match=r"torch\.Tensor"):
        maxcut.solve([[0.0]])
    with pytest.raises(ValueError, match="to_dense"):
        maxcut.solve(torch.ones(2, 3, 3).to_sparse())
    with pytest.raises(ValueError, match=r"W\[1, 1, 2\] differs"):
        maxcut.solve(torch.stack([cycle(5), changed(1, 2, 3)]))
    with pytest.raises(ValueError, match="local_search=False"):
        maxcut.solve(cycle(3), local_search=False, sweeps=5)


def test_asymmetry_from_rounding_is_accepted():
    assert float(maxcut.solve(changed(1, 2, 1 + 1e-7).float()).cut) == pytest.approx(4)


def test_metropolis_samples_the_boltzmann_distribution():
    W = random_graph(6, 0.9, signed=True)
    graph = as_graph(W.expand(300, 6, 6))
    spins = np.zeros(300 * 6, np.uint16)
    noise = torch.rand(2**_kernels.NOISE_BITS + REPLICAS).log().numpy()
    temperatures = np.full((300, 100), 1 / float(graph.scale[0]), np.float32)
    _kernels.metropolis(KernelBackend(graph)._adjacency, spins, temperatures, noise, 1)
    cuts = maxcut.cut_value(W, torch.tensor(list(itertools.product([-1, 1], repeat=6))))
    sampled = maxcut.cut_value(
        W, torch.from_numpy(spins.reshape(300, 6) >> np.arange(REPLICAS)[:, None, None] & 1).bool()
    )
    assert abs(sampled.mean() - cuts.softmax(0) @ cuts) < 0.1 * sampled.std()


def test_recombination_takes_the_better_of_each_region():
    backend = KernelBackend(as_graph(torch.block_diag(cycle(4), cycle(4))))
    good, bad = [1, -1, 1, -1], [1, 1, 1, 1]
    replicas = (np.array(bad + good) > 0).astype(np.uint16) * (2**REPLICAS - 1)
    child = backend._recombine(np.array(good + bad, np.int8), replicas, math.inf)
    assert backend.graph.cuts(torch.from_numpy(child)[None, :, None]) == 8


@pytest.mark.parametrize(
    ("name", "least"),
    [
        *[("g05_60.0", 536), ("g05_100.0", 1430), ("pm1s_100.0", 127), ("pm1d_100.0", 340)],
        *[("w01_100.0", 651), ("G1.txt", 11624), ("G14.txt", 3055), ("G32.txt", 1404)],
    ],
)
def test_public_graphs(name, least):
    assert maxcut.solve(maxcut.read_graph(data_file(f"gset/{name}")), sweeps=3000).cut >= least
