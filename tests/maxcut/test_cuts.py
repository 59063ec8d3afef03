import math

import pytest
import torch

from tests.maxcut.graphs import cycle, plain_cut, random_graph
from torch_vr import maxcut
from torch_vr.maxcut import _cuts


@pytest.mark.parametrize(
    ("graphs", "cuts"), [((), ()), ((), (2, 3)), ((3,), ()), ((3,), (4, 3)), ((2, 1), (5, 1, 3))]
)
def test_cut_value_broadcasts(graphs, cuts):
    W = random_graph(6, 0.8, signed=True, batch=graphs) + 5 * torch.eye(6)
    sides = torch.rand(*cuts, 6) < 0.5
    expected = (W * (sides[..., None] != sides[..., None, :])).sum((-1, -2)) / 2
    torch.testing.assert_close(maxcut.cut_value(W, sides), expected)
    torch.testing.assert_close(maxcut.cut_value(W, 2.0 * sides - 1), expected)
    if not graphs:
        torch.testing.assert_close(maxcut.cut_value(W.to_sparse(), sides), expected)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (torch.tensor([0, 1, 1]), "only −1 and 1"),
        (torch.ones(4), r"shape \(..., 3\)"),
        (torch.ones(5, 3), "do not broadcast"),
        (torch.ones(3, device="meta"), "one device"),
    ],
)
def test_bad_assignments(assignment, message):
    with pytest.raises(ValueError, match=message):
        maxcut.cut_value(cycle(3).expand(2, 3, 3), assignment)


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_expected_cut_is_the_mean_of_the_draws(layout):
    W, vectors = random_graph(8, 0.8, signed=True), torch.randn(8, 3, dtype=torch.float64)
    vectors[0] = 0
    vectors[1] *= 1e-200
    expected = maxcut.round_hyperplanes(layout(W), vectors).expected_cut
    draw = _cuts.hyperplane_sides(_cuts._unit_rows(vectors[None]), torch.Generator().manual_seed(1))
    cuts = maxcut.cut_value(W, draw(40_000)[0].T)
    assert abs(cuts.mean() - expected) < 4 * cuts.std() / 200


def test_one_edge_is_cut_in_proportion_to_its_angle():
    vectors = torch.tensor([[1.0, 0.0], [2 * math.cos(1), 2 * math.sin(1)]])
    rounding = maxcut.round_hyperplanes(1 - torch.eye(2), vectors)
    assert float(rounding.expected_cut) == pytest.approx(1 / math.pi)
    assert rounding.cut == 1


def test_goemans_williamson_guarantee():
    W = random_graph(30, batch=(8,))
    relaxation = maxcut.relax(W)
    rounding = maxcut.round_hyperplanes(W, relaxation.vectors)
    assert (rounding.expected_cut >= 0.878 * relaxation.upper_bound).all()
    assert (rounding.expected_cut <= rounding.cut).all()
    assert (rounding.cut <= relaxation.upper_bound).all()
    torch.testing.assert_close(
        rounding.cut, torch.stack(list(map(plain_cut, W, rounding.assignment)))
    )


def test_best_cut_survives_from_block_to_block(monkeypatch):
    monkeypatch.setattr(_cuts, "_BLOCK", 3 * 6)
    W = torch.block_diag(*[1 - torch.eye(2)] * 3).to_sparse()
    rounding = maxcut.round_hyperplanes(W, torch.eye(6), hyperplanes=100)
    assert rounding.cut == plain_cut(W, rounding.assignment) == 3
    assert float(rounding.expected_cut) == pytest.approx(1.5)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_singular_and_slightly_indefinite_gram(noise):
    W = random_graph(20)
    vectors = torch.nn.functional.normalize(torch.randn(20, 3, dtype=torch.float64), dim=1)
    gram = vectors @ vectors.T + noise * torch.randn(20, 20)
    assert torch.linalg.cholesky_ex(gram).info > 0
    expected = (W * (vectors @ vectors.T).clamp(-1, 1).acos()).sum() / (2 * math.pi)
    found = maxcut.round_hyperplanes(W, gram=gram).expected_cut
    torch.testing.assert_close(found, expected, rtol=10 * noise, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "either vectors or gram"),
        ({"vectors": torch.eye(3), "gram": torch.eye(3)}, TypeError, "not both"),
        ({"vectors": torch.ones(3, 3)}, ValueError, "pass it as gram="),
        ({"vectors": torch.ones(2, 3)}, ValueError, "one row a vertex"),
        ({"vectors": torch.full((3, 2), math.nan)}, ValueError, "finite"),
        ({"gram": torch.ones(3, 2)}, ValueError, "square"),
        ({"gram": torch.ones(3, 3).triu()}, ValueError, "symmetric"),
        ({"gram": cycle(3)}, ValueError, "eigenvalue -1"),
        ({"gram": torch.eye(3), "hyperplanes": 0}, ValueError, "hyperplanes"),
    ],
)
def test_bad_rounding_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        maxcut.round_hyperplanes(cycle(3), **arguments)


def test_random_cut_takes_half_the_weight():
    W = random_graph(10, 0.8)
    baseline = maxcut.random_cut(W.expand(4000, 10, 10))
    torch.testing.assert_close(baseline.expected_cut, (W.sum() / 4).expand(4000))
    assert abs(baseline.cut.mean() - W.sum() / 4) < 4 * baseline.cut.std() / math.sqrt(4000)
    assert maxcut.random_cut(cycle(4), draws=200).cut == 4


def test_complex_sides_are_refused():
    with pytest.raises(ValueError, match="only −1 and 1"):
        maxcut.cut_value(1 - torch.eye(2), torch.tensor([1j, 1]))
