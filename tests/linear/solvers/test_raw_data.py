"""Outliers, offsets, nearly collinear features and separable classes."""

from fractions import Fraction

import pytest
import torch
from hypothesis import given, settings, strategies as st
from sklearn.datasets import load_breast_cancer, load_iris

from tests.linear.cases import data
from torch_vr import ConvergenceWarning, linear
from torch_vr.linear._model import basis

LAYOUTS = [torch.Tensor.clone, torch.Tensor.to_sparse]
YEARS = torch.linspace(1990, 2020, 120, dtype=torch.float64)[:, None]


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@settings(max_examples=12, derandomize=True)
@given(
    st.sampled_from(["absolute", "huber", "quantile"]),
    st.sampled_from([{}, {"l1": 1e-3}, {"l2": 1e-3}, {"group_lasso": 1e-3}]),
    st.sampled_from([1e5, -1e9, 1e30]),
    st.integers(1, 15),
)
def test_how_far_outliers_lie_has_no_effect(loss, penalty, outlier, count):
    X, y, _, _ = data("squared")

    def fit(value, tol):
        return linear.fit(
            X, torch.cat([y.new_full((count,), value), y[count:]]), **tol, loss=loss, **penalty
        )

    result, expected = fit(outlier, {}), fit(50 if outlier > 0 else -50, {"tol": 1e-9})
    torch.testing.assert_close(result.weight, expected.weight, rtol=0, atol=0.02)
    assert float(result.objective) > 0.4 * abs(outlier) * count / len(y)
    assert result.gap <= 1e-6 * (result.objective if penalty else 1)


def test_outliers_are_judged_against_the_residuals_and_not_the_signal():
    X = noise(200, 3)
    y = 1e6 * X[:, 0] + X[:, 1] + 1e-2 * X[:, 2]
    y[:9] = 1e13
    result = linear.fit(X[:, :2], y, loss="absolute", l1=1e-9)
    torch.testing.assert_close(result.weight[0], X.new_tensor([1e6, 1]), rtol=0, atol=5e-3)


def test_far_targets_that_the_features_explain_are_fitted():
    X = noise(100, 2) * torch.tensor([1.0] * 95 + [1e5] * 5)[:, None]
    result = linear.fit(X[:, :1], 2 * X[:, 0] + noise(200)[100:], loss="absolute", l2=1e-6)
    assert float(result.weight) == pytest.approx(2, abs=1e-4) and result.objective < 1


@pytest.mark.parametrize("far", [50, 1e9])
def test_an_outlier_with_a_feature_of_its_own_is_fitted(far):
    y = noise(30)
    y[0] = far
    result = linear.fit(torch.eye(30, 1).double(), y, loss="absolute")
    assert float(result.weight + result.bias) == pytest.approx(far)
    assert float(result.bias) == pytest.approx(float(y[1:].median()), abs=1e-3)


def exact_least_squares(X, y):
    """The weights and the intercept, by elimination in rational numbers."""
    rows = [
        [*map(Fraction, x), 1, Fraction(t)] for x, t in zip(X.tolist(), y.tolist(), strict=True)
    ]
    size = X.shape[1] + 1
    M = [[Fraction(sum(r[i] * r[j] for r in rows)) for j in range(size + 1)] for i in range(size)]
    for i in range(size):
        M[i] = [value / M[i][i] for value in M[i]]
        M = [r if r is M[i] else [a - r[i] * b for a, b in zip(r, M[i], strict=True)] for r in M]
    return X.new_tensor([float(row[-1]) for row in M])


@pytest.mark.parametrize(
    ("low", "high", "degree"), [(-9, -3, 10), (1990, 2020, 3), (0, 20, 5), (-1, 1, 4)]
)
def test_polynomials_get_the_digits_of_a_scaled_qr(low, high, degree, either_path):
    x = torch.linspace(low, high, 40, dtype=torch.float64)
    X, y = x[:, None] ** torch.arange(1, degree + 1), x.sin() + 0.01 * noise(40)
    exact, A = exact_least_squares(X, y), torch.cat([X, X.new_ones(40, 1)], 1)
    scales = A.norm(dim=0)
    by_qr = torch.linalg.lstsq(A / scales, y[:, None], driver="gels").solution[:, 0] / scales
    result = linear.fit(X, y, loss="squared")
    ours = torch.cat([result.weight[0], result.bias])
    assert (ours / exact - 1).abs().max() <= 30 * (by_qr / exact - 1).abs().max() + 1e-11


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("loss", ["squared", "absolute", "logistic", "poisson"])
def test_a_cubic_in_years_is_the_cubic_in_scaled_years(loss, layout):
    unit, powers = (YEARS - 2005) / 15, torch.arange(1, 4)
    y = (4 * (unit**3 - unit))[:, 0] + noise(120)
    y = {"logistic": y > 0, "poisson": y.abs().round()}.get(loss, y)
    result, expected = (linear.fit(layout(x**powers), y, loss=loss) for x in (YEARS, unit))
    assert float(result.objective) == pytest.approx(float(expected.objective), rel=1e-5)
    assert linear.fit(YEARS**powers, y, loss=loss, warm_start=result, tol=1e-4).iterations == 0


def test_collinear_features_too_many_for_a_new_basis(monkeypatch):
    monkeypatch.setattr(basis, "_MOST_ENTRIES", 0)
    unit, powers = (YEARS - 2005) / 15, torch.arange(1, 4)
    y = (unit**3 - unit)[:, 0] + 0.01 * noise(120)
    result, expected = (linear.fit(x**powers, y, loss="squared") for x in (YEARS, unit))
    assert float(result.objective) == pytest.approx(float(expected.objective), rel=1e-5)


def test_what_float32_cannot_hold_is_not_called_converged():
    unit = (YEARS - 2005) / 15
    with pytest.warns(ConvergenceWarning, match="X.double"):
        linear.fit((YEARS ** torch.arange(1, 4)).float(), (unit**3 - unit).float(), loss="squared")


def test_a_sum_of_features_rounded_to_float32_is_not_fitted_as_signal():
    X, y, _, _ = data("squared")
    X = torch.cat([X, X[:, :1] + X[:, 1:2]], 1).float()
    assert linear.fit(X, y, loss="squared").weight.abs().max() < 10


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", ["auto", "saga", "sdca", "cd"])
@pytest.mark.parametrize("penalty", [{"l2": 0.01}, {"l1": 0.01}])
def test_an_offset_moves_only_the_intercept(penalty, method, layout):
    X, y, _, _ = data("logistic")
    offsets = X.new_tensor([1.7e9, 0, -3e4, 0, 0, 0, 0, 0])
    options = {"loss": "logistic", "tol": 1e-9} | penalty
    result = linear.fit(layout(X + offsets), y, method=method, **options)
    expected = linear.fit(X, y, **options).decision_function(X)
    torch.testing.assert_close(result.decision_function(X + offsets), expected, rtol=0, atol=1e-3)
    assert result.iterations < 150 and method in ("auto", result.method)
    options["tol"] = 1e-4
    assert linear.fit(X + offsets, y, warm_start=result, **options).iterations == 0


@pytest.mark.parametrize("loss", ["squared", "quantile"])
def test_an_offset_of_the_targets_moves_only_the_intercept(loss):
    X, y, _, _ = data("targets")
    y = (64 * y).round() / 64
    result, expected = (linear.fit(X, v, loss=loss, l1=0.01, tol=1e-9) for v in (y + 2.0**40, y))
    torch.testing.assert_close(result.weight, expected.weight)
    torch.testing.assert_close(result.bias - 2.0**40, expected.bias, rtol=0, atol=1e-3)


def test_huber_on_targets_that_dwarf_delta():
    X, y, _, _ = data("squared", 60, 40)
    result, median = (linear.fit(X, 1e5 * y, loss=loss, l2=1e-9) for loss in ("huber", "absolute"))
    assert result.iterations < 30 and 0 < median.objective - result.objective < 0.6


def separated(name):
    X, y, _, _ = data("logistic")
    flag = ((torch.arange(80) < 10) & (y == 1)).double()[:, None]
    flagged = torch.cat([X, flag], 1)
    return {
        "wholly": (X, X[:, 0] > 0.3, {}),
        "a few samples": (flagged, y, {}),
        "one class of three": (*map(torch.tensor, load_iris(return_X_y=True)), {}),
        "by a free feature": (flagged, y, {"l2": 0.1, "penalty_weights": [1] * 8 + [0]}),
        "under a bound": (flagged, y, {"nonnegative": True}),
        "zero counts": (flagged, 3.0 * (1 - y), {"loss": "poisson"}),
    }[name]


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-10])
@pytest.mark.parametrize(
    "name",
    [
        "wholly",
        "a few samples",
        "one class of three",
        "by a free feature",
        "under a bound",
        "zero counts",
    ],
)
def test_separation_is_reported(name, tol):
    X, y, options = separated(name)
    with pytest.warns(ConvergenceWarning, match="separable"):
        assert not linear.fit(X, y, **{"loss": "logistic", "tol": tol} | options).converged
    assert linear.fit(X, y, loss=options.get("loss", "logistic"), l2=1e-4).converged


def test_one_overlapping_pair_gives_a_minimiser():
    x = torch.linspace(-1, 1, 200, dtype=torch.float64)
    y = x > 0
    y[99], y[100] = True, False
    assert linear.fit(x[:, None], y, loss="logistic").converged
    assert linear.fit(-x[:, None], x > 0, loss="logistic", nonnegative=True).weight == 0


@pytest.mark.parametrize("method", ["saga", "svrg"])
def test_a_few_heavy_samples(method):
    X = (noise(400, 30) > 1).double()
    y = X @ noise(30) + noise(800)[400:] > 0
    counts = torch.tensor([1e5] * 3 + [1] * 397)
    options = {"loss": "logistic", "l2": 3e-6, "sample_weight": counts}
    result = linear.fit(X, y, method=method, **options)
    assert result.method == method and result.iterations < 400
    assert float(result.objective) == pytest.approx(
        float(linear.fit(X, y, **options).objective), 2e-6
    )


def test_saga_on_unscaled_features_and_along_a_path():
    X, y = load_breast_cancer(return_X_y=True)
    results = [linear.fit(X, y, loss="logistic", l2=2e-3, method="saga")]
    results += linear.path(*load_iris(return_X_y=True), loss="logistic", strengths=3, method="saga")
    assert all(result.method == "saga" and result.iterations < 500 for result in results)


@pytest.mark.slow
def test_newton_finishes_what_a_named_method_cannot():
    X = noise(40, 2) @ torch.tensor([[1, 1], [0, 1e-5]]).double()
    result = linear.fit(X, X[:, 1] - X[:, 0], loss="squared", l2=1e-14, method="svrg")
    assert result.method == "newton" and result.iterations > 30
    torch.testing.assert_close(result.weight[0], X.new_tensor([-1, 1]), rtol=0, atol=1e-3)


@pytest.mark.parametrize("groups", [None, torch.arange(30) // 2])
def test_the_group_lasso_on_unscaled_features(groups):
    X, y = load_breast_cancer(return_X_y=True)
    options = {"loss": "hinge", "fit_intercept": False}
    result = linear.fit(X, y, group_lasso=0.01, groups=groups, **options)
    lasso = float(linear.fit(X, y, l1=0.01, **options).objective)
    assert result.iterations < 150 and result.objective <= lasso * (1 + 1e-6)
    assert groups is not None or result.objective >= lasso * (1 - 1e-6)
