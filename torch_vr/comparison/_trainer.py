"""One optimizer's training loop, with its two costs: gradient evaluations and time."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vr import schedules
from torch_vr._core.random import host_generator
from torch_vr.comparison._methods import Method
from torch_vr.comparison._muon import MuonWithAdam
from torch_vr.comparison._objective import Objective, loss_and_gradient, squared_norm, trainable
from torch_vr.optim import AcceleratedGradient, OutputRule, VarianceReduced
from torch_vr.problem import evaluator_of

_VARIANCE_BATCHES = 8


class Budget(NamedTuple):
    """A run's length, in seconds or in per-sample gradients, and what one ``unit`` on show is."""

    total: float
    unit: str
    per_unit: float

    @property
    def is_timed(self) -> bool:
        return self.unit == "seconds"


class Trainer:
    """Steps an optimizer on the problem's model.

    Attributes:
        gradient_evaluations: The per-sample gradients that training has taken.
        seconds: The time of training, with building the optimizer and fetching batches.
        lr: The first step size, unless the optimizer adapts it by itself.
    """

    def __init__(
        self,
        method: Method,
        lr: float | str,
        objective: Objective,
        batches: Iterator[Any],
        *,
        budget: Budget,
        seed: int,
    ) -> None:
        self._method, self._objective, self._problem = method, objective, objective.problem
        self._batches, self._budget, self._seed = batches, budget, seed
        self._params = trainable(self._problem.model)
        self._generator = host_generator(seed)
        self._last_exact: tuple[list[Tensor], float, list[Tensor]] | None = None
        self.gradient_evaluations, self.seconds = 0, 0.0
        with self._timed():
            self._optimizer = self._build(lr)
        first = self._optimizer.param_groups[0]["lr"]
        self.lr = None if isinstance(first, str) else float(first)
        self._scheduler = self._build_scheduler()
        self._output = None
        if method.output is not None:
            rule: Any = method.output
            self._output = OutputRule(self._optimizer, rule, generator=self._generator)
        self._offer_to_output()

    def _build(self, lr: float | str) -> Any:
        method = self._method
        options: dict[str, Any] = {"lr": lr} | method.options
        if method.accepts("generator"):  # its random choices must not change the batches
            options.setdefault("generator", self._generator)
        if issubclass(method.kind, VarianceReduced):
            options["problem"] = self._problem
        kind = MuonWithAdam if method.kind is torch.optim.Muon else method.kind
        return kind(self._params, **options)

    def _build_scheduler(self) -> Any:
        schedule = self._method.schedule
        if schedule in ("constant", "cosine"):
            return None
        if schedule == "StronglyConvex":
            return schedules.StronglyConvex(self._optimizer, self._objective.weight_decay)
        return (schedule if callable(schedule) else getattr(schedules, schedule))(self._optimizer)

    @contextlib.contextmanager
    def _timed(self) -> Iterator[None]:
        start = self._clock()
        with torch.enable_grad():
            yield
        self.seconds += self._clock() - start

    def _clock(self) -> float:
        device = self._params[0].device
        if device.type == getattr(torch.accelerator.current_accelerator(), "type", None):
            try:
                torch.accelerator.synchronize(device)
            except RuntimeError:  # not every backend offers it, but a read waits as well
                torch.zeros((), device=device).item()
        return time.perf_counter()

    @property
    def spent(self) -> float:
        """How much of the budget is used."""
        return self.seconds if self._budget.is_timed else self.gradient_evaluations

    def advance(self, until: float) -> None:
        """Take at least one step, and go on until so much of the budget is spent."""
        with self._timed():
            began, spent = time.perf_counter() if self._budget.is_timed else 0, self.spent
            while True:
                if self._method.schedule == "cosine" and self.lr is not None:
                    # Decay by the budget spent, since the total number of steps depends on how many
                    # snapshots are taken.
                    angle = math.pi * min(spent / self._budget.total, 1)
                    self._optimizer.param_groups[0]["lr"] = self.lr * (1 + math.cos(angle)) / 2
                self._step()
                if self._scheduler is not None:
                    self._scheduler.step()
                spent = self.spent + (time.perf_counter() - began if self._budget.is_timed else 0)
                if spent >= until:
                    break
        self._offer_to_output()

    def _offer_to_output(self) -> None:
        # A batch's loss is too noisy to choose by, so "best" is the best of the measured points.
        if self._output is not None and self._method.output == "best":
            self._output.observe(self._objective.measure().value)

    def _step(self) -> None:
        optimizer = self._optimizer
        if self._method.full_batch:
            least = self.gradient_evaluations + len(self._problem)
            optimizer.step(self._exact_closure)
            self.gradient_evaluations = max(self.gradient_evaluations, least)
            return
        batch = next(self._batches)
        if isinstance(optimizer, VarianceReduced):
            optimizer.zero_grad()
            _alone(optimizer.loss(batch)).backward()
            self._complete_gradients()
            optimizer.step()
            self.gradient_evaluations = optimizer.gradient_evaluations
        else:
            optimizer.step(lambda: self._batch_closure(batch))

    def _batch_closure(self, batch: Any) -> Tensor:
        self._optimizer.zero_grad()
        loss = _alone(self._problem.loss(batch))
        loss.backward()
        self.gradient_evaluations += evaluator_of(self._problem).count(batch)
        self._complete_gradients()
        return loss

    def _exact_closure(self) -> Tensor:
        # A line search ends at the point where the next step begins. Cache that evaluation, so that
        # it is counted once.
        if self._last_exact is None or not all(map(torch.equal, self._params, self._last_exact[0])):
            point = [param.detach().clone() for param in self._params]
            exact = loss_and_gradient(self._problem, self._problem.model, self._seed)
            self._last_exact = point, *exact
            self.gradient_evaluations += len(self._problem)
        point, loss, gradient = self._last_exact
        for param, grad in zip(self._params, gradient, strict=True):
            param.grad = grad.to(param.dtype, copy=True)
        self._complete_gradients()
        penalty = self._method.added_decay / 2 * squared_norm(point)
        return torch.tensor(loss + penalty, dtype=torch.float64, device="cpu")

    def _complete_gradients(self) -> None:
        """Add the weight decay, and give unused parameters a gradient so that penalties apply."""
        if not self._objective.weight_decay and self._objective.prox is None:
            return
        for param in self._params:
            if param.grad is None:
                param.grad = torch.zeros_like(param)
            if self._method.added_decay:
                param.grad = param.grad.to_dense()
                param.grad.add_(param.detach(), alpha=self._method.added_decay)

    def at_output(self) -> contextlib.AbstractContextManager[None]:
        """Load the method's output, such as an average, into the parameters for a block."""
        if self._output is not None:
            return self._output.applied()
        if isinstance(self._optimizer, AcceleratedGradient):
            return self._optimizer.solution()
        return contextlib.nullcontext()

    def variance(self, loss_gradient: list[Tensor]) -> float | None:
        """E‖g − E g‖² of the gradient estimate, on batches from a separate generator."""
        if self._method.full_batch:
            return None
        generator, problem = host_generator(self.gradient_evaluations), self._problem
        if isinstance(self._optimizer, VarianceReduced):
            return self._optimizer.variance(_VARIANCE_BATCHES, generator=generator).estimate
        total = 0.0
        evaluator = evaluator_of(problem)
        with evaluator.extra_passes():
            for batch in evaluator.source.draw(_VARIANCE_BATCHES, generator):
                grads = evaluator.gradient(_alone(problem.loss(batch)), self._params)
                pairs = zip(grads, loss_gradient, strict=True)
                total += squared_norm([mean if g is None else g - mean.to(g) for g, mean in pairs])
        return total / _VARIANCE_BATCHES


def _alone(result: Any) -> Tensor:
    """Drop what a ``loss_fn`` returns beside its loss."""
    loss: Tensor = result[0] if isinstance(result, tuple) else result
    return loss
