"""Runs one optimizer: the step-size search, training and measurements."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from torch_vr.comparison._board import Board
from torch_vr.comparison._held_out import Scorer
from torch_vr.comparison._methods import Method
from torch_vr.comparison._objective import Objective, trainable
from torch_vr.comparison._optimum import Optimum
from torch_vr.comparison._replay import borrowed, replayed_batches
from torch_vr.comparison._results import Measurement, RegressionMeasurement, Run, ScoredMeasurement
from torch_vr.comparison._search import first_guess, search_step
from torch_vr.comparison._trainer import Budget, Trainer

_FEWEST_POINTS, _MOST_POINTS = 10, 100
_TIMED_POINTS = 20


@dataclasses.dataclass(frozen=True)
class Runner:
    """The conditions that all runs share.

    Attributes:
        start: The objective before any step.
        ranked: Whether step sizes are chosen by the held-out score, and not by the objective.
    """

    objective: Objective
    start: float
    optimum: Optimum | None
    scorer: Scorer | None
    ranked: bool
    budget: Budget
    seed: int

    def run(self, method: Method, run: Run, board: Board, bar: Any) -> None:
        """Fill in ``run``, which keeps what was measured if an exception ends it."""
        lr = method.lr
        if lr == "search":
            outcomes = self._search(method, bar)
            sign = self.scorer.sign if self.scorer and self.ranked else 1
            run.search = {tried: sign * cost for tried, (cost, _) in outcomes.items()}
            lr = min(outcomes, key=outcomes.__getitem__)
        else:
            self._warm_up(method, lr)
        bar.reset()
        with self._trainer(method, lr) as trainer:
            run.lr = trainer.lr
            try:
                stayed_finite = self._record(trainer, run.history, board, bar)
            except Exception:  # some losses and optimizers raise when they meet a NaN
                if stayed_finite := self._finite():
                    raise
        # Only the final objective counts, since a run with a decaying step size often recovers from
        # a rise.
        if stayed_finite and not run.history[-1].gradient_evaluations:
            raise RuntimeError("building the optimizer took the whole budget: raise seconds")
        if not stayed_finite or self._has_risen(run.history[-1].objective):
            run.status = "diverged"

    def _record(self, trainer: Trainer, history: list[Measurement], board: Board, bar: Any) -> bool:
        for _ in self._checkpoints(trainer, bar):
            if (point := self._measure(trainer)) is None:
                return False
            history.append(point)
            board.add(point)
            shown = f"gap {point.gap:.1e}" if point.gap else f"objective {point.objective:.5g}"
            bar.set_postfix_str(shown, refresh=False)
        return True

    @contextlib.contextmanager
    def _trainer(self, method: Method, lr: float | str) -> Iterator[Trainer]:
        problem = self.objective.problem
        device = trainable(problem.model)[0].device
        with (
            borrowed(problem.model),
            replayed_batches(problem.loader, device, self.seed) as batches,
        ):
            yield Trainer(
                method, lr, self.objective, batches, budget=self.budget, seed=self.seed - 1
            )

    def _warm_up(self, method: Method, lr: float | str) -> None:
        """Take one untimed step, so that imports and compilation do not count as training time."""
        with self._trainer(method, lr) as trainer:
            trainer.advance(0)

    def _checkpoints(self, trainer: Trainer, bar: Any) -> Iterator[None]:
        """Train, yielding at the start and then about once per epoch."""
        total, _, per_unit = budget = self.budget
        points = min(max(int(total // per_unit), _FEWEST_POINTS), _MOST_POINTS)
        points = _TIMED_POINTS if budget.is_timed else points
        yield
        for point in range(1, points + 1):
            until = total * point / points
            if trainer.spent < until:  # one snapshot's cost can span several points
                trainer.advance(until)
                bar.update(min(trainer.spent, total) / per_unit - bar.n)
                yield

    def _measure(self, trainer: Trainer) -> Measurement | None:
        model = self.objective.problem.model
        with trainer.at_output():
            if not self._finite():
                return None
            value, gradient_norm, loss_gradient = self.objective.measure()
            if not math.isfinite(value + gradient_norm):
                return None
            scores: dict[str, Any] = {self.scorer.field: self.scorer(model)} if self.scorer else {}
            gap = None if self.optimum is None else self.optimum.gap(value)
            costs = trainer.gradient_evaluations, trainer.seconds
            shared = *costs, value, gap, gradient_norm, trainer.variance(loss_gradient)
        kinds = {"held_out_error": RegressionMeasurement, "score": ScoredMeasurement}
        kind = kinds.get(next(iter(scores), ""), Measurement)
        scores.setdefault("accuracy", None)
        return kind(*shared, **scores)

    def _finite(self) -> bool:
        return all(param.isfinite().all() for param in trainable(self.objective.problem.model))

    def _search(self, method: Method, bar: Any) -> dict[float, tuple[float, float]]:
        """Search for the step size. Trials are whole runs, as short ones favour larger steps."""
        errors, guess = [], first_guess(method, self.objective, self.ranked)

        def outcome(lr: float) -> tuple[float, float]:
            bar.reset()
            bar.set_postfix_str(f"trying lr {lr:.3g}")
            try:
                if self.budget.is_timed and lr == guess:
                    self._warm_up(method, lr)
                return self._trial(method, lr, bar)
            except Exception as error:  # the optimizer can reject the lr, or a NaN can raise
                errors.append(error)
                return math.inf, math.inf

        scores = search_step(outcome, guess)
        if len(errors) == len(scores):
            raise errors[-1]
        return scores

    def _trial(self, method: Method, lr: float, bar: Any) -> tuple[float, float]:
        """The final cost, and the objective, which breaks ties. Lower is better."""
        with self._trainer(method, lr) as trainer:
            if not all(self._finite() for _ in self._checkpoints(trainer, bar)):
                return math.inf, math.inf
            with trainer.at_output():
                cost = value = self.objective.measure().value
                if self.scorer and self.ranked:
                    cost = self.scorer.sign * self.scorer(self.objective.problem.model)
        is_sound = math.isfinite(cost + value) and not (self.ranked and self._has_risen(value))
        return (cost, value) if is_sound else (math.inf, math.inf)

    def _has_risen(self, objective: float) -> bool:
        return objective > self.start + (abs(self.start) or 1)
