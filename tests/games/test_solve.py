import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.optimize import linprog

from torch_vr import ConvergenceWarning, games

FAST = ["auto", "primal_dual", "interior_point"]
METHODS = [*FAST, "hedge", "subgradient", "stochastic_l1", "stochastic_l2"]
HIDER = torch.tensor([[1.0, 0.0], [0.0, 2.0]], dtype=torch.float64)


def highs_value(A):
    m, n = A.shape
    program = linprog(
        np.r_[np.zeros(n), 1],
        A_ub=np.c_[A.numpy(), -np.ones(m)],
        b_ub=np.zeros(m),
        A_eq=[np.r_[np.ones(n), 0]],
        b_eq=[1],
        bounds=[(0, None)] * n + [(None, None)],
    )
    return program.fun


def assert_equilibrium(A, result, tol):
    """The strategies are distributions, and have the gap and the value that they claim."""
    A, row, column = A.to_dense().double(), result.row.double(), result.column.double()
    eps = torch.finfo(result.row.dtype).eps
    for strategy in (row, column):
        assert (strategy >= 0).all()
        assert ((strategy.sum(-1) - 1).abs() <= 4 * eps).all()
    gains, losses = (A * column[..., None, :]).sum(-1), (A * row[..., None]).sum(-2)
    noise = 8 * eps * A.abs().amax((-1, -2))
    assert ((gains.amax(-1) - losses.amin(-1) - result.gap).abs() <= noise).all()
    assert (((row * gains).sum(-1) - result.value).abs() <= noise).all()
    assert result.converged.all()
    assert (result.gap <= tol).all()


def blotto(first, second, fields):
    def plans(total):
        every = itertools.product(range(total + 1), repeat=fields)
        return torch.tensor([plan for plan in every if sum(plan) == total])

    return (plans(first)[:, None] - plans(second)).sign().sum(2).double()


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


GAMES = {
    "uniform": lambda: torch.rand(30, 30, dtype=torch.float64),
    "wide": lambda: normal(4, 60),
    "tall": lambda: normal(60, 4),
    "repeated": lambda: normal(6, 7).repeat(3, 2),
    "dominated": lambda: torch.cat([HIDER, HIDER - 1, torch.zeros(1, 2)]),
    "constant rows": lambda: torch.cat([normal(8, 8), torch.zeros(2, 8) - 0.1]),
    "low rank": lambda: normal(30, 2) @ normal(2, 25),
    "zeros and ones": lambda: (torch.rand(20, 25) < 0.3).double(),
    "blotto": lambda: blotto(7, 5, 3),
    "fair blotto": lambda: blotto(6, 6, 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", FAST[1:])
@pytest.mark.parametrize("name", GAMES)
def test_values_agree_with_highs(name, method):
    A = GAMES[name]()
    for form in (A, A.to_sparse()):
        result = games.solve(form, tol=1e-10, method=method)
        assert_equilibrium(A, result, 1e-10)
        assert float(result.value) == pytest.approx(highs_value(A), abs=1e-8)


@given(
    arrays(
        np.int64,
        array_shapes(min_dims=2, max_dims=2, max_side=6),
        elements=st.integers(-2, 2),
        fill=st.nothing(),
    )
)
def test_small_degenerate_games(payoffs):
    A = torch.from_numpy(payoffs)
    result = games.solve(A, tol=1e-12)
    assert_equilibrium(A, result, 1e-12)
    assert float(result.value) == pytest.approx(highs_value(A), abs=1e-9)


def test_a_thousand_degenerate_games():
    A = torch.randint(-1, 2, (1000, 5, 5))
    assert_equilibrium(A, games.solve(A, tol=1e-12), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_hider_against_chooser(method):
    tol = 1e-6 if method in FAST else 1e-2
    result = games.solve(HIDER, method=method)
    assert_equilibrium(HIDER, result, tol)
    found = torch.stack([result.value, result.row[0], result.column[0]])
    assert (found - 2 / 3).abs().max() <= tol


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    ("payoffs", "value"),
    [
        ([[3.0, 3.0], [3.0, 3.0]], 3),
        ([[0.0, 0.0], [0.0, 0.0]], 0),
        ([[2.0, -1.0, 0.0]], -1),
        ([[-2.0], [0.0], [-1.0]], 0),
        ([[7.0]], 7),
    ],
)
def test_pure_saddle_points_are_exact(method, layout, payoffs, value):
    A = torch.tensor(payoffs)
    result = games.solve(layout(A), method=method, tol=0)
    assert_equilibrium(A, result, 0)
    assert (result.value, result.iterations) == (value, 0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_batch_with_mixed_scales_and_a_constant_game(method):
    A = (torch.eye(4, 3) + 0.2 * torch.randn(2, 3, 4, 3)) * torch.tensor([1e-20, 1, 1e20])[
        :, None, None
    ]
    A[0, 1] = 5
    pure_gap = A.amax(-2).amin(-1) - A.amin(-1).amax(-1)
    tol = pure_gap * (1e-6 if method in FAST else 1e-2)
    result = games.solve(A, method=method)
    assert result.row.dtype == result.value.dtype == result.gap.dtype == torch.float32
    assert result.iterations.shape == (2, 3)
    assert result.iterations[0, 1] == 0
    assert_equilibrium(A, result, 1.001 * tol)
    torch.testing.assert_close(
        games.gap(A, result.row, result.column), result.gap, atol=0, rtol=1e-4
    )


@pytest.mark.parametrize("method", FAST[1:])
@pytest.mark.parametrize(("scale", "offset"), [(1e300, 0), (1e-300, 0), (1, 1e12), (1, -1e12)])
def test_scale_and_offset_change_nothing(method, scale, offset):
    result = games.solve(HIDER * scale + offset, method=method)
    assert abs(result.row[0] - 2 / 3) < 1e-6
    assert float(result.value) == pytest.approx(2 / 3 * scale + offset, rel=1e-6, abs=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_payoffs_over_twelve_orders_of_magnitude(dtype):
    diagonal = torch.logspace(0, 12, 20, dtype=dtype)
    assert float(games.solve(diagonal.diag()).value) == pytest.approx(
        float(1 / diagonal.reciprocal().sum()), abs=2e-6
    )
    forbidden = torch.tensor([[1, 0, 1e15], [0, 2, 1e15], [-1e15, -1e15, 0]], dtype=dtype)
    assert float(games.solve(forbidden).value) == pytest.approx(2 / 3, abs=2e-6)


def test_auto_turns_to_newton_steps_on_a_hard_game():
    A = normal(210, 210) * 10 ** (-4 * torch.rand(210, 1)) * 10 ** (-4 * torch.rand(210))
    result = games.solve(A, tol=1e-10)
    assert_equilibrium(A, result, 1e-10)
    assert 200 < result.iterations < 1000
    with pytest.warns(ConvergenceWarning, match='use method="auto"'):
        games.solve(A, tol=1e-10, method="primal_dual", max_iter=1000)


@pytest.mark.slow
def test_a_sparse_game_that_would_not_fit_dense():
    size = 200_000
    weights = 1 + (torch.arange(size) % 2).double()
    A = torch.sparse_coo_tensor(torch.arange(size).expand(2, -1), weights, check_invariants=True)
    result = games.solve(A, tol=1e-9)
    assert float(result.value) == pytest.approx(4 / 3 / size, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_stopping_short_warns_and_reports_the_true_gap(method):
    A = normal(2, 20, 20)
    with pytest.warns(ConvergenceWarning, match="in 2 of 2 games.*after 3 steps.*raise max_iter"):
        result = games.solve(A, method=method, max_iter=3)
    assert not result.converged.any()
    torch.testing.assert_close(result.gap, games.gap(A, result.row, result.column))


@pytest.mark.parametrize("method", FAST[1:])
def test_a_tolerance_below_rounding_ends_soon(method):
    with pytest.warns(ConvergenceWarning, match="rounding allows no less.*float64"):
        result = games.solve(torch.randn(10, 10), tol=1e-12, method=method)
    assert result.gap < 1e-6
    assert result.iterations < 5000


@pytest.mark.filterwarnings("ignore:Sparse .* is in beta")
@pytest.mark.parametrize("method", ["primal_dual", "interior_point", "stochastic_l1"])
def test_inputs_are_left_unchanged(method):
    A = HIDER + 1
    for form in (A.clone().requires_grad_(), A.clone().T, A.to_sparse_csr(), A.to_sparse_csc()):
        assert abs(games.solve(form, method=method, tol=0.05).value - 5 / 3) <= 0.05
        assert torch.equal(form.to_dense(), A)


def test_autocast_does_not_reach_the_solver():
    A = normal(2, 6, 6).float()
    with torch.autocast("cpu"):
        inside = games.solve(A, method="primal_dual")
    assert torch.equal(inside.row, games.solve(A, method="primal_dual").row)


@pytest.mark.parametrize(
    ("A", "options", "error", "message"),
    [
        ([[1.0]], {}, TypeError, r"torch\.Tensor"),
        (torch.ones(3), {}, ValueError, "shape"),
        (torch.ones(3, 0), {}, ValueError, "not be empty"),
        (HIDER * math.inf, {}, ValueError, "finite"),
        (HIDER.half(), {}, TypeError, "float32 or float64"),
        (torch.ones(2, 2, 2).to_sparse(), {}, ValueError, "to_dense"),
        (HIDER, {"tol": -1}, ValueError, "tol"),
        (HIDER, {"max_iter": 0}, ValueError, "max_iter"),
        (HIDER, {"method": "simplex"}, ValueError, "'primal_dual'"),
    ],
)
def test_bad_input(A, options, error, message):
    with pytest.raises(error, match=message):
        games.solve(A, **options)


@pytest.mark.parametrize("batch", [(), (3,), (4, 1)])
def test_gap_broadcasts(batch):
    A, row, column = normal(*batch, 5, 6), normal(4, 3, 5).softmax(-1), normal(6).softmax(-1)
    expected = (A @ column).amax(-1) - (A * row[..., None]).sum(-2).amin(-1)
    torch.testing.assert_close(games.gap(A, row, column), expected)
    if not batch:
        torch.testing.assert_close(games.gap(A.to_sparse(), row, column), expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1.0, 1.0], "probabilities"),
        ([1.5, -0.5], "probabilities"),
        ([math.nan, 1.0], "probabilities"),
        ([1.0], r"shape \(..., 2\)"),
        ([[1.0, 0.0]] * 2, "leading axes"),
    ],
)
def test_gap_refuses_what_is_no_strategy(row, message):
    with pytest.raises(ValueError, match=message):
        games.gap(HIDER.expand(3, 2, 2), torch.tensor(row), torch.tensor([1, 0]))


def test_the_default_tolerance_is_within_reach_of_float32():
    nearly_a_saddle = [[0.7264, 0.1252, 0.2773], [0.6624, 0.1255, 0.0085], [0.4385, 0.0501, 0.961]]
    A = torch.tensor(nearly_a_saddle) + 1e-4 * torch.rand(50, 3, 3)
    equilibrium = games.solve(A)
    assert equilibrium.converged.all()
    assert (games.gap(A, equilibrium.row, equilibrium.column) <= 2e-8).all()
    with pytest.warns(ConvergenceWarning, match="rounding"):
        assert not games.solve(A, tol=2e-10).converged.all()
