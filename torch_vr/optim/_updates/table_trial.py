"""Trying the gradient table on a network, and keeping it only for as long as it pays."""

from dataclasses import InitVar, dataclass

from torch_vr.optim._estimators.coefficient import Coefficient
from torch_vr.optim._updates.chain import CHECK_EVERY, Statistics, Update

# The trial costs about an epoch and CHECK_EVERY steps, so it waits until the run is this many times
# as long. Stored gradients predict new ones only once the weights move slowly, anyway.
_WAIT = 10
# The share of the gradient's mean square that may remain. The table doubles the cost of a step, and
# a batch of twice the size would already halve the noise.
_WORTH_KEEPING = 0.25


@dataclass(eq=False)
class TableTrial(Statistics):
    """Decides whether the coefficient rests, in which case there is no table.

    At first the table is only measured, and the gradient stays the plain one. The trial goes by
    step counts and by figures that the ranks share, so they all decide alike.

    Attributes:
        began, ended: The steps at which the table was made and freed, or 0.
        pays: Whether it has passed its first check, and corrects the gradient.
    """

    key = "table_trial"
    coefficient: InitVar[Coefficient]
    began: float = 0
    ended: float = 0
    pays: float = 0

    def __post_init__(self, coefficient: Coefficient) -> None:
        self._coefficient = coefficient
        self.publish()

    def publish(self) -> None:
        self._coefficient.is_resting = bool(self.ended or not self.began)
        if not self.pays:
            self._coefficient.value = 0.0

    def wait_for_refill(self, steps: int) -> None:
        """Put the next check off, after a checkpoint without its table was loaded."""
        self.began = self.began and steps

    def apply(self, update: Update) -> None:
        number, filling = update.step.number + 1, max(update.step.per_epoch, CHECK_EVERY)
        is_full = number - self.began > update.step.per_epoch + CHECK_EVERY / 2
        if not self.began:
            total = update.optimizer.param_groups[0].get("total_steps") or float("inf")
            self.began = number * (_WAIT * filling <= number <= total - 2 * filling)
        elif is_full and not self.ended and not number % CHECK_EVERY:
            self.pays = bool(update.variance_ratio() < _WORTH_KEEPING)
            self.ended = number * (not self.pays)
        self.publish()
