"""The scikit-learn estimators follow its conventions and give its models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model as models
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.linear.cases import data
from torch_vr.linear import LinearClassifier, LinearRegressor

NAMES = np.array(["fig", "lime", "plum"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [LinearClassifier, LinearRegressor])
def test_scikit_learns_own_checks(estimator):
    check_estimator(estimator())


@pytest.mark.parametrize("class_weight", [None, "balanced", {"fig": 5}])
@pytest.mark.parametrize("kind", ["logistic", "multinomial"])
def test_the_default_classifier_is_logistic_regression(kind, class_weight):
    X, y, weights, _ = (np.asarray(part) for part in data(kind))
    frame, labels = pd.DataFrame(X, columns=list("abcdefgh")), pd.Series(NAMES[y])
    options = {"class_weight": class_weight, "tol": 1e-12}
    ours = LinearClassifier(**options).fit(frame, labels, weights)
    theirs = models.LogisticRegression(solver="newton-cg", **options).fit(frame, labels, weights)
    ours = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(ours.predict_proba(frame), theirs.predict_proba(frame), atol=1e-5)
    assert (ours.predict(frame) == theirs.predict(frame)).all()
    assert list(ours.feature_names_in_) == list("abcdefgh") and ours.result_.converged


@pytest.mark.parametrize(
    ("kind", "options", "peer"),
    [
        ("targets", {}, models.Ridge()),
        ("squared", {"l1": 0.1}, models.Lasso(0.1, tol=1e-10)),
        ("poisson", {"l2": 0.1}, models.PoissonRegressor(alpha=0.1, tol=1e-9)),
    ],
)
def test_the_regressor_predicts_as_its_peer(kind, options, peer):
    X, y, _, loss = data(kind)
    X, y = X.numpy(), y.numpy()
    ours = LinearRegressor(loss, tol=1e-12, **options).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), peer.fit(X, y).predict(X), atol=1e-5)
    assert ours.coef_.shape == peer.coef_.shape


def test_a_grid_search_over_a_pipeline():
    X, y, _, _ = data("multinomial")
    pipeline = make_pipeline(StandardScaler(), LinearClassifier("squared_hinge"))
    search = GridSearchCV(pipeline, {"linearclassifier__l1": [100, 0.01]}, cv=2)
    assert search.fit(X.numpy(), NAMES[y]).best_params_ == {"linearclassifier__l1": 0.01}
    assert not hasattr(search, "predict_proba")


def test_a_loss_of_the_other_kind_is_refused():
    with pytest.raises(ValueError, match="loss must be one of 'squared'"):
        LinearRegressor("hinge").fit([[0], [1]], [0, 1])
