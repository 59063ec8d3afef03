"""A factor on each feature's penalty, where 0 leaves the feature free."""

import pytest
import torch
from hypothesis import given, settings, strategies as st

from tests.linear.cases import FACTORS, KINDS, KINKED, PENALTIES, assert_certified, data, fit_case
from torch_vr import linear


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "path"),
    [(kind, None) for kind in KINDS + KINKED] + [("multinomial", "tensor_path")],
)
def test_the_gap_is_true_with_free_features(kind, path, request):
    if path:
        request.getfixturevalue(path)
    for name in ("ridge", "lasso", "everything"):
        penalty = PENALTIES[name] | {"penalty_weights": FACTORS}
        assert_certified(kind, fit_case(kind, **penalty), penalty)


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("method", ["saga", "sdca", "cd"])
def test_each_method_applies_the_factors(method, layout):
    for name, factors in (("elastic", FACTORS), ("group", FACTORS), ("ridge", FACTORS + 0.5)):
        penalty = PENALTIES[name] | {"penalty_weights": factors}
        result = fit_case("logistic", layout, method=method, **penalty)
        assert_certified("logistic", result, penalty)
        assert result.method == method


@settings(max_examples=10, derandomize=True)
@given(
    st.sampled_from(KINDS + KINKED),
    st.lists(st.sampled_from([0, 1e-3, 0.5, 1, 30]), min_size=7, max_size=7),
    st.sampled_from(["l1", "l2", "group_lasso"]),
    st.booleans(),
)
def test_any_factors_are_certified(kind, factors, term, nonnegative):
    factors = torch.tensor([1, *factors], dtype=torch.float64)
    penalty = {term: 0.05, "nonnegative": nonnegative, "penalty_weights": factors}
    assert_certified(kind, fit_case(kind, **penalty), penalty | {"groups": torch.arange(8)})


def test_a_free_column_of_ones_is_an_intercept():
    X, y, _, _ = data("logistic")
    options = {"loss": "logistic", "l1": 0.03, "tol": 1e-11}
    expected = linear.fit(X, y, **options)
    X = torch.cat([X, X.new_ones(len(X), 1)], 1)
    result = linear.fit(X, y, fit_intercept=False, penalty_weights=[1] * 8 + [0], **options)
    torch.testing.assert_close(result.weight[0], torch.cat([expected.weight[0], expected.bias]))


def test_all_zeros_leave_no_penalty():
    result = fit_case("squared", l1=5, l2=5, penalty_weights=[0] * 8)
    torch.testing.assert_close(result.weight, fit_case("squared").weight)


@pytest.mark.parametrize("kind", ["squared", "multinomial"])
def test_a_path_starts_from_the_fit_of_the_free_features(kind):
    X, y, _, loss = data(kind)
    options, free = {"loss": loss, "penalty_weights": FACTORS}, FACTORS == 0
    first, _ = linear.path(X, y, strengths=2, **options)
    expected = linear.fit(X[:, free], y, loss=loss)
    assert not first.weight[:, ~free].any()
    assert float(first.objective) == pytest.approx(float(expected.objective))
    assert linear.fit(X, y, l1=0.98 * first.l1, **options).weight[:, ~free].any()
