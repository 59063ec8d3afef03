"""An optimizer put together from an estimator and a chain of update parts."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_count
from torch_vr._core.state import check_fits
from torch_vr._core.torch_internals import inside_ddp_forward, never_compiled
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Checkpoint, Group, State
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._estimators.estimate import Estimate
from torch_vr.optim._estimators.snapshot import Snapshot
from torch_vr.optim._estimators.variance import Variance, measure_variance
from torch_vr.optim._updates.adaptive_step import AdaptiveStep
from torch_vr.optim._updates.chain import Part, run_chain
from torch_vr.optim._updates.coefficient_fit import CoefficientFit
from torch_vr.optim._updates.delegate import Delegate
from torch_vr.optim._updates.metric import Metric
from torch_vr.optim._updates.watchdog import Watchdog
from torch_vr.problem import (
    Evaluator,
    FiniteSum,
    evaluator_of,
    find_ddp,
    isolated,
    loop_differs,
    refuse_sharded,
    training_smoothness,
    uncompiled,
)

Prox = Callable[[Tensor, float], Tensor]
_Part = TypeVar("_Part", bound=Part)
_CHECKED_BATCHES = 3
_AS_IT_IS = contextlib.nullcontext()


def _part(chain: list[Part], kind: type[_Part]) -> _Part | None:
    return next((part for part in chain if isinstance(part, kind)), None)


def checked_evaluator(problem: FiniteSum) -> Evaluator:
    """Return the evaluator of an optimizer's second argument."""
    if not isinstance(problem, FiniteSum):
        raise TypeError(
            "the second argument must be the torch_vr.FiniteSum(model, loss_fn, loader) to "
            f"minimise, got {problem!r}"
        )
    refuse_sharded(problem.model)
    return evaluator_of(problem)


class VarianceReduced(BaseOptimizer):
    """What the variance-reduced optimizers share. A subclass only chooses the arguments.

    Lightning calls these methods on a wrapper that reads through to this object but keeps
    attribute assignments to itself, so after construction they change containers only in place.

    Args:
        settings: The groups' default ``lr``, ``weight_decay`` and ``prox``.
        auto_fraction: c of the automatic step size c/L.
    """

    _how_to_attach = "optimizer.loss(batch).backward()"

    def __init__(
        self,
        params: ParamsT,
        problem: Any,
        settings: tuple[float | str, float, Prox | None],
        estimator: Estimator,
        chain: list[Part],
        auto_fraction: float,
    ) -> None:
        self.problem, self._estimator = problem, estimator
        self._auto_fraction, self._built = auto_fraction, False
        self._base, self._metric = _part(chain, Delegate), _part(chain, Metric)
        self._adaptive = _part(chain, AdaptiveStep)
        estimator.pending.summarising = _part(chain, CoefficientFit) is not None
        self._watchdog = Watchdog(estimator)
        self._chain = [self._watchdog, *chain]
        self._tracked: list[Any] = []
        defaults = dict(zip(("lr", "weight_decay", "prox"), settings, strict=True))
        for part in chain:
            defaults |= part.defaults()
        evaluator, update = estimator.evaluator, self._base.name if self._base else "default"
        update = "preconditioned" if self._metric else update
        shared = {"samples": evaluator.most_samples, "steps": 0, "update": update}
        super().__init__(params, defaults, shared)
        self._take_in([self.defaults, *self.param_groups])
        relies_on_data = bool(self._watchdog.groups) or estimator.reads_data()
        self._unchecked = [*range(_CHECKED_BATCHES * relies_on_data)]
        self._built = True
        if isinstance(evaluator, Evaluator) and evaluator.is_weighted_unfairly():
            warnings.warn(
                "the sampler is weighted, but the objective is the plain mean loss, so the "
                'estimate is biased: pass reduction="none" to FiniteSum for importance weights, '
                "and put class weights in the loss",
                stacklevel=3,
            )

    @property
    def gradient_evaluations(self) -> int:
        """The per-sample gradients that training has taken on this rank, full passes included."""
        return self._estimator.pending.gradient_evaluations

    @property
    def coefficient(self) -> float:
        """The factor α on the correction in the coming step. Reading it waits for the device."""
        return float(self._estimator.coefficient.value)

    @never_compiled
    def loss(self, batch: Any, *, model: nn.Module | None = None) -> Any:
        """Return the batch's plain loss, with the variance-reduced estimate as its gradient.

        Without gradient tracking it is only the plain loss. Nothing is stored until `step`.
        If ``loss_fn`` returns a tuple, so does this, with the other outputs of the live pass.

        Args:
            batch: One of the loader's batches, whole.
            model: A wrapper of the problem's model to run instead, where a framework made one.
        """
        evaluator, extras = evaluator_of(self.problem), list[Any]()
        model = evaluator.model if model is None else model
        if not torch.is_grad_enabled():
            loss = evaluator.batch_loss(model, batch, extras)
            return (loss, *extras) if extras else loss
        self._track()
        if self._unchecked:
            self._check_loop(batch)
        if isinstance(model, nn.DataParallel):
            model = self._estimator.runnable(model)
        self._estimator.prepare(self._shared["steps"], self.state)
        estimate = self._estimator.begin(batch)
        with estimate.watching(model), uncompiled() if self._needs_layers() else _AS_IT_IS:
            loss = evaluator.batch_loss(model, batch, extras)
        loss = self._attach(estimate, loss)
        if evaluator.ranks.world > 1:
            announce_to_ddp(loss, model)
        return (loss, *extras) if extras else loss

    def _needs_layers(self) -> bool:
        """Whether the metric wants to see the coming batch's layers."""
        return bool(
            self._metric and self._metric.wants_sample and not self._estimator.pending.estimates
        )

    def _attach(self, estimate: Estimate, loss: Tensor) -> Tensor:
        estimate.keeps_control = self._estimator.coefficient.is_observed
        if self._metric and self._needs_layers() and loss.requires_grad:
            # Under activation checkpointing, reading a layer's input runs part of the model again.
            with isolated(self._estimator.evaluator.model):
                estimate.layer_sample, estimate.keeps_control = self._metric.sample(loss), True
        return estimate.attach(loss)

    def _check_loop(self, batch: Any) -> None:
        """Compare one of the loop's first batches with the library's own reading of the data."""
        estimator, evaluator = self._estimator, evaluator_of(self.problem)
        self._unchecked.pop()
        if not estimator.params[0].is_cpu:
            self._unchecked.clear()  # one wait for the device is enough
        if not estimator.params[0].is_meta and any(
            evaluator.ranks.gather(loop_differs(evaluator, batch))
        ):
            self._unchecked.clear()
            warnings.warn(
                "the loop's batch is not what the loader of FiniteSum yields: something changes it "
                f"on the way. {estimator.distrust_data()}. Move that change into loss_fn, the "
                "loader or the data set",
                stacklevel=4,
            )

    def variance(self, batches: int = 16, *, generator: torch.Generator | None = None) -> Variance:
        """Measure the estimate's variance beside the plain gradient's, on the same random batches.

        Variance reduction pays if ``ratio`` is well below 1 by the later passes. Until the first
        snapshot or a filled table the two are the same. Measuring changes nothing in the run.

        Args:
            batches: How many batches to draw.
            generator: Draws them.

        Returns:
            E‖g − E g‖² as the floats ``estimate`` and ``plain``, and their ``ratio``.
        """
        check_count("batches", batches, at_least=2)
        self._track()
        return measure_variance(self._estimator, evaluator_of(self.problem), batches, generator)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and forget the batches that they came from."""
        self._estimator.pending.discard()
        if not set_to_none:
            return super().zero_grad(set_to_none=False)
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters; a bad group leaves the optimizer as it was."""
        if "lr" in param_group and self.defaults.get("adaptive_lr"):
            param_group.setdefault("adaptive_lr", False)  # a number is a step size, as elsewhere
        super().add_param_group(param_group)
        if not self._built:
            return
        try:
            self._take_in([param_group])
        except Exception:
            for param in self.param_groups.pop()["params"]:
                del self.state[param]
            self._track()
            raise

    def _check_group(self, group: Group) -> None:
        if isinstance(group["lr"], str):
            if group["lr"] != "auto":
                raise ValueError(f'lr must be a number or "auto", got {group["lr"]!r}')
            group = group | {"lr": 0.0}
        super()._check_group(group)
        for part in self._chain:
            part.check(group)

    def _init_state(self, param: Tensor, group: Group) -> State:
        return {k: v for part in self._chain for k, v in part.init_state(param, group).items()}

    def _take_in(self, groups: list[Group]) -> None:
        """Prepare the estimator and the chain for new groups."""
        self._track()
        self._choose_rates(groups)
        for part in self._chain:
            part.bind(self)

    def _choose_rates(self, groups: list[Group]) -> None:
        """Replace "auto" by a float. The curvature is that of all parameters together."""
        if not (wanting := [group for group in groups if isinstance(group["lr"], str)]):
            return
        if self._adaptive is not None:
            for group in wanting:
                group.update(lr=1.0, adaptive_lr=True)
                self.state.update({p: self._init_state(p, group) for p in group.get("params", ())})
            return
        own = self._base.own_rate() if self._base else None
        rate = own or self._auto_fraction / self._smoothness()
        for group in wanting:
            # Momentum β makes a step 1/(1 − β) times as long.
            group["lr"] = own or rate * (1 - group.get("momentum", 0))
        numbers = (
            n for n, group in enumerate(self.param_groups) if any(group is g for g in wanting)
        )
        self._watchdog.groups.update(() if own else numbers)

    def _smoothness(self) -> float:
        evaluator = evaluator_of(self.problem)
        smoothness = max(
            evaluator.ranks.gather(training_smoothness(evaluator, self._estimator.params))
        )
        if not 0 < smoothness < float("inf"):
            raise ValueError(
                f'lr="auto" needs a smooth loss with some curvature, but measured {smoothness} at '
                "these parameters: pass a number as lr"
            )
        return smoothness + max(float(group["weight_decay"]) for group in self.param_groups)

    def _track(self) -> None:
        """Follow parameters that were added, frozen, unfrozen, moved or cast."""
        params = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        current = [(id(param), param.device, param.dtype) for param in params]
        if not params:
            raise ValueError("none of the optimizer's parameters requires a gradient")
        if current != self._tracked:
            self._estimator.pending.discard()
            self._estimator.track(params)
            self._tracked[:] = current

    def _step(self) -> None:
        if not self._estimator.pending.estimates or self._estimator.pending.is_contaminated:
            if any(p.grad is not None for group in self.param_groups for p in group["params"]):
                raise RuntimeError(
                    "step() found gradients that did not come from this optimizer's loss, so they "
                    "are not variance-reduced: "
                    f"call {self._how_to_attach} before each step()"
                )
            return
        pending = self._estimator.pending
        try:
            if pending.summarising:
                pending.summarise(self._shared["steps"])
            self._estimator.commit()
            run_chain(self._chain, self)
        finally:
            pending.discard()
        self._shared["steps"] += 1

    def _export(self) -> Checkpoint:
        self._track()
        contents = super()._export()
        contents.shared["gradient_evaluations"] = self.gradient_evaluations
        for part in (self._estimator, *self._chain):
            part.export(contents)
        return contents

    def _import(self, saved: Checkpoint) -> None:
        self._track()
        mine, theirs = self._shared, saved.shared
        check_fits(theirs, mine | {"gradient_evaluations": 0})
        if theirs["samples"] != mine["samples"]:
            raise ValueError(
                f"the checkpoint is of a problem with {theirs['samples']} samples, and this "
                f"one has {mine['samples']}"
            )
        if theirs["update"] != mine["update"]:
            raise ValueError(
                f"the checkpoint was saved with the {theirs['update']} update, and this "
                f"optimizer has the {mine['update']} update: pass the same base= and precondition="
            )
        evaluations = theirs.pop("gradient_evaluations")
        loads = [part.adopt(saved) for part in (self._estimator, *self._chain)]
        super()._import(saved)
        self._estimator.pending.discard()
        self._estimator.pending.gradient_evaluations = evaluations
        self._watchdog.reset()
        for load in loads:
            load()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Identities change in a copy, and following new parameters would discard the snapshot.
        self._tracked = [(id(p), p.device, p.dtype) for p in self._estimator.params]


class WithSnapshot(VarianceReduced):
    """An optimizer whose estimator keeps a snapshot."""

    _estimator: Snapshot

    def refresh(self) -> None:
        """Take a snapshot at the current parameters now, and start a new round.

        Call it after you have changed the weights or the data. Under DDP every rank must call it.
        """
        self._track()
        self._estimator.refresh({})
        self._estimator.rounds.begin()


def announce_to_ddp(loss: Tensor, model: nn.Module) -> None:
    """Make sure that DDP will average the gradients of this loss, and all of them."""
    ddp = find_ddp(model)
    if ddp is None:
        if not inside_ddp_forward():
            warnings.warn(
                "a process group exists, but the loss did not run through DistributedDataParallel, "
                "so the ranks' gradients are not averaged unless you do it: give FiniteSum the "
                "wrapped model, or pass distributed=False",
                stacklevel=2,
            )
    elif ddp.find_unused_parameters and ddp.require_backward_grad_sync and not ddp.static_graph:
        # DDP searched the model's output, but the correction also reaches branches not taken.
        ddp.reducer.prepare_for_backward([loss])
