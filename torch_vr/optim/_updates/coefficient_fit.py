"""Fitting the coefficient α that minimises the variance of the gradient estimate."""

import warnings
from dataclasses import InitVar, dataclass

from torch import Tensor

from torch_vr.optim._estimators.coefficient import Coefficient
from torch_vr.optim._scalars import TINY, Scalar, averaged, between, dot, either, higher, is_finite
from torch_vr.optim._updates.chain import Statistics, Update

# Of the steps that have a correction, measure all of the first few, and then this fraction.
_EVERY_STEP_UNTIL, _SHARE_OF_STEPS = 20, 0.25
# The newest measurement's weight in the running means.
_RATE = 0.1
# Above this, α is rounded to 1, which saves a product and adds under 1% of the plain variance.
_AS_GOOD_AS_ONE = 0.93


@dataclass(eq=False)
class CoefficientFit(Statistics):
    """Measures the control variate c and, for ``coefficient="auto"``, sets the next step's α.

    The estimate g + αc has the least variance when it is uncorrelated with c, so α is adjusted
    towards that. Inner products use the preconditioner, if there is one. α depends only on earlier
    steps, so the estimate stays unbiased.

    Args:
        stored: What the estimator stores, for the warning that it does not pay.

    Attributes:
        best, size, recent, left: Running means of the optimal α before it is clipped to [0, 1], of
            ‖c‖², of the α in use, and of the estimate's squared norm.
        corrected: The number of steps that have had a correction.
        value, is_observed: Those of the `Coefficient`.
    """

    key = "coefficient_fit"
    coefficient: InitVar[Coefficient]
    stored: InitVar[str]
    best: Scalar = 0.0
    size: Scalar = 0.0
    recent: Scalar = 1.0
    left: Scalar = 0.0
    corrected: float = 0
    warned: float = 0
    value: Scalar = 0.0
    is_observed: float = 1

    def __post_init__(self, coefficient: Coefficient, stored: str) -> None:
        self._coefficient, self._stored = coefficient, stored
        self.publish()

    def publish(self) -> None:
        self._coefficient.is_observed = bool(self.is_observed)
        if self._coefficient.is_fitted:
            self._coefficient.value = self.value

    def apply(self, update: Update) -> Update | None:
        step, share, self._used = update.step, None, update.step.coefficient
        # One rank's table may be filling while the others' are in use, and all must take part.
        if not (step.is_corrected or (step.ranks.world > 1 and not self._coefficient.is_zero)):
            return None
        if self.is_observed:
            share = self._observe(update)
        self.corrected += 1
        # The golden ratio spaces the measurements so that they miss any period in the data.
        phase = self.corrected * (5**0.5 - 1) / 2 % 1
        self.is_observed = self.corrected < _EVERY_STEP_UNTIL or phase < _SHARE_OF_STEPS
        self.publish()
        if self._coefficient.is_fitted and step.is_corrected and not self._coefficient.may_rest:
            self._warn_if_useless(update)
        return update._replace(control_share=share, variance_ratio=self._variance_ratio)

    def _observe(self, update: Update) -> Scalar:
        moves, step = update.moves, update.step
        directions = {p: d for m in moves for p, d in zip(m.params, m.directions, strict=True)}
        control = {param: c for param, c in step.control.items() if param in directions}
        scaled = control if update.metric is None else update.metric.applied_to(control)
        vectors = list(control.values())
        size = dot(vectors, [scaled[param] for param in control]) * step.gain**2
        overlap = dot(vectors, [directions[param].to_dense() for param in control]) * step.gain
        # The ranks' control variates are independent, so averaging them divides the squared norm by
        # the world size.
        size, overlap = averaged(step.ranks, [size / step.ranks.world, overlap], step.params[0])
        left = dot(
            [g.to_dense() for m in moves for g in m.gradients or m.directions],
            [d.to_dense() for d in directions.values()],
        )
        usable = is_finite(size + overlap + left)
        size, overlap = either(usable, size, 0.0), either(usable, overlap, 0.0)
        # The large gradients of the first steps, or of an outlier, are forgotten quickly.
        kept = either(100 * size < self.size, 0.5, 1 - _RATE)
        self.size = kept * self.size + _RATE * size
        self.left = kept * self.left + _RATE * either(usable, left, 0.0)
        error = (step.coefficient - self.best) * size - overlap
        self.best = between(self.best + _RATE * error / (self.size + TINY), -1, 2)
        fitted = either(self.best > _AS_GOOD_AS_ONE, 1.0, higher(self.best, 0.0))
        self.value = fitted if self._coefficient.is_fitted else step.coefficient
        return size / (left + TINY)

    def _variance_ratio(self) -> Scalar:
        """Return the mean square of the estimate with the fitted α, over that with none."""
        removed, to_remove = (a * (2 * self.best - a) * self.size for a in (self._used, self.value))
        plain = higher(self.left + removed, 0.1 * self.left) + TINY
        return (higher(self.left + removed - to_remove, 0.0) + TINY) / plain

    def _warn_if_useless(self, update: Update) -> None:
        """Warn if α has been below 0.1 for about three epochs, and at least 200 steps."""
        patience = max(3 * update.step.per_epoch, 200)
        self.recent = self.recent + (self.value - self.recent) * max(
            3 / patience, 1 / self.corrected
        )
        may_read = not isinstance(self.recent, Tensor) or update.has_waited
        if self.corrected >= patience and may_read and not self.warned and self.recent < 0.1:
            self.warned = 1
            warnings.warn(
                f"the fitted coefficient has stayed near 0, so the {self._stored} is not paying "
                "for itself: stored gradients go stale, or the noise is that of dropout or "
                "augmentation. Pass coefficient=0 to save its memory and time",
                stacklevel=2,
            )
