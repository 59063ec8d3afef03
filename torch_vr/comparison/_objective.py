"""The objective that all runs share, and exact measurements of it."""

import copy
import functools
import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr._core.nests import map_tensors
from torch_vr._core.precision import has_float64
from torch_vr._core.torch_internals import foreach
from torch_vr.problem import FiniteSum, evaluator_of, isolated, seed_global_streams
from torch_vr.prox import Projection


class Evaluation(NamedTuple):
    """The whole objective's value and gradient norm, and the gradient of the mean loss alone."""

    value: float
    gradient_norm: float
    loss_gradient: list[Tensor]


def trainable(model: nn.Module) -> list[Tensor]:
    """The parameters that a run optimizes."""
    return [param for param in model.parameters() if param.requires_grad]


def squared_norm(tensors: list[Tensor]) -> float:
    """Σ‖t‖² over the tensors."""
    return sum(float(tensor.detach().abs().square().sum()) for tensor in tensors)


@torch.no_grad()
def project(params: list[Tensor], prox: Any) -> None:
    """Move the parameters into the prox's set, if it is one."""
    if isinstance(prox, Projection):
        for param in params:
            param.copy_(prox(param, 1.0))


def loss_and_gradient(
    problem: FiniteSum, model: nn.Module, seed: int, double: bool = False
) -> tuple[float, list[Tensor]]:
    """The mean loss of the problem's model or a copy of it, and its gradient, in one pass.

    Equal seeds give equal dropout and augmentation. Buffers are updated as in training.
    """
    params, evaluator = trainable(model), evaluator_of(problem)
    terms, gradient = [], [zeros_for(param) for param in params]
    seed_global_streams(seed, params[0].device)
    with torch.enable_grad():
        for batch, count in evaluator.sweep():
            data = evaluator.data(batch)
            loss = evaluator.mean_loss(model, map_tensors(_to_double, data) if double else data)
            accumulate(gradient, evaluator.gradient(loss, params), count / len(problem))
            terms.append(float(loss.detach()) * count / len(problem))
    return sum(terms), gradient


def _to_double(tensor: Tensor) -> Tensor:
    tensor = tensor if has_float64(tensor.device) else tensor.cpu()
    return tensor.double() if tensor.is_floating_point() else tensor


class Objective:
    """F(x) = mean loss + (weight_decay/2)‖x‖² + the prox's penalty.

    With ``precise``, it is measured on a float64 copy of the model: a float32 loss has only seven
    digits, while the runs can match the minimum to twelve. The copy is on the CPU if the device has
    no float64. Every measurement seeds its dropout with ``seed``, so that differences come from the
    parameters alone.

    Attributes:
        params: The parameters of the model on which it is measured.
    """

    def __init__(
        self, problem: FiniteSum, weight_decay: float, prox: Any, *, precise: bool, seed: int
    ) -> None:
        self.problem, self.weight_decay, self.prox, self._seed = problem, weight_decay, prox, seed
        self._model = self._double_copy() if precise else problem.model
        self.params = trainable(self._model)
        self._double = self._model is not problem.model

    @functools.cached_property
    def smoothness(self) -> float:
        """The smoothness L, which sets the scale of step sizes; 1 if it cannot be measured."""
        smoothness = self.problem.smoothness() + self.weight_decay
        return smoothness if 0 < smoothness < math.inf else 1.0

    def _double_copy(self) -> nn.Module:
        """A float64 copy of the model if the loss can run on one, or else the model."""
        problem, evaluator = self.problem, evaluator_of(self.problem)
        with evaluator.extra_passes():
            data = evaluator.data(next(evaluator.sweep())[0])
            evaluator.mean_loss(problem.model, data)  # raises errors that are unrelated to float64
            try:
                wide = copy.deepcopy(problem.model)
                wide = (wide if has_float64(trainable(wide)[0].device) else wide.cpu()).double()
                with isolated(wide):
                    loss = evaluator.mean_loss(wide, map_tensors(_to_double, data))
                if all(grad is None for grad in evaluator.gradient(loss, trainable(problem.model))):
                    return wide
                reason = "loss_fn uses the model from outside, and not only its first argument"
            except (RuntimeError, TypeError) as error:
                reason = str(error)
        warnings.warn(f"the gap is measured in the model's own dtype: {reason}", stacklevel=4)
        return problem.model

    @torch.no_grad()
    def _follow(self) -> None:
        """Copy the trained model's parameters and buffers into the float64 copy."""
        for kind in (nn.Module.parameters, nn.Module.buffers):
            for mine, live in zip(kind(self._model), kind(self.problem.model), strict=True):
                mine.copy_(live.to(mine.device))
        # Rounding leaves float32 iterates just outside the set, where the loss can be too low.
        project(self.params, self.prox)

    def measure(self) -> Evaluation:
        """Evaluate at the trained model's parameters."""
        if self._double:
            self._follow()
        return self.evaluate()

    def smooth_part(self) -> tuple[float, list[Tensor], list[Tensor]]:
        """At `params`: F without the prox's penalty, its gradient, and that of the loss alone."""
        with isolated(self._model):
            loss, loss_gradient = loss_and_gradient(
                self.problem, self._model, self._seed, self._double
            )
        points = [param.detach() for param in self.params]
        gradient = list(foreach.add(loss_gradient, points, alpha=self.weight_decay))
        return loss + self.weight_decay / 2 * squared_norm(points), gradient, loss_gradient

    def evaluate(self) -> Evaluation:
        """Evaluate at `params`. With a prox, the norm is that of the gradient mapping."""
        value, gradient, loss_gradient = self.smooth_part()
        if self.prox is not None and math.isfinite(value):
            step = 1 / self.smoothness
            points = [param.detach() for param in self.params]
            pairs = zip(points, gradient, strict=True)
            gradient = [(x - self.prox(x - step * g, step)) / step for x, g in pairs]
            if not isinstance(self.prox, Projection):
                value += sum(float(self.prox.value(point)) for point in points)
        return Evaluation(value, math.sqrt(squared_norm(gradient)), loss_gradient)
