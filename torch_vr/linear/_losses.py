"""The losses, as functions of the scores z (samples × outputs), and their conjugates."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

CLIPPED, BINARY, SOFTMAX = 0, 1, 2
CLASSIFIERS = ("logistic", "hinge", "squared_hinge")
REGRESSORS = ("squared", "absolute", "huber")


def _entropy_terms(p: Tensor) -> Tensor:
    return p.clamp(min=torch.finfo(p.dtype).tiny).log_().mul_(p)


def _shrink_larger_side(u: Tensor, weights: Tensor) -> Tensor:
    """Balance by moving towards 0, which lies in every conjugate's domain."""
    above, below = u.clamp(min=0), u.clamp(max=0)
    up, down = weights @ above, -(weights @ below)
    common, tiny = torch.minimum(up, down), torch.finfo(u.dtype).tiny
    return above.mul_(common / up.clamp(min=tiny)).addcmul_(below, common / down.clamp(min=tiny))


@dataclass(frozen=True, eq=False)
class Loss:
    """A convex loss of each sample's scores."""

    targets: Tensor
    family: ClassVar[int]
    coupled: ClassVar[bool] = False

    @property
    def outputs(self) -> int:
        return self.targets.shape[1]

    @property
    def smoothness(self) -> float:
        """A bound on the second derivative: infinite if there are kinks."""
        raise NotImplementedError

    @property
    def quadratic(self) -> bool:
        """Whether the second derivative is constant."""
        return False

    def value(self, z: Tensor) -> Tensor:
        """Each sample's loss."""
        raise NotImplementedError

    def derivative(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def conjugate(self, u: Tensor) -> Tensor:
        """Each sample's ℓ*(u), for u in the domain."""
        raise NotImplementedError

    def curvature(self, z: Tensor, u: Tensor, damping: float) -> tuple[Tensor, Tensor | None]:
        """(a, b) such that a sample's Hessian is diag(a) − bbᵀ, given the derivative u.

        ``damping``, up to about 1, lends curvature to samples where the loss is nearly straight.
        """
        raise NotImplementedError

    def balance(self, u: Tensor, weights: Tensor) -> Tensor:
        """A point of the domain near u whose weighted sum is 0, as an intercept's dual demands."""
        return _shrink_larger_side(u, weights)

    def null_bias(self, weights: Tensor) -> Tensor:
        """The best constant scores, or nearly."""
        raise NotImplementedError

    def take(self, rows: Tensor | slice, outputs: slice = slice(None)) -> "Loss":
        """The loss of some samples or, if they are not coupled, of some outputs."""
        fields = {k: v[rows][:, outputs] for k, v in vars(self).items() if isinstance(v, Tensor)}
        return dataclasses.replace(self, **fields)

    def kernel_form(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, float]:
        targets = self.targets.double().contiguous().numpy()
        return self.family, targets, targets, targets, 0.0


@dataclass(frozen=True, eq=False)
class Clipped(Loss):
    """max of u·(z − target) − smoothing·u²/2 over lower ≤ u ≤ upper: all but logistic loss."""

    lower: Tensor
    upper: Tensor
    smoothing: float
    unbounded: bool = False
    family = CLIPPED

    @property
    def smoothness(self) -> float:
        return 1 / self.smoothing if self.smoothing else math.inf

    @property
    def quadratic(self) -> bool:
        return self.unbounded

    def value(self, z: Tensor) -> Tensor:
        u = self.derivative(z)
        return (z - self.targets).sub_(u, alpha=self.smoothing / 2).mul_(u).sum(1)

    def derivative(self, z: Tensor) -> Tensor:
        residual = z - self.targets
        free = residual.div_(self.smoothing) if self.smoothing else residual.sign_()
        return free if self.unbounded else free.clamp(self.lower, self.upper)

    def conjugate(self, u: Tensor) -> Tensor:
        return self.targets.add(u, alpha=self.smoothing / 2).mul_(u).sum(1)

    def curvature(self, z: Tensor, u: Tensor, damping: float) -> tuple[Tensor, None]:
        if self.unbounded:
            return torch.full_like(z, self.smoothness), None
        beyond = ((z - self.targets) / self.smoothing - u).abs_()
        # At full damping this is much like reweighted least squares.
        typical = (2 * u.abs().sum(0) / u.count_nonzero(0).clamp(min=1)).clamp(min=1e-30)
        lent = damping * typical / (typical + beyond)
        return torch.where(beyond > 0, lent, 1.0).div_(self.smoothing), None

    def balance(self, u: Tensor, weights: Tensor) -> Tensor:
        return u - weights @ u if self.unbounded else _shrink_larger_side(u, weights)

    def null_bias(self, weights: Tensor) -> Tensor:
        if self.unbounded:  # measured from one target, so that a constant one is met exactly
            base = self.targets[weights.argmax()]
            return base + weights @ (self.targets - base)
        values, order = self.targets.sort(dim=0)
        middle = (weights[order].cumsum(0) < 0.5).sum(0, keepdim=True)
        return values.gather(0, middle)[0]

    def smoothed(self, smoothing: float, centre: Tensor) -> "Clipped":
        """The loss whose conjugate has gained smoothing·(u − centre)²/2, less a constant."""
        targets = self.targets - smoothing * centre
        return dataclasses.replace(self, targets=targets, smoothing=smoothing)

    def kernel_form(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, float]:
        targets, lower, upper = (
            x.contiguous().numpy() for x in (self.targets, self.lower, self.upper)
        )
        return self.family, targets, lower, upper, self.smoothing


class Binary(Loss):
    """log(1 + exp(−target·z)), for targets of ±1."""

    family = BINARY

    @property
    def smoothness(self) -> float:
        return 0.25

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


@dataclass(frozen=True, eq=False)
class Softmax(Loss):
    """log Σ exp(z) − z[target], for a column of class numbers."""

    classes: int
    family = SOFTMAX
    coupled = True

    @property
    def outputs(self) -> int:
        return self.classes

    @property
    def smoothness(self) -> float:
        return 0.5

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
        # What is left moves from the classes that have too much to those that lack it.
        tiny = torch.finfo(u.dtype).tiny
        excess = excess + weights @ p - mass
        taken = p * (excess.clamp(min=0) / (weights @ p).clamp(min=tiny)).clamp(max=1)
        lack = excess.clamp(max=0).neg_()
        p = p.sub_(taken).addcmul_(taken.sum(1, keepdim=True), lack / lack.sum().clamp(min=tiny))
        return self._add_to_targets(p, -1.0)

    def null_bias(self, weights: Tensor) -> Tensor:
        logs = weights.new_zeros(self.classes).index_add_(0, self.targets[:, 0], weights).log()
        return logs - logs.mean()


def regression_loss(name: str, targets: Tensor, delta: float) -> Loss:
    bound = {"squared": math.inf, "absolute": 1.0, "huber": delta}[name]
    lower, upper = (targets.new_full((), x).expand_as(targets) for x in (-bound, bound))
    return Clipped(targets, lower, upper, float(name != "absolute"), unbounded=name == "squared")


def classification_loss(name: str, labels: Tensor, classes: int, dtype: torch.dtype) -> Loss:
    """``labels`` number the classes from 0. The hinges set each class against the rest."""
    if name == "logistic" and classes > 2:
        return Softmax(labels[:, None], classes)
    positives = torch.arange(1 if classes == 2 else 0, classes, device=labels.device)
    signs = (labels[:, None] == positives).to(dtype).mul_(2).sub_(1)
    if name == "logistic":
        return Binary(signs)
    bound, smoothing = (1.0, 0.0) if name == "hinge" else (math.inf, 0.5)
    return Clipped(signs, (-bound * signs).clamp(max=0), (-bound * signs).clamp(min=0), smoothing)
