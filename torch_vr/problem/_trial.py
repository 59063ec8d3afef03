"""Estimates the curvature that training will meet, from a short trial run that is then undone."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.random import host_generator
from torch_vr._core.torch_internals import foreach
from torch_vr.problem._evaluator import Evaluator
from torch_vr.problem._hessian import Hessian
from torch_vr.problem._isolation import values_replaced
from torch_vr.problem._smoothness import (
    hessian_of,
    random_vector,
    repeatable_loss,
    sharpest,
    with_short_batch,
)

# Counting a Hessian product as three gradients, the whole estimate costs about 200 steps, or half
# an epoch.
_SCREENED_BATCHES, _SCREENED_SHARE, _SUSPECTS = 24, 0.3, 6
_TRIAL_STEPS, _MOST_RETREATS = 20, 30
_GROWTH = 2.0
_SECANT_SLACK = 2.0  # the top curvature may be this much above the largest along a gradient
# If a much larger step is harmless, L may shrink by this factor, but not below its initial value.
_MILD = 3.0
# A trial that leaves this share of the loss has separated the classes. The loss is flat there, but
# a penalty will pull the weights back to where it is not.
_SOLVED = 0.02
_USUAL_STEP = 0.4  # times 1/L
_LONGER, _SHORTER, _CLEAR_GAIN = (8, 32, 128), (4, 16), 1.5


class _Trial:
    """SGD with a line search on each batch.

    Attributes:
        secants: For each step, the mean curvature of its batch's loss along the step.
    """

    def __init__(self, hessian: Hessian) -> None:
        self._hessian, self._evaluator, self._params = hessian, hessian.evaluator, hessian.params
        self.secants: list[float] = []
        self._retreats = 0

    def _value(self, batch: Any) -> float:
        return float(repeatable_loss(self._evaluator, batch).detach())

    def gradient(self, batch: Any) -> tuple[float, Tensor]:
        """Return the batch's loss and flat gradient."""
        loss = repeatable_loss(self._evaluator, batch)
        grads = self._evaluator.gradient(loss, self._params)
        return float(loss.detach()), self._hessian.flatten(grads)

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
            rise = self._value(batch) - value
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
        if slope / smoothness <= rounding:  # the change is within rounding error: no information
            return smoothness
        self.secants.append(secant)
        return max(secant, smoothness / _GROWTH)

    def mean_loss(self, batches: list[Any]) -> float:
        """Return the mean loss of some batches, or infinity."""
        value = sum(map(self._value, batches)) / len(batches)
        return value if math.isfinite(value) else math.inf

    def run(self, batches: list[Any], lr: float) -> None:
        """Take plain SGD steps."""
        live = [param.data for param in self._params]
        for batch in batches:
            value, gradient = self.gradient(batch)
            if not math.isfinite(value):
                return
            foreach.add_(live, self._hessian.split(gradient), alpha=-lr)


def _race(
    gain_at: Callable[[float], float], smoothness: float, cautious_gain: float, at_start: float
) -> float:
    """Adjust L by comparing how far the loss falls in short runs at several constant steps."""
    gains = {1.0: gain_at(smoothness)}
    if gains[1] < cautious_gain / 2:
        gains |= {1 / factor: gain_at(smoothness * factor) for factor in _SHORTER}
        if max(gains, key=gains.__getitem__) < 1:
            return smoothness / max(gains, key=gains.__getitem__)
    best = 1.0
    for factor in _LONGER:
        gains[factor] = gain_at(smoothness / factor)
        if not gains[factor] > gains[best]:
            break
        best = factor
    if best > 1 and gains[best] > _CLEAR_GAIN * abs(gains[1]):
        return smoothness / (best / 1.5)
    return max(smoothness / _MILD, min(at_start, smoothness)) if best > 1 else smoothness


def training_smoothness(evaluator: Evaluator, params: list[Tensor]) -> float:
    """Return the L of ``lr="auto"`` on this rank.

    The curvature at the initial parameters is misleading. It is too low with many classes or a
    network that starts flat. It is far too high under BatchNorm or near a kink, where it holds only
    for a tiny step. So unless the loss is quadratic, L is the highest batch curvature at the end of
    a trial run, capped at twice the curvature that the run's steps actually met. Short runs at
    constant step sizes then check that L.
    """
    source, hessian = evaluator.source, hessian_of(evaluator, params)
    trial, batches = _Trial(hessian), evaluator.sampling.batches
    count = max(min(batches, _SCREENED_BATCHES), int(_SCREENED_SHARE * batches))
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
        probe = random_vector(hessian, 2)
        response = hessian.of_batch(worst, evaluator.weights(worst))
        before = response(probe)
        steps = list(source.draw(_TRIAL_STEPS, host_generator(1)))
        judges = [worst, *source.draw(3, host_generator(3))]

        def from_the_start() -> contextlib.AbstractContextManager[None]:
            return values_replaced(params, [param.detach().clone() for param in params])

        with from_the_start():
            smoothness = at_start
            for batch in steps:
                smoothness = trial.step(batch, smoothness)
            unchanged = (response(probe) - before).norm() <= 1e-4 * before.norm()
            if unchanged and 0 < max(trial.secants, default=at_start) <= _SECANT_SLACK * at_start:
                return with_short_batch(hessian, at_start)
            at_end, reached = sharpest(hessian, judges)[0], trial.mean_loss(judges)
            smoothness = with_short_batch(hessian, at_end)
            trial.step(worst, smoothness or 1.0)
        if not (at_start or at_end):
            return 0.0
        met = max(trial.secants[len(trial.secants) // 2 :], default=0.0)
        smoothness = (
            min(max(smoothness, met / 2), _SECANT_SLACK * met) if met > 0 else max(at_start, at_end)
        )
        start = trial.mean_loss(judges)
        if 0 <= reached < _SOLVED * start:
            return max(smoothness, at_start / _MILD)

        def gain_at(smoothness: float) -> float:
            with from_the_start():
                trial.run(steps, _USUAL_STEP / smoothness)
                return start - trial.mean_loss(judges)

        raced = _race(gain_at, smoothness, start - reached, math.inf if unchanged else at_start)
        if not smoothness / 2 / _LONGER[0] < raced < smoothness / _MILD:
            return raced
        # The larger step won only at the first factor in _LONGER. Keep it only if it leads to a
        # point with less than half the curvature.
        with from_the_start():
            trial.run(steps, _USUAL_STEP / raced)
            return raced if sharpest(hessian, judges[:2])[0] < at_end / 2 else smoothness
