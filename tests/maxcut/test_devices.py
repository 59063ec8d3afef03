import math

import pytest
import torch

from tests.maxcut.graphs import best_cut, cycle, random_graph
from tests.support import ACCELERATORS, device
from torch_vr import maxcut
from torch_vr.maxcut._graph import as_graph
from torch_vr.maxcut._tensor_backend import TensorBackend


def test_steps_stay_on_the_device_and_read_nothing_back():
    W = torch.empty(2, 5, 5, device="meta")
    graph, generator = as_graph(W), torch.Generator()
    backend = TensorBackend(graph)
    vectors, block = W.new_empty(2, 5, 4), graph.scale.new_empty(2, 5, 8)
    backend.ascend(vectors, range(2))
    coefficients = next(backend.lanczos_coefficients(graph.degrees, block))
    spins = backend.bifurcate(W.to(torch.int8), 2, math.inf, generator)
    _, cuts = backend.descent_step(spins, graph.cuts(spins), generator)
    results = [
        coefficients[0],
        cuts[:, 0],
        maxcut.round_hyperplanes(W, vectors).cut,
        maxcut.round_hyperplanes(W, gram=W).expected_cut,
        maxcut.random_cut(W).cut,
        maxcut.cut_value(W, W[:, 0]),
    ]
    assert all(result.is_meta and result.shape == (2,) for result in results)


@pytest.mark.parametrize("bound", ["eigenvalues", "lanczos"])
@pytest.mark.parametrize("name", ["lazy", *ACCELERATORS])
@pytest.mark.slow
def test_values_on_other_devices(name, bound):
    W = random_graph(6, 0.9)
    solution = maxcut.solve(W.float().to(device(name)), sweeps=3, tol=0.1, bound=bound)
    assert solution.assignment.device.type == solution.upper_bound.device.type == name
    assert float(solution.cut) == pytest.approx(float(best_cut(W)))
    assert maxcut.relax(W).value <= solution.upper_bound.cpu() <= 1.1 * maxcut.relax(W).upper_bound


@pytest.mark.parametrize("name", ACCELERATORS)
def test_sparse_on_accelerators(name):
    assert maxcut.solve(cycle(301).float().to_sparse().to(name)).cut == 300


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_the_default_device_does_not_matter(layout, either_path):
    W, vectors = layout(cycle(7)), torch.randn(7, 3)

    def assignments():
        torch.manual_seed(0)
        results = (
            maxcut.solve(W, sweeps=3, tol=0.1, bound="lanczos"),
            maxcut.round_hyperplanes(W, vectors),
            maxcut.random_cut(W),
        )
        return [result.assignment.tolist() for result in results]

    expected = assignments()
    with torch.device("meta"):
        assert assignments() == expected


def test_a_file_is_read_to_the_cpu(tmp_path):
    (tmp_path / "edge.txt").write_text("1 2 3\n")
    with torch.device("meta"):
        W = maxcut.read_graph(tmp_path / "edge.txt")
    assert W.to_dense().tolist() == [[0, 3], [3, 0]]
