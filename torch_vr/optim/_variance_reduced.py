"""An optimizer put together from an estimator, an update and a prox."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_count
from torch_vr._core.state import check_fits
from torch_vr.estimators._base import Estimator
from torch_vr.estimators._variance import Variance, measure_variance
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Checkpoint, Group, State
from torch_vr.optim._updates import Update
from torch_vr.problem import FiniteSum
from torch_vr.problem._ranks import find_ddp, refuse_sharded

Prox = Callable[[Tensor, float], Tensor]


class VarianceReduced(BaseOptimizer):
    """What the variance-reduced optimizers share.

    A subclass supplies `_make_estimator` and `_auto_fraction`, and may extend `_advance`.

    Lightning calls these methods on a wrapper that reads through to this object but keeps
    attribute assignments to itself, so after construction they change containers only in place.
    """

    def __init__(
        self,
        params: ParamsT,
        problem: FiniteSum,
        lr: float | str,
        weight_decay: float,
        prox: Prox | None,
        update: Update,
    ) -> None:
        if not isinstance(problem, FiniteSum):
            raise TypeError(
                "the second argument must be the torch_vr.FiniteSum(model, loss_fn, loader) to "
                f"minimise, got {problem!r}"
            )
        refuse_sharded(problem.model)
        self.problem, self._update, self._built = problem, update, False
        self._tracked: list[Any] = []
        defaults = {"lr": lr, "weight_decay": weight_decay, "prox": prox} | update.settings
        shared = {"samples": problem._largest_size, "steps": 0, "gradient_evaluations": 0}
        super().__init__(params, defaults, shared | update.shared)
        self._estimator = self._make_estimator()
        self._track()
        self._choose_rates([self.defaults, *self.param_groups])
        update.bind(self)
        self._built = True
        if problem._source.probabilities is not None and problem._importance_weights is None:
            warnings.warn(
                "the sampler is weighted, but the objective is the plain mean loss, so the "
                'estimate is biased: pass reduction="none" to FiniteSum for importance weights, '
                "and put class weights in the loss",
                stacklevel=3,
            )

    def _make_estimator(self) -> Estimator:
        raise NotImplementedError

    def _auto_fraction(self) -> float:
        """Return c of the default step size c/L."""
        raise NotImplementedError

    @property
    def gradient_evaluations(self) -> int:
        """The per-sample gradients that training has taken on this rank, full passes included."""
        return self._shared["gradient_evaluations"]

    @torch._disable_dynamo
    def loss(self, batch: Any, *, model: nn.Module | None = None) -> Tensor:
        """Return the batch's plain loss, with the variance-reduced estimate as its gradient.

        Without gradient tracking it is only the plain loss. Nothing is stored until `step`.

        Args:
            batch: One of the loader's batches, whole.
            model: A wrapper of the problem's model to run instead, where a framework made one.
        """
        model = self.problem.model if model is None else model
        if not torch.is_grad_enabled():
            return self.problem._batch_loss(model, batch)
        self._track()
        self._prepare()
        loss = self._estimator.visit(batch).loss(model)
        if self.problem._ranks.world > 1:
            _announce(loss, model)
        return loss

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
        return measure_variance(self._estimator, batches, generator)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and forget the batches that they came from."""
        self._estimator.discard()
        if not set_to_none:
            return super().zero_grad(set_to_none=False)
        for group in self.param_groups:
            for param in group["params"]:
                param.grad = None

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters; a bad group leaves the optimizer as it was."""
        super().add_param_group(param_group)
        if not self._built:
            return
        try:
            self._track()
            self._choose_rates([param_group])
            self._update.bind(self)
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
        self._update.check(group)

    def _init_state(self, param: Tensor, group: Group) -> State:
        return self._update.init_state(param, group)

    def _choose_rates(self, groups: list[Group]) -> None:
        """Replace "auto" by a float. The curvature is that of all parameters together."""
        if wanting := [group for group in groups if isinstance(group["lr"], str)]:
            rate = self._update.own_rate() or self._auto_fraction() / self._smoothness()
            for group in wanting:
                group["lr"] = rate * self._update.rate_factor(group)

    def _smoothness(self) -> float:
        smoothness = self.problem.smoothness(self._estimator.params)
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
            self._estimator.discard()
            self._estimator.track(params)
            self._tracked[:] = current

    def _prepare(self) -> None:
        self._estimator.prepare()

    def _step(self) -> None:
        batches = len(self._estimator.pending)
        if not batches:
            if any(p.grad is not None for group in self.param_groups for p in group["params"]):
                raise RuntimeError(
                    "step() found gradients that did not come from this optimizer's loss, so they "
                    "are not variance-reduced: call optimizer.loss(batch).backward() before each "
                    "step()"
                )
            return
        try:
            self._estimator.commit()
        finally:
            self._estimator.discard()
        self._advance(batches)
        self._shared["steps"] += 1

    def _advance(self, batches: int) -> None:
        """Move the parameters, on the gradient that so many batches left in ``.grad``."""
        self._update.step(self)

    def _export(self) -> Checkpoint:
        self._track()
        return self._update.export(super()._export())

    def _import(self, saved: Checkpoint) -> None:
        self._track()
        estimator = self._estimator
        check_fits(saved.shared, {"samples": 0})
        if saved.shared["samples"] != self._shared["samples"]:
            raise ValueError(
                f"the checkpoint is of a problem with {saved.shared['samples']} samples, and this "
                f"one has {self._shared['samples']}"
            )
        load_estimator = estimator.adopt(
            {param: estimator.own(state) for param, state in saved.states.items()},
            estimator.own(saved.shared),
        )
        rest = Checkpoint(
            saved.groups,
            {param: _without(state, estimator.prefix) for param, state in saved.states.items()},
            _without(saved.shared, estimator.prefix),
        )
        rest, load_update = self._update.adopt(rest)
        kept = {param: estimator.own(self.state[param]) for param in saved.states}
        super()._import(rest._replace(shared=rest.shared | estimator.own(self._shared)))
        for param, entries in kept.items():
            self.state[param].update(entries)
        estimator.discard()
        load_estimator()
        load_update()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Identities change in a copy, and following new parameters would discard the snapshot.
        self._tracked = [(id(p), p.device, p.dtype) for p in self._estimator.params]


def _without(state: State, prefix: str) -> State:
    return {key: value for key, value in state.items() if not key.startswith(prefix)}


def _announce(loss: Tensor, model: nn.Module) -> None:
    """Make sure that DDP will average the gradients of this loss, and all of them."""
    ddp = find_ddp(model)
    if ddp is None:
        if DistributedDataParallel._get_active_ddp_module() is None:
            warnings.warn(
                "a process group exists, but the loss did not run through DistributedDataParallel, "
                "so the ranks' gradients are not averaged unless you do it: give FiniteSum the "
                "wrapped model, or pass distributed=False",
                stacklevel=2,
            )
    elif ddp.find_unused_parameters and ddp.require_backward_grad_sync and not ddp.static_graph:
        # DDP searched the model's output, but the correction also reaches branches not taken.
        ddp.reducer.prepare_for_backward([loss])
