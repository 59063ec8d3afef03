"""A step size that adapts during the run, and the parameter averaging that goes with it."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.gradients import zeros_for
from torch_vr._core.state import check_fits
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Checkpoint, Group, State
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._scalars import (
    TINY,
    Scalar,
    add_times_,
    between,
    dot,
    either,
    from_saved,
    higher,
    is_finite,
    lower,
    saved_form,
    squared_norm,
)
from torch_vr.optim._updates.chain import Move, Part, follow_device
from torch_vr.optim._updates.loss_level import LossLevel
from torch_vr.prox import Operator

# All of these were tuned on the varied problems in benchmarks/. "Level" is the loss's height above
# its minimum (see `LossLevel`). The other terms are defined in `AdaptiveStep`.

# The longest first move, in the preconditioner's norm: roughly the change in a layer's output.
_FIRST_MOVE = 0.1
# The longest move, in the same norm, while another optimizer trains part of the loss (a GAN).
_CONTESTED_MOVE = 0.01
# The cosine between successive gradients above which the cap grows, how fast its logarithm changes,
# and the largest ratio of the cap to the recent step size.
_COSINE, _CAP_RATE, _CAP_SLACK = -0.2, 0.3, 3.0
# The step size is at most this times level/‖plain gradient‖².
_STABLE = 1.0
# The control variate's largest weight in the stability limit. It applies throughout if an epoch has
# at most _SHORT_PASS steps. Otherwise the weight starts lower, and rises after _BOLD_PASSES epochs.
_MOST_FEEDBACK, _SHORT_PASS, _BOLD_PASSES = 3.0, 50, 20
# The largest noise budget, as a fraction of the level.
_HOTTEST = 0.125
# The noise budget per unit of recent progress. Only a model of several layers gains from the
# exploration that more noise brings.
_NOISE_IN_A_NETWORK, _NOISE_IN_ONE_LAYER = 0.4, 0.25
# After step _COOLING_FROM the budget follows the progress. In each step it changes by at most a
# factor of (1 + _COOLING/step).
_COOLING, _COOLING_FROM = 1.5, 20
# The smallest ratio of the leading point's step to the parameters', and how fast that ratio grows
# when the noise is below its budget.
_LEAST_LEAD, _LEAD_NOISE = 3.3, 2.0
# The limit on that ratio times the averaging weight. Beyond it the parameters oscillate.
_MOST_PULL = 0.05
# The running average weights step t by about t to this power; and the newest step's least weight.
_AVERAGE_POWER, _SLOWEST_AVERAGE = 4, 0.002
# With fewer samples in a step, the running means of gradient norms span more steps.
_TYPICAL_BATCH = 16
# Steps between evaluations of the weight decay term of the objective.
_PENALTY_EVERY = 10
# At this step, warn if the peak lr is at most this, which suggests a schedule meant for Adam.
_RATE_CHECK_STEP, _LOWEST_USUAL_PEAK = 30, 0.02

_PREVIOUS, _LEAD = "previous_direction", "lead"


class AdaptiveStep(Part):
    """Sets the step size of the groups whose ``lr`` was "auto"; their ``lr`` then multiplies it.

    Let q = ⟨g, M⁻¹g⟩ be the squared norm of the gradient g under the preconditioner M. The step
    size γ is given by 1/γ = 1/cap + 1/min(stability limit, noise limit):

    - The cap tracks the curvature. It grows while successive gradients agree, and shrinks when they
      point against each other.
    - The stability limit keeps the step safe on single batches. It is Polyak's step size, level/q,
      with the level from `LossLevel` and the q of the plain gradient.
    - The noise limit takes the place of a decay schedule. Gradient noise of size q keeps the loss
      γq/4 above where it could be. That excess must stay within the *noise budget*, a fraction of
      the objective's recent progress. As variance reduction takes q to zero, this limit stops
      binding and convergence is linear.

    The parameters are a blend of a *leading point*, which takes longer steps, and that point's
    running average, as in schedule-free SGD (Defazio et al., 2024). This speeds up the directions
    of low curvature without adding noise in those of high curvature. A group with momentum or a
    prox takes plain steps, with no averaging.
    """

    def __init__(self, estimator: Estimator, level: LossLevel, copies: bool) -> None:
        self._estimator, self._level, self._copies = estimator, level, copies
        names = "cap step mean_step size mean_size plain control noise fast slow penalty started"
        names += " contested"
        self._running: dict[str, Scalar] = dict.fromkeys(names.split(), 0.0)

    def length(self) -> Scalar:
        """Return the recent step length, before the groups' ``lr`` multiplies it."""
        return higher(self._running["mean_step"], self._running["step"])

    def expect_a_rival(self) -> None:
        """Take only short steps with no averaging, since another optimizer trains part of the loss.

        In a game such as a GAN's the loss keeps changing, so a step that suits it now overshoots.
        """
        self._running["contested"] = 1.0

    def init_state(self, param: Tensor, group: Group) -> State:
        if not (param.requires_grad and group.get("adaptive_lr")):
            return {}
        return {_PREVIOUS: zeros_for(param), _LEAD: zeros_for(param)}

    def apply(self, moves: list[Move], optimizer: Optimizer) -> None:
        if not (own := [move for move in moves if move.group.get("adaptive_lr")]):
            return
        running, states = self._running, []
        if running["started"] == _RATE_CHECK_STEP:
            _warn_of_absolute_rates([move.group for move in own])
        for move in own:
            for param, state in zip(
                move.params, follow_device(move.params, optimizer.state), strict=True
            ):
                if _LEAD not in state:
                    state.update({_PREVIOUS: zeros_for(param), _LEAD: zeros_for(param)})
                states.append(state)
        gradients, directions = self._vectors(own)
        size = dot(gradients, directions) + TINY
        overlap = dot(gradients, [state[_PREVIOUS] for state in states])
        before = dict(running)
        self._follow_progress(moves)
        self._choose(size, overlap, min(1.0, max(float(move.lr) for move in own)))
        if (usable := is_finite(size + overlap)) is not True:
            running.update({name: either(usable, running[name], before[name]) for name in running})
        running.update(started=before["started"] + 1, contested=before["contested"])
        for state, direction in zip(states, directions, strict=True):
            if usable is True:
                state[_PREVIOUS] = direction.clone() if self._copies else direction
            elif usable is not False:
                state[_PREVIOUS] = direction.where(usable, 0)
        for move in own:
            rate, momentum = move.lr, move.group["momentum"]
            move.lr = rate * running["step"] * (1 - momentum)
            if not (momentum or running["contested"]) and move.group["prox"] is None:
                self._average(
                    move, [optimizer.state[param][_LEAD] for param in move.params], rate, usable
                )

    def _vectors(self, moves: list[Move]) -> tuple[list[Tensor], list[Tensor]]:
        """Return the gradients and the preconditioned directions from which the step is chosen.

        With a prox the gradient is not zero at the optimum, so the proximal step divided by its
        step size, which is, takes the gradient's place.
        """
        gradients, directions, step = [], [], self._running["step"]
        for move in moves:
            found = [direction.to_dense() for direction in move.directions]
            if (prox := move.group["prox"]) is not None and self._running["started"]:
                step = step if isinstance(prox, Operator) else float(step)
                pairs = zip(move.points, found, strict=True)
                found = [(x - prox(x - step * d, step)) / (step + TINY) for x, d in pairs]
            gradients += found if move.gradients is None else move.gradients
            directions += found
        return gradients, directions

    def _follow_progress(self, moves: list[Move]) -> None:
        """Set the noise budget from the gap between a slow and a fast mean of the objective."""
        running, level, step = self._running, self._level, self._running["started"]
        if not step % _PENALTY_EVERY:
            decayed = [move for move in moves if move.group["weight_decay"]]
            running["penalty"] = sum(
                m.group["weight_decay"] / 2 * squared_norm(m.points) for m in decayed
            )
        loss = self._estimator.pending.summary.loss
        objective = either(is_finite(loss), loss, running["fast"]) + running["penalty"] / (
            level.gain + TINY
        )
        running["fast"] = running["fast"] + 8 / (step + 8) * (objective - running["fast"])
        running["slow"] = running["slow"] + 3 / (step + 3) * (objective - running["slow"])
        noise = hottest = _HOTTEST * level.value
        if step > _COOLING_FROM:
            layers = sum(param.ndim > 1 for move in moves for param in move.params)
            share = _NOISE_IN_A_NETWORK if layers > 1 else _NOISE_IN_ONE_LAYER
            wanted, reach = share * (running["slow"] - running["fast"]), 1 + _COOLING / step
            noise = between(wanted, running["noise"] / reach, running["noise"] * reach)
            noise = between(noise, 1e-3 * hottest, 4 * hottest)
        running["noise"] = noise

    def _choose(self, size: Scalar, overlap: Scalar, rate: float) -> None:
        running, summary, step = (
            self._running,
            self._estimator.pending.summary,
            self._running["started"],
        )
        gain = self._level.gain
        level = self._level.value * gain + TINY
        noise = lower(running["noise"] * gain, _HOTTEST * level) + TINY
        # With tiny batches, a few rare ones carry most of the gradient. Average over more steps and
        # clip spikes less, so that those batches are counted.
        slowness = higher(1.0, _TYPICAL_BATCH / summary.samples)
        follow = higher(0.05 / slowness, 1 / (step + 1)), 10 * slowness
        _follow(running, "plain", size / level, *follow)
        _follow(running, "mean_size", size / noise, *follow)
        if summary.control_size is not None:
            _follow(running, "control", summary.control_size / level, 0.15, 10)
        plain = running["plain"] + self._feedback() * summary.coefficient**2 * running["control"]
        limit = higher(size / (4 * noise), plain / _STABLE)
        if running["contested"]:
            limit = higher(limit, size**0.5 / _CONTESTED_MOVE)
        if step:
            cosine = between(overlap / size**0.5 / running["size"] ** 0.5, -1, 1)
            change = cosine * (rate > 0) - _COSINE * rate
            change = lower(change, change * rate) * _CAP_RATE * (2 if step < _COOLING_FROM else 1)
            slack = _CAP_SLACK * higher(running["mean_step"], running["step"])
            running["cap"] = lower(running["cap"] * math.e**change, slack)
        # A zero gradient gives no scale, so the cap is initialised at the first non-zero one.
        first = lower(_FIRST_MOVE / size**0.5, 1 / (limit + TINY)) + 1e-30
        fresh = (running["size"] <= 2 * TINY) & (running["mean_step"] * first <= 0)
        running["cap"] = either(
            size <= 2 * TINY, running["cap"], either(fresh, first, running["cap"])
        )
        running["step"] = lower(running["cap"] / (1 + running["cap"] * limit), summary.longest_step)
        mean = running["mean_step"]
        running["mean_step"] = either(
            fresh, running["step"], mean + 0.05 * (running["step"] - mean)
        )
        running["size"] = size

    def _feedback(self) -> float:
        """Return the weight of the control variate's squared norm in the stability limit.

        Stored gradients feed old noise back into the run, and it dies out only with a shorter step.
        If epochs are long, the weight starts low: a longer step gains more at first, while the
        directions of low curvature are far from converged.
        """
        pending = self._estimator.pending
        per_pass = self._estimator.evaluator.batches_per_pass / len(pending.estimates)
        late = 2 * pending.summary.number / (per_pass * _BOLD_PASSES) - 1
        return min(_MOST_FEEDBACK, max(1.0, late, _MOST_FEEDBACK * _SHORT_PASS / per_pass))

    def _average(self, move: Move, leads: list[Tensor], rate: float, usable: Any) -> None:
        """Pull the parameters towards the leading point, and then advance that point."""
        running = self._running
        weight = max(_SLOWEST_AVERAGE, (_AVERAGE_POWER + 1) / (_AVERAGE_POWER + running["started"]))
        # The leading point takes longer steps when the noise is below its budget.
        allowed = _LEAD_NOISE / (running["mean_size"] * running["mean_step"] + TINY)
        most = max(_LEAST_LEAD, _MOST_PULL / weight)
        blend = 1 - 1 / between(_LEAST_LEAD * allowed, _LEAST_LEAD, most)
        directions = [direction.to_dense() for direction in move.directions]
        foreach.add_(move.points, leads, alpha=weight * min(rate, 1.0))
        if usable is not False:
            add_times_(leads, directions, -move.lr * blend / (1 - blend * (1 - weight)))
            foreach.mul_(leads, 1 - weight)
        if isinstance(usable, Tensor):
            for lead in leads:
                lead.nan_to_num_(0, 0, 0)

    def export(self, contents: Checkpoint) -> None:
        contents.shared["adaptive_step"] = saved_form(self._running)

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        check_fits(saved.shared, {"adaptive_step": ()})
        found = from_saved(saved.shared.pop("adaptive_step"), self._estimator.params[0])
        check_fits(found, dict.fromkeys(self._running))
        return lambda: self._running.update(found)


def _warn_of_absolute_rates(groups: list[Group]) -> None:
    """Warn of a schedule left over from Adam. Schedulers record their peak lr in the group."""
    keys = "lr", "initial_lr", "max_lr"
    if (
        0
        < (peak := max(float(g.get(key, 0)) for g in groups for key in keys))
        <= _LOWEST_USUAL_PEAK
    ):
        warnings.warn(
            f'with lr="auto", the lr in param_groups multiplies an adaptive step, and should be '
            f"near 1. It has been set to {peak:.3g}, so training will be very slow: unless this is "
            "a warm-up, remove the schedule or let it peak at 1",
            stacklevel=2,
        )


def _follow(
    running: dict[str, Scalar], name: str, value: Scalar, rate: Scalar, most: Scalar
) -> None:
    """Update a running mean. A spike counts as at most ``most`` times that mean."""
    mean = running[name]
    running[name] = either(mean > 0, mean + rate * (lower(value, most * mean) - mean), value)
