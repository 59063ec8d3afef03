"""Runs one optimizer: the step-size search, training and measurements."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from torch_vr.comparison._board import Board
from torch_vr.comparison._held_out import HeldOut, held_out_score
from torch_vr.comparison._methods import Method
from torch_vr.comparison._objective import Objective, trainable
from torch_vr.comparison._optimum import Optimum
from torch_vr.comparison._replay import borrowed, replayed_batches
from torch_vr.comparison._results import Measurement, RegressionMeasurement, Run
from torch_vr.comparison._search import first_guess, search_step
from torch_vr.comparison._trainer import Trainer

_FEWEST_POINTS, _MOST_POINTS = 10, 100


@dataclasses.dataclass(frozen=True)
class Runner:
    """The conditions that all runs share. ``start`` is the objective before any step."""

    objective: Objective
    start: float
    optimum: Optimum | None
    held_out: HeldOut | None
    regression: bool
    budget: int
    seed: int

    def run(self, method: Method, run: Run, board: Board, bar: Any) -> None:
        """Fill in ``run``, which keeps what was measured if an exception ends it."""
        lr = method.lr
        if lr == "search":
            run.search = self._search(method, bar)
            lr = min(run.search, key=run.search.__getitem__)
        else:
            self._warm_up(method)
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
        if not stayed_finite or run.history[-1].objective > self.start + (abs(self.start) or 1):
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

    def _warm_up(self, method: Method) -> None:
        """Take one untimed step, so that imports and compilation do not count as training time."""
        with self._trainer(method, method.lr) as trainer:
            trainer.advance(1)

    def _checkpoints(self, trainer: Trainer, bar: Any) -> Iterator[None]:
        """Train, yielding at the start and then about once per epoch."""
        samples = len(self.objective.problem)
        points = min(max(self.budget // samples, _FEWEST_POINTS), _MOST_POINTS)
        yield
        for point in range(1, points + 1):
            until = math.ceil(self.budget * point / points)
            if trainer.gradient_evaluations < until:  # one snapshot's cost can span several points
                trainer.advance(until)
                bar.update(min(trainer.gradient_evaluations, self.budget) / samples - bar.n)
                yield

    def _measure(self, trainer: Trainer) -> Measurement | None:
        model = self.objective.problem.model
        with trainer.at_output():
            if not self._finite():
                return None
            value, gradient_norm, loss_gradient = self.objective.measure()
            if not math.isfinite(value + gradient_norm):
                return None
            score = None
            if self.held_out is not None:
                score = held_out_score(model, self.held_out, self.regression)
            gap = None if self.optimum is None else self.optimum.gap(value)
            costs = trainer.gradient_evaluations, trainer.seconds
            shared = *costs, value, gap, gradient_norm, trainer.variance(loss_gradient)
        if self.regression:
            return RegressionMeasurement(*shared, accuracy=None, held_out_error=score)
        return Measurement(*shared, accuracy=score)

    def _finite(self) -> bool:
        return all(param.isfinite().all() for param in trainable(self.objective.problem.model))

    def _search(self, method: Method, bar: Any) -> dict[float, float]:
        """Search for the step size. Trials are whole runs, as short ones favour larger steps."""
        errors = []

        def final_objective(lr: float) -> float:
            bar.reset()
            bar.set_postfix_str(f"trying lr {lr:.3g}")
            try:
                return self._trial(method, lr, bar)
            except Exception as error:  # the optimizer can reject the lr, or a NaN can raise
                errors.append(error)
                return math.inf

        scores = search_step(final_objective, first_guess(method, self.objective))
        if len(errors) == len(scores):
            raise errors[-1]
        return scores

    def _trial(self, method: Method, lr: float, bar: Any) -> float:
        with self._trainer(method, lr) as trainer:
            if not all(self._finite() for _ in self._checkpoints(trainer, bar)):
                return math.inf
            with trainer.at_output():
                value = self.objective.measure().value
        return value if math.isfinite(value) else math.inf
