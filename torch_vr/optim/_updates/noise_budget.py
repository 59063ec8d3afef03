"""How much the gradient's noise may raise the loss: the adaptive step's decay schedule."""

from dataclasses import dataclass

from torch import Tensor

from torch_vr.optim._scalars import (
    TINY,
    Scalar,
    between,
    dot,
    either,
    higher,
    is_finite,
    lower,
    squared_norm,
)
from torch_vr.optim._updates.chain import CHECK_EVERY, Budget, Statistics, Update

# The largest budget, as a fraction of the level.
HOTTEST = 0.125
# The budget for each unit by which the objective has recently fallen.
SHARE = 0.4
# The budget is the largest until this step. In a later step t, its fraction of the level changes by
# a factor of at most 1 + COOLING/t.
COOLING_FROM, COOLING = 20, 1.5
# From then on the level falls by at most this factor in a step, since a batch's loss can be
# near 0 by chance.
FASTEST_FALL = 1.3
# The problem has moved once this share of the recent losses are over twice their long-run mean. By
# Markov's inequality, no fixed problem has more than half.
MOVED = 0.6


@dataclass(eq=False)
class NoiseBudget(Statistics):
    """Returns the `Budget`, which follows the objective's progress, and notices a new problem.

    The targets or the data may change, or the weights may be replaced. The short steps that suited
    the old problem would then stall, so the budget and the step start over.

    Attributes:
        noise: The budget.
        fast, slow: Means of the objective that weight step t by t⁷ and by t².
        penalty: The weight decay's term in the objective, which is computed every ten steps.
        slope: The running mean of ⟨gradient, weights⟩, over adaptive groups with weight decay.
        started: The steps since the start, or since the problem last moved.
        level: A steadier form of `Level.value`.
        surprise: The share of the last 20 or so losses that were far above ``slow``.
    """

    key = "adaptive_step"
    noise: Scalar = 0.0
    fast: Scalar = 0.0
    slow: Scalar = 0.0
    penalty: Scalar = 0.0
    slope: Scalar = 0.0
    started: float = 0.0
    level: Scalar = 0.0
    surprise: Scalar = 0.0

    def apply(self, update: Update) -> Update:
        step, measured, gain = update.step, update.level.value, update.level.gain
        may_read = not isinstance(self.surprise, Tensor) or not step.number % CHECK_EVERY
        if may_read and not step.params[0].is_meta and self.surprise > MOVED:
            self.reset()
        age, before = self.started, either(self.level > 0, self.level, measured)
        limited = between(measured, before / FASTEST_FALL, 2 * before)
        self.level = limited if age > COOLING_FROM else measured
        decayed = [move for move in update.moves if move.group["weight_decay"]]
        slope = sum(dot(m.directions, m.points) for m in decayed if m.group.get("adaptive_lr"))
        slope = either(is_finite(slope), slope, self.slope)
        self.slope = self.slope + max(0.1, 1 / (age + 1)) * (slope - self.slope)
        if not age % 10:
            self.penalty = sum(
                m.group["weight_decay"] / 2 * squared_norm(m.points) for m in decayed
            )
        objective = step.loss + self.penalty / (gain + TINY)
        objective = either(is_finite(objective), objective, self.fast)
        if age > COOLING_FROM:
            # It stays above the threshold until it has been read.
            is_high = (objective - self.slow > measured / 2) | (self.surprise > MOVED)
            self.surprise = self.surprise + (is_high * 1.0 - self.surprise) / 20
            objective = lower(objective, self.fast + 4 * self.level)  # it may be one outlier
        self.fast = self.fast + 8 / (age + 8) * (objective - self.fast)
        self.slow = self.slow + 3 / (age + 3) * (objective - self.slow)
        if age > COOLING_FROM:
            kept, reach = self.noise * self.level / before, 1 + COOLING / age
            self.noise = between(SHARE * (self.slow - self.fast), kept / reach, kept * reach)
        else:
            self.noise = HOTTEST * self.level
        self.started = age + 1
        level, noise = (
            higher(v * gain, TINY) for v in (self.level, lower(self.noise, HOTTEST * self.level))
        )
        # The penalty's own slope is left out, or a strong decay would count as inflation.
        inflation = between((self.slope - 2 * self.penalty) / level, 0, 1)
        steady = update.level._replace(value=self.level, inflation=inflation)
        mean_loss = self.fast - self.penalty / (gain + TINY)
        return update._replace(budget=Budget(age, level, noise, mean_loss, steady))
