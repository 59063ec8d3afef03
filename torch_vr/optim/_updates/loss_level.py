"""The scale of the loss, estimated so that adding a constant to the loss does not distort it."""

from collections.abc import Callable

from torch.optim import Optimizer

from torch_vr._core.state import check_fits
from torch_vr.optim._checkpoint import Checkpoint
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._scalars import (
    TINY,
    Scalar,
    either,
    from_saved,
    higher,
    is_finite,
    lower,
    saved_form,
)
from torch_vr.optim._updates.chain import Move, Part

# The newest step's weight in the running mean of the loss, and in those of the spread and gain.
_MEAN_RATE, _SPREAD_RATE = 0.2, 0.05
# Steps before the spread is reliable enough to use.
_STEPS_FOR_A_SPREAD = 3
# Smaller batches are trusted less, because their loss can be near 0 by chance.
_TELLING_BATCH = 32
# A loss this many times its bound is assumed to include an added constant.
_PLAINLY_OFFSET = 100
# The lowest level, as a fraction of the loss. Smaller differences may be rounding errors.
_RESOLUTION = 1e-4


class LossLevel(Part):
    """Estimates the *level*: how far a sample's loss is above its lowest possible value.

    For the usual losses, whose minimum is 0, that is the loss itself. If a loss is a mean of m
    terms, its standard deviation over the samples (the *spread*) is about level/√m. The spread
    therefore gives an upper bound on the level, which matters if a constant was added to the loss.
    Once the loss has been negative, the level is estimated from the spread alone.

    Attributes:
        terms: An upper bound on m: the number of the model's outputs per sample.
        value: The level.
        spread: The standard deviation of the per-sample loss.
        gain: The running mean of `Summary.gain`, the ratio of ``.grad`` to the loss's gradient.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self.terms = 100.0
        self.value: Scalar = 0.0
        self.spread: Scalar = 0.0
        self.gain: Scalar = 1.0
        self._mean: Scalar = 0.0
        self._last: Scalar = 0.0
        self._lowest: Scalar = 1.0

    def apply(self, moves: list[Move], optimizer: Optimizer) -> None:
        summary = self._estimator.pending.summary
        usable, step = is_finite(summary.loss + summary.gain), summary.number
        loss, gain = (
            either(usable, summary.loss, self._last),
            either(usable, abs(summary.gain), self.gain),
        )
        if step:
            jump = abs(loss - self._last) * summary.samples**0.5
            self.spread = self.spread + max(_SPREAD_RATE, 1 / step) * (jump - self.spread)
        trust = lower(1.0, summary.samples / _TELLING_BATCH)
        rate = lower(_MEAN_RATE, higher(_MEAN_RATE * trust, 2 / (step + 1))) if step else 1
        self._mean = self._mean + rate * (loss - self._mean)
        self.gain = self.gain + max(_SPREAD_RATE, 1 / (step + 1)) * (gain - self.gain)
        self._last, self._lowest = loss, lower(self._lowest, loss)
        level = lower(abs(self._mean), 2 * abs(loss) + (1 - trust) * abs(self._mean))
        if step >= _STEPS_FOR_A_SPREAD:
            bound = 1.5 * self.terms**0.5 * self.spread
            bounded = either(level > _PLAINLY_OFFSET * bound, bound / 2, lower(level, bound))
            level = higher(either(self._lowest < 0, self.spread / 2, bounded), _RESOLUTION * level)
        self.value = level + TINY

    def export(self, contents: Checkpoint) -> None:
        contents.shared["loss_level"] = saved_form({name: getattr(self, name) for name in _SAVED})

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        check_fits(saved.shared, {"loss_level": ()})
        found = from_saved(saved.shared.pop("loss_level"), self._estimator.params[0])
        check_fits(found, dict.fromkeys(_SAVED))
        return lambda: vars(self).update({name: found[name] for name in _SAVED})


_SAVED = "terms", "value", "spread", "gain", "_mean", "_last", "_lowest"
