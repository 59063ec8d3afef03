"""Shared parts of the stochastic methods: sampling, feature scaling and momentum."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._model.design import Design, SparseDesign
from torch_vr.linear._model.problem import Problem

_CALL_NANOSECONDS = 2e8


class Sampler:
    """Draws samples half uniformly and half in proportion to their ``importance``.

    A pass holds each sample its expected number of times, rounded at random: with equal chances it
    is a plain shuffle, which converges faster than independent draws.
    """

    def __init__(self, importance: Tensor, weights: Tensor, rng: np.random.Generator) -> None:
        live = (weights > 0).cpu().numpy()
        values = importance.cpu().double().numpy() * live
        self._rng, self._live = rng, np.flatnonzero(live)
        self._even = bool(values.max() * len(self._live) <= 1.5 * values.sum())
        self.chances = live / len(self._live)
        if not self._even:
            self.chances = (self.chances + values / values.sum()) / 2

    def order(self) -> np.ndarray:
        if self._even:
            return self._rng.permutation(self._live)
        marks = np.floor(np.cumsum(self.chances) * len(self._live) + self._rng.random())
        counts = np.diff(marks, prepend=0).astype(np.int64)
        return self._rng.permutation(np.repeat(np.arange(len(counts)), counts))


def in_pieces(order: np.ndarray, design: Design, outputs: int) -> list[np.ndarray]:
    """Split ``order`` into pieces of under a second, since Ctrl-C cannot interrupt a kernel."""
    cost = 2 * design.product_cost(outputs) * len(order) / design.samples
    return np.array_split(order, math.ceil(cost / _CALL_NANOSECONDS) or 1)


def feature_metric(problem: Problem, centred: bool, curvature: float) -> Tensor:
    """A diagonal preconditioner: a squared scale for each feature and for the intercept.

    It is the mean square of the feature's stored entries plus a term for the ridge, and is constant
    within a group.
    """
    design, penalty = problem.design, problem.penalty
    squares = problem.feature_variances if centred else problem.feature_squares
    if isinstance(design, SparseDesign):
        squares = squares * design.samples / design.column_counts.clamp(min=1)
    row_length = max(design.values.numel() / design.samples, 1)
    ridge = penalty.l2 if penalty.factors is None else penalty.l2 * penalty.factors
    metric = squares + design.samples * ridge / (curvature * row_length)
    if penalty.grouped:
        metric = penalty.by_feature(penalty.by_group(metric, "amax"))
    return torch.cat([torch.where(metric > 0, metric, 1.0), metric.new_ones(1)])


def centred_squares(design: Design, centre: Tensor, factors: Tensor) -> Tensor:
    """Σⱼ factorsⱼ·(xᵢⱼ − centreⱼ)² for each sample, with the intercept's factor last."""
    squares = design.row_squares(factors[:-1])
    if not design.intercept:
        return squares
    linear = torch.cat([-2 * factors[:-1] * centre, (factors[:-1] @ centre.square())[None]])
    centred = squares + design.forward(linear[:, None])[:, 0]
    return torch.maximum(centred, 1e4 * torch.finfo(design.dtype).eps * squares) + factors[-1]


def shift_intercept(coef: Tensor, centre: Tensor) -> Tensor:
    """The coefficients that give the same scores once ``centre`` is taken from the features."""
    return torch.cat([coef[:-1], coef[-1:] + centre[None] @ coef[:-1]])


def centre_gradient(gradient: Tensor, centre: Tensor) -> Tensor:
    """The gradient in the coefficients that `shift_intercept` gives."""
    return torch.cat([gradient[:-1] - centre[:, None] * gradient[-1], gradient[-1:]])


class Anchor:
    """The proximal term Σ pullⱼ·(wⱼ − anchorⱼ)²/2, with which one pass roughly solves the problem.

    After each pass the anchor moves past the iterate, with Nesterov's momentum (Catalyst: Lin,
    Mairal and Harchaoui, 2015). The momentum restarts whenever a pass undoes part of it.
    """

    def __init__(self, coef: Tensor, pull: Tensor, most_momentum: float) -> None:
        self.point, self._last = coef.clone(), coef.clone()
        self._pull, self._most = pull[:, None], most_momentum
        self._streak = coef.new_zeros(())

    def gradient_at_zero(self) -> Tensor:
        return -self._pull * self.point

    def follow(self, coef: Tensor) -> Tensor:
        """Move the anchor after a pass, and return the change in `gradient_at_zero`."""
        stride = coef - self._last
        onward = (self._pull * (coef - self.point) * stride).sum() > 0
        self._streak = (self._streak + 1) * onward
        momentum = (self._streak / (self._streak + 3)).clamp(max=self._most)
        old, self.point, self._last = self.point, coef + momentum * stride, coef.clone()
        return self._pull * (old - self.point)
