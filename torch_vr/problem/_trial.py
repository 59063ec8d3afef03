"""The curvature that training will meet, from a short run that is undone afterwards."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.nests import copy_of
from torch_vr._core.random import host_generator
from torch_vr._core.torch_internals import foreach
from torch_vr.problem._evaluator import Evaluator
from torch_vr.problem._hessian import Hessian
from torch_vr.problem._isolation import uncompiled, values_replaced
from torch_vr.problem._smoothness import sharpest, with_short_batch

# With a Hessian product at three gradients, all this comes to about 200 steps, or half a pass.
_SCREENED_BATCHES, _SCREENED_SHARE, _SUSPECTS = 40, 0.4, 6
_TRIAL_STEPS, _MOST_RETREATS = 40, 30
_GROWTH = 2.0
_SECANT_SLACK = 2.0  # the top curvature may be this much above the largest along a gradient


class _Trial:
    """SGD in which each step is as long as its own batch allows.

    Attributes:
        secants: For each step, the mean curvature of its batch's loss along the step.
    """

    def __init__(self, hessian: Hessian) -> None:
        self._hessian, self._evaluator, self._params = hessian, hessian.evaluator, hessian.params
        self.secants: list[float] = []
        self._retreats = 0

    def _loss(self, batch: Any) -> Tensor:
        evaluator = self._evaluator
        with evaluator.isolation(), uncompiled():  # the same dropout at every point
            return evaluator.batch_loss(evaluator.local_model, copy_of(batch))

    def gradient(self, batch: Any) -> tuple[float, Tensor]:
        """Return the batch's loss and flat gradient."""
        loss = self._loss(batch)
        return float(loss.detach()), self._hessian.flatten(
            self._evaluator.gradient(loss, self._params)
        )

    def step(self, batch: Any, smoothness: float) -> float:
        """Step by 1/L, or less if the batch's loss would rise. Return the next L to try."""
        value, gradient = self.gradient(batch)
        slope = float(gradient.double().norm() if gradient.is_cpu else gradient.norm()) ** 2
        if not (0 < slope < math.inf and math.isfinite(value)):
            return smoothness
        live = [param.data for param in self._params]
        point = self._hessian.flatten(live)
        rounding = 16 * torch.finfo(self._params[0].dtype).eps * abs(value)
        smoothness = max(smoothness, slope / (2 * abs(value) or 1) * (not self.secants))
        while True:
            foreach.copy_(live, self._hessian.split(point - gradient / smoothness))
            rise = float(self._loss(batch).detach()) - value
            secant = 2 * smoothness * (1 + (rise - rounding) * smoothness / slope)
            if secant <= 2 * smoothness:
                break
            if (retreats := self._retreats + 1) > _MOST_RETREATS:
                foreach.copy_(live, self._hessian.split(point))
                break
            self._retreats = retreats
            smoothness *= min(secant / smoothness, 10) if math.isfinite(secant) else 10
        if not math.isfinite(secant):
            return 10 * smoothness
        if slope / smoothness <= rounding:  # lost in rounding: it says nothing
            return smoothness
        self.secants.append(secant)
        return max(secant, smoothness / _GROWTH)


def training_smoothness(evaluator: Evaluator, params: list[Tensor]) -> float:
    """Return the L of ``lr="auto"`` on this rank.

    The curvature at the start misleads. It is too low with many classes or a network that starts
    flat, and far too high under BatchNorm or near a kink, where it holds only for a tiny step. So
    unless the loss is quadratic, L is the sharpest batch's curvature where a trial run leads, but
    no more than the run's steps have really met.
    """
    if any(param.is_meta for param in params):
        raise ValueError("meta parameters have no values to measure smoothness on: pass lr")
    source, hessian, batches = (
        evaluator.source,
        Hessian(evaluator, params),
        evaluator.sampling.batches,
    )
    trial, count = (
        _Trial(hessian),
        max(min(batches, _SCREENED_BATCHES), int(_SCREENED_SHARE * batches)),
    )
    with evaluator.extra_passes():
        suspects: list[tuple[float, Any]] = []
        for batch in source.draw(max(count, 4), host_generator(0)):  # outliers have large gradients
            size = (
                float(trial.gradient(batch)[1].norm().nan_to_num(0, 0, 0))
                if count > _SUSPECTS
                else 0
            )
            suspects = sorted([*suspects, (size, batch)], key=lambda pair: -pair[0])[:_SUSPECTS]
        at_start, worst = sharpest(hessian, (batch for _, batch in suspects))
        if not math.isfinite(at_start):
            return at_start
        probe = torch.randn(hessian.size, generator=host_generator(2), device="cpu").to(
            hessian.device, hessian.dtype
        )
        response = hessian.of_batch(worst, evaluator.weights(worst))
        before = response(probe)
        with values_replaced(params, [param.detach().clone() for param in params]):
            smoothness = at_start
            for number, batch in enumerate(source.draw(_TRIAL_STEPS, host_generator(1))):
                smoothness = trial.step(batch, smoothness)
                if (
                    number == 3
                    and at_start
                    and (response(probe) - before).norm() <= 1e-4 * before.norm()
                ):
                    return with_short_batch(hessian, at_start)
            later = [worst, *source.draw(3, host_generator(3))]
            at_end = with_short_batch(hessian, sharpest(hessian, later)[0])
            trial.step(worst, smoothness)
    met = _SECANT_SLACK * max(trial.secants[len(trial.secants) // 2 :], default=math.inf)
    if not (at_start or at_end):
        return 0.0
    return (
        min(max(at_end, met / (2 * _SECANT_SLACK)), met)
        if 0 < met < math.inf
        else max(at_start, at_end)
    )
