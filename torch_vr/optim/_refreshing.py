"""Optimizers that refresh a snapshot on a period or by a coin."""

import math
import random

import torch

from torch_vr._core.checks import check_count, check_number
from torch_vr._core.random import draw_seed
from torch_vr.estimators._snapshot import Snapshot
from torch_vr.optim._variance_reduced import VarianceReduced


class Schedule:
    """How long each round between two snapshots lasts.

    Attributes:
        in_steps: Whether lengths count steps. By default they count batches, so that a round
            stays one pass long under gradient accumulation.
    """

    in_steps: bool
    seed = 0

    def mean_length(self, batches_a_pass: int) -> float:
        """Return a round's expected length."""
        raise NotImplementedError

    def length(self, batches_a_pass: int, round_number: int, seed: int) -> int:
        """Return a round's length."""
        raise NotImplementedError


class Period(Schedule):
    """Rounds of a set length, which may grow by a factor each time."""

    def __init__(self, refresh_every: int | None, growth: int = 1) -> None:
        self.in_steps, self._growth = refresh_every is not None, growth
        self._steps = None if refresh_every is None else check_count("refresh_every", refresh_every)

    def mean_length(self, batches_a_pass: int) -> int:
        return self._steps or batches_a_pass

    def length(self, batches_a_pass: int, round_number: int, seed: int) -> int:
        return self.mean_length(batches_a_pass) * self._growth**round_number


class Coin(Schedule):
    """A coin after each step, drawn as the geometric wait for its next success.

    The wait is a function of a seed and the round's number, so that ranks agree without talking
    and a checkpoint needs two integers.
    """

    def __init__(self, probability: float | None, generator: torch.Generator | None) -> None:
        self.in_steps, self._probability = probability is not None, probability
        if probability is not None:
            check_number("refresh_probability", probability, above=0, at_most=1)
        # Swapping the optimizer must not change the batches or dropout that a seed gives.
        with torch.random.fork_rng(devices=[]):
            self.seed = draw_seed(generator)

    def mean_length(self, batches_a_pass: int) -> float:
        return 1 / self._probability if self._probability else batches_a_pass

    def length(self, batches_a_pass: int, round_number: int, seed: int) -> int:
        chance = 1 / self.mean_length(batches_a_pass)
        draw = random.Random(f"{seed} {round_number}").random()
        return 1 if chance >= 1 else 1 + int(math.log1p(-draw) / math.log1p(-chance))


class Refreshing(VarianceReduced):
    """A subclass sets ``_schedule`` before it calls the constructor."""

    _schedule: Schedule
    _estimator: Snapshot
    _estimator_type = Snapshot

    def _make_estimator(self) -> Snapshot:
        seed = self.problem._ranks.gather(self._schedule.seed)[0]
        self._shared.update(seed=seed, round=0)
        self._begin_round()
        return self._estimator_type(self.problem, self.state, self._shared)

    def refresh(self) -> None:
        """Take a snapshot at the current parameters now, and start a new round.

        Call it after you have changed the weights or the data. Under DDP every rank must call it.
        """
        self._track()
        self._estimator.request()
        self._estimator.refresh()
        self._begin_round()

    def _begin_round(self) -> None:
        shared = self._shared
        length = self._schedule.length(
            self.problem._batches_a_pass, shared["round"], shared["seed"]
        )
        shared.update(round_left=length, round_steps=0)

    def _advance(self, batches: int) -> None:
        super()._advance(batches)
        if self._round_ends(batches):
            self._estimator.request()

    def _round_ends(self, batches: int) -> bool:
        """Count a step; if it was its round's last, begin the next round."""
        shared = self._shared
        shared["round_steps"] += 1
        shared["round_left"] -= 1 if self._schedule.in_steps else batches
        if shared["round_left"] > 0:
            return False
        shared["round"] += 1
        self._begin_round()
        return True
