"""Recovering from divergence when a step size measured at the start has become too large."""

import math
import warnings

import torch
from torch import Tensor

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Group
from torch_vr.optim._scalars import Scalar, averaged, higher
from torch_vr.optim._updates.chain import CHECK_EVERY, Part, Update
from torch_vr.optim._updates.restraint import shorten

# The fewest steps and samples in a window. With fewer, a few large losses would look like a rise.
_WINDOW_STEPS, _WINDOW_SAMPLES = 20, 200
# How far one loss, and a window's mean, may exceed the best mean, in units of the loss's scale; and
# the factor by which lr is then divided.
_SPIKE, _RISE, _CUT = 1e3, 5.0, 3.0
# The first losses that set that scale. One small batch's loss can be far below the mean.
_FIRST_LOSSES = 4


class Watchdog(Part):
    """Reduces an ``lr`` that "auto" measured once at the start, if the loss diverges.

    In a deep network, a step that changes a layer too much is shortened. The loss is checked after
    every *window* of steps, which is at least an epoch. It has diverged if its mean is far above
    the best, or above it though most steps were shortened. The parameters then go back to an
    earlier point, and ``lr`` is cut. On the CPU, a spike in the loss ends the window at once. On a
    device, a window has at least 100 steps, and its check is the only synchronisation.

    A run that does not diverge never depends on this state, so checkpoints leave it out.

    Attributes:
        groups: The indices of the parameter groups that it watches.
    """

    def __init__(self) -> None:
        self.groups, self._warned = set[int](), False
        self.reset()

    def reset(self) -> None:
        """Forget the run so far."""
        self._best, self._height = math.inf, 0.0
        self._kept: dict[Tensor, Tensor] = {}
        self._candidate: dict[Tensor, Tensor] = {}
        self._begin_window()

    def _begin_window(self) -> None:
        self._count = self._samples = 0
        self._first: Scalar = 0.0
        self._total: Scalar = 0.0
        self._squares: Scalar = 0.0
        self._shortened: Scalar = 0.0

    def apply(self, update: Update) -> Update | None:
        step, loss, ranks = update.step, update.step.loss, update.step.ranks
        if not self.groups or step.params[0].is_meta:
            return None
        if not self._kept:
            self._kept = self._candidate = {p: p.detach().clone() for p in step.params}
        # With a prox the gradient stays large at the optimum, so it does not tell a layer's change.
        watched = {id(update.optimizer.param_groups[number]) for number in self.groups}
        moves = [m for m in update.moves if id(m.group) in watched and m.group["prox"] is None]
        self._shortened = self._shortened + (shorten(moves, step.number) < 1)
        first = loss if not self._count else self._first
        self._first, self._count = first, self._count + 1
        self._total = self._total + (loss - first)
        self._squares = self._squares + (loss - first) * (loss - first)
        on_host = not isinstance(loss, Tensor)
        if on_host and self._best == math.inf and self._count <= _FIRST_LOSSES:
            self._height = higher(self._height, abs(loss))
        spiked = (
            on_host
            and ranks.world == 1
            and not loss - min(self._best, first) <= _SPIKE * self._height + 1e-30
        )
        # The ranks' batches may differ in size, and they must end the window together.
        self._samples += step.samples if ranks.world == 1 else _WINDOW_SAMPLES
        steps = max(step.per_epoch, _WINDOW_STEPS if on_host else CHECK_EVERY)
        if (self._count < steps or self._samples < _WINDOW_SAMPLES) and not spiked:
            return None
        shift = self._total / self._count
        spread = abs(self._squares / self._count - shift * shift) ** 0.5
        figures = [first + shift, spread, first, self._shortened / self._count]
        mean, spread, first, shortened = map(float, averaged(ranks, figures, step.params[0]))
        if is_first := self._best == math.inf:
            self._best, self._height = first, max(self._height, abs(first))
        rise = _SPIKE if is_first else _RISE * (shortened <= 0.5)
        self._begin_window()
        if spiked or not mean <= self._best + rise * self._height + 1e-30:
            self._roll_back(update, mean)
            return update._replace(moves=[], rolled_back=True)
        # Roll back only to the start of a good window: its end may already be diverging.
        self._kept, self._candidate = self._candidate, {p: p.detach().clone() for p in step.params}
        if mean < self._best or is_first:
            self._best, self._height = mean, max(abs(mean), spread, self._height / 10)
        return None

    def _roll_back(self, update: Update, loss: float) -> None:
        optimizer = update.optimizer
        groups: list[Group] = [optimizer.param_groups[number] for number in self.groups]
        for group in groups:
            group.update({key: group[key] / _CUT for key in ("lr", "initial_lr") if key in group})
        params = [param for param in update.step.params if param in self._kept]
        for param in params:
            param.copy_(self._kept[param])
            state = optimizer.state[param]
            foreach.zero_(
                [state.get(key, torch.zeros(1)) for key in ("momentum_buffer", "residual")]
            )
            state.update({key: False for key in ("started",) if key in state})
        self._candidate, best = self._kept, self._best
        self._best, self._height = math.inf, 0.0  # the loss itself may have changed
        if not self._warned:
            self._warned = True
            warnings.warn(
                f'with lr="auto" the loss rose from {best:.3g} to {loss:.3g}, so the '
                f"parameters went back to an earlier point and lr is now {groups[0]['lr']:.3g}. It "
                "is cut again whenever that recurs; precondition=True adapts the step as it goes",
                ConvergenceWarning,
                stacklevel=2,
            )
