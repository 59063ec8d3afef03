"""Hessian products of a finite sum."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_vr._core.precision import state_dtype
from torch_vr.problem._batches import map_tensors
from torch_vr.problem._gradients import custom_functions
from torch_vr.problem._isolation import isolated, uncompiled, values_replaced

if TYPE_CHECKING:
    from torch_vr.problem._finite_sum import FiniteSum


class Hessian:
    """v ↦ ∇²f(x)·v on flat vectors, with the ``size``, ``dtype`` and ``device`` of v.

    Products are exact, by double backward. Where an operation has no second derivative, or is a
    custom ``autograd.Function``, they are central differences of the gradient.
    """

    def __init__(self, problem: "FiniteSum", params: list[Tensor]) -> None:
        if not params:
            raise ValueError("there is no trainable parameter to differentiate by")
        self._problem, self._params = problem, params
        self.size = sum(param.numel() for param in params)
        self.dtype, self.device = state_dtype(params[0]), params[0].device
        self._exact = True

    def __call__(self, vector: Tensor) -> Tensor:
        problem = self._problem
        with problem._aside():
            vector, total = vector.clone(), torch.zeros_like(vector)  # not inference tensors
            for batch, count in problem._sweep():
                product = self._of_batch(batch, None)(vector)
                total.add_(product, alpha=count / problem._samples_on_all_ranks)
        problem._ranks.sum_([total])
        return total

    def _flatten(self, parts: Any) -> Tensor:
        pairs = zip(parts, self._params, strict=True)
        dense = (torch.zeros_like(p) if part is None else part.to_dense() for part, p in pairs)
        return torch.cat([part.reshape(-1).to(self.device, self.dtype) for part in dense])

    def _split(self, vector: Tensor) -> list[Tensor]:
        parts = vector.split([param.numel() for param in self._params])
        return [part.view(p.shape).to(p) for part, p in zip(parts, self._params, strict=True)]

    def _of_batch(self, batch: Any, weights: Tensor | None) -> Callable[[Tensor], Tensor]:
        problem = self._problem

        def loss() -> Tensor:
            data = map_tensors(torch.clone, problem._data(batch))  # the loss may change it in place
            # Fused attention and cuDNN's RNNs have no second derivative.
            with uncompiled(), sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(False):
                return problem._mean_loss(problem._local_model, data, weights)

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
        with isolated(self._problem.model), torch.enable_grad():
            value = loss()
            if custom_functions(value):
                raise NotImplementedError("a custom backward may drop its second derivative unseen")
            grads = torch.autograd.grad(value, self._params, create_graph=True, allow_unused=True)
            slope = self._flatten(grads) @ vector
            if not slope.requires_grad:
                return torch.zeros_like(vector)
            return self._flatten(torch.autograd.grad(slope, self._params, allow_unused=True))

    def _by_differences(self, loss: Callable[[], Tensor], vector: Tensor) -> Tensor:
        point = self._flatten([param.detach() for param in self._params])
        radius = torch.finfo(self._params[0].dtype).eps ** (1 / 3) * (1 + point.norm())
        step = radius / vector.norm().clamp_min(torch.finfo(self.dtype).tiny ** 0.5)

        def gradient_at(moved: Tensor) -> Tensor:
            replaced = values_replaced(self._params, self._split(moved))
            with replaced, isolated(self._problem.model), torch.enable_grad():
                return self._flatten(self._problem._gradient(loss(), self._params))

        return (gradient_at(point + step * vector) - gradient_at(point - step * vector)) / (
            2 * step
        )
