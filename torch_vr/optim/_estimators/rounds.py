"""When the snapshot is refreshed: at a fixed interval, or at random."""

import math
import random
from collections.abc import Callable

import torch

from torch_vr._core.checks import check_count, check_number
from torch_vr._core.random import draw_seed
from torch_vr._core.state import check_fits
from torch_vr.optim._checkpoint import Checkpoint, Stateful
from torch_vr.problem import Evaluator

_KEYS = {"seed": "_seed", "round": "number", "round_left": "_left", "round_steps": "_steps"}


class Rounds(Stateful):
    """Counts steps in rounds. A round is the steps between two snapshots.

    Args:
        length: A round's expected length in steps. The default is one epoch, counted in batches so
            that gradient accumulation does not lengthen it.

    Attributes:
        number: The number of completed rounds.
        position: The latest step's position in its round, counted from 1.
        ended: Whether the latest step was its round's last.
        steps_per_round: The expected steps per round, if every step uses as many batches as the
            latest.
    """

    def __init__(self, evaluator: Evaluator, length: float | None, seed: int = 0) -> None:
        self._in_steps, self._mean_length = length is not None, length or evaluator.batches_per_pass
        self._seed = evaluator.ranks.gather(seed)[0]
        self.number, self.position, self.ended = 0, 0, False
        self.steps_per_round = self._mean_length
        self.begin()

    def _length(self) -> float:
        raise NotImplementedError

    def begin(self) -> None:
        """Start the current round again."""
        self._left, self._steps = self._length(), 0

    def count(self, batches: int) -> None:
        """Count a step that used ``batches`` batches, and begin a new round if this one is over."""
        used = 1 if self._in_steps else batches
        self.position = self._steps = self._steps + 1
        self._left -= used
        self.ended, self.steps_per_round = self._left <= 0, self._mean_length / used
        if self.ended:
            self.number += 1
            self.begin()

    def export(self, contents: Checkpoint) -> None:
        contents.shared.update({key: getattr(self, name) for key, name in _KEYS.items()})

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        check_fits(saved.shared, _KEYS)
        values = {name: saved.shared.pop(key) for key, name in _KEYS.items()}
        return lambda: vars(self).update(values)


class Period(Rounds):
    """Rounds of a set length, which may grow by a factor each time."""

    def __init__(self, evaluator: Evaluator, refresh_every: int | None, growth: int = 1) -> None:
        self._growth = growth
        steps = None if refresh_every is None else check_count("refresh_every", refresh_every)
        super().__init__(evaluator, steps)

    def _length(self) -> float:
        return self._mean_length * self._growth**self.number


class Coin(Rounds):
    """Rounds that end with a fixed probability after each step, so their length is geometric.

    The length depends only on a seed and the round's number. Ranks therefore agree without
    communicating, and a checkpoint needs no generator state.
    """

    def __init__(
        self, evaluator: Evaluator, probability: float | None, generator: torch.Generator | None
    ) -> None:
        if probability is not None:
            check_number("refresh_probability", probability, above=0, at_most=1)
        # Leave the global random state alone, so that a seed gives the same batches and dropout
        # with any optimizer.
        with torch.random.fork_rng(devices=[]):
            seed = draw_seed(generator)
        super().__init__(evaluator, probability and 1 / probability, seed)

    def _length(self) -> float:
        chance = 1 / self._mean_length
        draw = random.Random(f"{self._seed} {self.number}").random()
        return 1 if chance >= 1 else 1 + int(math.log1p(-draw) / math.log1p(-chance))
