"""Newton steps under the ridge penalty, by conjugate gradients or a factorisation.

The conditioning is not known in advance. So a preconditioner is rebuilt, or replaced by a better
one, once the iterations done with it have cost as much as building that would.
"""

import math

from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._numerics.conjugate import ConjugateGradients
from torch_vr.linear._solvers.newton.preconditioners import Inverse, Preconditioner, ladder
from torch_vr.linear._solvers.newton.quadratic import Quadratic

_MOST_ITERATIONS = 500
# Empirical costs, in products with the Hessian.
_EASY_ITERATIONS = 12  # iterations that any preconditioner gets before it may be replaced
_TYPICAL_ITERATIONS = 8  # what an exact preconditioner saves in a step
_NEGLIGIBLE_BUILD = 1e6  # nanoseconds
_DEVICE_CHECK_PERIOD = 8


def _affordable(rung: Preconditioner, model_product_cost: float) -> bool:
    """Whether rebuilding this preconditioner at every step costs less than it saves."""
    return rung.cost <= _TYPICAL_ITERATIONS * model_product_cost + _NEGLIGIBLE_BUILD


def _flat_dot(a: Tensor, b: Tensor) -> Tensor:
    return a.reshape(-1) @ b.reshape(-1)


class RidgeStep:
    def __init__(self) -> None:
        self._level = 0
        self._inverse: Inverse | None = None
        self._since_build = self._since_climb = 0.0

    def step(self, model: Quadratic, error: float, tol: float) -> tuple[Tensor, None]:
        residual = -model.gradient
        penalty = model.problem.penalty
        residual[:-1].sub_(penalty.weigh(model.coef[:-1]), alpha=penalty.l2)
        rungs = ladder(model)
        product = model.design.product_cost(model.coef.shape[1])
        cheap = [at for at, rung in enumerate(rungs) if _affordable(rung, product)]
        self._level = min(max([self._level, *cheap]), len(rungs) - 1)
        rung = rungs[self._level]
        fresh = self._inverse is None or self._level in cheap or self._since_build >= rung.cost
        # Far from the optimum, and in the last step, accuracy would be wasted.
        accuracy = min(0.04, max(math.sqrt(error) / 10, 0.1 * tol / (error + 1e-300), 1e-8))
        step = residual.new_zeros(residual.shape)
        while True:
            rung = rungs[self._level]
            if fresh or self._inverse is None:
                self._inverse = None  # frees the old factor first
                self._inverse, self._since_build = rung.build(model), 0.0
                if rung.exact:
                    return step.add_(self._inverse(residual)), None
            next_cost = rungs[self._level + 1].cost if self._level + 1 < len(rungs) else math.inf
            allowance = min(next_cost - self._since_climb, rung.cost if rung.exact else math.inf)
            limit = int(min(max(allowance / product, _EASY_ITERATIONS), _MOST_ITERATIONS))
            count, done = _iterate(model, self._inverse, step, residual, accuracy, limit)
            self._since_build += count * product
            self._since_climb += count * product
            if done or limit == _MOST_ITERATIONS:
                return step, None
            fresh = True
            if not rung.exact:
                self._level, self._since_climb = self._level + 1, 0.0


def _iterate(
    model: Quadratic, inverse: Inverse, x: Tensor, residual: Tensor, accuracy: float, limit: int
) -> tuple[int, bool]:
    """Improve x in place until the preconditioned square of the residual falls by ``accuracy``."""
    period = 1 if has_kernels(x.device) else _DEVICE_CHECK_PERIOD

    def precondition(r: Tensor) -> Tensor:
        out = inverse(r)
        return out.sub_(out.mean(1, keepdim=True)) if model.b is not None else out

    cg = ConjugateGradients(
        model.times, x, residual, precondition, dot=_flat_dot, least_curvature=0
    )
    goal = accuracy * cg.squared
    for count in range(1, limit + 1):
        cg.step()
        if count % period == 0 and not (cg.squared > goal) & (cg.length > 0):
            return count, True
    return limit, False
