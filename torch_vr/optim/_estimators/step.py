"""The record of a step, which is all that the update knows of the estimator."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr.optim._scalars import TINY, Scalar, averaged, either, norms, scalar, stacked, times
from torch_vr.problem import Ranks, Training


class Step(NamedTuple):
    """One step's batches, combined over its micro-batches and ranks.

    If no part of the update has asked for measurements, ``loss``, ``samples``, ``scale`` and
    ``gain`` are only those of this rank's first batch.

    Attributes:
        number: How many steps came before it.
        params: The trainable parameters.
        batches: The number of this rank's micro-batches.
        per_epoch: How many such steps make an epoch.
        loss: The mean loss.
        samples: How many samples that mean covers.
        scale: The sum, over this rank's losses, of the factor that each was multiplied by before
            backward, as in gradient accumulation or loss scaling.
        gain: The ratio of ``.grad`` to the gradient of ``loss``: ``scale``, times any factor that
            clipping or a ``GradScaler`` applied after backward.
        coefficient: The factor α on the control variate.
        is_corrected: Whether this rank's gradient has a control variate.
        control: That control variate, in the units of ``loss`` and without α. It is empty in steps
            that do not keep it.
        layers: The `BatchSample` of the first batch, if the preconditioner took one.
    """

    number: int
    params: list[Tensor]
    ranks: Ranks
    batches: int
    per_epoch: float
    loss: Scalar
    samples: Scalar
    scale: Scalar
    gain: Scalar
    coefficient: Scalar
    is_corrected: bool
    control: Mapping[Tensor, Tensor]
    layers: Any


def gradient_norms(params: list[Tensor]) -> dict[Tensor, Tensor]:
    """Return the norm of each ``.grad`` that exists."""
    grads = {param: param.grad for param in params if param.grad is not None}
    return dict(zip(grads, norms(list(grads.values())), strict=True))


def _rescaling(before: dict[Tensor, Tensor], after: dict[Tensor, Tensor]) -> Scalar:
    """Return the factor by which all gradients were rescaled after backward.

    It is the largest ratio of norms, because a mask shrinks only some gradients and must not count.
    """
    if not (both := [param for param in after if param in before]):
        return 1.0
    old, new = (stacked([found[param] for param in both]) for found in (before, after))
    largest = scalar((new / old).nan_to_num_(0, 0, 0).max())
    return either(largest > 0, largest, 1.0)


def _control(estimates: list[Any], scale: Scalar) -> dict[Tensor, Tensor]:
    kept = [estimate for estimate in estimates if estimate.kept_control]
    if len(estimates) == 1:
        return dict(zip(kept[0].params, kept[0].kept_control, strict=True)) if kept else {}
    totals: dict[Tensor, Tensor] = {}
    for estimate in kept:
        sums = [totals.setdefault(param, zeros_for(param)) for param in estimate.params]
        accumulate(sums, times(estimate.kept_control, estimate.scale / scale), 1)
    return totals


def record_of(
    number: int,
    estimates: list[Any],
    params: list[Tensor],
    training: Training,
    coefficient: Scalar,
    norms_after_backward: dict[Tensor, Tensor] | None,
) -> Step:
    """Combine a step's estimates. It is measured if the `gradient_norms` are given."""
    first, ranks = estimates[0], training.ranks
    control: Mapping[Tensor, Tensor] = {}
    loss, samples, scale, gain = first.loss, first.samples, first.scale, first.scale
    if norms_after_backward is not None:
        scale = sum(estimate.scale for estimate in estimates)
        scale = either(scale == 0, TINY, scale)
        loss = sum(estimate.loss * estimate.scale for estimate in estimates) / scale
        gain = scale * _rescaling(norms_after_backward, gradient_norms(params))
        samples = sum(estimate.samples for estimate in estimates)
        loss, gain, samples = averaged(ranks, [loss, gain, samples], params[0])
        samples, control = samples * ranks.world, _control(estimates, scale)
    counts = len(estimates), training.batches_per_pass / len(estimates)
    is_corrected = any(estimate.is_corrected for estimate in estimates)
    measured = loss, samples, scale, gain, coefficient, is_corrected
    return Step(number, params, ranks, *counts, *measured, control, first.layer_sample)
