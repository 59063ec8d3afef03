"""The peers' solvers, and the search for the least effort at which each is accurate enough."""

import functools
import logging
import math
import time

import numpy as np
from cyanure.estimators import Classifier, Regression
from skglm import datafits, penalties, solvers
from sklearn.linear_model import LogisticRegression, lasso_path

from benchmarks.linear_problems import TOL

SAGA = "scikit-learn saga"


def _tolerance(effort):
    return 10 ** (-effort / 4)


def _sklearn(solver, problem, effort, dual=False, by_tolerance=False):
    stop = {"tol": _tolerance(effort), "max_iter": 10_000} if by_tolerance else {}
    model = LogisticRegression(
        C=1 / (len(problem.y) * (problem.l1 or problem.l2)),
        l1_ratio=float(problem.l1 > 0),
        solver=solver,
        dual=dual,
        fit_intercept=False,
        random_state=0,
        **stop or {"tol": 1e-14, "max_iter": effort},
    )
    return model.fit(problem.X, problem.y).coef_


def _cyanure(solver, problem, effort):
    options = {"solver": solver, "fit_intercept": False, "verbose": False, "safe": False}
    if problem.strengths is not None:
        options |= {"tol": _tolerance(effort), "max_iter": 2000, "warm_start": True}
        model, weights = Regression(penalty="l1", **options), []
        for strength in problem.strengths:
            model.lambda_1 = strength
            weights.append(model.fit(problem.X, problem.y).coef_.ravel().copy())
        return np.array(weights)
    model = Classifier(
        loss="logistic",
        penalty="l1" if problem.l1 else "l2",
        lambda_1=problem.l1 or problem.l2,
        tol=1e-16,
        max_iter=effort,
        duality_gap_interval=effort + 1,  # it need not pay for a certificate
        **options,
    )
    return model.fit(problem.X, problem.y).coef_.T


def _skglm(solver, problem, effort):
    X, tol = problem.by_column, _tolerance(effort)
    if problem.strengths is not None:
        method = solvers.AndersonCD(tol=tol, fit_intercept=False)
        arguments = (X, problem.y, datafits.Quadratic(), penalties.L1(1.0), problem.strengths)
        return method.path(*arguments)[1].T
    if solver == "LBFGS":
        method, penalty = solvers.LBFGS(max_iter=effort, tol=1e-14), penalties.L2(problem.l2)
    else:
        method = getattr(solvers, solver)(tol=tol, fit_intercept=False, max_iter=200)
        penalty = penalties.L1(problem.l1)
    return method.solve(X, 2.0 * problem.y - 1, datafits.Logistic(), penalty)[0]


def _sklearn_path(problem, effort):
    options = {"alphas": problem.strengths, "tol": _tolerance(effort), "max_iter": 100_000}
    return lasso_path(problem.by_column, problem.y, **options)[1].T


def candidates(problem):
    """Each solver as a function of an integer effort, the likely winners first."""
    logging.disable(logging.INFO)
    found = {}

    def add(library, call, names, **options):
        for name in names:
            suffix = "".join(f", {option.replace('_', ' ')}" for option in options)
            found[f"{library} {name}{suffix}"] = functools.partial(call, name, problem, **options)

    if problem.strengths is not None:
        found["scikit-learn lasso_path"] = functools.partial(_sklearn_path, problem)
        add("skglm", _skglm, ["AndersonCD"])
        add("cyanure", _cyanure, ["qning-miso"])
        return found
    classes = int(problem.y.max()) + 1
    if classes == 2:
        add("scikit-learn", _sklearn, ["liblinear"])
        add("scikit-learn", _sklearn, ["liblinear"], by_tolerance=True)
        add("skglm", _skglm, ["AndersonCD", "ProxNewton"] if problem.l1 else ["LBFGS"])
    if problem.l2:
        if classes == 2:
            add("scikit-learn", _sklearn, ["liblinear"], dual=True)
        add("scikit-learn", _sklearn, ["newton-cg", "lbfgs"])
        if problem.X.shape[1] * classes < 2000:
            add("scikit-learn", _sklearn, ["newton-cholesky"])
    names = ["miso", "qning-miso", "catalyst-miso", "svrg", "qning-svrg", "qning-ista"]
    if problem.l1:
        names = ["qning-miso", "catalyst-miso", "qning-ista", "fista"]
    if classes > 2 and problem.X.shape[1] * classes > 1e6:
        names = names[:3] if problem.l1 else names[:2]  # long runs, and its SVRG crashes here
    add("cyanure", _cyanure, names)
    add("scikit-learn", _sklearn, ["saga"])
    return found


def least_effort(call, error_of, seconds_cap, by_tolerance, warm_up):
    """The least effort, to a tenth, that reaches TOL; or the last tried within the cap."""

    def attempt(effort):
        start = time.process_time()
        weights = call(effort)
        seconds = time.process_time() - start
        return {"effort": effort, "seconds": seconds, "error": error_of(weights)}

    if warm_up:
        call(1)
    low, high = {"effort": 0, "error": 1.0}, attempt(2)
    while not high["error"] <= TOL:
        if high["seconds"] > seconds_cap or high["effort"] > 20_000:
            return high
        growth = min(
            3.0 if high["effort"] < 4 else 2.0, max(1.2, 1.15 * seconds_cap / high["seconds"])
        )
        effort = growth * high["effort"]
        if by_tolerance:  # a digit at a time, since the cost of one is unpredictable
            effort = high["effort"] + (4 if high["error"] > 1e-4 else 2)
        elif TOL < high["error"] < low["error"] < 1:
            fall = math.log(low["error"] / high["error"]) / (high["effort"] - low["effort"])
            effort = min(effort, high["effort"] + 1.05 * math.log(high["error"] / TOL) / fall)
        low, high = high, attempt(math.ceil(max(effort, 1.05 * high["effort"])))
    while high["effort"] - low["effort"] > max(1, high["effort"] // 10):
        # Errors fall about geometrically, so interpolating their logarithms saves runs.
        span = math.log(low["error"] / max(high["error"], 1e-12))
        share = min(max(math.log(low["error"] / TOL) / span, 0.2), 0.8) if span > 0 else 0.5
        step = round(share * (high["effort"] - low["effort"]))
        trial = attempt(min(low["effort"] + max(step, 1), high["effort"] - 1))
        low, high = (low, trial) if trial["error"] <= TOL else (trial, high)
    return high


def search(problem, optimum, patience):
    """Each solver's least effort. One is cut short after ``patience`` seconds (saga after 2.5
    times that), or once it is well behind its library's best.
    """
    found, best = {}, {}
    for name, call in candidates(problem).items():
        library = name.split()[0]
        cap = min(1.5 * best.get(library, math.inf), 3 * min(best.values(), default=math.inf))
        cap = 2.5 * patience if name == SAGA else min(cap, patience)
        error_of = functools.partial(problem.error, optimum=optimum)
        compiles = library == "skglm"
        by_tolerance = problem.strengths is not None or (compiles and problem.l1) or "tol" in name
        found[name] = least_effort(call, error_of, cap, by_tolerance, warm_up=compiles)
        print(f"  {name}: {found[name]}", flush=True)
        if found[name]["error"] <= TOL:
            best[library] = min(best.get(library, math.inf), found[name]["seconds"])
    return found


def forecast(found):
    """The seconds to reach TOL, if the error goes on falling as it has."""
    if found["error"] <= TOL:
        return found["seconds"]
    return found["seconds"] * math.log(TOL) / min(math.log(found["error"]), -1e-3)


def finish_favourite(problem, optimum, peers):
    """Let a solver that was cut short finish, if it looks like the winner and is within reach."""
    name = min(peers, key=lambda name: forecast(peers[name]))
    found = peers[name]
    if found["error"] <= TOL or forecast(found) > 3 * found["seconds"]:
        return
    call, error_of = candidates(problem)[name], functools.partial(problem.error, optimum=optimum)
    peers[name] = least_effort(call, error_of, 5 * found["seconds"], False, warm_up=False)
    print(f"  {name}: {peers[name]}", flush=True)
