"""Fitting the coefficient α that minimises the variance of the gradient estimate."""

import warnings
from collections.abc import Callable

from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.state import check_fits
from torch_vr.optim._checkpoint import Checkpoint
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._scalars import (
    TINY,
    Scalar,
    averaged,
    between,
    dot,
    either,
    from_saved,
    higher,
    is_finite,
    saved_form,
)
from torch_vr.optim._updates.chain import Move, Part
from torch_vr.optim._updates.metric import Metric

# Of the steps that have a correction, measure all of the first few, and then this fraction.
_EVERY_STEP_UNTIL, _SHARE_OF_STEPS = 20, 0.25
# The golden ratio spaces the measured steps so that they do not line up with a period in the data.
_GOLDEN = 0.618033988749895
# The newest measurement's weight in the running means.
_RATE = 0.1
# Above this, α is rounded to 1, which saves a product and adds under 1% of the plain variance.
_AS_GOOD_AS_ONE = 0.93
# Warn if the mean α is below _USELESS after at least this many epochs and this many steps.
_USELESS, _PATIENCE_PASSES, _PATIENCE_STEPS = 0.1, 3, 200


class CoefficientFit(Part):
    """Measures the control variate c and, for ``coefficient="auto"``, fits α.

    The estimate g + αc has the least variance when it is uncorrelated with c, so α is adjusted
    towards that. Inner products use the preconditioner, if there is one. α depends only on earlier
    steps, so the estimate stays unbiased.
    """

    def __init__(self, estimator: Estimator, metric: Metric | None) -> None:
        self._estimator, self._coefficient, self._metric = estimator, estimator.coefficient, metric
        # Running means. best: the optimal α before clipping to [0, 1]. size: ‖c‖². recent: the α in
        # use. left: the estimate's squared norm.
        self._running: dict[str, Scalar] = {"best": 0.0, "size": 0.0, "recent": 1.0, "left": 0.0}
        self._counts = {"corrected": 0, "warned": 0}
        self._coefficient.is_observed = True

    def apply(self, moves: list[Move], optimizer: Optimizer) -> None:
        summary, coefficient = self._estimator.pending.summary, self._coefficient
        corrected = any(estimate.is_corrected for estimate in summary.estimates)
        # One rank's table may be filling while the others' are in use, and all must take part.
        in_company = self._estimator.evaluator.ranks.world > 1 and not coefficient.is_zero
        if not (corrected or in_company):
            return
        summary.coefficient = coefficient.value
        if coefficient.is_observed:
            self._observe(moves)
        self._counts["corrected"] = count = self._counts["corrected"] + 1
        coefficient.is_observed = count < _EVERY_STEP_UNTIL or count * _GOLDEN % 1 < _SHARE_OF_STEPS
        if coefficient.is_fitted and corrected:
            self._warn_if_useless(count)

    def _observe(self, moves: list[Move]) -> None:
        summary, ranks = self._estimator.pending.summary, self._estimator.evaluator.ranks
        directions = {
            p: d for move in moves for p, d in zip(move.params, move.directions, strict=True)
        }
        control = {param: c for param, c in summary.control().items() if param in directions}
        scaled = control if self._metric is None else self._metric.applied_to(control)
        vectors = list(control.values())
        size = dot(vectors, [scaled[param] for param in control]) * summary.gain**2
        overlap = dot(vectors, [directions[param].to_dense() for param in control]) * summary.gain
        # The ranks' control variates are independent, so averaging them divides the squared norm by
        # the world size.
        size, overlap = averaged(ranks, [size / ranks.world, overlap], self._estimator.params[0])
        left = dot(
            [g.to_dense() for m in moves for g in m.gradients or m.directions],
            [d.to_dense() for d in directions.values()],
        )
        usable = is_finite(size + overlap + left)
        size, overlap = either(usable, size, 0.0), either(usable, overlap, 0.0)
        summary.control_size, running, used = size, self._running, self._coefficient.value
        # The large gradients of the first steps are forgotten quickly.
        kept = either(100 * size < running["size"], 0.5, 1 - _RATE)
        running["size"] = kept * running["size"] + _RATE * size
        running["left"] = kept * running["left"] + _RATE * either(usable, left, 0.0)
        error = (used - running["best"]) * size - overlap
        running["best"] = between(running["best"] + _RATE * error / (running["size"] + TINY), -1, 2)
        if self._coefficient.is_fitted:
            self._coefficient.value = either(
                running["best"] > _AS_GOOD_AS_ONE, 1.0, higher(running["best"], 0.0)
            )

    def variance_ratio(self) -> Scalar:
        """Return the recent ratio of the estimate's mean square to the plain gradient's."""
        running, used = self._running, self._coefficient.value
        removed = used * (2 * running["best"] - used) * running["size"]
        return (running["left"] + TINY) / (
            higher(running["left"] + removed, 0.1 * running["left"]) + TINY
        )

    def _warn_if_useless(self, count: int) -> None:
        per_pass = self._estimator.evaluator.batches_per_pass / len(
            self._estimator.pending.estimates
        )
        patience = max(_PATIENCE_PASSES * per_pass, _PATIENCE_STEPS)
        recent = self._running["recent"]
        recent = self._running["recent"] = recent + (self._coefficient.value - recent) * max(
            3 / patience, 1 / count
        )
        may_read = not isinstance(recent, Tensor) or (
            self._metric is not None and self._metric.is_fresh
        )
        if count >= patience and may_read and not self._counts["warned"] and recent < _USELESS:
            self._counts["warned"] = 1
            warnings.warn(
                f"the fitted coefficient has stayed near 0, so the {self._estimator.name} is not "
                "paying for itself: stored gradients go stale, or the noise is that of dropout or "
                "augmentation. Pass coefficient=0 to save its memory and time",
                stacklevel=2,
            )

    def export(self, contents: Checkpoint) -> None:
        flags = {"value": self._coefficient.value, "is_observed": self._coefficient.is_observed}
        contents.shared["coefficient_fit"] = saved_form(self._running | self._counts | flags)

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        check_fits(saved.shared, {"coefficient_fit": ()})
        found = from_saved(saved.shared.pop("coefficient_fit"), self._estimator.params[0])
        check_fits(found, dict.fromkeys([*self._running, *self._counts, "value", "is_observed"]))

        def load() -> None:
            self._running = {name: found[name] for name in self._running}
            self._counts = {name: int(found[name]) for name in self._counts}
            self._coefficient.is_observed = bool(found["is_observed"])
            if self._coefficient.is_fitted:
                self._coefficient.value = found["value"]

        return load
