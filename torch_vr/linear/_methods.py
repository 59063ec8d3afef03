"""Which solver a method's name means, and what "auto" picks."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_vr.linear._conjugate import ConjugateGradients
from torch_vr.linear._losses import BINARY
from torch_vr.linear._minibatch import MiniBatch
from torch_vr.linear._newton import Newton
from torch_vr.linear._problem import Problem, Solver
from torch_vr.linear._quadratic import LARGEST_MATRIX, cholesky_cost
from torch_vr.linear._screening import Screening, worth_screening
from torch_vr.linear._smoothing import Multipliers

METHODS = ("auto", "saga", "svrg", "cd", "rcd", "sdca", "newton")


@dataclass(frozen=True)
class Settings:
    method: str
    tol: float
    max_iter: int
    gamma: float
    rng: np.random.Generator


def solvers(problem: Problem, settings: Settings) -> Iterator[Solver]:
    """The solvers to run, each taking over if the one before stalls or gives up."""
    if settings.method != "auto":
        yield _build(settings.method, problem, settings)
        return
    trial = _sampling_trial(problem)
    if trial:
        yield _build("sdca", problem, settings, trial)
    elif _tall_sparse_logistic(problem):
        from torch_vr.linear._fused_newton import FusedNewton

        yield FusedNewton()
    yield _build("newton", problem, settings)


def _tall_sparse_logistic(problem: Problem) -> bool:
    design, penalty = problem.design, problem.penalty
    narrow = design.features <= min(256, design.samples / 50)
    short_rows = len(design.values) <= 32 * design.samples
    ridge = penalty.smooth and penalty.l2 > 0 and problem.loss.family == BINARY
    return design.sparse and design.has_kernels and narrow and short_rows and ridge


def _sampling_trial(problem: Problem) -> float:
    """How many passes of a sampling method Newton's is expected to cost; 0 if it surely wins."""
    design, loss, penalty = problem.design, problem.loss, problem.penalty
    if not penalty.l2:
        return 0
    kinked = math.isinf(loss.smoothness)
    size = (design.features + 1) * (1 if loss.quadratic else loss.outputs)
    factoring = math.inf  # one exact Newton step, in passes
    if size <= LARGEST_MATRIX:
        gram = (
            design.gram_cost(size)
            if size == design.features + 1
            else 0.04 * design.samples * size**2
        )
        factoring = (gram + cholesky_cost(size) - 5e5) / design.product_cost(loss.outputs)
    passes = (2 + factoring) * (1 if loss.quadratic else 40 if kinked else 6)
    if passes < (100 if kinked else 40):
        return 0
    if not penalty.smooth and not kinked and (design.sparse or problem.stiffness() > 5):
        return 0
    if not problem.suits_dual_ascent():
        return 0
    return min(passes, 1000 if kinked else 150)


def _build(method: str, problem: Problem, settings: Settings, trial: float = math.inf) -> Solver:
    # The kernels' modules are imported only here, since they bring in numba.
    solver: Solver
    if method == "newton" and problem.penalty.smooth:
        solver = Newton(method, ConjugateGradients())
    elif method != "newton" and not problem.design.has_kernels:
        solver = MiniBatch("svrg" if method == "svrg" else "saga", settings.rng, trial)
    elif method == "sdca":
        from torch_vr.linear._dual_ascent import DualAscent

        return DualAscent(settings.rng, settings.tol, trial)
    elif method in ("saga", "svrg"):
        from torch_vr.linear._single_sample import SingleSample

        solver = SingleSample(method, settings.rng)
    else:
        from torch_vr.linear._coordinate import CoordinateDescent

        gamma = settings.gamma if method == "rcd" else None

        def newton() -> Solver:
            inner = CoordinateDescent(settings.rng, gamma=gamma, may_factor=method == "newton")
            return Newton(method, inner)

        smooth = math.isfinite(problem.loss.smoothness)
        screen = smooth and problem.design.has_kernels and worth_screening(problem)
        solver = Screening(newton) if screen else newton()
    if math.isinf(problem.loss.smoothness):
        return Multipliers(solver, 0.2 if method == "newton" else 0.7)
    return solver
