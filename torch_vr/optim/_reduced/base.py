"""The base of the variance-reduced optimizers: a gradient estimator plus an update chain."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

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
from torch_vr.optim._updates.delegate import Delegate
from torch_vr.optim._updates.precondition import Precondition
from torch_vr.optim._updates.watchdog import Watchdog
from torch_vr.problem import (
    Evaluator,
    FiniteSum,
    check_model,
    evaluator_of,
    find_ddp,
    loop_differs,
    training_smoothness,
    uncompiled,
)

Prox = Callable[[Tensor, float], Tensor]
_CHECKED_BATCHES = 3
_AS_IT_IS = contextlib.nullcontext()


def checked_evaluator(problem: FiniteSum) -> Evaluator:
    """Return the evaluator of an optimizer's second argument."""
    if not isinstance(problem, FiniteSum):
        raise TypeError(
            "the second argument must be the torch_vr.FiniteSum(model, loss_fn, loader) to "
            f"minimise, got {problem!r}"
        )
    check_model(problem.model)
    return evaluator_of(problem)


class VarianceReduced(BaseOptimizer):
    """The base class of the variance-reduced optimizers. A subclass only chooses its parts.

    Lightning calls these methods on a wrapper, which reads attributes from this object but stores
    assignments on itself. After construction, the methods must therefore modify containers in place
    and never assign an attribute.

    Args:
        settings: The groups' default ``lr``, ``weight_decay`` and ``prox``.
        auto_fraction: The constant c in the automatic step size c/L, where L is the measured
            curvature of the loss.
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
        self._watchdog, self._chain, self._tracked = Watchdog(), list[Part](), list[Any]()
        self._settings = dict(zip(("lr", "weight_decay", "prox"), settings, strict=True))
        self._parts: dict[type, Any] = {}
        evaluator, defaults = estimator.evaluator, self._use(chain)
        shared = {"samples": evaluator.most_samples, "steps": 0, "update": self._update_name()}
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

    def _use(self, chain: list[Part]) -> Group:
        """Make this the update, and return the defaults of its parameter groups."""
        self._chain[:] = self._watchdog, *chain
        self._parts.clear()
        self._parts.update({type(part): part for part in chain})
        return self._settings | {k: v for part in chain for k, v in part.defaults().items()}

    def _update_name(self) -> str:
        if Delegate in self._parts:
            return str(self._parts[Delegate].name)
        return "preconditioned" if Precondition in self._parts else "default"

    @property
    def gradient_evaluations(self) -> int:
        """The number of per-sample gradients computed on this rank, including full passes."""
        return self._estimator.pending.gradient_evaluations

    @property
    def coefficient(self) -> float:
        """The strength α of the variance-reducing correction in the next step.

        0 gives the plain batch gradient, and 1 the textbook method. Reading it may synchronise with
        the device.
        """
        coefficient = self._estimator.coefficient
        return 0.0 if coefficient.is_resting else float(coefficient.value)

    @never_compiled
    def loss(self, batch: Any, *, model: nn.Module | None = None) -> Any:
        """Compute a batch's loss, such that ``backward()`` gives the variance-reduced gradient.

        The value is that of the ordinary loss. Under ``torch.no_grad()`` only that is computed. The
        batch's gradients are not stored until `step`. If ``loss_fn`` returns a tuple, so does this,
        with the other outputs from the forward pass at the current parameters.

        Args:
            batch: A batch exactly as the loader yielded it.
            model: A wrapper of the problem's model to run in its place, if a framework made one.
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
        """Whether the preconditioner needs the next batch's layer inputs and output gradients."""
        metric = self._parts.get(Precondition)
        return bool(metric and metric.wants_sample and not self._estimator.pending.estimates)

    def _attach(self, estimate: Estimate, loss: Tensor) -> Tensor:
        pending, coefficient = self._estimator.pending, self._estimator.coefficient
        estimate.keeps_control = coefficient.is_observed and not coefficient.is_zero
        pending.measuring = estimate.keeps_control or AdaptiveStep in self._parts
        if self._needs_layers() and loss.requires_grad:
            sample = self._parts[Precondition].sample(loss, pending.params, estimate.samples)
            estimate.layer_sample, estimate.keeps_control = sample, True
        return estimate.attach(loss)

    def _check_loop(self, batch: Any) -> None:
        """Warn if one of the loop's first batches differs from what the problem's loader gives."""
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
        """Measure how much of the batch gradient's variance this optimizer removes.

        The variance-reduced gradient and the plain one, which SGD would use, are computed on the
        same random batches. Variance reduction is worth its cost if ``ratio`` is well below 1 in
        the later epochs. The two are equal until the first snapshot is taken or the table is
        filled. Measuring does not affect training.

        Args:
            batches: How many batches to draw; at least 2.
            generator: The random number generator that draws them.

        Returns:
            The two variances E‖g − E g‖² as the floats ``estimate`` (variance-reduced) and
                ``plain``, and their ``ratio``.
        """
        check_count("batches", batches, at_least=2)
        self._track()
        return measure_variance(self._estimator, evaluator_of(self.problem), batches, generator)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and discard the batches since the last step without storing them."""
        self._estimator.pending.discard()
        if not set_to_none:
            return super().zero_grad(set_to_none=False)
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None

    def add_param_group(self, param_group: Group) -> None:
        """Add a parameter group. If it is invalid, raise an error and change nothing."""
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
        if group.get("maximize") and Delegate not in self._parts:
            raise ValueError("without a base, this optimizer takes no maximize: negate the loss")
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
        """Replace ``lr="auto"`` by a number. Curvature is measured over all parameters at once."""
        wanting = [group for group in groups if isinstance(group["lr"], str)]
        if AdaptiveStep in self._parts:
            # If the optimizer's own lr is "auto", a group's number multiplies the adaptive step.
            for group in groups if self._settings["lr"] == "auto" else wanting:
                group.update(lr=1.0 if group["lr"] == "auto" else group["lr"], adaptive_lr=True)
                self.state.update({p: self._init_state(p, group) for p in group.get("params", ())})
        if AdaptiveStep in self._parts or not wanting:
            return
        own = self._parts[Delegate].own_rate() if Delegate in self._parts else None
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
        """Update the estimator if parameters were added, frozen, unfrozen, moved or cast."""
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
        estimator = self._estimator
        try:
            step = estimator.pending.record(self._shared["steps"], estimator.coefficient.value)
            estimator.commit()
            update = run_chain(self._chain, step, self)
        finally:
            estimator.pending.discard()
        if update.rolled_back:
            estimator.restart()
        if update.unrecognised:
            estimator.report_unrecognised(update.unrecognised)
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
        loads = [part.adopt(saved) for part in (self._estimator, *self._chain)]
        super()._import(saved._replace(shared={key: theirs[key] for key in mine}))
        self._estimator.pending.discard()
        self._estimator.pending.gradient_evaluations = theirs["gradient_evaluations"]
        self._watchdog.reset()
        for load in loads:
            load()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A copy's parameters have new ids. If they were taken for new parameters, the snapshot
        # would be discarded.
        self._tracked = [(id(p), p.device, p.dtype) for p in self._estimator.params]


class WithSnapshot(VarianceReduced):
    """An optimizer whose estimator keeps a snapshot."""

    _estimator: Snapshot

    def refresh(self) -> None:
        """Take a new snapshot now: copy the parameters, and compute the full gradient there.

        The interval until the next snapshot starts again. Call this after you have changed the
        weights or the data. Under DDP, every rank must call it.
        """
        self._track()
        self._estimator.refresh({})
        self._estimator.rounds.begin()


def announce_to_ddp(loss: Tensor, model: nn.Module) -> None:
    """Make DDP average all the gradients of this loss, or warn if DDP is not in use."""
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
        # DDP looked for unused parameters from the model's output, but the correction also gives
        # gradients to branches that this batch did not take.
        ddp.reducer.prepare_for_backward([loss])
