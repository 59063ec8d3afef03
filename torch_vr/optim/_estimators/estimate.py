"""One batch's gradient estimate, and how backward adds its correction to ``.grad``."""

import contextlib
import functools
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_vr._core.gradients import leaves
from torch_vr._core.precision import full_precision
from torch_vr._core.torch_internals import after_backward, write_count
from torch_vr.optim._estimators.guards import rescaled
from torch_vr.optim._estimators.step import Step, gradient_norms, record_of
from torch_vr.optim._scalars import Scalar, scalar, times
from torch_vr.problem import Training

Grads = list[Tensor | None]


class Pending:
    """The estimates whose backward has run since the last step.

    Attributes:
        params: The optimizer's trainable parameters.
        gradient_evaluations: How many per-sample gradients training has computed.
        measuring: Whether the update wants the coming step's record to be measured; see `Step`.
        is_contaminated: Whether the backward of an uncorrected loss has added to ``.grad``; see
            `forbid_plain_backward`.
    """

    is_contaminated = _in_backward = False
    _guard: Any = None

    def __init__(self, evaluator: Training) -> None:
        self.evaluator, self.measuring = evaluator, False
        self._norms: dict[Tensor, Tensor] = {}
        self.params: list[Tensor] = []
        self.estimates: list[Any] = []
        self.gradient_evaluations = 0
        self._writes: list[int] = []
        self._hook: torch.utils.hooks.RemovableHandle | None = None

    def add(self, estimate: "Estimate") -> None:
        """Note that an estimate's backward has begun."""
        if self._hook is not None:
            self._drop_abandoned()
            self._remove_hook()
        if self.is_contaminated and self._gradients_are_zero():
            self.is_contaminated = False
        self._in_backward = True
        if estimate not in self.estimates:
            self.estimates.append(estimate)
        self.gradient_evaluations += estimate.cost
        after_backward(functools.partial(self._finish, estimate))

    def _finish(self, estimate: "Estimate") -> None:
        self._in_backward = False
        estimate.finish()
        if self.measuring or not self.params[-1].is_cpu:
            after_backward(self._note_gradients)  # once DDP, too, is done with them
        # Detect any later backward, so that its plain gradient is not mistaken for an estimate.
        if self._hook is None:
            self._hook = self.params[-1].register_hook(self._drop_abandoned)

    def _note_gradients(self) -> None:
        self._writes = [p.grad is not None and write_count(p.grad) for p in self.params]
        if self.measuring:
            self._norms = gradient_norms(self.params)

    def record(self, number: int, coefficient: Scalar) -> Step:
        """Return the step's record, given how many steps came before it."""
        norms = self._norms if self.measuring else None
        return record_of(number, self.estimates, self.params, self.evaluator, coefficient, norms)

    def _remove_hook(self) -> None:
        if self._hook is not None:
            self._hook.remove()
            self._hook = None

    @torch.utils.hooks.unserializable_hook
    def _drop_abandoned(self, _: Tensor | None = None) -> None:
        """Forget the estimates if ``model.zero_grad()`` has thrown their gradients away."""
        grads = [param.grad for param in self.params]
        if self.evaluator.grads_set_aside or not self.estimates:
            return
        # Checking for zeros synchronises with a device. Do it only if the gradients were written to
        # since the last backward, which does not happen in plain gradient accumulation.
        pairs = zip(grads, self._writes, strict=False)
        if any(g is not None and not g.is_cpu and write_count(g) == count for g, count in pairs):
            return
        if self._gradients_are_zero():
            self.estimates.clear()

    def _gradients_are_zero(self) -> bool:
        grads = (param.grad for param in self.params)
        return all(g is None or not (g.is_meta or g.to_dense().any().tolist()) for g in grads)

    def forbid_plain_backward(self) -> None:
        """From now on, set ``is_contaminated`` after any backward that is not an estimate's.

        Only the last parameter is watched.
        """
        self.close()
        note = weakref.WeakMethod(self._note_backward)
        hook = self.params[-1].register_post_accumulate_grad_hook(
            lambda _: method() if (method := note()) else None
        )
        self._guard = weakref.finalize(self, hook.remove)

    def _note_backward(self) -> None:
        self.is_contaminated |= not (self._in_backward or self.evaluator.grads_set_aside)

    def close(self) -> None:
        """Take all hooks off the parameters."""
        self._remove_hook()
        if self._guard is not None:
            self._guard()

    def discard(self) -> None:
        """Forget the estimates, and free them even if the caller keeps their losses."""
        for estimate in self.estimates:
            estimate.release()
        self.estimates.clear()
        self.is_contaminated = self._in_backward = False
        self._remove_hook()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"estimates": [], "_hook": None, "_guard": None}


class Estimate:
    """One batch's gradient estimate: ``weight`` × plain gradient + ``coefficient`` × c.

    c is the *control variate*, a correction with mean zero that cancels noise in the plain
    gradient. The estimator creates this object, the caller runs the forward pass inside `watching`,
    and `attach` wraps the loss so that its backward adds the correction.

    Attributes:
        params: The parameters that `control` returns tensors for, in order.
        coefficient: The factor on the control variate.
        samples: How many samples the batch has.
        loss, scale: The loss's value, and the factor that it was multiplied by before backward.
        kept_control: The control variate, kept for the update if ``keeps_control`` is set.
        layer_sample: The layer inputs and output gradients that the preconditioner collects from
            this batch, or None.
        cost: How many per-sample gradients the estimate computes.
        keeps_gradient: Whether `keep` needs the batch's plain gradient, without any terms that the
            caller adds to the loss later. The estimate then runs the model's backward itself.
    """

    keeps_gradient = keeps_control = is_corrected = released = False
    coefficient: Scalar = 1.0
    kept_control: Sequence[Tensor] = ()
    layer_sample: Any = None

    def __init__(self, pending: Pending, params: list[Tensor], samples: int) -> None:
        self.pending, self.evaluator, self.params = pending, pending.evaluator, params
        self.weight, self.cost, self.samples = self.evaluator.rank_weight, samples, samples
        self._graph: tuple[Tensor, list[Tensor]] | None = None

    def watching(self, model: nn.Module) -> contextlib.AbstractContextManager[Any]:
        """Return the context in which the model's forward pass has to run."""
        return contextlib.nullcontext()

    def control(self) -> list[Tensor]:
        """Return the control variate, whose mean is zero; or nothing, for a plain gradient."""
        return []

    def correction(self, scale: Tensor) -> Grads:
        """Return ``scale`` × the correction; None stands for zero."""
        control = self.control()
        self.is_corrected, self.kept_control = bool(control), control * self.keeps_control
        return [*times(control, rescaled(scale, self.coefficient))] or [None] * len(self.params)

    def finish(self) -> None:
        """Called when the estimate's backward pass is over."""

    def keep(self, grads: Grads, scale: Tensor) -> None:
        """Receive ``scale`` × ``weight`` × the plain gradient; see ``keeps_gradient``."""

    def release(self) -> None:
        """Drop the tensors that the estimate holds."""
        if self.layer_sample is not None:
            self.layer_sample.release()
        self.__dict__ = {"released": True}

    def attach(self, loss: Tensor, anchors: Sequence[Tensor] = ()) -> Tensor:
        """Return a tensor with the loss's value and the estimate as its gradient.

        Backward will also pass through ``anchors``, which are on the CPU.
        """
        if not loss.requires_grad:
            raise RuntimeError("the loss does not depend on any trainable parameter")
        self.loss = scalar(loss)
        if not self.keeps_gradient:
            return _Attach.apply(loss, self, len(anchors), *self.params, *anchors)
        # List the model's parameters too, since reentrant checkpointing hides some from the graph.
        reached = list(dict.fromkeys(self.params + self.evaluator.trainable() + leaves(loss)))
        self._graph = loss, reached
        return _Attach.apply(loss.detach(), self, 0, *reached)

    def backward(self, scale: Tensor) -> tuple[Tensor | None, Grads]:
        """Return the gradients for the loss and for the parameters."""
        if self.released:
            raise RuntimeError(
                "this loss has been used by an earlier step() or zero_grad(): "
                "call optimizer.loss(batch) again"
            )
        self.pending.add(self)
        self.scale = scalar(scale)
        if self.layer_sample is not None:
            self.layer_sample.listen()
        weighted = rescaled(scale, self.weight)
        with full_precision(scale.device):
            corrections = self.correction(scale)
        if self._graph is None:
            return weighted, corrections
        grads = self.evaluator.gradient(*self._graph, weighted)
        self.keep(grads[: len(self.params)], scale)
        for number, correction in enumerate(corrections):
            if correction is not None:
                grad = grads[number]
                grads[number] = correction if grad is None else correction + grad
        return None, grads


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, loss: Tensor, estimate: Estimate, anchors: int, *inputs: Tensor
    ) -> Tensor:
        ctx.estimate = estimate
        ctx.anchors = [(t.shape, t.dtype) for t in inputs[len(inputs) - anchors :]]
        return loss.detach()

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        for_loss, for_params = ctx.estimate.backward(scale)
        zeros = [torch.zeros(shape, dtype=dtype, device="cpu") for shape, dtype in ctx.anchors]
        return for_loss, None, None, *for_params, *zeros
