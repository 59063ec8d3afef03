"""The iterates against a few plain lines of each update, and the rates against the theorems."""

import pytest
import torch
from torch.testing import assert_close

from tests.linalg.problems import C128, F64, consistent, in_layout, randn
from torch_vr.linalg import kaczmarz

pytestmark = pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")


def iterate(A, b, rows, seed=0, **rule):
    generator = torch.Generator().manual_seed(seed)
    return kaczmarz(A, b, tol=0, max_iter=rows, extended=False, generator=generator, **rule).x


@pytest.mark.parametrize("layout", ["dense", "csr"])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("sampling", ["cyclic", "greedy"])
def test_iterates(sampling, size, layout, either_path):
    A, b = randn(11, 8, dtype=C128) * (torch.rand(11, 8) < 0.7), randn(11, dtype=C128)
    x = torch.zeros(8, dtype=C128)
    for step in range(30):
        rows = torch.arange(step * size, (step + 1) * size) % 11
        if sampling == "greedy":
            rows = ((b - A @ x).abs() / A.norm(dim=1)).topk(size).indices
        x = x + 0.7 * torch.linalg.pinv(A[rows]) @ (b - A @ x)[rows]
    rule = {"sampling": sampling, "block_size": size, "relaxation": 0.7}
    assert_close(iterate(in_layout(A, layout), b, 30 * size, **rule), x)


@pytest.mark.parametrize("sampling", ["uniform", "norm"])
def test_both_paths_meet_the_same_rows(sampling, request):
    A, b = randn(2, 11, 8), randn(2, 11, 2)
    compiled = iterate(A, b, 100, sampling=sampling)
    request.getfixturevalue("tensor_path")
    assert_close(iterate(A, b, 100, sampling=sampling), compiled)


@pytest.mark.parametrize(("sampling", "chance"), [("uniform", 0.5), ("norm", 0.9)])
def test_the_chance_of_a_row(sampling, chance):
    # Each step on a row takes a fixed part of what is left of its coordinate: x counts them.
    A = torch.diag(torch.tensor([1.0, 3.0], dtype=F64))
    x = iterate(A, A.sum(1), 4000, sampling=sampling, relaxation=1e-3)
    visits = (1 - x).log() / torch.tensor(1 - 1e-3, dtype=F64).log()
    assert visits.sum().item() == pytest.approx(4000)
    assert visits[1].item() / 4000 == pytest.approx(chance, abs=0.03)


@pytest.mark.parametrize("sampling", ["uniform", "norm"])
@pytest.mark.parametrize("rank", [5, 8])
def test_expected_rate(rank, sampling):
    A = randn(60, rank) @ torch.linalg.qr(randn(8, rank)).Q.T * (0.7 + torch.rand(60, 1) / 2)
    x = torch.linalg.pinv(A) @ A @ randn(8)
    least, squares = torch.linalg.svdvals(A)[rank - 1] ** 2, A.square().sum(1)
    rate = 1 - least / (squares.sum() if sampling == "norm" else 60 * squares.max())
    ends = torch.stack([iterate(A, A @ x, 60, seed, sampling=sampling) for seed in range(40)])
    assert (ends - x).square().sum(1).mean() <= rate**60 * x.square().sum()


def test_accelerated_iterates_are_conjugate_gradients_on_a_symmetric_sweep(either_path):
    A, b, _ = consistent(12, 12)

    def sweep(x, b):
        for i in [*range(12), *range(11, -1, -1)]:
            x = x + (b[i] - A[i] @ x) / (A[i] @ A[i]) * A[i]
        return x

    x = torch.zeros(12, dtype=F64)
    direction = gap = sweep(x, b)
    for _ in range(4):
        image = direction - sweep(direction, 0 * b)
        length = gap @ gap / (direction @ image)
        x, new_gap = x + length * direction, gap - length * image
        direction, gap = new_gap + (new_gap @ new_gap) / (gap @ gap) * direction, new_gap
    assert_close(iterate(A, b, 5 * 24, method="accelerated", block_size=1), x)


@pytest.mark.slow
def test_acceleration_pays_on_a_square_system():
    A, b, x = consistent(60, 60)
    plain, fast = (
        (iterate(A, b, 200 * 60, method=method, block_size=10, sampling="cyclic") - x).norm()
        for method in ("block", "accelerated")
    )
    assert fast < 1e-6 * plain
