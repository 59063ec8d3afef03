"""The public functions: one fit, and a path of fits."""

import dataclasses
import os
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.random import draw_seed
from torch_vr._core.tensors import TensorLike, as_tensor, check_finite
from torch_vr.linear._inputs import make_penalty, make_problem
from torch_vr.linear._model.problem import Guess, Point, Problem
from torch_vr.linear._result import FitResult
from torch_vr.linear._samples import as_samples, plain_modes
from torch_vr.linear._solvers.driver import solve_problem
from torch_vr.linear._solvers.methods import METHODS, FitSettings
from torch_vr.linear._solvers.monitor import Monitor, monitoring
from torch_vr.linear._solvers.run import FitOutcome
from torch_vr.linear._strengths import path_strengths


def fit(
    X: TensorLike,
    y: TensorLike,
    *,
    loss: str,
    l2: float = 0.0,
    l1: float = 0.0,
    group_lasso: float = 0.0,
    groups: TensorLike | Sequence[int] | None = None,
    penalty_weights: TensorLike | Sequence[float] | None = None,
    nonnegative: bool = False,
    fit_intercept: bool = True,
    sample_weight: TensorLike | None = None,
    delta: float = 1.0,
    quantile: float = 0.5,
    method: str = "auto",
    gamma: float = 0.0,
    tol: float = 1e-6,
    max_iter: int = 2000,
    warm_start: FitResult | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    generator: torch.Generator | None = None,
) -> FitResult:
    """Fit a regularised linear model, to an accuracy that a duality gap guarantees.

    Minimises over the weights W and an unpenalised intercept b

        Σᵢ sᵢ·loss(Wxᵢ + b, yᵢ)/Σᵢ sᵢ + l2·‖W‖²/2 + l1·‖W‖₁ + group_lasso·Σ‖W[:, group]‖₂.

    The duality gap is an upper bound on how far the objective is above its minimum. There is no
    step size to choose, and the features need no scaling. Ctrl-C interrupts the fit.

    Args:
        X: Samples × features, float32 or float64, dense or sparse (CSR, COO or CSC). A NumPy
            array or a SciPy sparse matrix also works. The result always holds tensors.
        y: Each sample's class label (any values) or, for regression, its target or row of targets.
        loss: For classification, "logistic" (multinomial for over two classes), "hinge" or
            "squared_hinge" (both one-vs-rest). For regression, "squared" (half the
            squared error), "absolute", "huber", "quantile" or "poisson".
        l2: The strength of the ridge penalty.
        l1: The strength of the lasso penalty, which gives exact zeros.
        group_lasso: The strength of the penalty that zeroes groups of features in all outputs.
        groups: An integer label for each feature's group. By default each is a group of its own.
        penalty_weights: A non-negative factor for each feature, which multiplies its penalties.
            0 leaves the feature unpenalised. The other factors must be equal within a group.
        nonnegative: Keep the weights, but not the intercept, at or above 0.
        fit_intercept: Whether b is fitted or stays 0.
        sample_weight: The non-negative weights s. An integer acts as that many copies of the row.
        delta: The residual at which "huber" changes from quadratic to linear.
        quantile: The quantile of y that "quantile" fits, between 0 and 1.
        method: "auto"; "saga"; "svrg"; "sdca", dual coordinate ascent; "cd", cyclic coordinate
            descent; "rcd", its random form; or "newton".
        gamma: "rcd" draws a coordinate in proportion to its curvature to this power.
        tol: Stop when gap ≤ tol·objective. With no penalty there is no gap, and tol bounds the
            gradient, relative to the scales of the features and of the residuals at zero weights.
        max_iter: The maximum number of passes over the data or, for "cd", "rcd" and "newton", of
            Newton steps.
        warm_start: An earlier result to start from, with the same features and outputs.
        progress: Show a progress bar.
        log_dir: Write the objective and the gap to this TensorBoard folder.
        generator: The random number generator for the order of the samples.

    Raises:
        ValueError: For non-finite values, mismatched shapes, a single class or negative weights.

    Warns:
        ConvergenceWarning: If the fit stops before it meets ``tol``, or if there is no minimiser
            because features without a penalty separate the classes.

    Examples:
        >>> X = torch.randn(200, 4)
        >>> y = 3 * X[:, 0] - 2 * X[:, 2] + 5
        >>> result = torch_vr.linear.fit(X, y, loss="squared", l1=0.01)
        >>> result.weight.round(decimals=1), result.bias.round(decimals=1)
        (tensor([[ 3.,  0., -2.,  0.]]), tensor([5.]))
        >>> bool(result.gap <= 1e-6 * result.objective)
        True

    Defazio, Bach and Lacoste-Julien, "SAGA", 2014; Shalev-Shwartz and Zhang, "Stochastic dual
    coordinate ascent methods for regularized loss minimization", 2013; Yuan, Ho and Lin, "An
    improved GLMNET for L1-regularized logistic regression", 2012.
    """
    settings = _fit_settings(method, tol, max_iter, gamma, generator, progress, log_dir)
    if groups is not None and not group_lasso:
        raise ValueError("groups has no effect while group_lasso is 0: give it a strength")
    X, y = as_samples(X), as_tensor("y", y)
    with torch.no_grad(), plain_modes(X):
        problem, classes = make_problem(X, y, sample_weight, loss, delta, fit_intercept, quantile)
        penalty = make_penalty(
            problem.design, l2, l1, group_lasso, groups, nonnegative, penalty_weights
        )
        fitter = _Fitter(loss, classes, y.ndim == 1, settings)
        start = None if warm_start is None else _start(warm_start, problem)
        with monitoring(progress, log_dir) as monitor:
            return fitter.run(problem.with_penalty(penalty), start, monitor)[0]


def path(
    X: TensorLike,
    y: TensorLike,
    *,
    loss: str,
    vary: str = "l1",
    strengths: int | Sequence[float] | Tensor = 20,
    l2: float = 0.0,
    l1: float = 0.0,
    group_lasso: float = 0.0,
    groups: TensorLike | Sequence[int] | None = None,
    penalty_weights: TensorLike | Sequence[float] | None = None,
    nonnegative: bool = False,
    fit_intercept: bool = True,
    sample_weight: TensorLike | None = None,
    delta: float = 1.0,
    quantile: float = 0.5,
    method: str = "auto",
    gamma: float = 0.0,
    tol: float = 1e-6,
    max_iter: int = 2000,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    generator: torch.Generator | None = None,
) -> list[FitResult]:
    """Fit a regularisation path: the same model at several strengths of one penalty.

    Every fit is certified as in `fit`, whose other arguments this takes. The data are checked and
    prepared once. The strengths are solved from the largest down, each warm-starting the next.

    Args:
        X: Samples × features.
        y: Labels or targets.
        loss: The name of the loss.
        vary: The penalty that varies: "l1", "l2" or "group_lasso". The others stay as given.
        strengths: Its values, or how many to space geometrically. "l1" and "group_lasso" then run
            from the strength λ that zeroes all weights down to λ/100, and "l2" from the loss's
            mean curvature in the direction of a sample down to a millionth of that.

    Returns:
        A result for each strength, in the order given.

    Examples:
        >>> X = torch.randn(100, 5)
        >>> y = X @ torch.tensor([8.0, 0.0, 2.0, 0.0, 0.4])
        >>> results = torch_vr.linear.path(X, y, loss="squared", strengths=4)
        >>> [int(result.weight.count_nonzero()) for result in results]
        [0, 2, 3, 3]

    Friedman, Hastie and Tibshirani, "Regularization paths for generalized linear models via
    coordinate descent", 2010.
    """
    settings = _fit_settings(method, tol, max_iter, gamma, generator, progress, log_dir)
    check_choice("vary", vary, ("l1", "l2", "group_lasso"))
    if groups is not None and not group_lasso and vary != "group_lasso":
        raise ValueError("groups has no effect while group_lasso is 0: give it a strength")
    X, y = as_samples(X), as_tensor("y", y)
    with torch.no_grad(), plain_modes(X):
        problem, classes = make_problem(X, y, sample_weight, loss, delta, fit_intercept, quantile)
        penalty = make_penalty(
            problem.design, l2, l1, group_lasso, groups, nonnegative, penalty_weights
        )
        if getattr(penalty, vary):
            raise ValueError(f"{vary} varies along the path: give its values as strengths")
        values, guess = path_strengths(problem.with_penalty(penalty), vary, strengths, settings)
        settings = dataclasses.replace(settings, fits=len(values))
        fitter = _Fitter(loss, classes, y.ndim == 1, settings)
        results = {}
        start: Guess | list[Point] | None = guess
        with monitoring(progress, log_dir) as monitor:
            for value in sorted(set(values), reverse=True):
                problem = problem.with_penalty(dataclasses.replace(penalty, **{vary: value}))  # type: ignore[arg-type]
                results[value], start = fitter.run(problem, start, monitor)
    return [results[value] for value in values]


def _fit_settings(
    method: str,
    tol: float,
    max_iter: int,
    gamma: float,
    generator: torch.Generator | None,
    progress: bool,
    log_dir: object,
) -> FitSettings:
    check_choice("method", method, METHODS)
    return FitSettings(
        method,
        check_number("tol", tol, at_least=0),
        check_count("max_iter", max_iter),
        check_number("gamma", gamma, at_least=0),
        np.random.default_rng(draw_seed(generator)),
        watched=bool(progress) or log_dir is not None,
    )


def _start(earlier: FitResult, problem: Problem) -> Guess:
    if not isinstance(earlier, FitResult):
        raise TypeError(f"warm_start must be the result of a fit, got {type(earlier).__name__}")
    design = problem.design
    shape = (problem.loss.outputs, design.features)
    if earlier.weight.shape != shape:
        raise ValueError(
            f"warm_start has weights of shape {tuple(earlier.weight.shape)}, "
            f"but this fit needs {shape}"
        )
    coef = torch.cat([earlier.weight.T, earlier.bias[None]]).to(design.device, design.dtype)
    check_finite("warm_start", coef)
    coef[-1] += problem.bias_shift(coef)
    if len(earlier.dual) != design.samples:
        return coef, None
    return coef, earlier.dual.reshape(design.samples, -1).to(coef)


@dataclasses.dataclass(frozen=True)
class _Fitter:
    """Solves, warns if the fit stops short, and builds the result."""

    loss: str
    classes: Tensor | None
    vector_target: bool
    settings: FitSettings

    def run(
        self, problem: Problem, start: Guess | list[Point] | None, monitor: Monitor
    ) -> tuple[FitResult, list[Point]]:
        outcome = solve_problem(problem, self.settings, start, monitor)
        penalty, like = problem.penalty, problem.design.values
        converged = outcome.error <= self.settings.tol and not outcome.separable
        if not converged:
            warnings.warn(self._advice(problem, outcome), ConvergenceWarning, stacklevel=3)
        coef, dual = outcome.coef, outcome.dual.to(like.dtype)
        weight = coef[:-1].T.to(like.dtype, copy=True, memory_format=torch.contiguous_format)
        vector = dual.shape[1] == 1 and (self.vector_target or self.classes is not None)
        result = FitResult(
            # Turns −0 into 0.
            weight=weight.add_(0.0),
            bias=(coef[-1] - problem.bias_shift(coef)).to(like.dtype),
            objective=like.new_tensor(outcome.objective),
            gap=like.new_tensor(outcome.gap),
            converged=converged,
            iterations=outcome.iterations,
            criterion="gap" if penalty.has_dual else "residual",
            method=outcome.method,
            loss=self.loss,
            l2=penalty.l2,
            l1=penalty.l1,
            group_lasso=penalty.group_lasso,
            classes=self.classes,
            dual=dual[:, 0] if vector else dual,
        )
        return result, outcome.points

    def _advice(self, problem: Problem, outcome: FitOutcome) -> str:
        if outcome.separable:
            samples = "classes" if self.classes is not None else "zero counts"
            return (
                f"the {samples} are separable, wholly or in part, by features without a penalty, "
                "so there is no minimiser and the size of the weights is arbitrary; give those "
                "features a penalty, such as l2=1e-4"
            )
        if outcome.iterations >= self.settings.max_iter:
            remedy = "raise max_iter, or go on from this result with warm_start"
        elif problem.design.values.dtype == torch.float32:
            remedy = "progress has stalled, most likely on rounding: raise tol, or pass X.double()"
        else:
            remedy = "progress has stalled, most likely on rounding: raise tol or the penalty"
        if outcome.method != "newton" and self.settings.method != "auto":
            remedy += ", or try method='auto'"
        measure = "relative gap" if problem.penalty.has_dual else "residual"
        return (
            f"the fit stopped after {outcome.iterations} iterations with a {measure} of "
            f"{outcome.error:.2g}, above tol={self.settings.tol:g}; {remedy}"
        )
