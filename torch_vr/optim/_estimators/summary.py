"""What the adaptive parts of an update need to know about a step's batches."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr.optim._scalars import TINY, Scalar, averaged, either, squared_norm, times
from torch_vr.problem import Ranks


@dataclass
class Summary:
    """A step, over its micro-batches and ranks.

    Attributes:
        number: How many steps came before it.
        estimates: This rank's.
        loss: The mean loss.
        samples: How many samples it is the mean of.
        scale: The sum of the factors with which backward began on this rank's losses.
        gain: ``.grad`` over the gradient of ``loss``: the loss's factors, times whatever clipping
            or a ``GradScaler`` did after backward.
        control_size: ‖c‖² of the control variate in the step's metric, if it was measured.
        coefficient: The factor on that control variate.
    """

    number: int
    estimates: list[Any]
    loss: Scalar
    samples: int
    scale: Scalar
    gain: Scalar
    control_size: Scalar | None = None
    coefficient: Scalar = 0.0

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


def summarise(
    number: int,
    estimates: list[Any],
    params: list[Tensor],
    size_after_backward: Scalar,
    ranks: Ranks,
) -> Summary:
    """Sum up the estimates of a step, given ‖``.grad``‖² as their last backward left it."""
    scale = sum(estimate.scale for estimate in estimates)
    scale = either(scale == 0, TINY, scale)
    loss = sum(estimate.loss * estimate.scale for estimate in estimates) / scale
    size = squared_norm([param.grad for param in params if param.grad is not None])
    kept = either(size_after_backward > 0, size / (size_after_backward + TINY), 1.0) ** 0.5
    samples = sum(estimate.samples for estimate in estimates)
    loss, gain = averaged(ranks, [loss, scale * kept], params[0])
    return Summary(number, estimates, loss, samples * ranks.world, scale, gain)
