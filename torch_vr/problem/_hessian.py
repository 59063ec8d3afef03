"""Hessian products of a finite sum."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_vr._core.gradients import custom_functions
from torch_vr._core.nests import copy_of
from torch_vr._core.precision import state_dtype
from torch_vr._core.torch_internals import own_buffers
from torch_vr.problem._evaluator import Evaluator
from torch_vr.problem._isolation import attribute_set, uncompiled, values_replaced

# Step lengths to try for finite differences, relative to the weights, shortest first. The first one
# that agrees with three times its length to within _AGREEMENT is used. Shorter steps are lost in
# rounding error, and longer ones cross kinks such as ReLU's.
_MOVES, _AGREEMENT = (1e-8, 1e-6, 1e-4, 1e-3, 1e-2), 1e-4
_SMALLEST_WEIGHT = 1e-2


def _doubled(tensor: Tensor) -> Tensor:
    real = tensor.is_floating_point() or tensor.is_complex()
    return tensor.to(
        torch.promote_types(tensor.dtype, torch.float64) if real else tensor.dtype, copy=True
    )


class Hessian:
    """v ↦ ∇²f(x)·v on flat vectors, with the ``size``, ``dtype`` and ``device`` of v.

    A complex entry counts as its real and imaginary parts. Products are exact, by double backward.
    Where an operation has no second derivative, or is a custom ``autograd.Function``, they are
    central differences of the gradient, in float64 if the loss can run in that.
    """

    def __init__(self, evaluator: Evaluator, params: list[Tensor]) -> None:
        if not params:
            raise ValueError("there is no trainable parameter to differentiate by")
        self.evaluator, self.params = evaluator, params
        self._sizes = [param.numel() * (1 + param.is_complex()) for param in params]
        self.size, self.device = sum(self._sizes), params[0].device
        self.dtype = max((state_dtype(p).to_real() for p in params), key=lambda d: d.itemsize)
        self._exact = self._in_double = True
        self._move: float | None = None

    def __call__(self, vector: Tensor) -> Tensor:
        if vector.is_complex():
            return torch.view_as_complex(self(torch.view_as_real(vector).flatten()).view(-1, 2))
        evaluator = self.evaluator
        with evaluator.extra_passes():
            vector = vector.clone()  # it may be an inference tensor
            total, seen = torch.zeros_like(vector), 0
            for batch, count in evaluator.sweep():
                product = self.of_batch(batch, None)(vector)
                total.add_(product, alpha=count / evaluator.total_samples)
                seen += count
        evaluator.sum_over_ranks([total], seen)
        return total

    def flatten(self, parts: Sequence[Tensor | None], dtype: torch.dtype | None = None) -> Tensor:
        """Join one tensor for each parameter into a vector; None stands for zeros."""
        pairs = zip(parts, self.params, strict=True)
        dense = (torch.zeros_like(p) if part is None else part.to_dense() for part, p in pairs)
        real = (torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in dense)
        return torch.cat([part.reshape(-1).to(self.device, dtype or self.dtype) for part in real])

    def split(self, vector: Tensor) -> list[Tensor]:
        """Invert `flatten`."""
        parts = zip(vector.split(self._sizes), self.params, strict=True)
        return [
            (torch.complex(part[::2], part[1::2]) if p.is_complex() else part).view(p.shape).to(p)
            for part, p in parts
        ]

    def of_batch(self, batch: Any, weights: Tensor | None) -> Callable[[Tensor], Tensor]:
        """Return the product with the Hessian of one batch's loss."""
        evaluator = self.evaluator

        def loss(convert: Callable[[Tensor], Tensor] = torch.clone) -> Tensor:
            data = copy_of(evaluator.data(batch), convert)  # the loss may change it
            # Fused attention and cuDNN's RNNs have no second derivative.
            without_cudnn = attribute_set(torch.backends.cudnn, "enabled", False)
            with uncompiled(), sdpa_kernel(SDPBackend.MATH), without_cudnn:
                return evaluator.mean_loss(evaluator.local_model, data, weights)

        def product(vector: Tensor) -> Tensor:
            # Errors fall through to the next method. A bug in the loss itself is raised by the last
            # one.
            if self._exact:
                with _unless_it_fails():
                    return self._by_double_backward(loss, vector)
                self._exact = False
            if self._in_double:
                with _unless_it_fails(), self._model_in_double():
                    return self._by_differences(lambda: loss(_doubled), vector, torch.float64)
                self._in_double, self._move = False, None
            return self._by_differences(loss, vector, self.dtype)

        return product

    def _by_double_backward(self, loss: Callable[[], Tensor], vector: Tensor) -> Tensor:
        with self.evaluator.isolation(), torch.enable_grad():
            value = loss()
            if custom_functions(value):
                raise NotImplementedError("a custom backward may drop its second derivative unseen")
            grads = torch.autograd.grad(value, self.params, create_graph=True, allow_unused=True)
            slope = (self.flatten(grads) * vector).sum()
            if not slope.requires_grad:
                return torch.zeros_like(vector)
            return self.flatten(torch.autograd.grad(slope, self.params, allow_unused=True))

    @contextlib.contextmanager
    def _model_in_double(self) -> Iterator[None]:
        modules = self.evaluator.isolation.modules()
        params = {*self.params, *(p for m in modules for p in m.parameters(recurse=False))}
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.evaluator.isolation())  # it puts the buffers back
            for own in map(own_buffers, modules):
                own.update({name: _doubled(b) for name, b in own.items() if b is not None})
            for param in params:
                stack.enter_context(attribute_set(param, "data", _doubled(param.data)))
            yield

    def _by_differences(
        self, loss: Callable[[], Tensor], vector: Tensor, dtype: torch.dtype
    ) -> Tensor:
        point, direction = self.flatten([p.detach() for p in self.params], dtype), vector.to(dtype)
        # Scale the step by the weights that the vector moves, so that a large, unrelated embedding
        # has no effect.
        tiny = torch.finfo(dtype).tiny ** 0.5
        weight = ((point * direction).norm() / direction.norm().clamp_min(tiny)).clamp_min(
            _SMALLEST_WEIGHT
        )
        unit = weight / direction.abs().amax().clamp_min(tiny)

        def gradient_at(moved: Tensor) -> Tensor:
            replaced = values_replaced(self.params, self.split(moved))
            with replaced, self.evaluator.isolation(), torch.enable_grad():
                return self.flatten(self.evaluator.gradient(loss(), self.params), dtype)

        def difference(move: float) -> Tensor:
            shift = move * unit * direction
            return (gradient_at(point + shift) - gradient_at(point - shift)) / (2 * move * unit)

        if self._move is None and direction.any():
            errors = {}
            for move in (move for move in _MOVES if move > 100 * torch.finfo(dtype).eps):
                short, long = difference(move), difference(3 * move)
                errors[move] = float(((short - long).norm() / long.norm()).nan_to_num(torch.inf))
                if errors[move] < _AGREEMENT:
                    break
            self._move = min(reversed(errors), key=errors.__getitem__)
        return difference(self._move or _MOVES[-1]).to(vector.dtype)


@contextlib.contextmanager
def _unless_it_fails() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError):
        pass
