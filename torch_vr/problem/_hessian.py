"""Hessian products of a finite sum."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_vr._core.gradients import custom_functions
from torch_vr._core.nests import map_tensors
from torch_vr._core.precision import state_dtype
from torch_vr.problem._evaluator import Evaluator
from torch_vr.problem._isolation import isolated, uncompiled, values_replaced


class Hessian:
    """v ↦ ∇²f(x)·v on flat vectors, with the ``size``, ``dtype`` and ``device`` of v.

    Products are exact, by double backward. Where an operation has no second derivative, or is a
    custom ``autograd.Function``, they are central differences of the gradient.
    """

    def __init__(self, evaluator: Evaluator, params: list[Tensor]) -> None:
        if not params:
            raise ValueError("there is no trainable parameter to differentiate by")
        self.evaluator, self.params = evaluator, params
        self.size = sum(param.numel() for param in params)
        self.dtype, self.device = state_dtype(params[0]), params[0].device
        self._exact = True

    def __call__(self, vector: Tensor) -> Tensor:
        evaluator = self.evaluator
        with evaluator.extra_passes():
            vector, total = vector.clone(), torch.zeros_like(vector)  # not inference tensors
            for batch, count in evaluator.sweep():
                product = self.of_batch(batch, None)(vector)
                total.add_(product, alpha=count / evaluator.total_samples)
        evaluator.ranks.sum_([total])
        return total

    def flatten(self, parts: Any) -> Tensor:
        """Join one tensor for each parameter into a vector; None stands for zeros."""
        pairs = zip(parts, self.params, strict=True)
        dense = (torch.zeros_like(p) if part is None else part.to_dense() for part, p in pairs)
        return torch.cat([part.reshape(-1).to(self.device, self.dtype) for part in dense])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Invert `flatten`."""
        parts = vector.split([param.numel() for param in self.params])
        return [part.view(p.shape).to(p) for part, p in zip(parts, self.params, strict=True)]

    def of_batch(self, batch: Any, weights: Tensor | None) -> Callable[[Tensor], Tensor]:
        """Return the product with the Hessian of one batch's loss."""
        evaluator = self.evaluator

        def loss() -> Tensor:
            data = map_tensors(
                torch.clone, evaluator.data(batch)
            )  # the loss may change it in place
            # Fused attention and cuDNN's RNNs have no second derivative.
            with uncompiled(), sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(False):
                return evaluator.mean_loss(evaluator.local_model, data, weights)

        def product(vector: Tensor) -> Tensor:
            if self._exact:
                try:
                    return self._by_double_backward(loss, vector)
                except torch.OutOfMemoryError:
                    raise
                except (RuntimeError, NotImplementedError):
                    self._exact = False  # a fault in the loss itself shows again just below
            return self._by_differences(loss, vector)

        return product

    def _by_double_backward(self, loss: Callable[[], Tensor], vector: Tensor) -> Tensor:
        with isolated(self.evaluator.model), torch.enable_grad():
            value = loss()
            if custom_functions(value):
                raise NotImplementedError("a custom backward may drop its second derivative unseen")
            grads = torch.autograd.grad(value, self.params, create_graph=True, allow_unused=True)
            slope = self.flatten(grads) @ vector
            if not slope.requires_grad:
                return torch.zeros_like(vector)
            return self.flatten(torch.autograd.grad(slope, self.params, allow_unused=True))

    def _by_differences(self, loss: Callable[[], Tensor], vector: Tensor) -> Tensor:
        point = self.flatten([param.detach() for param in self.params])
        radius = torch.finfo(self.params[0].dtype).eps ** (1 / 3) * (1 + point.norm())
        step = radius / vector.norm().clamp_min(torch.finfo(self.dtype).tiny ** 0.5)

        def gradient_at(moved: Tensor) -> Tensor:
            replaced = values_replaced(self.params, self.split(moved))
            with replaced, isolated(self.evaluator.model), torch.enable_grad():
                return self.flatten(self.evaluator.gradient(loss(), self.params))

        return (gradient_at(point + step * vector) - gradient_at(point - step * vector)) / (
            2 * step
        )
