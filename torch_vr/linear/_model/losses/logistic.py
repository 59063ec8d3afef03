"""The logistic loss, for two classes and for more.

Dual ascent keeps the logits of the dual point's probabilities, which saves a logarithm per class.
"""

import math
from dataclasses import dataclass

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from torch_vr.linear._model.losses.base import DualState, KernelLoss, Loss

_LEAST_PROBABILITY = math.exp(-36.0)  # its complement is 1 to rounding
_MOST_ROOT_STEPS = 60
# A dual step stops once its squared residual is below this times min(the initial one, 1).
_ROOT_ACCURACY = 0.02


def _entropy_terms(p: Tensor) -> Tensor:
    return p.clamp(min=torch.finfo(p.dtype).tiny).log_().mul_(p)


def _softmax(z: NDArray, out: NDArray) -> None:
    top = z[0]
    for c in range(len(z)):
        top = max(top, z[c])
    total = 0.0
    for c in range(len(z)):
        out[c] = math.exp(max(z[c] - top, -50.0))  # any lower would give subnormal weights
        total += out[c]
    inverse = 1 / total
    for c in range(len(z)):
        out[c] *= inverse


class Binary(Loss):
    """log(1 + exp(−target·z)), for targets of ±1."""

    smoothness = 0.25
    vanishes_at_infinity = True

    def value(self, z: Tensor) -> Tensor:
        return functional.logsigmoid(z * self.targets).neg_()[:, 0]

    def derivative(self, z: Tensor) -> Tensor:
        return (z * self.targets).neg_().sigmoid_().mul_(self.targets).neg_()

    def conjugate(self, u: Tensor) -> Tensor:
        p = u[:, 0].abs()
        return _entropy_terms(p).add_(_entropy_terms(1 - p))

    def curvature(self, z: Tensor, u: Tensor, damping: float) -> tuple[Tensor, None]:
        p = u.abs()
        return (1 + damping / 4 - p).mul_(p), None

    def null_bias(self, weights: Tensor) -> Tensor:
        up, down = (weights @ (sign * self.targets).clamp(min=0) for sign in (1, -1))
        return up.log() - down.log()

    def ascent(self, change: Tensor) -> Tensor:
        return -(change * self.targets)[:, 0]

    def dual_state(self, u: Tensor) -> Tensor:
        return u.abs().logit_(eps=_LEAST_PROBABILITY)

    @staticmethod
    def sample_derivative(loss: KernelLoss, i: int, z: NDArray, out: NDArray) -> None:
        sign = loss[0][i, 0]
        out[0] = -sign / (1 + math.exp(min(sign * z[0], 50.0)))

    @staticmethod
    def sample_curvature(loss: KernelLoss, i: int, u: NDArray, c: int, other: int) -> float:
        return abs(u[i, c]) * (1 - abs(u[i, c]))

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
        """Solve t + q·(σ(t) − old) = −sign·z, by Newton's method kept inside a bracket."""
        sign, u, logit = loss[0][i, 0], state[0][i], state[1][i]
        old, goal = -sign * u[0], -sign * z[0]
        t, p = logit[0], old
        first = residual = t - goal
        low, high = goal - q * (1 - old), goal + q * old
        for _ in range(_MOST_ROOT_STEPS):
            t -= residual / (1 + q * p * (1 - p))
            if not low <= t <= high:
                t = (low + high) / 2
            p = 1 / (1 + math.exp(min(-t, 50.0)))
            residual = t + q * (p - old) - goal
            if residual * residual <= _ROOT_ACCURACY * min(first * first, 1.0) + 1e-24:
                break
            if residual > 0:
                high = t
            else:
                low = t
        logit[0], u[0], change[0] = t, -sign * p, -sign * (p - old)
        return p * (1 - p) * first * first / 2, p


@dataclass(frozen=True, eq=False)
class Softmax(Loss):
    """log Σ exp(z) − z[target], for a column of class numbers."""

    classes: int
    smoothness = 0.5
    coupled = vanishes_at_infinity = True
    kernel_helpers = (_softmax,)

    @property
    def outputs(self) -> int:
        return self.classes

    def _add_to_targets(self, u: Tensor, amount: float) -> Tensor:
        return u.scatter_add_(1, self.targets, u.new_full((1, 1), amount).expand(len(u), 1))

    def _probabilities(self, u: Tensor) -> Tensor:
        return self._add_to_targets(u.clone(), 1.0).clamp_(min=0)

    def value(self, z: Tensor) -> Tensor:
        return z.log_softmax(1).gather(1, self.targets).neg_()[:, 0]

    def derivative(self, z: Tensor) -> Tensor:
        return self._add_to_targets(z.softmax(1), -1.0)

    def conjugate(self, u: Tensor) -> Tensor:
        return _entropy_terms(self._probabilities(u)) @ u.new_ones(self.classes)

    def curvature(self, z: Tensor, u: Tensor, damping: float) -> tuple[Tensor, Tensor]:
        p = self._probabilities(u)
        return (p.add(u.abs(), alpha=damping / 4) if damping else p), p

    def balance(self, u: Tensor, weights: Tensor) -> Tensor:
        # A Newton step on the intercept, linearised, costs the dual only to second order.
        p = self._probabilities(u)
        mass, excess = weights @ p, weights @ u
        hessian = torch.diag(mass * (1 + 1e-9) + 1e-30) - p.T @ (weights[:, None] * p)
        shift = torch.linalg.solve_ex(hessian, -excess).result.nan_to_num_().clamp_(-0.4, 0.4)
        p = p.mul_(1 + shift - (p @ shift)[:, None])
        # Any remaining imbalance is moved from the classes with too much mass to those with too
        # little.
        tiny = torch.finfo(u.dtype).tiny
        excess = excess + weights @ p - mass
        taken = p * (excess.clamp(min=0) / (weights @ p).clamp(min=tiny)).clamp(max=1)
        lack = excess.clamp(max=0).neg_()
        p = p.sub_(taken).addcmul_(taken.sum(1, keepdim=True), lack / lack.sum().clamp(min=tiny))
        return self._add_to_targets(p, -1.0)

    def null_bias(self, weights: Tensor) -> Tensor:
        logs = weights.new_zeros(self.classes).index_add_(0, self.targets[:, 0], weights).log()
        return logs - logs.mean()

    def ascent(self, change: Tensor) -> Tensor:
        return change.amax(1) - change.gather(1, self.targets)[:, 0]

    def dual_state(self, u: Tensor) -> Tensor:
        return self._probabilities(u).clamp_(min=_LEAST_PROBABILITY).log_()

    @staticmethod
    def sample_derivative(loss: KernelLoss, i: int, z: NDArray, out: NDArray) -> None:
        _softmax(z, out)
        out[loss[0][i, 0]] -= 1

    @staticmethod
    def sample_curvature(loss: KernelLoss, i: int, u: NDArray, c: int, other: int) -> float:
        label = loss[0][i, 0]
        return (u[i, c] + (label == c)) * (u[i, other] + (label == other))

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
        """Solve t + q·(softmax(t) − old) = z, by Newton's method with backtracking."""
        label, u, logits = loss[0][i, 0], state[0][i], state[1][i]
        p, residual, direction = work[0], work[1], work[2]
        k = len(z)
        u[label] += 1
        first, centre = 0.0, 0.0
        for c in range(k):
            p[c], residual[c] = u[c], logits[c] - z[c]
            first += residual[c] * residual[c]
            centre += p[c] * residual[c]
        gap = 0.0
        for c in range(k):
            gap += p[c] * (residual[c] - centre) * (residual[c] - centre) / 2
        size, accepted = first, True
        for _ in range(_MOST_ROOT_STEPS):
            if accepted:  # the Jacobian is a diagonal minus a rank-one matrix
                above, below = 0.0, 0.0
                for c in range(k):
                    direction[c] = 1 / (1 + q * p[c])
                    above += p[c] * direction[c] * residual[c]
                    below += p[c] * direction[c]
                pull = q * above / below
                for c in range(k):
                    direction[c] *= -(residual[c] + pull * p[c])
                    logits[c] += direction[c]
            else:
                for c in range(k):
                    direction[c] /= 2
                    logits[c] -= direction[c]
            _softmax(logits, p)
            new_size = 0.0
            for c in range(k):
                residual[c] = logits[c] + q * (p[c] - u[c]) - z[c]
                new_size += residual[c] * residual[c]
            if new_size <= _ROOT_ACCURACY * min(first, 1.0) + 1e-24:
                break
            accepted = new_size < size
            size = min(size, new_size)
        for c in range(k):
            change[c], u[c] = p[c] - u[c], p[c]
        u[label] -= 1
        return gap, -u[label]
