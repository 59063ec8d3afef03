"""Statistics of a step's batches, for the adaptive step size and the preconditioner."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr.optim._scalars import TINY, Scalar, averaged, either, norms, scalar, stacked, times
from torch_vr.problem import Ranks


@dataclass
class Summary:
    """The statistics of one step, combined over its micro-batches and ranks.

    Attributes:
        number: How many steps came before it.
        estimates: The estimates of this rank's micro-batches.
        loss: The mean loss.
        samples: How many samples that mean covers.
        scale: The sum, over this rank's losses, of the factor that each was multiplied by before
            backward, as in gradient accumulation or loss scaling.
        gain: The ratio of ``.grad`` to the gradient of ``loss``: ``scale``, times any factor that
            clipping or a ``GradScaler`` applied after backward.
        control_size: The control variate's squared norm ⟨c, M⁻¹c⟩ under the preconditioner M, if it
            was measured in this step.
        coefficient: The factor α on that control variate.
        longest_step: The preconditioner's upper limit on the adaptive step size.
    """

    number: int
    estimates: list[Any]
    loss: Scalar
    samples: Scalar
    scale: Scalar
    gain: Scalar
    control_size: Scalar | None = None
    coefficient: Scalar = 0.0
    longest_step: Scalar = math.inf

    def control(self) -> dict[Tensor, Tensor]:
        """Return this rank's control variate, in the units of ``loss`` and with coefficient 1."""
        kept = [estimate for estimate in self.estimates if estimate.kept_control]
        if len(self.estimates) == 1:
            return dict(zip(kept[0].params, kept[0].kept_control, strict=True)) if kept else {}
        totals: dict[Tensor, Tensor] = {}
        for estimate in kept:
            sums = [totals.setdefault(param, zeros_for(param)) for param in estimate.params]
            accumulate(sums, times(estimate.kept_control, estimate.scale / self.scale), 1)
        return totals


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


def summarise(
    number: int,
    estimates: list[Any],
    params: list[Tensor],
    norms_after_backward: dict[Tensor, Tensor],
    ranks: Ranks,
) -> Summary:
    """Combine a step's estimates, given the `gradient_norms` just after their last backward."""
    scale = sum(estimate.scale for estimate in estimates)
    scale = either(scale == 0, TINY, scale)
    loss = sum(estimate.loss * estimate.scale for estimate in estimates) / scale
    kept = _rescaling(norms_after_backward, gradient_norms(params))
    samples = sum(estimate.samples for estimate in estimates)
    loss, gain, samples = averaged(ranks, [loss, scale * kept, samples], params[0])
    return Summary(number, estimates, loss, samples * ranks.world, scale, gain)
