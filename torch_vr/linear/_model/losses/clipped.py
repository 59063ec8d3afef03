"""The losses whose derivative is a clipped line: squared, absolute, Huber, quantile, the hinges."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.tensors import to_contiguous_numpy
from torch_vr.linear._model.losses.base import DualState, KernelLoss, Loss

_BISECTIONS = 64


@dataclass(frozen=True, eq=False)
class Clipped(Loss):
    """max of u·(z − target) − smoothing·u²/2 over lower ≤ u ≤ upper."""

    lower: Tensor
    upper: Tensor
    smoothing: float
    unbounded: bool = False
    level: float | None = None  # the quantile that the loss estimates, if it is robust
    piecewise_quadratic = True

    @property
    def smoothness(self) -> float:
        return 1 / self.smoothing if self.smoothing else math.inf

    @property
    def quadratic(self) -> bool:
        return self.unbounded

    @property
    def of_residual(self) -> bool:
        return self.unbounded or self.robust

    @property
    def robust(self) -> bool:
        return self.level is not None

    def value(self, z: Tensor) -> Tensor:
        if self.unbounded:
            return (z - self.targets).square_().sum(1).div_(2 * self.smoothing)
        u = self.derivative(z)
        return (z - self.targets).sub_(u, alpha=self.smoothing / 2).mul_(u).sum(1)

    def derivative(self, z: Tensor) -> Tensor:
        residual = z - self.targets
        if self.unbounded and self.smoothing == 1:
            return residual
        free = residual.div_(self.smoothing) if self.smoothing else residual.sign_()
        return free if self.unbounded else free.clamp(self.lower, self.upper)

    def conjugate(self, u: Tensor) -> Tensor:
        return self.targets.add(u, alpha=self.smoothing / 2).mul_(u).sum(1)

    def mean_value(self, z: Tensor, weights: Tensor) -> Tensor | float:
        if self.unbounded and has_kernels(z.device):
            return float(self.residual_sums(z, weights)[1].sum()) / (2 * self.smoothing)
        return super().mean_value(z, weights)

    def mean_conjugate(self, u: Tensor, weights: Tensor) -> float:
        if not has_kernels(u.device):
            return super().mean_conjugate(u, weights)
        from torch_vr.linear._kernels.sums import clipped_conjugate

        arrays = map(to_contiguous_numpy, (u, self.targets, weights))
        return clipped_conjugate(*arrays, self.smoothing)

    def residual_sums(self, z: Tensor, weights: Tensor) -> tuple[NDArray, NDArray]:
        """On the CPU: each output's weighted sums of z − target, and of its square."""
        from torch_vr.linear._kernels.sums import residual_sums

        scores = z.numpy()
        scores = np.ascontiguousarray(scores if scores.strides[0] else scores[:1])
        sums, squares = np.zeros(self.outputs), np.zeros(self.outputs)
        residual_sums(scores, *map(to_contiguous_numpy, (self.targets, weights)), sums, squares)
        return sums, squares

    def curvature(self, z: Tensor, u: Tensor, damping: float) -> tuple[Tensor, None]:
        if self.unbounded:
            return torch.full_like(z, self.smoothness), None
        beyond = ((z - self.targets) / self.smoothing - u).abs_()
        # At full damping this is much like reweighted least squares.
        typical = (2 * u.abs().sum(0) / u.count_nonzero(0).clamp(min=1)).clamp(min=1e-30)
        added = damping * typical / (typical + beyond)
        return torch.where(beyond > 0, added, 1.0).div_(self.smoothing), None

    def balance(self, u: Tensor, weights: Tensor) -> Tensor:
        return u - weights @ u if self.unbounded else super().balance(u, weights)

    def room(self, u: Tensor) -> tuple[Tensor, None, float]:
        if self.unbounded:
            return torch.ones_like(u), None, math.inf
        return torch.minimum(u - self.lower, self.upper - u).clamp_(min=0), None, 0.99

    def trimmed(self, z: Tensor, weights: Tensor, reach: float) -> "Clipped | None":
        residuals = self.targets - z
        sizes = residuals.abs()
        typical = sizes.where((weights[:, None] > 0) & (sizes > 0), torch.nan).nanmedian(0).values
        limit = reach * typical.add_(self.upper[0], alpha=self.smoothing)
        far = sizes > limit
        if not far.any():
            return None
        targets = torch.where(far, z + limit.copysign(residuals), self.targets)
        return dataclasses.replace(self, targets=targets)

    def mean_target(self, weights: Tensor) -> Tensor:
        if not has_kernels(weights.device):
            return super().mean_target(weights)
        base = self.targets.numpy()[weights.numpy().argmax()]
        return torch.from_numpy(base - self.residual_sums(torch.from_numpy(base[None]), weights)[0])

    def null_bias(self, weights: Tensor) -> Tensor:
        if self.unbounded:
            return self.mean_target(weights)
        if self.level is None:  # a margin loss: predict the larger class
            return (weights @ self.targets > 0).to(weights.dtype).mul_(2).sub_(1)
        values, order = self.targets.sort(dim=0)
        sums = weights[order].cumsum(0)
        return values.gather(0, (sums < self.level * sums[-1]).sum(0, keepdim=True))[0]

    def exact_bias(self, weights: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.unbounded:
            return None
        low, high = self.targets.amin(0), self.targets.amax(0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            short = weights @ self.derivative(middle) < 0
            low, high = middle.where(short, low), high.where(short, middle)
        # At a kink the derivative jumps; the dual is the mix of its two sides that sums to zero.
        below, above = self.derivative(low), self.derivative(high)
        share = ((weights @ above) / (weights @ (above - below))).nan_to_num(0.0).clamp(0, 1)
        return high, above.lerp(below, share)

    def smoothed(self, smoothing: float, centre: Tensor) -> "Clipped":
        targets = self.targets - smoothing * centre
        return dataclasses.replace(self, targets=targets, smoothing=smoothing)

    def kinks(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.targets, self.lower, self.upper

    def project_dual(self, u: Tensor) -> Tensor:
        return u.clamp(self.lower, self.upper)

    def kernel_data(self) -> tuple[Any, ...]:
        arrays = (x.contiguous().numpy() for x in (self.targets, self.lower, self.upper))
        return *arrays, self.smoothing

    @staticmethod
    def sample_derivative(loss: KernelLoss, i: int, z: NDArray, out: NDArray) -> None:
        targets, lower, upper, smoothing, _ = loss
        for c in range(len(z)):
            out[c] = min(max((z[c] - targets[i, c]) / smoothing, lower[i, c]), upper[i, c])

    @staticmethod
    def sample_curvature(loss: KernelLoss, i: int, u: NDArray, c: int, other: int) -> float:
        _, lower, upper, smoothing, _ = loss
        return ((lower[i, c] < u[i, c]) & (u[i, c] < upper[i, c])) / smoothing

    @staticmethod
    def sample_dual_step(
        loss: KernelLoss,
        i: int,
        z: NDArray,
        q: float,
        state: DualState,
        change: NDArray,
        work: NDArray,
    ) -> tuple[float, float]:
        targets, lower, upper, smoothing, _ = loss
        u = state[0][i]
        gap, value = 0.0, 0.0
        for c in range(len(z)):
            r, low, high = z[c] - targets[i, c], lower[i, c], upper[i, c]
            best = min(max(r / (smoothing + 1e-300), low), high)
            term = best * (r - smoothing / 2 * best)
            value += term
            gap += term - u[c] * (r - smoothing / 2 * u[c])
            new = min(max(u[c] + (r - smoothing * u[c]) / (smoothing + q + 1e-300), low), high)
            change[c] = new - u[c]
            u[c] = new
        return gap, value


def residual_loss(targets: Tensor, least: float, most: float, smoothing: float) -> Loss:
    """A loss of z − target whose slope is between ``least`` and ``most``."""
    lower, upper = (targets.new_full((), x).expand_as(targets) for x in (least, most))
    if math.isinf(most):
        return Clipped(targets, lower, upper, smoothing, unbounded=True)
    return Clipped(targets, lower, upper, smoothing, level=least / (least - most))


def margin_loss(signs: Tensor, bound: float, smoothing: float) -> Loss:
    """A loss of max(0, 1 − sign·z) whose slope is at most ``bound`` in size."""
    return Clipped(signs, (-bound * signs).clamp(max=0), (-bound * signs).clamp(min=0), smoothing)
