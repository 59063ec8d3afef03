"""The scale of the loss, estimated so that adding a constant to the loss does not distort it."""

from dataclasses import dataclass

from torch_vr.optim._metric.metric import Level
from torch_vr.optim._scalars import TINY, Scalar, either, higher, is_finite, lower
from torch_vr.optim._updates.chain import Statistics, Update

# The newest step's weight in the running mean of the loss, and in those of the spread and gain.
_MEAN_RATE, _SPREAD_RATE = 0.2, 0.05
# Smaller batches are trusted less, because their loss can be near 0 by chance.
_TELLING_BATCH = 32
# A loss this many times its bound is assumed to include an added constant.
_PLAINLY_OFFSET = 100
# The lowest level, as a fraction of the loss. Smaller differences may be rounding errors.
_RESOLUTION = 1e-4


@dataclass(eq=False)
class LossLevel(Statistics):
    """Returns the `Level`: how far a sample's loss is above its lowest possible value.

    For the usual losses, whose minimum is 0, that is the loss itself. If a loss is a mean of m
    terms, its standard deviation over the samples (the *spread*) is about level/√m. The spread
    therefore gives an upper bound on the level, which matters if a constant was added to the loss.
    Once the loss has been negative, the level is estimated from the spread alone.

    Attributes:
        terms: An upper bound on m: the number of the model's outputs per sample.
    """

    key = "loss_level"
    terms: float = 100.0
    value: Scalar = 0.0
    spread: Scalar = 0.0
    gain: Scalar = 1.0
    _mean: Scalar = 0.0
    _last: Scalar = 0.0
    _lowest: Scalar = 1.0

    def apply(self, update: Update) -> Update:
        step, count = update.step, update.step.number
        usable = is_finite(step.loss + step.gain)
        loss = either(usable, step.loss, self._last)
        gain = either(usable, abs(step.gain), self.gain)
        if count:
            jump = abs(loss - self._last) * step.samples**0.5
            self.spread = self.spread + max(_SPREAD_RATE, 1 / count) * (jump - self.spread)
        trust = lower(1.0, step.samples / _TELLING_BATCH)
        rate = lower(_MEAN_RATE, higher(_MEAN_RATE * trust, 2 / (count + 1))) if count else 1
        self._mean = self._mean + rate * (loss - self._mean)
        self.gain = self.gain + max(_SPREAD_RATE, 1 / (count + 1)) * (gain - self.gain)
        self._last, self._lowest = loss, lower(self._lowest, loss)
        level = lower(abs(self._mean), 2 * abs(loss) + (1 - trust) * abs(self._mean))
        if count > 2:  # or there are too few losses for a spread
            bound = 1.5 * self.terms**0.5 * self.spread
            bounded = either(level > _PLAINLY_OFFSET * bound, bound / 2, lower(level, bound))
            level = higher(either(self._lowest < 0, self.spread / 2, bounded), _RESOLUTION * level)
        self.value = level + TINY
        if step.layers and step.layers.ends_window:  # the ranks communicate in this step anyway
            self.terms = max(step.ranks.gather(step.layers.outputs or self.terms))
        return update._replace(level=Level(self.value, self.spread, self.gain))
