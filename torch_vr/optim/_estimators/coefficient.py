"""The coefficient α in the estimate g + αc.

Here g is the batch gradient, and c the *control variate*: a correction with mean zero that cancels
noise in g.
"""

from collections.abc import Callable

from torch_vr._core.checks import check_number
from torch_vr.optim._scalars import Scalar

Setting = float | str | Callable[[int], float]


class Coefficient:
    """α, given as a number, a function of the step count, or "auto" to have it fitted.

    Attributes:
        value: α for the coming step.
        is_observed: Whether the next step must keep its control variate for `CoefficientFit`.
        may_rest: Whether a `TableTrial` decides when there is a control variate.
        is_resting: Whether it has decided that there is none for now.
    """

    may_rest = is_resting = False

    def __init__(self, setting: Setting = 1.0) -> None:
        self.is_fitted, self.is_observed = isinstance(setting, str), False
        if self.is_fitted and setting != "auto":
            raise ValueError(f'coefficient must be a number or "auto", got {setting!r}')
        self._schedule = setting if callable(setting) else None
        self.value: Scalar = 0.0
        if self._schedule is not None:
            self.advance(0)
        elif not self.is_fitted:
            self.value = check_number("coefficient", setting, at_least=0)

    def advance(self, steps: int) -> None:
        """Follow the schedule, if there is one."""
        if self._schedule is not None:
            self.value = check_number("coefficient", self._schedule(steps), at_least=0)

    @property
    def is_zero(self) -> bool:
        """Whether the coming step needs no control variate."""
        return self.is_resting or not (self.is_fitted or self.value)

    @property
    def is_always_zero(self) -> bool:
        """Whether no step will ever need a control variate."""
        return not (self.is_fitted or self.value or self._schedule)
