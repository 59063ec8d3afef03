"""Per-sample gradients of any module, by running the loss on each sample alone."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_vr._core.devices import upload
from torch_vr._core.nests import copy_of, tensors_of, with_tensors
from torch_vr._core.precision import state_dtype
from torch_vr.problem import Evaluator, uncompiled

Axes = list[int | None]


def take(data: Any, axes: Axes, positions: list[int]) -> Any:
    """Return the batch of those samples; ``axes`` has each tensor's sample axis, if it has one."""
    pairs = zip(tensors_of(data), axes, strict=True)
    return with_tensors(
        data,
        (
            t.clone()
            if axis is None
            else t.index_select(axis, upload(torch.tensor(positions, device="cpu"), t.device))
            for t, axis in pairs
        ),
    )


class _Bound(nn.Module):
    """Lets ``functional_call`` reach the whole loss and not only the model's forward."""

    def __init__(self, model: nn.Module, loss: Callable[[nn.Module, Any], Tensor]) -> None:
        super().__init__()
        self.model, self._loss = model, loss

    def forward(self, data: Any) -> Tensor:
        return self._loss(self.model, data)


class SampleGradients:
    """Computes per-sample gradients for the parameters that no rule covers.

    Dropout and batch statistics are turned off, since a single sample has no batch statistics. That
    is safe, because the estimate is unbiased whatever the stored rows are.

    Args:
        copies: How often a sample is repeated in its batch; some losses squeeze a batch of one.
        vectorised: Whether to use ``vmap`` instead of a loop.
    """

    def __init__(self, params: list[Tensor], axes: Axes, copies: int, vectorised: bool) -> None:
        self.params, self._axes, self._copies, self._vectorised = params, axes, copies, vectorised

    def __call__(self, evaluator: Evaluator, data: Any, samples: int) -> list[Tensor]:
        """Return one tensor of ``samples`` gradients for each parameter."""
        with evaluator.isolation(), evaluator.isolation.samples_independent(), uncompiled():
            rows = (self._by_vmap if self._vectorised else self._by_loop)(evaluator, data, samples)
        return [row.to(state_dtype(row)) for row in rows]

    def _by_loop(self, evaluator: Evaluator, data: Any, samples: int) -> list[Tensor]:
        rows = [param.new_zeros(samples, *param.shape) for param in self.params]
        for sample in range(samples):
            alone = copy_of(take(data, self._axes, [sample] * self._copies), None)
            grads = evaluator.gradient(
                evaluator.mean_loss(evaluator.local_model, alone), self.params
            )
            for row, grad in zip(rows, grads, strict=True):
                if grad is not None:
                    row[sample] = grad
        return rows

    def _by_vmap(self, evaluator: Evaluator, data: Any, samples: int) -> list[Tensor]:
        bound = _Bound(evaluator.local_model, evaluator.mean_loss)
        names: dict[Tensor, str] = {param: name for name, param in bound.named_parameters()}
        values = {names[param]: param.detach() for param in self.params}

        def loss(values: dict[str, Tensor], tensors: list[Tensor]) -> Tensor:
            batched = (
                t.clone() if axis is None else torch.stack([t] * self._copies, axis)
                for t, axis in zip(tensors, self._axes, strict=True)
            )
            return torch.func.functional_call(
                bound, values, (copy_of(with_tensors(data, batched), None),)
            )

        each = torch.vmap(torch.func.grad(loss), (None, self._axes), randomness="different")
        with torch.no_grad(), sdpa_kernel(SDPBackend.MATH):  # fused attention has no vmap rule
            return list(each(values, tensors_of(data)).values())
