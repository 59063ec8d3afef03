"""The largest curvature of a batch's loss."""

import math
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.nests import copy_of
from torch_vr._core.random import host_generator
from torch_vr._core.torch_internals import foreach
from torch_vr.problem._evaluator import Evaluator
from torch_vr.problem._hessian import Hessian
from torch_vr.problem._isolation import uncompiled, values_replaced

# The search for the batch of highest curvature (the "sharpest") stops at this many batches, or at
# this many parameters × samples.
_MOST_BATCHES, _MOST_WORK, _LEAST_BATCHES = 1024, 1e9, 4
_TRIAL_STEPS, _RECOVERY_STEPS, _MOST_DOUBLINGS = 4, 40, 100


def _top_eigenvalue(hessian: Hessian, batch: Any) -> float:
    from torch_vr.linalg import power_method

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a few percent is close enough
        result = power_method(
            hessian.of_batch(batch, hessian.evaluator.weights(batch)),
            size=hessian.size,
            dtype=hessian.dtype,
            device=hessian.device,
            tol=5e-2,
            max_iter=12,
            generator=host_generator(0),
        )
    return abs(float(result.eigenvalues[0]))


def hessian_of(evaluator: Evaluator, params: list[Tensor]) -> Hessian:
    """Return the Hessian whose curvature is to be measured."""
    if any(param.is_meta for param in params):
        raise ValueError("meta parameters have no values to measure smoothness on: pass lr")
    return Hessian(evaluator, params)


def random_vector(hessian: Hessian, seed: int) -> Tensor:
    """Return a vector to multiply the Hessian by."""
    vector = torch.randn(hessian.size, generator=host_generator(seed), device="cpu")
    return vector.to(hessian.device, hessian.dtype)


def repeatable_loss(evaluator: Evaluator, batch: Any) -> Tensor:
    """Return a batch's loss, with the same dropout at every point."""
    with evaluator.isolation(), uncompiled():
        return evaluator.batch_loss(evaluator.local_model, copy_of(batch))


def sharpest(hessian: Hessian, batches: Iterable[Any]) -> tuple[float, Any]:
    """Return the highest curvature and its batch, screening each with one Hessian product."""
    probe = random_vector(hessian, 1)
    most, found = -1.0, None
    for batch in batches:
        response = float(hessian.of_batch(batch, hessian.evaluator.weights(batch))(probe).norm())
        if math.isfinite(response) and response > most:
            most, found = response, batch
    return math.nan if found is None else _top_eigenvalue(hessian, found), found


def with_short_batch(hessian: Hessian, smoothness: float) -> float:
    """Correct L for a short last batch, which has higher curvature but comes once per epoch."""
    sampling = hessian.evaluator.sampling
    if 2 * sampling.last_batch > sampling.batch_size:
        return smoothness
    short = hessian.evaluator.source.draw(1, host_generator(0), size=max(2, sampling.last_batch))
    excess = sharpest(hessian, short)[0] * max(1, 2 / sampling.last_batch) - smoothness
    return smoothness + max(0.0, excess) / sampling.batches


def _descend(hessian: Hessian, batch: Any, smoothness: float, gain: float) -> float:
    """Step by 1/L, doubling L until the loss falls by ``gain``·‖g‖²/L, and return that L."""
    evaluator, params = hessian.evaluator, hessian.params
    start = repeatable_loss(evaluator, batch)
    gradient = hessian.flatten(evaluator.gradient(start, params))
    value, slope = float(start.detach()), float(gradient.norm()) ** 2
    if not (0 < slope < math.inf and math.isfinite(value)):
        return smoothness
    point, live = hessian.flatten([p.detach() for p in params]), [p.data for p in params]
    rounding = 16 * torch.finfo(params[0].dtype).eps * abs(value)
    smoothness = smoothness or slope / (2 * abs(value) or 1)
    for _ in range(_MOST_DOUBLINGS):
        foreach.copy_(live, hessian.split(point - gradient / smoothness))
        reached = float(repeatable_loss(evaluator, batch).detach())
        if reached <= value - gain * slope / smoothness + rounding:
            break
        smoothness *= 2
    return smoothness


def _after_trial_steps(hessian: Hessian, smoothness: float) -> float:
    """Correct L if it fails to hold one step away, as when a softmax is saturated."""
    params, source = hessian.params, hessian.evaluator.source
    with values_replaced(params, [param.detach().clone() for param in params]):
        trials = source.draw(_TRIAL_STEPS, host_generator(1))
        if smoothness and all(_descend(hessian, b, smoothness, 0) == smoothness for b in trials):
            return smoothness
        stepped = smoothness
        for batch in source.draw(_RECOVERY_STEPS, host_generator(2)):
            stepped = _descend(hessian, batch, stepped, 0.5)
        curvature = sharpest(hessian, source.draw(_LEAST_BATCHES, host_generator(3)))[0]
        return max(stepped, curvature) if smoothness or curvature else 0.0


def batch_smoothness(evaluator: Evaluator, params: list[Tensor]) -> float:
    """Return the top Hessian eigenvalue of the sharpest batch found on this rank."""
    source, hessian = evaluator.source, hessian_of(evaluator, params)
    affordable = int(_MOST_WORK / (hessian.size * source.sampling.batch_size))
    count = max(_LEAST_BATCHES, min(source.sampling.batches, _MOST_BATCHES, affordable))
    with evaluator.extra_passes():
        found = sharpest(hessian, source.draw(count, host_generator(0)))[0]
        smoothness = with_short_batch(hessian, found)
        return _after_trial_steps(hessian, smoothness) if math.isfinite(smoothness) else smoothness
