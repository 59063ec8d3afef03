"""The peers' solvers, each as a function of a problem and an integer effort.

An effort is a number of iterations or, for a name that ends in "by tolerance", four times the
digits of a tolerance. Each function returns (weights, intercepts).
"""

import functools
import logging

import numpy as np
import scipy.sparse
from sklearn import linear_model, svm

from benchmarks.linear_problems import CLASSIFIERS, QUANTILE

BY_TOLERANCE = " by tolerance"
_CYANURE = ("miso", "qning-svrg", "qning-miso", "catalyst-miso")


def _stop(effort, by_tolerance):
    if by_tolerance:
        return {"tol": 10 ** (-effort / 4), "max_iter": 100_000}
    return {"tol": 1e-14, "max_iter": effort}


def _fitted(model, X, y):
    model.fit(X, y)
    return model.coef_.toarray() if scipy.sparse.issparse(model.coef_) else model.coef_, (
        model.intercept_
    )


def _inverse_strength(problem):
    return 1 / (len(problem.y) * (problem.l1 or problem.l2))


def _logistic(problem, stop, **options):
    options |= {"fit_intercept": problem.intercept, "l1_ratio": float(problem.l1 > 0)}
    model = linear_model.LogisticRegression(
        C=_inverse_strength(problem), random_state=0, **stop, **options
    )
    return _fitted(model, problem.X, problem.y)


def _linear_svc(problem, stop, **options):
    options |= {"loss": problem.loss, "fit_intercept": problem.intercept, "random_state": 0}
    penalty = "l1" if problem.l1 else "l2"
    model = svm.LinearSVC(penalty, C=_inverse_strength(problem), **stop, **options)
    return _fitted(model, problem.X, problem.y)


def _libsvm(problem, stop):
    model = svm.SVC(C=_inverse_strength(problem), kernel="linear", tol=stop["tol"])
    classes = range(problem.y.max() + 1) if problem.y.max() > 1 else [1]
    parts = [_fitted(model, problem.X, problem.y == label) for label in classes]
    return tuple(np.concatenate(part) for part in zip(*parts, strict=True))


def _ridge(problem, stop, solver):
    model = linear_model.Ridge(len(problem.y) * problem.l2, solver=solver, **stop)
    return _fitted(model, problem.X, problem.y)


def _lasso(problem, stop, precompute):
    if problem.strengths is None:
        model = linear_model.Lasso(problem.l1, precompute=precompute, **stop)
        return _fitted(model, problem.by_column, problem.y)
    X, y = problem.by_column, problem.y - problem.y.mean()
    means = np.asarray(X.mean(0)).ravel()
    stop |= {"alphas": problem.strengths, "precompute": precompute}
    if problem.sparse:
        W = linear_model.lasso_path(X, y, X_offset=means, X_scale=1 + 0 * means, **stop)[1].T
    else:
        W = linear_model.lasso_path(X - means, y, **stop)[1].T
    return W, problem.y.mean() - W @ means


def _poisson(problem, stop, solver):
    model = linear_model.PoissonRegressor(alpha=problem.l2, solver=solver, **stop)
    return _fitted(model, problem.X, problem.y)


def _quantile(problem, _, solver):
    model = linear_model.QuantileRegressor(quantile=QUANTILE, alpha=problem.l1, solver=solver)
    return _fitted(model, problem.X, problem.y)


def _glum(problem, stop):
    from glum import GeneralizedLinearRegressor

    family = {"logistic": "binomial", "squared": "normal"}.get(problem.loss, problem.loss)
    path = problem.strengths is not None
    model = GeneralizedLinearRegressor(
        family=family,
        alpha=list(problem.strengths) if path else problem.l1 or problem.l2,
        alpha_search=path,
        l1_ratio=float(not problem.l2),
        fit_intercept=problem.intercept,
        gradient_tol=stop["tol"],
    )
    fitted = _fitted(model, problem.by_column, problem.y)
    return (model.coef_path_, model.intercept_path_) if path else fitted


def _cyanure(problem, stop, solver):
    from cyanure.estimators import Classifier, Regression

    logging.disable(logging.INFO)
    halved = 2 if problem.loss == "squared_hinge" else 1  # its squared hinge has a factor of ½
    classifier = functools.partial(Classifier, loss="sqhinge" if halved > 1 else "logistic")
    model = (classifier if problem.loss in CLASSIFIERS else Regression)(
        penalty="l1" if problem.l1 else "l2",
        lambda_1=(problem.l1 or problem.l2) / halved,
        solver=solver,
        fit_intercept=problem.intercept,
        duality_gap_interval=stop["max_iter"] + 1,  # it need not pay for a certificate
        verbose=False,
        safe=False,
        n_threads=1,
        **stop,
    ).fit(problem.X, problem.y)
    return model.coef_.T, model.intercept_ if problem.intercept else 0


def _skglm(problem, stop, solver):
    from skglm import datafits, penalties, solvers

    datafit = {
        "logistic": datafits.Logistic,
        "squared": datafits.Quadratic,
        "poisson": datafits.Poisson,
        "huber": functools.partial(datafits.Huber, 1.0),
    }[problem.loss]()
    y = 2.0 * problem.y - 1 if problem.loss == "logistic" else problem.y
    # Its tolerance bounds the gradient, so it must be on the scale of the penalty.
    weakest = problem.l1 or problem.strengths.min()
    method = getattr(solvers, solver)(tol=stop["tol"] * weakest, max_iter=200, fit_intercept=True)
    if problem.strengths is None:
        coef = method.solve(problem.by_column, y, datafit, penalties.L1(problem.l1))[0][None]
    else:
        coef = method.path(problem.by_column, y, datafit, penalties.L1(1.0), problem.strengths)[1].T
    return coef[:, :-1], coef[:, -1]


def _ways(problem):
    """(name, function, options) of each solver that applies, the likely winners first."""
    loss, ridge, features = problem.loss, problem.l2 > 0, problem.X.shape[1]
    classes = problem.y.max() + 1 if loss in CLASSIFIERS else 2
    single = classes == 2 and problem.y.ndim == 1
    if loss in ("logistic", "poisson") and single and features < 2000:
        yield "glum" + BY_TOLERANCE, _glum, {}
    # liblinear penalises its intercept, less so the larger that column is.
    duals = (True,) if loss == "hinge" else (False, True) if ridge else (False,)
    if loss in CLASSIFIERS and (single or loss != "logistic"):
        for dual in duals:
            for scaling in ((1, 10) if dual else (10, 100)) if problem.intercept else (1,):
                name = f"scikit-learn liblinear{' dual' * dual}{f' ×{scaling}' * (scaling > 1)}"
                options = {"dual": dual, "intercept_scaling": scaling}
                if loss == "logistic":
                    yield name + BY_TOLERANCE, _logistic, options | {"solver": "liblinear"}
                else:
                    yield name + BY_TOLERANCE, _linear_svc, options
    if loss == "hinge" and problem.intercept:
        yield "scikit-learn libsvm" + BY_TOLERANCE, _libsvm, {}
    if loss in ("logistic", "poisson") and ridge:
        names = ["lbfgs"] + ["newton-cholesky"] * int(features * classes < 2000)
        for solver in names + ["newton-cg"] * (loss == "logistic"):
            call = _logistic if loss == "logistic" else _poisson
            yield f"scikit-learn {solver}", call, {"solver": solver}
    if loss == "squared" and ridge:
        for solver in ["cholesky"] * (not problem.sparse) + ["sparse_cg", "lsqr"]:
            yield f"scikit-learn {solver}{BY_TOLERANCE}", _ridge, {"solver": solver}
    if loss == "squared" and not ridge:
        for gram in (False,) if problem.sparse else (True, False):
            yield f"scikit-learn cd{' on Gram' * gram}{BY_TOLERANCE}", _lasso, {"precompute": gram}
    if loss == "squared" and single and features < 2000:
        yield "glum" + BY_TOLERANCE, _glum, {}
    if loss == "quantile":
        for solver in ("highs-ipm", "highs-ds"):
            yield f"scikit-learn {solver}", _quantile, {"solver": solver}
    if loss in ("logistic", "squared", "poisson", "huber") and single and not ridge:
        solver = "ProxNewton" if loss in ("logistic", "poisson") else "AndersonCD"
        yield f"skglm {solver}{BY_TOLERANCE}", _skglm, {"solver": solver}
    wide = loss == "squared" and single and problem.strengths is None and features >= 2000
    if loss == "logistic" or wide or (loss == "squared_hinge" and single):
        for solver in (
            ("qning-miso", "catalyst-miso")[: 1 + ridge] if problem.intercept else _CYANURE
        ):
            yield f"cyanure {solver}", _cyanure, {"solver": solver}
    if loss == "logistic" and not (ridge and problem.intercept):
        yield "scikit-learn saga", _logistic, {"solver": "saga"}


def candidates(problem):
    """Each solver by name, as a function of the effort."""

    def call(name, function, options, effort):
        return function(problem, _stop(effort, name.endswith(BY_TOLERANCE)), **options)

    return {way[0]: functools.partial(call, *way) for way in _ways(problem)}
