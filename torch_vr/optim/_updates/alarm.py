"""Telling the user when preconditioned or adaptive training has stalled or diverged."""

import warnings
from dataclasses import dataclass

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr.optim._scalars import Scalar, higher
from torch_vr.optim._updates.chain import CHECK_EVERY, Statistics, Update


@dataclass(eq=False)
class Alarm(Statistics):
    """Compares the loss with its first value now and then, and warns once.

    Training has diverged if the loss is not finite, or has risen by 100 times its level, at two
    checks in a row. It has stalled if, after five epochs and two checks, the loss has never moved
    by 1%, nor by half of its spread over the samples.

    Attributes:
        first_loss, first_level: The loss at the start, and its level once that can be measured.
        reach: The farthest that the mean loss has been from the first.
        was_wild, has_warned: What the checks so far have found.
    """

    key = "adaptive_step"
    first_loss: Scalar = 0.0
    first_level: Scalar = 0.0
    reach: Scalar = 0.0
    was_wild: float = 0
    has_warned: float = 0

    def apply(self, update: Update) -> None:
        step, mean = update.step, update.budget.mean_loss
        if step.number == 0:
            self.first_loss = mean
        elif step.number == 10:
            self.first_level = update.level.value
        self.reach = higher(self.reach, abs(mean - self.first_loss))
        if (
            step.number % CHECK_EVERY
            or not step.number
            or self.has_warned
            or step.params[0].is_meta
        ):
            return
        first, level, mean, loss = map(float, (self.first_loss, self.first_level, mean, step.loss))
        is_wild = not loss - first <= 100 * max(level, abs(first) if level else abs(loss))
        is_idle = not any(group["lr"] for group in update.optimizer.param_groups)
        has_moved = float(self.reach) > min(abs(first) / 100, float(update.level.spread) / 2)
        if is_wild and self.was_wild:
            self._warn(
                f"diverged, unless its targets have changed: the loss has gone from {first:.3g} to "
                f"{loss:.3g}. Check the data for NaN and for huge values, clip the gradient, or "
                "shorten the step: leave out a numeric lr, or lower lr in param_groups"
            )
        elif not (has_moved or is_idle) and step.number > max(5 * step.per_epoch, CHECK_EVERY):
            self._warn(
                f"stalled, unless it began at a minimum: after {step.number} steps the loss is "
                f"{mean:.3g}, and it began at {first:.3g}. Check the targets, and that the model's "
                "output varies with its input. A numeric lr may be too small"
            )
        self.was_wild = is_wild

    def _warn(self, message: str) -> None:
        self.has_warned = 1
        warnings.warn(f"training has {message}", ConvergenceWarning, stacklevel=2)
