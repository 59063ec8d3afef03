"""The contract between an optimizer and its estimator, and how a correction rides on the loss."""

import math
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_vr._core.precision import full_precision
from torch_vr._core.state import State
from torch_vr.problem import FiniteSum
from torch_vr.problem._gradients import leaves

Grads = list[Tensor | None]


class Estimator:
    """Turns batches into gradient estimates.

    It keeps all that a checkpoint needs in the optimizer's ``state`` and ``shared`` dictionaries,
    under keys that start with ``prefix``.

    Attributes:
        params: The optimizer's trainable parameters.
        pending: The visits whose backward has run since the last step.
    """

    prefix: str

    def __init__(
        self, problem: FiniteSum, state: MutableMapping[Tensor, State], shared: State
    ) -> None:
        self.problem, self.state, self.shared = problem, state, shared
        self.params: list[Tensor] = []
        self.pending: list[Visit] = []
        self._watch: torch.utils.hooks.RemovableHandle | None = None

    def track(self, params: list[Tensor]) -> None:
        """Make the state fit these parameters, keeping what still applies."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Do any full pass that is due before the next batch."""

    def visit(self, batch: Any) -> "Visit":
        """Start on a batch, without changing the state."""
        raise NotImplementedError

    def commit(self) -> None:
        """Learn from the pending visits: the step is really being taken."""

    def adopt(self, states: dict[Tensor, State], shared: State) -> Callable[[], None]:
        """Check the estimator's part of a checkpoint, and return the function that loads it."""
        raise NotImplementedError

    def count(self, gradients: int) -> None:
        """Record the cost of that many per-sample gradients."""
        self.shared["gradient_evaluations"] += gradients

    def own(self, state: State) -> State:
        """Return the estimator's entries."""
        return {key: value for key, value in state.items() if key.startswith(self.prefix)}

    def replace(self, state: State, entries: State) -> None:
        """Make ``entries`` the estimator's only ones in ``state``."""
        for key in self.own(state):
            del state[key]
        state.update(entries)

    def queue(self, visit: "Visit") -> None:
        """Note that a visit's backward has begun."""
        if self._watch is not None:
            self._drop_abandoned()
            self._stop_watching()
        if visit not in self.pending:
            self.pending.append(visit)
        torch.autograd.Variable._execution_engine.queue_callback(self._start_watching)

    def _start_watching(self) -> None:
        """Once backward is over, see to it that a plain one cannot pass for a pending visit's."""
        if self._watch is None:
            self._watch = self.params[-1].register_hook(self._drop_abandoned)

    def _stop_watching(self) -> None:
        if self._watch is not None:
            self._watch.remove()
            self._watch = None

    @torch.utils.hooks.unserializable_hook
    def _drop_abandoned(self, _: Tensor | None = None) -> None:
        """Forget the pending visits if ``model.zero_grad()`` has thrown their gradients away."""
        grads = (param.grad for param in self.params)
        if not self.problem._grads_set_aside and all(
            grad is None or (grad.is_cpu and not grad.to_dense().any().tolist()) for grad in grads
        ):
            self.pending.clear()

    def discard(self) -> None:
        """Forget the pending visits, and free them even if the caller keeps their losses."""
        for visit in self.pending:
            visit.release()
        self.pending.clear()
        self._stop_watching()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"pending": [], "_watch": None}


class Visit:
    """One batch's estimate: ``weight`` × its plain gradient + a correction.

    Attributes:
        params: The parameters that `correction` speaks of.
        cost: The per-sample gradients that the estimate takes.
        keeps_gradient: Whether `keep` wants the batch's plain gradient, apart from whatever else
            the caller adds to the loss. The visit then runs the model's backward itself.
    """

    keeps_gradient = False

    def __init__(self, estimator: Estimator, batch: Any, params: list[Tensor], cost: int) -> None:
        self.estimator, self.batch, self.params = estimator, batch, params
        self.weight, self.cost = estimator.problem._rank_weight, cost
        self._graph: tuple[Tensor, list[Tensor]] | None = None

    def forward(self, model: nn.Module) -> Tensor:
        """Return the plain loss."""
        return self.estimator.problem._batch_loss(model, self.batch)

    def correction(self, scale: Tensor) -> Grads:
        """Return new tensors with ``scale`` × the correction; None stands for zero."""
        raise NotImplementedError

    def keep(self, grads: Grads, scale: Tensor) -> None:
        """Receive ``scale`` × ``weight`` × the plain gradient; see ``keeps_gradient``."""

    def release(self) -> None:
        """Drop the tensors that the visit holds."""
        self.__dict__ = {"estimator": None}

    def loss(self, model: nn.Module) -> Tensor:
        """Return a tensor with the plain loss's value and the estimate as its gradient."""
        return self.attach(self.forward(model))

    def attach(self, loss: Tensor, anchors: Sequence[Tensor] = ()) -> Tensor:
        """Put the correction on the loss. Backward will also pass through ``anchors``."""
        if not loss.requires_grad:
            raise RuntimeError("the loss does not depend on any trainable parameter")
        if not self.keeps_gradient:
            return _Attach.apply(loss, self, len(anchors), *self.params, *anchors)
        # The model's parameters are named too, since a reentrant checkpoint hides its own.
        reached = list(
            dict.fromkeys(self.params + self.estimator.problem._trainable() + leaves(loss))
        )
        self._graph = loss, reached
        return _Attach.apply(loss.detach(), self, 0, *reached)

    def backward(self, scale: Tensor) -> tuple[Tensor | None, Grads]:
        """Return the gradients for the loss and for the parameters."""
        if self.estimator is None:
            raise RuntimeError(
                "this loss has been used by an earlier step() or zero_grad(): "
                "call optimizer.loss(batch) again"
            )
        self.estimator.queue(self)
        self.estimator.count(self.cost)
        weighted = rescaled(scale, self.weight)
        with full_precision(scale.device):
            corrections = self.correction(scale)
        if self._graph is None:
            return weighted, corrections
        grads = self.estimator.problem._gradient(*self._graph, weighted)
        self.keep(grads[: len(self.params)], scale)
        for number, correction in enumerate(corrections):
            if correction is not None:
                grad = grads[number]
                grads[number] = correction if grad is None else correction.add_(grad)
        return None, grads


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: Tensor, visit: Visit, anchors: int, *inputs: Tensor) -> Tensor:
        ctx.visit, ctx.anchors = visit, anchors
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        for_loss, for_params = ctx.visit.backward(scale)
        return for_loss, None, None, *for_params, *[None] * ctx.anchors


def rescaled(scale: Tensor, factor: float) -> Tensor:
    """Multiply a scalar tensor by a number. The lazy backend would make that a float64."""
    return scale if factor == 1 else scale * torch.full_like(scale, factor)


def scale_(tensors: Sequence[Tensor], factor: Tensor) -> Grads:
    """Multiply each tensor in place by a scalar tensor, which may sit on another device."""
    if tensors and not (factor.is_cpu and factor.tolist() == 1):
        if all(tensor.device == factor.device for tensor in tensors):
            torch._foreach_mul_(list(tensors), factor)
        else:
            for tensor in tensors:
                tensor.mul_(factor.to(tensor.device))
    return list(tensors)


def all_finite(tensors: Sequence[Tensor]) -> bool | Tensor:
    """Return a bool for host tensors; for others a tensor, since reading it would stall them."""
    norms = torch._foreach_norm(list(tensors))
    if all(norm.is_cpu for norm in norms):
        return math.isfinite(sum(norm.tolist() for norm in norms))  # type: ignore[misc]
    return torch.stack([norm.to(norms[0].device) for norm in norms]).sum().isfinite()


def chosen(finite: bool | Tensor, new: Sequence[Tensor], old: Sequence[Tensor]) -> Iterator[Tensor]:
    """Yield the new tensors if `all_finite` said so, and otherwise the old ones."""
    if isinstance(finite, bool):
        return iter(new if finite else old)
    return (torch.where(finite.to(a.device), a, b) for a, b in zip(new, old, strict=True))
