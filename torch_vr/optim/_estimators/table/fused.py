"""The fast path for a linear layer on the CPU: one backward for its gradient and its correction.

The layer's estimate is (gᵀx − g_oldᵀx_old) + mean, and the mean then moves by that same bracket.
Where a sample's input is as it was, as in a first layer, the bracket is (g − g_old)ᵀx: the one
matrix product that plain SGD needs too. That test looks at values, which only the host
can do without waiting.
"""

import functools
from types import ModuleType
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torch_vr._core.precision import full_precision
from torch_vr._core.torch_internals import saved_tensors_are_hooked


@functools.cache
def _kernels() -> ModuleType:
    from torch_vr.optim._estimators.table import kernels as _kernels

    return _kernels


class FusedCall:
    """One call of the layer.

    Attributes:
        inputs, grads: The layer's input, and its output's gradient once backward has run.
        scales: Set by each backward of the loss, and used once: the factor that ``grads`` will
            carry, and the factor on the mean, which is 0 for a plain gradient.
        deferred: Whether another batch comes first in this step, so that `write` cannot be used.
    """

    deferred = False

    def __init__(self, columns: list[Tensor], means: list[Tensor], slots: Tensor) -> None:
        self._columns, self._means, self._slots = columns, means, slots
        self.scales: tuple[float, float] | None = None
        self.grads: Tensor | None = None

    def run(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """Return the layer's output."""
        return _Linear.apply(inputs, weight, bias, self)

    def gradients(self, inputs: Tensor, grads: Tensor) -> tuple[Tensor, Tensor]:
        """Return the estimates for the weight and the bias."""
        if self.scales is None:  # a backward that did not start from the optimizer's loss
            return grads.t().mm(inputs), grads.sum(0)
        (scale, mean_scale), self.scales = self.scales, None
        self.inputs, self.grads = inputs.detach(), grads
        g, x = grads.contiguous().numpy(force=True), self.inputs.contiguous().numpy()
        rows = self._columns[0].numpy()
        stored = self._columns[1].numpy() if len(self._columns) > 1 else rows[:0]
        samples, outputs = g.shape
        left, right = np.empty((2 * samples, outputs), g.dtype), np.empty_like(x)
        fresh = np.empty(samples, np.int32)
        table = rows, stored, self._slots.contiguous().numpy(), scale
        extra = _kernels().subtract_old(g, x, *table, left, right, fresh)
        if not inputs.requires_grad and (self.deferred or fresh.any()):
            self.inputs = torch.from_numpy(x := x.copy())  # the caller may reuse a batch's buffer
        change = torch.from_numpy(left[:samples].T).mm(self.inputs)
        if extra:
            further = torch.from_numpy(left[samples : samples + extra].T)
            change.addmm_(further, torch.from_numpy(right[:extra]))
        bias_change = left[: samples + extra].sum(0)
        bias_mean = self._means[1].numpy() if len(self._means) > 1 else bias_change[:0]
        self._update = (
            g,
            x,
            *table,
            fresh,
            change.numpy(),
            self._means[0].numpy(),
            bias_change,
            bias_mean,
        )
        if not mean_scale:
            unchanged = not extra and np.array_equal(left[:samples], g)  # as in the first pass
            return change.clone() if unchanged else grads.t().mm(inputs), grads.sum(0)
        for_weight = change.add(self._means[0], alpha=mean_scale)
        if not len(bias_mean):
            return for_weight, grads.sum(0)
        return for_weight, torch.from_numpy(bias_change + mean_scale * bias_mean)

    def write(self) -> bool:
        """Store the new rows if they are finite. The old ones must be as backward found them."""
        return self.grads is not None and _kernels().store(*self._update)

    def release(self) -> None:
        """Drop the tensors, since the graph keeps this object for as long as the loss is kept."""
        self.__dict__ = {"scales": None}


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None, call: Any) -> Tensor:
        ctx.save_for_backward(inputs, weight)
        ctx.call = call
        return F.linear(inputs, weight, bias)

    @staticmethod
    def backward(ctx: Any, grads: Tensor) -> tuple[Tensor | None, ...]:
        inputs, weight = ctx.saved_tensors
        needs_inputs, _, needs_bias, _ = ctx.needs_input_grad
        with full_precision(grads.device):
            for_weight, for_bias = ctx.call.gradients(inputs, grads)
            for_inputs = grads.mm(weight) if needs_inputs else None
        return for_inputs, for_weight, for_bias if needs_bias else None, None


def may_fuse_now() -> bool:
    """Autocast would round the product, and activation checkpointing replays the plain layer."""
    return not (torch.is_autocast_enabled("cpu") or saved_tensors_are_hooked())
