"""Hessian products of a finite sum, and the smoothness behind ``lr="auto"``."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_vr._convergence import ConvergenceWarning
from torch_vr._random import host_generator
from torch_vr.problem._batches import map_tensors
from torch_vr.problem._gradients import custom_functions, state_dtype
from torch_vr.problem._isolation import isolated, uncompiled, values_replaced

if TYPE_CHECKING:
    from torch_vr.problem._finite_sum import FiniteSum

# The search for the sharpest batch stops at this many batches, or parameters × samples.
_MOST_BATCHES, _MOST_WORK, _LEAST_BATCHES = 1024, 1e9, 4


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
        problem, total = self._problem, torch.zeros_like(vector)
        with problem._aside():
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


def _top_eigenvalue(hessian: Hessian, batch: Any) -> float:
    from torch_vr.linalg import power_method

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a few percent is close enough
        result = power_method(
            hessian._of_batch(batch, hessian._problem._weights(batch)),
            size=hessian.size,
            dtype=hessian.dtype,
            device=hessian.device,
            tol=5e-2,
            max_iter=12,
            generator=host_generator(0),
        )
    return abs(float(result.eigenvalues[0]))


def _sharpest(hessian: Hessian, batches: Iterator[Any]) -> float:
    """Screen the batches with one product each, and measure the one that responds most."""
    probe = torch.randn(hessian.size, generator=host_generator(1)).to(hessian.device, hessian.dtype)
    most, sharpest = -1.0, None
    for batch in batches:
        response = float(hessian._of_batch(batch, hessian._problem._weights(batch))(probe).norm())
        if math.isfinite(response) and response > most:
            most, sharpest = response, batch
    return math.nan if sharpest is None else _top_eigenvalue(hessian, sharpest)


def batch_smoothness(problem: "FiniteSum", params: list[Tensor]) -> float:
    """Return the top Hessian eigenvalue of the sharpest batch found on this rank."""
    if any(param.is_meta for param in params):
        raise ValueError("meta parameters have no values to measure smoothness on: pass lr")
    source, hessian = problem._source, Hessian(problem, params)
    affordable = int(_MOST_WORK / (hessian.size * source.batch_size))
    count = max(_LEAST_BATCHES, min(source.batches, _MOST_BATCHES, affordable))
    with problem._aside():
        smoothness = _sharpest(hessian, source.draw(count, host_generator(0)))
        if 2 * source.last_batch <= source.batch_size:
            # A short last batch is sharper, but it is only one of a pass's steps.
            short = source.draw(1, host_generator(0), size=max(2, source.last_batch))
            excess = _sharpest(hessian, short) * max(1, 2 / source.last_batch) - smoothness
            smoothness += max(0.0, excess) / source.batches
    return smoothness
