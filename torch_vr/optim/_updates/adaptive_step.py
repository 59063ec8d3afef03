"""A step size that adapts during the run."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_vr._core.gradients import zeros_for
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._rates import RATE_CHECK_STEP, warn_of_absolute_rates
from torch_vr.optim._scalars import TINY, Scalar, between, dot, either, higher, is_finite, lower
from torch_vr.optim._updates.averaging import average
from torch_vr.optim._updates.chain import Move, Statistics, Update, follow_device
from torch_vr.optim._updates.restraint import restrain
from torch_vr.prox import Operator

# The longest first move, in the preconditioner's norm: roughly the change in a layer's output.
FIRST_MOVE = 0.1
# How fast the cap's logarithm follows the cosine between successive gradients, what is added to
# that cosine if the variance is not reduced, and the largest ratio of the cap to recent steps.
CAP_RATE, CAP_DRIFT, CAP_SLACK = 0.5, 0.1, 3.0
# The control variate's weight in the stability limit. Stored gradients feed old noise back into the
# run, and it dies out only with a short enough step. That takes many epochs to matter, so in the
# EARLY_EPOCHS the weight is halved, if they have over 50 steps each. Afterwards it grows by a
# factor of e for every PATIENCE epochs in which the noise limit binds despite variance reduction.
FEEDBACK, EARLY_EPOCHS, PATIENCE = 4.0, 20, 3
# With fewer samples in a step, a few rare batches carry most of the gradient. The running means
# then span more steps, and the step follows them more than its own batch, so those batches count.
TYPICAL_BATCH = 16

_PREVIOUS, _LEAD = "previous_direction", "lead"


@dataclass(eq=False)
class AdaptiveStep(Statistics):
    """Sets the step size of the groups whose ``lr`` was "auto"; their ``lr`` then multiplies it.

    Let q = ⟨g, M⁻¹g⟩ be the squared norm of the gradient g under the preconditioner M. The step
    size γ is given by 1/γ = 1/cap + 1/min(stability limit, noise limit):

    - The cap tracks the curvature. It grows while successive gradients agree, and shrinks when they
      point against each other.
    - The stability limit keeps the step safe on single batches. It is Polyak's step size, level/q,
      with the q of the plain gradient.
    - The noise limit takes the place of a decay schedule. Gradient noise of size q keeps the loss
      γq/4 above where it could be, and that must stay within the `NoiseBudget`. As variance
      reduction takes q to zero, this limit stops binding and convergence is linear.

    The parameters are then averaged, unless their group has momentum or a prox.

    Attributes:
        step, size: The last γ and q.
        mean_step, mean_size, plain, control: Running means of γ, of q over the budget, of q over
            the level, and of the control variate's q over the level.
        wariness: The factor by which the control variate's weight has grown.
    """

    key = "adaptive_step"
    cap: Scalar = 0.0
    step: Scalar = 0.0
    mean_step: Scalar = 0.0
    size: Scalar = 0.0
    mean_size: Scalar = 0.0
    plain: Scalar = 0.0
    control: Scalar = 0.0
    wariness: Scalar = 1.0

    def init_state(self, param: Tensor, group: Group) -> State:
        if not (param.requires_grad and group.get("adaptive_lr")):
            return {}
        return {_PREVIOUS: zeros_for(param), _LEAD: zeros_for(param)}

    def apply(self, update: Update) -> None:
        if not (moves := [move for move in update.moves if move.group.get("adaptive_lr")]):
            return
        if update.step.number == RATE_CHECK_STEP:
            warn_of_absolute_rates([move.group for move in moves])
        if not (age := update.budget.age):
            self.reset()
        params, states = [p for move in moves for p in move.params], update.optimizer.state
        for param, state in zip(params, follow_device(params, states), strict=True):
            if _LEAD not in state or not age:
                state.update({_PREVIOUS: zeros_for(param), _LEAD: zeros_for(param)})
        longest = restrain(moves, update.metric, higher(self.mean_step, self.step), age)
        gradients, directions = self._vectors(moves, age)
        size = dot(gradients, directions) + TINY
        overlap = dot(gradients, [states[param][_PREVIOUS] for param in params])
        before, rate = self.values(), min(1.0, max(float(move.lr) for move in moves))
        limit, reduced = self._limit(update, size), update.step.coefficient * (self.control > 0)
        self._follow_curvature(size, overlap, limit, rate, CAP_DRIFT * higher(1 - reduced, 0.0))
        self.step, self.size = lower(self.cap / (1 + self.cap * limit), longest), size
        self.mean_step = _followed(self.mean_step, self.step, 0.05, math.inf)
        if (usable := is_finite(size + overlap)) is not True:
            vars(self).update({n: either(usable, v, before[n]) for n, v in self.values().items()})
        for param, direction in zip(params, directions, strict=True):
            if usable is True:  # without a metric, the direction may be .grad itself
                states[param][_PREVIOUS] = direction if update.metric else direction.clone()
            elif usable is not False:
                states[param][_PREVIOUS] = direction.where(usable, 0)
        for move in moves:
            move.lr = move.lr * self.step * (1 - move.group["momentum"])
            if not move.group["momentum"] and move.group["prox"] is None:
                headroom = 4 / (self.mean_size * self.mean_step + TINY)
                average(move, [states[p][_LEAD] for p in move.params], age, headroom, usable)

    def _vectors(self, moves: list[Move], age: float) -> tuple[list[Tensor], list[Tensor]]:
        """Return the gradients and the preconditioned directions from which the step is chosen.

        With a prox the gradient is not zero at the optimum, so the proximal step divided by its
        step size, which is, takes the gradient's place.
        """
        gradients, directions, step = [], [], self.step
        for move in moves:
            found = [direction.to_dense() for direction in move.directions]
            if (prox := move.group["prox"]) is not None and age:
                step = step if isinstance(prox, Operator) else float(step)
                pairs = zip(move.points, found, strict=True)
                mapped = [(x - prox(x - step * d, step)) / (step + TINY) for x, d in pairs]
                found = [either(step > 0, new, old) for new, old in zip(mapped, found, strict=True)]
            gradients += found if move.gradients is None else move.gradients
            directions += found
        return gradients, directions

    def _limit(self, update: Update, size: Scalar) -> Scalar:
        """Return 1/min(stability limit, noise limit)."""
        age, level, noise, *_ = update.budget
        slowness = higher(1.0, TYPICAL_BATCH / update.step.samples)
        how = higher(0.05 / slowness, 1 / (age + 1)), 10 * slowness
        self.plain = _followed(self.plain, size / level, *how)
        self.mean_size = _followed(self.mean_size, size / noise, *how)
        if update.control_share is not None:  # which is measured in fewer steps
            self.control = _followed(self.control, update.control_share * size / level, 0.15, 10)
        strength, epoch = update.step.coefficient**2, update.step.per_epoch
        is_early = age < EARLY_EPOCHS * epoch
        weight = FEEDBACK * (0.5 if is_early and epoch > 50 else self.wariness)
        stability = self.plain + weight * strength * self.control
        noisiness = (self.mean_size + (size / noise - self.mean_size) / slowness) / 4
        if not is_early:
            pressure = strength * ((self.control > 0) & (noisiness > stability))
            self.wariness = self.wariness * (1 + pressure / (PATIENCE * epoch))
        return higher(noisiness, stability)

    def _follow_curvature(
        self, size: Scalar, overlap: Scalar, limit: Scalar, rate: float, drift: Scalar
    ) -> None:
        """Update the cap. It grows more slowly while a schedule's ``rate`` shortens the steps."""
        cosine = between(overlap / size**0.5 / (self.size + TINY) ** 0.5, -1, 1)
        change = cosine * (rate > 0) + drift * rate
        cap = self.cap * math.e ** (CAP_RATE * lower(change, change * rate))
        cap = lower(cap, CAP_SLACK * higher(self.mean_step, self.step))
        first = lower(FIRST_MOVE / size**0.5, 1 / (limit + TINY))
        # A zero gradient gives no scale.
        self.cap = either(size > 2 * TINY, either(cap > 0, cap, first), self.cap)


def _followed(mean: Scalar, value: Scalar, rate: Scalar, most: Scalar) -> Scalar:
    """Return a running mean with one more value, which counts as at most ``most`` times it."""
    return either(mean > 0, mean + rate * (lower(value, most * (mean + TINY)) - mean), value)
