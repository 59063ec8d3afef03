"""The choice of solvers for each method name, including "auto"."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torch_vr.linear._model.design import GRAM_ENTRY_COST
from torch_vr.linear._model.hessian import LARGEST_MATRIX, cholesky_cost
from torch_vr.linear._model.problem import Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.multipliers import Multipliers
from torch_vr.linear._solvers.newton.iteration import ModelSolver, Newton
from torch_vr.linear._solvers.newton.least_squares import (
    FeatureSpace,
    PlainGradients,
    SampleSpace,
    looks_well_conditioned,
)
from torch_vr.linear._solvers.newton.ridge import RidgeStep
from torch_vr.linear._solvers.stochastic.minibatch import MiniBatch

METHODS = ("auto", "saga", "svrg", "cd", "rcd", "sdca", "newton")

_FAIR_CHANCE = 1500  # iterations before Newton's method replaces a named one that has not stalled
# These thresholds are empirical, from the grid in benchmarks/linear.py.
_MOST_STORED = 1024  # the most weights for which the Hessian is stored
_CHEAP_STEP = 1.5e6  # nanoseconds: roughly the Python overhead of a general Newton step
# The budget for building a stored Hessian, counted in products with the data.
_SMOOTH_PRODUCTS = (15, 45)  # for a non-smooth penalty, and for a smooth one
_KINKED_PRODUCTS = 150
_RIDGE_PRODUCTS, _LASSO_PRODUCTS = 150, 10  # for each fit and output of least squares
_FEWEST_PLAIN_PRODUCTS = 15  # conjugate gradients seldom finish in fewer
_SHARP_RATIO = 200  # typical residual over delta, above which Huber's loss counts as non-smooth
_NEGLIGIBLE_COST = 5e5  # nanoseconds: a factorisation this cheap is not worth avoiding
_MOST_PROXIMAL_STIFFNESS = 5  # above this, coordinate descent beats proximal dual ascent
_MOST_KINKED_STIFFNESS = 5  # above this, the interior-point method wins on tall data
# Each pair below is (for a smooth loss, for a non-smooth one).
_NEWTON_STEPS = (6, 20)  # in a typical fit
_FEWEST_TRIAL_PASSES = (40, 120)  # dual ascent seldom finishes in fewer
_MOST_TRIAL_PASSES = (150, 3000)  # the second also applies to wide, sparse data


@dataclass(frozen=True)
class FitSettings:
    method: str
    tol: float
    max_iter: int
    gamma: float
    rng: np.random.Generator
    watched: bool = False  # every iteration is to be reported
    fits: int = 1  # the number of fits that will share this data, as along a path


def solvers(problem: Problem, settings: FitSettings) -> Iterator[tuple[FitSolver, int]]:
    """The solvers to run in order, each with the iteration at which it must stop.

    Each takes over if the one before stalls or gives up. Newton's method is always last.
    """
    method, last = settings.method, settings.max_iter
    stored = _stored_solver(problem, settings)
    if method not in ("auto", "newton"):
        yield _build(method, problem, settings), max(last - last // 4, min(last, _FAIR_CHANCE))
        stored = _stored_solver(problem, replace(settings, method="newton"))
    elif isinstance(stored, FeatureSpace) and problem.penalty.plain_ridge:
        products = _moments_cost(problem) / problem.design.product_cost(problem.loss.outputs)
        if products > _FEWEST_PLAIN_PRODUCTS * settings.fits and looks_well_conditioned(problem):
            yield PlainGradients(products), last
    elif method == "auto" and (trial := _sampling_trial(problem)):
        yield _build("sdca", problem, settings, trial), last - last // 4
    if stored is not None:
        yield stored, last
    yield _build("newton", problem, settings), last


def newton_solver(problem: Problem, settings: FitSettings) -> FitSolver:
    """Newton's method, in the form that suits the problem."""
    settings = replace(settings, method="newton")
    return _stored_solver(problem, settings) or _build("newton", problem, settings)


def has_stored_solver(problem: Problem, settings: FitSettings) -> bool:
    return _stored_solver(problem, settings) is not None


def solves_jointly(problem: Problem, settings: FitSettings) -> bool:
    """Whether to solve all outputs together, because they are coupled or share most work."""
    loss, penalty = problem.loss, problem.penalty
    if loss.coupled or penalty.grouped:
        return True
    return loss.quadratic and (penalty.smooth or has_stored_solver(problem, settings))


def _stored_solver(problem: Problem, settings: FitSettings) -> FitSolver | None:
    """A form of Newton's method that stores the whole Hessian, or None if that costs too much."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if settings.method not in ("auto", "newton") or penalty.grouped:
        return None
    if loss.quadratic:
        return _least_squares_solver(problem, settings.fits)
    outputs = loss.outputs if loss.coupled else 1
    size = design.features + 1
    if not design.has_kernels or loss.sample_curvature is None or size * outputs > _MOST_STORED:
        return None
    pairs = max(outputs * (outputs - 1) // 2, 1)
    cost = pairs * design.gram_cost(size) + cholesky_cost(size * outputs)
    sharp = _is_sharp(problem)
    products = _KINKED_PRODUCTS if sharp else _SMOOTH_PRODUCTS[penalty.smooth]
    if cost > _CHEAP_STEP + products * design.product_cost(outputs):
        return None
    from torch_vr.linear._solvers.newton.interior_point import InteriorPoint
    from torch_vr.linear._solvers.newton.stored import StoredNewton

    # The interior-point method cannot resume, so it needs room to finish.
    if sharp and not penalty.nonnegative and settings.max_iter >= InteriorPoint.patience:
        return InteriorPoint(settings.watched)
    return None if loss.kinked else StoredNewton(settings.watched)


def _is_sharp(problem: Problem) -> bool:
    """Whether the loss is non-smooth, or nearly so on the scale of the residuals."""
    loss = problem.loss
    if loss.kinked or not loss.robust:
        return loss.kinked
    bend = float(loss.kinks()[2][0, 0]) ** 2 / loss.smoothness
    return problem.null_objective > _SHARP_RATIO * bend * loss.outputs


def _moments_cost(problem: Problem) -> float:
    return problem.moments_cost()


def _least_squares_solver(problem: Problem, fits: int) -> FitSolver | None:
    design, penalty, outputs = problem.design, problem.penalty, problem.loss.outputs
    size = design.features + 1
    each = _RIDGE_PRODUCTS if penalty.smooth else _LASSO_PRODUCTS
    products = design.product_cost(outputs) if penalty.smooth else outputs * design.product_cost(1)
    budget = _CHEAP_STEP * outputs + each * fits * products
    if penalty.plain_ridge and design.samples < min(size, LARGEST_MATRIX):
        cost = design.sample_gram_cost() + cholesky_cost(design.samples)
        return SampleSpace() if cost <= budget else None
    if size > LARGEST_MATRIX // (1 if penalty.smooth else 2) or not design.has_kernels:
        return None
    cost = problem.moments_cost() + (cholesky_cost(size) if penalty.smooth else 10.0 * size**2)
    return FeatureSpace() if cost <= budget else None


def share_moments(problem: Problem, settings: FitSettings) -> None:
    """Compute the features' second moments once, if every output's solver will use them."""
    loss = problem.loss
    if loss.piecewise_quadratic and not loss.kinked and has_stored_solver(problem, settings):
        _ = problem.second_moments


def _sampling_trial(problem: Problem) -> float:
    """The budget for trying dual ascent: the expected cost of Newton's method, in passes.

    It is 0 if Newton's method is sure to be faster.
    """
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if not penalty.l2 or loss.sample_dual_step is None:
        return 0
    kinked = loss.kinked
    size = (design.features + 1) * (1 if loss.quadratic else loss.outputs)
    factoring = math.inf  # one exact Newton step, in passes
    if size <= LARGEST_MATRIX:
        joint = GRAM_ENTRY_COST * design.samples * size**2
        gram = design.gram_cost(size) if size == design.features + 1 else joint
        cost = gram + cholesky_cost(size) - _NEGLIGIBLE_COST
        factoring = cost / design.product_cost(loss.outputs)
    elif design.samples <= LARGEST_MATRIX and size == design.features + 1:
        cost = design.sample_gram_cost() / _NEWTON_STEPS[0] + cholesky_cost(design.samples)
        factoring = cost / design.product_cost(loss.outputs)
    passes = (2 + factoring) * (1 if loss.quadratic else _NEWTON_STEPS[kinked])
    if passes < _FEWEST_TRIAL_PASSES[kinked]:
        return 0
    proximal = not penalty.smooth and not kinked
    if proximal and (design.sparse or problem.stiffness() > _MOST_PROXIMAL_STIFFNESS):
        return 0
    wide = design.sparse and design.features >= design.samples
    if (
        kinked
        and design.samples > 2 * design.features
        and size <= _MOST_STORED
        and problem.stiffness() > _MOST_KINKED_STIFFNESS
    ):
        return 0
    return min(passes, _MOST_TRIAL_PASSES[kinked or wide]) if problem.suits_dual_ascent() else 0


def model_solver(method: str, problem: Problem, settings: FitSettings) -> ModelSolver:
    """The inner solver for the quadratic subproblems of "newton", "cd" or "rcd"."""
    if method == "newton" and problem.penalty.smooth:
        return RidgeStep()
    from torch_vr.linear._solvers.newton.coordinate import CoordinateStep

    gamma = settings.gamma if method == "rcd" else None
    return CoordinateStep(settings.rng, gamma=gamma, may_factor=method == "newton")


def _build(
    method: str, problem: Problem, settings: FitSettings, trial: float = math.inf
) -> FitSolver:
    # The kernels' modules are imported only here, since they bring in numba.
    solver: FitSolver
    estimator = "svrg" if method == "svrg" else "saga"
    if method != "newton" and not problem.design.has_kernels:
        solver = MiniBatch(estimator, settings.rng, trial)
    elif method == "sdca" and problem.loss.sample_dual_step is not None:
        from torch_vr.linear._solvers.stochastic.dual_ascent import DualAscent

        return DualAscent(settings.rng, settings.tol, trial)
    elif method in ("saga", "svrg", "sdca"):
        from torch_vr.linear._solvers.stochastic.single_sample import SingleSample

        solver = SingleSample(estimator, settings.rng)
    else:
        solver = Newton(method, model_solver(method, problem, settings))
    return Multipliers(solver) if problem.loss.kinked else solver
