"""Coefficients agree with scikit-learn's, with intercepts and weights."""

import numpy as np
import pytest
import torch
from sklearn import linear_model as models, svm
from sklearn.datasets import load_svmlight_file

from tests.linear.cases import QUANTILE, data, fit_case
from tests.support import data_file
from torch_vr import linear

L1, L2 = 0.02, 0.01
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
NEWTON = {"solver": "newton-cholesky", "tol": 1e-12}


def logistic(l1, l2):
    def build(total):
        C = 1 / (total * (l1 + l2)) if l1 + l2 else np.inf
        solver, ratio = ("saga", l1 / (l1 + l2)) if l1 else ("newton-cg", 0)
        return models.LogisticRegression(C=C, l1_ratio=ratio, solver=solver, **TIGHT)

    return build, {"l1": l1, "l2": l2}


def elastic(model, l1, l2, **options):
    return lambda _: model(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2), **TIGHT, **options)


CASES = [
    *(
        (kind, *logistic(*strengths))
        for kind in ("logistic", "multinomial")
        for strengths in ((0, 0), (0, L2), (L1, 0), (L1, L2))
    ),
    ("targets", lambda _: models.LinearRegression(), {}),
    ("squared", lambda _: models.LinearRegression(positive=True), {"nonnegative": True}),
    ("targets", lambda total: models.Ridge(alpha=L2 * total), {"l2": L2}),
    ("targets", elastic(models.ElasticNet, L1, 0), {"l1": L1}),
    ("squared", elastic(models.ElasticNet, L1, L2), {"l1": L1, "l2": L2}),
    ("squared", elastic(models.ElasticNet, L1, 0, positive=True), {"l1": L1, "nonnegative": True}),
    ("hinge", lambda total: svm.SVC(C=1 / (L2 * total), kernel="linear", tol=1e-10), {"l2": L2}),
    (
        "absolute",
        lambda total: svm.SVR(C=1 / (L2 * total), kernel="linear", epsilon=0, tol=1e-10),
        {"l2": L2},
    ),
    ("absolute", lambda _: models.QuantileRegressor(alpha=L1 / 2), {"l1": L1}),
    ("quantile", lambda _: models.QuantileRegressor(quantile=QUANTILE, alpha=L1), {"l1": L1}),
    ("poisson", lambda _: models.PoissonRegressor(alpha=L2, **NEWTON), {"l2": L2}),
    ("poisson", lambda _: models.PoissonRegressor(alpha=0, **NEWTON), {}),
]


def assert_agree(result, model, atol=2e-5):
    weight = np.reshape(model.coef_, result.weight.shape)
    np.testing.assert_allclose(result.weight, weight, atol=atol)
    bias = np.zeros(len(weight)) + model.intercept_
    if result.loss == "logistic" and len(bias) > 1:
        bias -= bias.mean()
    np.testing.assert_allclose(result.bias, bias, atol=atol)


@pytest.mark.parametrize(("kind", "build", "penalty"), CASES)
def test_with_intercept_and_weights(kind, build, penalty):
    X, y, weights, _ = (np.asarray(part) for part in data(kind))
    model = build(weights.sum()).fit(X, y, sample_weight=weights)
    assert_agree(fit_case(kind, tol=1e-11, **penalty), model)


@pytest.mark.parametrize(
    ("loss", "penalty"), [("hinge", "l2"), ("squared_hinge", "l2"), ("squared_hinge", "l1")]
)
def test_one_class_against_the_rest(loss, penalty):
    X, y, _, _ = data("multinomial")
    # liblinear penalises its intercept, so this comparison has none.
    options = {"loss": loss, "fit_intercept": False}
    model = svm.LinearSVC(penalty, C=1 / (L2 * len(y)), tol=1e-9, max_iter=10**5, **options)
    result = linear.fit(X, y, tol=1e-11, **options, **{penalty: L2})
    assert_agree(result, model.fit(X.numpy(), y.numpy()))


def test_squared_hinge_with_a_nearly_free_intercept():
    X, y, weights, _ = (np.asarray(part) for part in data("squared_hinge"))
    model = svm.LinearSVC(C=1 / (L2 * weights.sum()), intercept_scaling=100, dual=False, **TIGHT)
    assert_agree(fit_case("squared_hinge", l2=L2, tol=1e-11), model.fit(X, y, weights))


def test_group_lasso_is_the_multi_task_lasso():
    X, y, _, _ = data("targets")
    model = elastic(models.MultiTaskElasticNet, 0.2, L2)(None).fit(X.numpy(), y.numpy())
    assert_agree(linear.fit(X, y, loss="squared", group_lasso=0.2, l2=L2, tol=1e-11), model)


def test_huber_at_the_scale_that_scikit_learn_finds():
    X, y, weights, _ = (np.asarray(part) for part in data("huber"))
    model = models.HuberRegressor(alpha=0.5, tol=1e-10, max_iter=1000).fit(X, y, weights)
    options = {"delta": model.epsilon * model.scale_, "l2": 0.5 * model.scale_ / weights.sum()}
    assert_agree(fit_case("huber", tol=1e-11, **options), model, atol=2e-4)


def test_the_lasso_path():
    X, y, _, _ = data("squared")
    results = linear.path(X, y, loss="squared", fit_intercept=False, strengths=8, tol=1e-11)
    strengths, weights, _ = models.lasso_path(X.numpy(), y.numpy(), eps=1e-2, alphas=8, **TIGHT)
    np.testing.assert_allclose([result.l1 for result in results], strengths)
    np.testing.assert_allclose(torch.cat([r.weight for r in results]), weights.T, atol=1e-6)


def test_a_public_sparse_file():
    X, y = load_svmlight_file(str(data_file("libsvm/dna.scale")))
    model = models.LogisticRegression(solver="newton-cg", **TIGHT).fit(X, y)
    tensor = torch.from_numpy(X.toarray()).to_sparse()
    result = linear.fit(tensor, torch.from_numpy(y), loss="logistic", l2=1 / len(y), tol=1e-12)
    assert_agree(result, model)
