"""Vertices without an edge are left out of the work, and put back into the results."""

import io

import pytest
import torch

from tests.maxcut.graphs import assert_certified, best_cut, random_graph
from torch_vr import maxcut


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_results_cover_every_vertex(layout, either_path):
    W = random_graph(11, 0.7, signed=True)
    W[[0, 4, 10]] = W[:, [0, 4, 10]] = 0
    solution = maxcut.solve(layout(W + torch.eye(11)), sweeps=100)
    assert solution.cut == pytest.approx(float(best_cut(W)))
    assert maxcut.cut_value(W, solution.assignment) == pytest.approx(float(solution.cut))
    assert_certified(W, solution.relaxation)
    V = solution.relaxation.vectors
    torch.testing.assert_close(V.norm(dim=1), W.new_ones(11))
    torch.testing.assert_close((W * (1 - V @ V.T)).sum() / 4, solution.relaxation.value)


def test_a_batch_keeps_a_vertex_that_any_graph_uses():
    W = torch.zeros(2, 5, 5)
    W[0, 0, 1] = W[1, 1, 3] = 1
    solution = maxcut.solve(W + W.mT)
    assert maxcut.cut_value(W + W.mT, solution.assignment).tolist() == [1, 1]
    assert solution.relaxation.vectors.shape[:2] == solution.relaxation.dual.shape == (2, 5)


def test_memory_is_a_few_numbers_for_each_isolated_vertex():
    size, ends = 300_000, torch.tensor([[5, 5, 77], [299_999, 1000, 2000]])
    W = torch.sparse_coo_tensor(ends, torch.ones(3), (size, size), check_invariants=True)
    with torch.profiler.profile(profile_memory=True) as profile:
        solution = maxcut.solve(W + W.t())
    assert sum(max(event.self_cpu_memory_usage, 0) for event in profile.events()) < 16 * size
    assert solution.cut == 3 and solution.assignment.shape == (size,)
    torch.save(solution, stored := io.BytesIO())
    stored.seek(0)
    V = torch.load(stored).relaxation.vectors
    assert V.equal(solution.relaxation.vectors) and V[5] @ V[-1] == pytest.approx(-1, abs=1e-3)
