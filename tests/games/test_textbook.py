"""The textbook methods against their theorems, and against a few plain lines of each update."""

import math

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_vr import games
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._numerics.matrices import DenseMatrices
from torch_vr.games import _mirror
from torch_vr.games._game import as_game

pytestmark = pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")


def signed(*shape):
    return 6 * torch.rand(shape, dtype=torch.float64) - 3


@pytest.mark.parametrize("epsilon", [0.5, 0.15])
def test_hedge_is_epsilon_optimal_in_the_stated_rounds(epsilon):
    A = signed(8, 30, 20)
    rounds = math.ceil(4 * 3**2 * math.log(20) / epsilon**2)
    result = games.solve(A, method="hedge", tol=epsilon, max_iter=rounds)
    assert (result.gap <= epsilon).all()
    assert (result.iterations > 0).all()


@pytest.mark.parametrize("steps", [100, 1600])
def test_projected_subgradient_bound(steps):
    A = signed(8, 30, 20)
    gap = games.solve(A, method="subgradient", tol=0, max_iter=steps).gap
    assert (gap <= A.norm(dim=2).amax(1) / math.sqrt(steps)).all()


@pytest.mark.parametrize("steps", [400, 10_000])
@pytest.mark.parametrize("method", ["stochastic_l1", "stochastic_l2"])
def test_stochastic_bounds(method, steps):
    """The theorem bounds the gap of the expected strategies; 7/2 of it bounds the expected gap."""
    A = signed(12, 9)
    constant = 3 * math.sqrt(math.log(12 * 9)) if method == "stochastic_l1" else A.norm()
    bound = 2 * constant / math.sqrt(steps)
    runs = games.solve(A.expand(32, 12, 9), method=method, tol=0, max_iter=steps)
    assert games.gap(A, runs.row.mean(0), runs.column.mean(0)) <= bound
    assert runs.gap.mean() <= 3.5 * bound


def project(point):
    low, high = point.min() - 1, point.max()
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(point - middle, 0).sum() > 1 else (low, middle)
    return np.maximum(point - low, 0)


def descend(strategy, move, euclidean):
    if euclidean:
        return project(strategy - move)
    return strategy * np.exp(-move) / (strategy @ np.exp(-move))


def plain_best_responses(A, steps, euclidean, _):
    m, n = A.shape
    rate = 1 / np.linalg.norm(A, axis=1).max() if euclidean else np.log(n) ** 0.5 / abs(A).max()
    y, row, column = np.ones(n) / n, np.zeros(m), np.zeros(n)
    for _ in range(steps):
        i = (A @ y).argmax()
        row[i] += 1 / steps
        column += y / steps
        y = descend(y, rate / steps**0.5 * A[i], euclidean)
    return row, column


def plain_stochastic(A, steps, euclidean, draws):
    m, n = A.shape
    rate = 1 / np.linalg.norm(A) if euclidean else np.log(m * n) ** 0.5 / abs(A).max()
    x, y, row, column = np.ones(m) / m, np.ones(n) / n, np.zeros(m), np.zeros(n)
    for for_row, for_column in draws:
        row, column = row + x / steps, column + y / steps
        p, q = (x**2 / (x @ x), y**2 / (y @ y)) if euclidean else (x, y)
        i, j = p.cumsum().searchsorted(1 - for_row), q.cumsum().searchsorted(1 - for_column)
        gains, losses = A[:, j] * y[j] / q[j], A[i] * x[i] / p[i]
        x = descend(x, -rate / steps**0.5 * gains, euclidean)
        y = descend(y, rate / steps**0.5 * losses, euclidean)
    return row, column


@pytest.mark.parametrize("tensors", [False, True])
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    ("method", "plain", "euclidean"),
    [
        ("hedge", plain_best_responses, False),
        ("subgradient", plain_best_responses, True),
        ("stochastic_l1", plain_stochastic, False),
        ("stochastic_l2", plain_stochastic, True),
    ],
)
def test_iterates(method, plain, euclidean, layout, tensors, request):
    if tensors:
        request.getfixturevalue("tensor_path")
    A = signed(14, 11) * (torch.rand(14, 11) < 0.8)
    source = host_generator(draw_seed(host_generator(5)))
    draws = torch.rand(50, 2, dtype=torch.float64, generator=source).numpy()
    result = games.solve(layout(A), method=method, tol=0, max_iter=50, generator=host_generator(5))
    row, column = plain(A.numpy(), 50, euclidean, draws)
    np.testing.assert_allclose(result.row, row, atol=1e-12)
    np.testing.assert_allclose(result.column, column, atol=1e-12)


def test_draws_follow_manual_seed():
    A = torch.eye(5)

    def run(seed):
        torch.manual_seed(seed)
        return games.solve(A, method="stochastic_l1", max_iter=500).row

    assert torch.equal(run(1), run(1))
    assert not torch.equal(run(1), run(2))


@pytest.mark.parametrize("euclidean", [False, True])
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_a_stochastic_step_touches_one_row_and_one_column(euclidean, layout):
    """Only an index lookup is given a tensor longer than a strategy."""
    payoffs = as_game(layout(signed(40, 30))).payoffs
    advance = _mirror.tensor_steps(payoffs, torch.full((1, 1), 0.01).double(), euclidean)
    draws, large = torch.rand(1, 2, 1).double(), set()
    advance(draws)

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if any(isinstance(arg, torch.Tensor) and arg.numel() > 41 for arg in args):
                large.add(function.overloadpacket.__name__)
            return function(*args, **kwargs or {})

    with Watch():
        advance(draws)
    reading_no_entries = {"crow_indices", "col_indices", "detach", "new_zeros"}
    assert large - reading_no_entries in ({"gather"}, {"index"})


def test_gap_checks_leave_a_stochastic_step_linear(monkeypatch):
    products, times = [], DenseMatrices.matvec
    monkeypatch.setattr(DenseMatrices, "matvec", lambda *args: products.append(1) or times(*args))
    games.solve(signed(400, 400), method="stochastic_l1", tol=0, max_iter=4000)
    assert 0 < len(products) * 400 * 400 <= 4000 * (400 + 400)
