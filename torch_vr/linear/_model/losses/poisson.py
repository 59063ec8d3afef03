"""The Poisson loss, for counts and rates, with the logarithm as its link."""

import math

import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_vr.linear._model.losses.base import KernelLoss, Loss

_LARGEST_SCORE = 300.0  # a trial step must not overflow


class Poisson(Loss):
    """exp(z) − y·z + y·log(y) − y: half the deviance, which is 0 where exp(z) = y."""

    vanishes_at_infinity = True
    kinked = False  # known without the pass over the targets that `smoothness` takes

    def __init__(self, targets: Tensor) -> None:
        if targets.min() < 0:
            raise ValueError(f"loss='poisson' needs y ≥ 0, got {float(targets.min()):g}")
        super().__init__(targets)

    @property
    def smoothness(self) -> float:
        return float(self.targets.mean()) or 1.0

    def value(self, z: Tensor) -> Tensor:
        # Measured from log(y), large counts cause no cancellation.
        y, excess = self.targets, z - self.targets.log()
        return torch.where(y > 0, y * (excess.expm1() - excess), z.exp()).sum(1)

    def derivative(self, z: Tensor) -> Tensor:
        return z.clamp(max=_LARGEST_SCORE).exp_().sub_(self.targets)

    def conjugate(self, u: Tensor) -> Tensor:
        y, mean = self.targets, (u + self.targets).clamp_(min=0)
        near = u * y.log() + torch.special.xlog1py(mean, u / y)
        return (torch.where(y > 0, near, mean.xlogy(mean)) - u).sum(1)

    def curvature(self, z: Tensor, u: Tensor, damping: float) -> tuple[Tensor, None]:
        return (u + self.targets).clamp_(min=0).add_(u.abs(), alpha=damping), None

    def null_bias(self, weights: Tensor) -> Tensor:
        mean = self.mean_target(weights)
        if not mean.min() > 0:
            raise ValueError(
                "loss='poisson' needs a positive y: with zeros alone the intercept has no minimum"
            )
        return mean.log()

    def ascent(self, change: Tensor) -> Tensor:
        return torch.where(self.targets > 0, change.abs(), change).amax(1)

    @staticmethod
    def sample_derivative(loss: KernelLoss, i: int, z: NDArray, out: NDArray) -> None:
        for c in range(len(z)):
            out[c] = math.exp(min(z[c], _LARGEST_SCORE)) - loss[0][i, c]

    @staticmethod
    def sample_curvature(loss: KernelLoss, i: int, u: NDArray, c: int, other: int) -> float:
        return u[i, c] + loss[0][i, c]
