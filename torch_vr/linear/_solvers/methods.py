"""Which solver a method's name means, and what "auto" picks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_vr.linear._model.design import GRAM_ENTRY_COST
from torch_vr.linear._model.problem import Problem
from torch_vr.linear._solvers.base import FitSolver
from torch_vr.linear._solvers.multipliers import Multipliers
from torch_vr.linear._solvers.newton.iteration import Newton
from torch_vr.linear._solvers.newton.quadratic import LARGEST_MATRIX, cholesky_cost, keeps_moments
from torch_vr.linear._solvers.newton.ridge import RidgeStep
from torch_vr.linear._solvers.screening import Screening, worth_screening
from torch_vr.linear._solvers.stochastic.minibatch import MiniBatch

METHODS = ("auto", "saga", "svrg", "cd", "rcd", "sdca", "newton")

# These thresholds are empirical: they were tuned on rows of unit norm, as in benchmarks/linear.py.
_FUSED_MOST_FEATURES = 256  # each thread's Hessian then stays in the cache
_FUSED_SAMPLES_PER_FEATURE = 50
_FUSED_MOST_ROW_ENTRIES = 32
_NEGLIGIBLE_COST = 5e5  # nanoseconds of factorising that are not worth avoiding
_MOST_PROXIMAL_STIFFNESS = 5  # beyond it, coordinate descent beats proximal dual ascent
_PRODUCTS_PER_FIT = 10  # with the data, that a stored Hessian saves
# For a smooth loss and for a kinked one:
_NEWTON_STEPS = (6, 40)  # in a typical fit
_FEWEST_TRIAL_PASSES = (40, 100)  # dual ascent seldom finishes in fewer
_MOST_TRIAL_PASSES = (150, 1000)


@dataclass(frozen=True)
class FitSettings:
    method: str
    tol: float
    max_iter: int
    gamma: float
    rng: np.random.Generator


def solvers(problem: Problem, settings: FitSettings) -> Iterator[FitSolver]:
    """The solvers to run, each taking over if the one before stalls or gives up."""
    if settings.method != "auto":
        yield _build(settings.method, problem, settings)
        return
    trial = _sampling_trial(problem)
    if trial:
        yield _build("sdca", problem, settings, trial)
    elif _suits_fused_newton(problem):
        from torch_vr.linear._solvers.newton.fused import FusedNewton

        yield FusedNewton()
    yield _build("newton", problem, settings)


def share_moments(problem: Problem, settings: FitSettings, fits: int) -> None:
    """Compute a constant Hessian ahead, if it would repay that many fits on the same data."""
    design = problem.design
    if settings.method not in ("auto", "newton") or not keeps_moments(problem):
        return
    if design.gram_cost(design.features + 1) < _PRODUCTS_PER_FIT * fits * design.product_cost(1):
        _ = problem.second_moments


def _suits_fused_newton(problem: Problem) -> bool:
    design, penalty = problem.design, problem.penalty
    narrow = design.features <= min(
        _FUSED_MOST_FEATURES, design.samples / _FUSED_SAMPLES_PER_FEATURE
    )
    short_rows = len(design.values) <= _FUSED_MOST_ROW_ENTRIES * design.samples
    ridge = penalty.smooth and penalty.l2 > 0 and problem.loss.sample_expansion is not None
    return design.sparse and design.has_kernels and narrow and short_rows and ridge


def _sampling_trial(problem: Problem) -> float:
    """How many passes of a sampling method Newton's is expected to cost; 0 if it surely wins."""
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
    passes = (2 + factoring) * (1 if loss.quadratic else _NEWTON_STEPS[kinked])
    if passes < _FEWEST_TRIAL_PASSES[kinked]:
        return 0
    proximal = not penalty.smooth and not kinked
    if proximal and (design.sparse or problem.stiffness() > _MOST_PROXIMAL_STIFFNESS):
        return 0
    return min(passes, _MOST_TRIAL_PASSES[kinked]) if problem.suits_dual_ascent() else 0


def _build(
    method: str, problem: Problem, settings: FitSettings, trial: float = math.inf
) -> FitSolver:
    # The kernels' modules are imported only here, since they bring in numba.
    solver: FitSolver
    estimator = "svrg" if method == "svrg" else "saga"
    if method == "newton" and problem.penalty.smooth:
        solver = Newton(method, RidgeStep())
    elif method != "newton" and not problem.design.has_kernels:
        solver = MiniBatch(estimator, settings.rng, trial)
    elif method == "sdca" and problem.loss.sample_dual_step is not None:
        from torch_vr.linear._solvers.stochastic.dual_ascent import DualAscent

        return DualAscent(settings.rng, settings.tol, trial)
    elif method in ("saga", "svrg", "sdca"):
        from torch_vr.linear._solvers.stochastic.single_sample import SingleSample

        solver = SingleSample(estimator, settings.rng)
    else:
        from torch_vr.linear._solvers.newton.coordinate import CoordinateStep

        gamma = settings.gamma if method == "rcd" else None

        def newton() -> FitSolver:
            inner = CoordinateStep(settings.rng, gamma=gamma, may_factor=method == "newton")
            return Newton(method, inner)

        solver = Screening(newton) if worth_screening(problem) else newton()
    return Multipliers(solver) if problem.loss.kinked else solver
