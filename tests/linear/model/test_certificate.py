"""Every method reaches a gap that the caller can recompute, for every loss and penalty."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from scipy.optimize import linprog, nnls

from tests.linear.cases import (
    GROUPS,
    KINDS,
    KINKED,
    PENALTIES,
    assert_certified,
    data,
    dual_bound,
    fit_case,
    objective,
)
from torch_vr import ConvergenceWarning, linear

METHODS = ["auto", "saga", "svrg", "sdca", "cd", "rcd"]
LAYOUTS = {"dense": torch.Tensor.clone, "sparse": torch.Tensor.to_sparse}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "layout"),
    [
        (kind, method, layout)
        for kind, method, layout in itertools.product(KINDS + KINKED, METHODS, LAYOUTS)
        # These two add no code that depends on the layout.
        if kind not in ("poisson", "quantile") or layout == "dense" or method == "auto"
    ],
)
def test_the_gap_is_true_and_small(kind, method, layout):
    # Gradient steps are slow at kinks.
    tol = 1e-3 if kind in KINKED and method in ("saga", "svrg") else 1e-6
    for penalty in PENALTIES.values():
        result = fit_case(kind, LAYOUTS[layout], method=method, tol=tol, **penalty)
        assert_certified(kind, result, penalty, tol)
        ran = "saga" if (kind, method) == ("poisson", "sdca") else method  # it has no dual step
        assert ran in ("auto", result.method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["multinomial", "hinge"])
def test_stopping_short_warns_and_still_bounds_the_error(kind, method):
    penalty = PENALTIES["elastic"]
    with pytest.warns(ConvergenceWarning, match="raise max_iter"):
        rough = fit_case(kind, method=method, max_iter=1, **penalty)
    assert not rough.converged and rough.iterations == 1
    value, bound = objective(kind, rough, **penalty), dual_bound(kind, rough, **penalty)
    assert value - bound == pytest.approx(float(rough.gap))
    assert bound <= fit_case(kind, **penalty).objective <= value


def test_a_tolerance_below_rounding_stalls_quickly():
    with pytest.warns(ConvergenceWarning, match="stalled"):
        result = fit_case("hinge", torch.Tensor.float, l2=0.01, tol=1e-15)
    assert result.iterations < 300 and result.gap < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_zeros_are_exact(method):
    exact = fit_case("multinomial", l1=0.03, tol=1e-11).weight
    result = fit_case("multinomial", l1=0.03, method=method, tol=1e-9)
    assert 0 < (exact == 0).sum() < exact.numel()
    assert torch.equal(result.weight == 0, exact == 0)
    grouped = fit_case("multinomial", group_lasso=0.2, groups=GROUPS, method=method).weight != 0
    assert not grouped[:, GROUPS == 9].any() and grouped[:, GROUPS == 5].all()


@pytest.mark.parametrize("method", METHODS)
def test_without_a_penalty_the_residual_decides(method):
    X, y, _, _ = data("targets")
    result = linear.fit(X, y, loss="squared", method=method, tol=1e-9)
    solution = torch.linalg.lstsq(torch.cat([X, X.new_ones(len(X), 1)], 1), y).solution
    assert result.criterion == "residual" and result.gap <= 1e-9
    torch.testing.assert_close(result.weight, solution[:-1].T, rtol=0, atol=1e-7)
    torch.testing.assert_close(result.bias, solution[-1], rtol=0, atol=1e-4)


def test_the_residual_is_the_documented_one():
    X, y, _, _ = data("squared")
    with pytest.warns(ConvergenceWarning, match="residual"):
        result = linear.fit(X, y, loss="squared", method="saga", max_iter=1, fit_intercept=False)
    gradient = X.T @ (result.predict(X) - y) / len(y)
    scales = X.square().mean(0).sqrt() * y.square().mean().sqrt()
    assert float(result.gap) == pytest.approx(float((gradient / scales).abs().max()))


@pytest.mark.parametrize("method", METHODS)
def test_non_negative_least_squares(method):
    X, y, _, _ = data("squared")
    X = X * torch.tensor([1, -1]).repeat(4)
    options = {"nonnegative": True, "fit_intercept": False, "method": method, "tol": 1e-9}
    weight = linear.fit(X, y, loss="squared", **options).weight[0]
    expected = nnls(X.numpy(), y.numpy())[0]
    np.testing.assert_allclose(weight, expected, atol=1e-7)
    assert (expected == 0).any() and ((weight == 0).numpy() == (expected == 0)).all()


def test_least_absolute_deviations_solve_the_linear_program():
    X, y, _, _ = data("absolute")
    n, d = X.shape
    constraints = np.hstack([X, np.ones((n, 1)), np.eye(n), -np.eye(n)])
    costs, bounds = [0] * (d + 1) + [1 / n] * 2 * n, [(None, None)] * (d + 1) + [(0, None)] * 2 * n
    program = linprog(costs, A_eq=constraints, b_eq=y, bounds=bounds)
    result = linear.fit(X, y, loss="absolute", tol=1e-9)
    assert float(result.objective) == pytest.approx(program.fun, rel=1e-8)


@given(
    st.sampled_from(KINDS + KINKED),
    st.sampled_from([0, 1e-7, 1e-3, 10]),
    st.floats(1e-4, 1),
    st.sampled_from([0, 0.01]),
    st.booleans(),
)
def test_any_mix_of_penalties_is_certified(kind, l2, l1, group_lasso, nonnegative):
    penalty = {"l2": l2, "l1": l1, "group_lasso": group_lasso, "nonnegative": nonnegative}
    result = fit_case(kind, **penalty)
    assert_certified(kind, result, penalty | {"groups": torch.arange(8)})
