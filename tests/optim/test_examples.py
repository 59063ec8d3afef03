"""The examples of proximal SAGA, Hedge and mirror descent show what they say they show."""

import runpy

import pytest
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

from tests.support import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_sparse_model_comes_close_to_scikit_learn():
    results = run("sparse_model")
    features, labels = map(torch.tensor, load_breast_cancer(return_X_y=True))
    features = (features - features.mean(0)) / features.std(0)
    peer = LogisticRegression(
        C=1 / (0.03 * len(labels)), l1_ratio=1, solver="liblinear", intercept_scaling=100, tol=1e-7
    ).fit(features.numpy(), labels.numpy())
    log_likelihoods = peer.predict_log_proba(features.numpy())[range(len(labels)), labels]
    weights, objective = results["SAGA"]
    assert objective == pytest.approx(0.03 * abs(peer.coef_).sum() - log_likelihoods.mean(), 1e-3)
    assert weights.count_nonzero() < results["SGD"][0].count_nonzero()


def test_hedge_ensemble_keeps_up_with_its_best_member():
    ensemble_loss, member_losses, regret = run("hedge_ensemble")
    # The Brier score is convex, so mixing forecasts costs no more than drawing one.
    assert ensemble_loss <= member_losses.min() + regret < 1.1 * member_losses.min()


def test_mirror_descent_gains_on_projected_sgd_with_the_dimension():
    ratios = [projected / mirror for mirror, projected in run("mirror_vs_projected").values()]
    assert ratios == sorted(ratios) and ratios[-1] > 1.5
