"""How much of the gradient's variance an estimator removes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr._core.precision import full_precision
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._estimators.base import Estimator
from torch_vr.problem import Evaluator


@dataclass(frozen=True)
class Variance:
    """The variance of the gradient g across batches, E‖g − E g‖², summed over all parameters.

    It is measured at the current parameters. It does not include the bias of SAG, SARAH and PAGE.

    Attributes:
        estimate: The variance of the optimizer's gradient estimate.
        plain: The variance of the plain batch gradient, which SGD would use.
    """

    estimate: float
    plain: float

    @property
    def ratio(self) -> float:
        """``estimate / plain``; 1 if they are equal."""
        if self.estimate == self.plain:
            return 1.0
        return self.estimate / self.plain if self.plain else float("inf")


class _Spread:
    """Welford's running variance, which stays accurate when the mean is very large."""

    def __init__(self, params: list[Tensor]) -> None:
        self._mean = [zeros_for(param) for param in params]
        self._count, self._squares = 0, 0.0

    def add(self, values: list[Tensor]) -> None:
        self._count += 1
        offsets = foreach.sub(values, self._mean)
        foreach.add_(self._mean, offsets, alpha=1 / self._count)
        squares = sum(float(norm) ** 2 for norm in foreach.norm(offsets))
        self._squares += squares * (1 - 1 / self._count)

    def variance(self) -> float:
        return self._squares / (self._count - 1)


def measure_variance(
    estimator: Estimator, evaluator: Evaluator, batches: int, generator: torch.Generator | None
) -> Variance:
    """Draw batches of this rank's samples, and compare the two gradients on them."""
    params = estimator.params
    with evaluator.extra_passes():
        plain, reduced = _Spread(params), _Spread(params)
        for batch in evaluator.source.draw(batches, host_generator(draw_seed(generator))):
            estimate = estimator.begin(batch)
            loss = evaluator.batch_loss(evaluator.local_model, batch)
            grads = {param: zeros_for(param) for param in params}
            accumulate(list(grads.values()), evaluator.gradient(loss, params), 1)
            plain.add(list(grads.values()))
            foreach.mul_(list(grads.values()), estimate.weight)
            with full_precision(loss.device):
                corrections = estimate.correction(torch.ones((), device=loss.device))
            accumulate([grads[param] for param in estimate.params], corrections, 1)
            reduced.add(list(grads.values()))
    return Variance(reduced.variance() + estimator.stored_error(), plain.variance())
