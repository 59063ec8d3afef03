"""The solvers that keep a Hessian, against closed forms and optimality conditions."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

from tests.linear.cases import PENALTIES, assert_certified, data, fit_case
from torch_vr import linear
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._samples import make_design
from torch_vr.linear._solvers import methods
from torch_vr.linear._solvers.newton.matrix_model import MatrixModel

SEEDS = st.integers(0, 2**30)


@settings(max_examples=12, derandomize=True)
@given(SEEDS, st.integers(1, 900), st.integers(1, 100), st.sampled_from([0, 0.05, 0.9]))
def test_moments_of_any_rows_with_any_signs(seed, samples, features, density):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(samples, features)) * (rng.random((samples, features)) < (density or 1))
    rows = rng.permutation(samples)[: rng.integers(samples + 1)]
    amounts, A = rng.normal(size=len(rows)), np.hstack([X, np.ones((samples, 1))])[rows]
    design = make_design(torch.tensor(X).to_sparse() if density else torch.tensor(X), True)
    np.testing.assert_allclose(design.moments(rows, amounts), A.T * amounts @ A, atol=1e-11)


@settings(max_examples=15, derandomize=True)
@given(
    SEEDS,
    st.integers(1, 40),
    st.sampled_from([0, 0.999]),
    st.sampled_from([1e-4, 0.1]),
    st.booleans(),
)
def test_a_stored_lasso_meets_its_optimality_conditions(seed, samples, correlation, l1, positive):
    rng = np.random.default_rng(seed)
    X = (1 - correlation) * rng.normal(size=(samples, 20)) + rng.normal(size=(samples, 1))
    y, start = rng.normal(size=samples), rng.random(20)
    model = MatrixModel(Penalty(l1=l1, nonnegative=positive), 20)
    w = start + model.steps(X.T @ X, (X.T @ (X @ start - y))[None], start[None], 1e-30)[0]
    pull = X.T @ (y - X @ w)
    assert (pull if positive else abs(pull)).max() <= l1 + 1e-7 and (not positive or w.min() >= 0)
    np.testing.assert_allclose(pull[w != 0], l1 * np.sign(w[w != 0]), atol=1e-7)


@pytest.mark.parametrize("shape", [(60, 8), (12, 50)])
@pytest.mark.parametrize("plain_first", [False, True])
def test_a_weighted_ridge_of_many_targets_has_its_closed_form(monkeypatch, shape, plain_first):
    if plain_first:
        monkeypatch.setattr(methods, "_moments_cost", lambda _: 1e7)
    X, _, weights, _ = data("squared", *shape)
    Y, s = X[:, :3] @ torch.randn(3, 30).double() + 5, weights * (torch.arange(len(X)) > 1)
    s /= s.sum()
    C = X - s @ X
    W = torch.linalg.solve(C.T * s @ C + 0.1 * torch.eye(shape[1]).double(), C.T * s @ Y)
    result = linear.fit(X, Y, loss="squared", l2=0.1, sample_weight=s, tol=1e-13)
    torch.testing.assert_close(result.weight.T, W, rtol=0, atol=1e-5)
    torch.testing.assert_close(result.bias, s @ (Y - X @ W), rtol=0, atol=1e-5)
    assert result.iterations == 1


def test_a_small_target_beside_a_large_one_is_fitted_as_well():
    X, Y, _, _ = data("targets")
    Y = Y * torch.tensor([1e6, 1, 1])
    result = linear.fit(X, Y, loss="squared", l1=0.05)
    expected = linear.fit(X, Y[:, 1], loss="squared", l1=0.05, method="cd", tol=1e-12)
    torch.testing.assert_close(result.weight[1:2], expected.weight, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["hinge", "quantile"])
def test_the_interior_point_method_is_quick_and_gives_exact_zeros(kind):
    result, expected = (fit_case(kind, l1=0.03, method=m, tol=1e-9) for m in ("auto", "cd"))
    assert result.iterations < 20 and (expected.weight == 0).any()
    assert torch.equal(result.weight == 0, expected.weight == 0)


@pytest.mark.parametrize("kind", ["multinomial", "targets", "poisson", "hinge"])
def test_the_general_newton_method_is_certified_too(monkeypatch, kind):
    monkeypatch.setattr(methods, "_stored_solver", lambda *_: None)
    for penalty in (PENALTIES["ridge"], PENALTIES["elastic"]):
        assert_certified(kind, fit_case(kind, **penalty), penalty)


def test_dual_ascent_settles_long_rows_that_contradict_each_other():
    rng = np.random.default_rng(0)
    X, y = rng.poisson(0.02, (200, 600)).astype(float), rng.integers(2, size=200)
    X[:2], y[:2] = rng.poisson(2, 600), (0, 1)
    result = linear.fit(torch.tensor(X).to_sparse(), y, loss="hinge", l2=1 / 200, method="sdca")
    assert result.method == "sdca" and result.iterations < 300


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(50, 7), (9, 500)])
def test_a_ridge_with_many_targets_solves_the_normal_equations(shape, intercept):
    X, Y = (torch.randn(shape[0], n, dtype=torch.float64) + 1 for n in (shape[1], 30))
    s = torch.rand(len(X), dtype=torch.float64).softmax(0)
    result = linear.fit(X, Y, loss="squared", l2=0.1, sample_weight=s, fit_intercept=intercept)
    x_mean, y_mean = s @ X * intercept, s @ Y * intercept
    weighted = (X - x_mean).T * s
    ridge = 0.1 * torch.eye(shape[1], dtype=torch.float64)
    W = torch.linalg.solve(weighted @ (X - x_mean) + ridge, weighted @ (Y - y_mean))
    residuals = (X - x_mean) @ W + y_mean - Y
    torch.testing.assert_close((result.weight.T, result.bias), (W, y_mean - x_mean @ W))
    torch.testing.assert_close(result.dual, residuals)
    objective = s @ residuals.square().sum(1) / 2 + 0.05 * W.square().sum()
    torch.testing.assert_close(result.objective, objective)
    assert result.iterations == 1 and result.gap < 1e-12
