"""Unscaled, wide, degenerate and weighted input, and the faults that other solvers have had."""

import pytest
import torch
from sklearn.datasets import load_breast_cancer, load_wine

from tests.linear.cases import KINDS, KINKED, data
from torch_vr import linear
from torch_vr.linear._model import compiled
from torch_vr.linear._solvers import methods
from torch_vr.linear._solvers.newton import preconditioners, ridge

METHODS = ["auto", "saga", "svrg", "sdca", "cd", "rcd"]


def gradient_of(result, X, y):
    """The gradient of the mean logistic loss in the weights and in the bias."""
    errors = result.predict_proba(X) - (y[:, None] == result.classes).to(X.dtype)
    errors = errors[:, -len(result.weight) :] / len(X)
    return errors.T @ X, errors.sum(0)


@pytest.mark.parametrize("penalty", [{"l2": 1e-9}, {"l1": 1e-4}, {"group_lasso": 1e-2}])
@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared_hinge", "absolute", "huber"])
def test_unscaled_features_take_few_steps(loss, penalty):
    X, y = (torch.tensor(part) for part in load_breast_cancer(return_X_y=True))
    X, y = X[:, 1:], X[:, 0] if loss in ("absolute", "huber") else y
    result = linear.fit(X, y, loss=loss, **penalty)
    assert result.converged and result.iterations < 120


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared_hinge"])
def test_separable_classes_with_a_tiny_ridge(loss):
    X, y = (torch.tensor(part) for part in load_wine(return_X_y=True))
    assert torch.equal(linear.fit(X, y, loss=loss, l2=1e-9).predict(X), y)


@pytest.mark.parametrize("l2", [1e-1, 1e-8])
def test_wide_unscaled_ridge_has_its_closed_form(l2):
    X = torch.randn(30, 400).double() * torch.logspace(-2, 2, 400)
    y = torch.randn(30).double()
    centred = X - X.mean(0)
    expected = centred.T @ torch.linalg.solve(
        centred @ centred.T + 30 * l2 * torch.eye(30), y - y.mean()
    )
    result = linear.fit(X, y, loss="squared", l2=l2)
    assert (result.weight[0] - expected).norm() <= 2e-3 * expected.norm()


@pytest.mark.parametrize("rung", ["_diagonal", "_kronecker", "_in_sample_space", "_whole"])
@pytest.mark.parametrize("kind", ["logistic", "multinomial"])
def test_each_preconditioner_reaches_a_stationary_point(monkeypatch, kind, rung):
    monkeypatch.setattr(methods, "_stored_solver", lambda *_: None)
    only = [preconditioners.Preconditioner(getattr(preconditioners, rung), 0.0)]
    monkeypatch.setattr(ridge, "ladder", lambda *_, **__: only)
    X, y, _, _ = data(kind, 400)
    X = X * torch.logspace(-1, 1, 8) + 3
    result = linear.fit(X, y, loss="logistic", l2=1e-3, method="newton", tol=1e-12)
    weights, bias = gradient_of(result, X, y)
    assert (weights + 1e-3 * result.weight).abs().max() < 1e-5 and bias.abs().max() < 1e-5
    assert result.iterations < 15


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("kind", ["logistic", "multinomial"])
def test_the_working_set_leaves_no_feature_out(kind, layout):
    X, y, _, _ = data(kind, 40, 5000)
    X = X * (torch.rand(X.shape) < 0.15)
    result = linear.fit(layout(X), y, loss="logistic", l1=0.01, tol=1e-9)
    gradient, active = gradient_of(result, X, y)[0], result.weight != 0
    assert gradient.abs().max() <= 0.01 + 1e-7 and active.sum() > 10
    assert (gradient + 0.01 * result.weight.sign())[active].abs().max() < 1e-6


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_columns_too_large_to_copy(monkeypatch, layout):
    X, y, _, _ = data("multinomial")
    expected = linear.fit(X, y, loss="logistic", l1=0.03, tol=1e-10).weight
    monkeypatch.setattr(compiled, "COPY_ENTRIES", 0)
    result = linear.fit(layout(X), y, loss="logistic", l1=0.03, tol=1e-10, method="cd")
    torch.testing.assert_close(result.weight, expected, rtol=0, atol=1e-6)


def test_auto_samples_where_it_pays_and_hands_over_where_it_does_not(monkeypatch):
    X, y, _, _ = data("multinomial", 600, 200)
    X = X / X.norm(dim=1, keepdim=True)
    first = linear.fit(X, y, loss="logistic", l2=1e-3)
    assert first.method == "sdca" and first.iterations < 20
    monkeypatch.setattr(methods, "_sampling_trial", lambda *_: 9)
    second = linear.fit(X, y, loss="logistic", l2=1e-5, tol=1e-10)
    assert second.method == "newton" and second.iterations > 8 and second.converged


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["multinomial", "huber"])
def test_integer_weights_equal_repeated_rows(kind, method):
    X, y, _, loss = data(kind)
    counts = torch.tensor([0, 100, 1, 3]).repeat(20)
    options = {"loss": loss, "l2": 0.05, "tol": 1e-10}
    repeated = linear.fit(X.repeat_interleave(counts, 0), y.repeat_interleave(counts), **options)
    weighted = linear.fit(X, y, sample_weight=counts, method=method, **options)
    torch.testing.assert_close(weighted.weight, repeated.weight, rtol=0, atol=1e-4)
    torch.testing.assert_close(weighted.bias, repeated.bias, rtol=0, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_lasso_does_not_stop_at_zero(method):
    y = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)
    for seed in range(10):
        generator = torch.Generator().manual_seed(seed)
        options = {"l1": 0.1, "method": method, "generator": generator, "tol": 1e-10}
        result = linear.fit(y[:, None], y, loss="squared", **options)
        assert float(result.weight) == pytest.approx(0.85, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_the_intercept_does_not_crawl_on_sparse_data(method):
    X, y, _, _ = data("squared")
    options = {"loss": "squared", "l2": 0.01, "method": method, "tol": 1e-9}
    dense, sparse = linear.fit(X, y, **options), linear.fit(X.to_sparse(), y + 1000, **options)
    torch.testing.assert_close(sparse.weight, dense.weight, rtol=0, atol=1e-4)
    torch.testing.assert_close(sparse.bias - 1000, dense.bias, rtol=0, atol=1e-4)
    assert sparse.iterations <= 2 * dense.iterations + 2


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("method", METHODS)
def test_zero_rows_and_constant_columns(method, layout):
    X, y, _, _ = data("logistic")
    X = X * (torch.arange(len(X)) % 4 > 0)[:, None]
    padded = torch.cat([X, X.new_zeros(len(X), 1), X.new_full((len(X), 1), 2.0)], 1)
    for penalty in ({"l2": 0.01}, {"l1": 0.01}):
        expected = linear.fit(X, y, loss="logistic", **penalty).objective
        result = linear.fit(layout(padded), y, loss="logistic", method=method, **penalty)
        assert float(result.objective) == pytest.approx(float(expected), rel=2e-6)
        assert result.weight[0, -2] == 0


@pytest.mark.slow
@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("kind", [k for k in KINDS + KINKED if k not in ("poisson", "quantile")])
@pytest.mark.parametrize("intercept", [False, True])
def test_features_that_are_all_zero(kind, layout, intercept):
    X, y, _, loss = data(kind)
    for method, penalty in zip(METHODS, [{}, {"l2": 1}, {"l1": 1}] * 2, strict=True):
        options = {"method": method, "fit_intercept": intercept, "tol": 1e-4} | penalty
        result = linear.fit(layout(0 * X), y, loss=loss, **options)
        assert not result.weight.any() and result.bias.isfinite().all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_a_constant_target_is_met_exactly(loss, method):
    X = data("squared")[0]
    for penalty in ({}, {"l2": 0.1}, {"l1": 0.1}):
        result = linear.fit(X, X.new_full((len(X),), 0.7), loss=loss, method=method, **penalty)
        assert result.objective == 0 and result.bias == 0.7


def test_collinear_features_without_a_penalty():
    X, y, _, _ = data("squared")
    expected = linear.fit(X, y, loss="squared").predict(X)
    doubled = torch.cat([X, X, X.new_ones(len(X), 1)], 1)
    result = linear.fit(doubled, y, loss="squared")
    torch.testing.assert_close(result.predict(doubled), expected, rtol=0, atol=1e-5)
    assert result.weight.abs().max() < 10


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("l2", "noise"), [(1e-3, 1), (1e-10, 0)])
def test_tall_sparse_logistic_regression(l2, noise, intercept):
    X, _, weights, _ = data("logistic", 3000)
    y = X[:, 0] - X[:, 1] + noise * torch.randn(3000) > 0.2 * intercept
    options = {"l2": l2, "fit_intercept": intercept, "sample_weight": weights, "tol": 1e-9}
    result = linear.fit(X.to_sparse(), y, loss="logistic", **options)
    expected = linear.fit(X, y, loss="logistic", **options)
    assert float(result.objective) == pytest.approx(float(expected.objective), rel=1e-8)
    torch.testing.assert_close(result.weight, expected.weight, rtol=1e-3, atol=1e-4)
    assert result.iterations <= expected.iterations + (3 if noise else 15)


def test_wide_sparse_ridge_through_the_samples_products(monkeypatch):
    monkeypatch.setattr(methods, "_stored_solver", lambda *_: None)
    only = [preconditioners.Preconditioner(preconditioners._in_sample_space, 0.0)]
    monkeypatch.setattr(ridge, "ladder", lambda *_, **__: only)
    monkeypatch.setattr(ridge, "_MOST_ITERATIONS", 1)  # so it must be exact
    X, y, _, _ = data("squared", 100, 9000)
    options = {"loss": "squared", "l2": 1e-3, "method": "newton", "fit_intercept": False}
    result = linear.fit(X.to_sparse(), y, **options)
    expected = X.T @ torch.linalg.solve(X @ X.T + 0.1 * torch.eye(100).double(), y)
    torch.testing.assert_close(result.weight[0], expected)
    assert result.iterations == 1


def test_a_weak_lasso_on_wide_data_meets_its_optimality_conditions():
    X, y, _, _ = data("squared", 20, 300)
    X = X * torch.logspace(-1, 2, 300)
    result = linear.fit(X, y, loss="squared", l1=1e-3)
    assert (X.T @ (result.predict(X) - y) / 20).abs().max() <= 1.001e-3
    assert result.weight.count_nonzero() < 20 and result.iterations < 10
