"""Stochastic dual coordinate ascent (Shalev-Shwartz and Zhang, 2013), in kernels.

An intercept would tie the dual variables together by a constraint. It gets a ridge of its own
instead, around an anchor that follows it, which is the method of multipliers on that constraint.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._host import HostDense, HostSparse, output_major
from torch_vr.linear._kernels import proximal, ridge
from torch_vr.linear._kernels.rows import BLOCK
from torch_vr.linear._losses import BINARY, CLIPPED
from torch_vr.linear._problem import Point, Problem, Solver
from torch_vr.linear._sampling import (
    Anchor,
    Sampler,
    centre_gradient,
    centred_squares,
    feature_metric,
    passes_left,
    shift_intercept,
    short_runs,
)
from torch_vr.linear._single_sample import ProximalPass

State = tuple[np.ndarray, np.ndarray]
_MOST_UNCHECKED_PASSES = 25
_MOST_REVISITS = 20
_CERTAIN_LOGIT = 36.0  # its probability is 1 to rounding, so the dual point is 0
RELAX = 1.0


def needs_anchor(problem: Problem) -> bool:
    """Whether the ridge is too weak for plain dual ascent. Wide data condition the dual anyway."""
    wide = problem.design.features >= problem.design.samples
    return problem.stiffness() > (1e4 if wide else 30)


def _intercept_square(problem: Problem, row_square: float, ridge: float) -> float:
    """The squared size of the intercept's column: felt in every step, yet not in charge of it."""
    if not problem.design.intercept:
        return 0.0
    return 0.2 * max(row_square, ridge * problem.design.samples / problem.typical_curvature)


class _RidgePasses:
    """Under the ridge alone. The kernels' module describes the state."""

    def __init__(self, problem: Problem, start: Point | None, single: bool) -> None:
        design, l2 = problem.design, problem.penalty.l2
        assert isinstance(design, HostDense | HostSparse)
        self._design, self._loss, self._l2 = design, problem.loss.kernel_form(), l2
        self._centre = centre = problem.feature_means
        offset, overlaps = float(centre @ centre), design.zeros(design.samples)
        if design.intercept:
            overlaps = design.forward(torch.cat([centre, design.zeros(1)])[:, None])[:, 0]
        self._square = _intercept_square(problem, problem.spread, l2)
        squares = (design.squared_norms * (1 + 1e-6) - 2 * overlaps + offset).clamp_(min=0)
        scales = problem.weights / l2
        self.q = scales * (squares + self._square)
        columns = [self.q * RELAX, -scales, overlaps, offset - overlaps + self._square]
        self._constants = torch.stack(columns, 1).numpy()
        outputs = problem.loss.outputs
        # A warm start's dual point is balanced, so its τ is 0.
        w = design.zeros(design.features, outputs) if start is None else start.pull / l2
        bias = problem.null_bias if start is None else shift_intercept(start.coef, centre)[-1]
        self._anchor = bias.numpy().copy()
        self._totals = np.stack([np.zeros(outputs), (centre @ w).numpy() - self._anchor])
        dtype = design.values.dtype if single and offset < 100 * problem.spread else design.dtype
        self._w = w.to(dtype).contiguous().numpy() if design.sparse else output_major(w, dtype)
        self._work = np.empty((3 + 2 * BLOCK, outputs))

    def run(self, order: np.ndarray, state: State) -> np.ndarray:
        arguments = (self._loss, state, self._constants, self._totals, self._w, self._work)
        kernel, extra = ridge.sparse_pass, ()
        if not self._design.sparse:
            kernel, extra = ridge.dense_pass, (np.empty((BLOCK, BLOCK)),)
        pieces = short_runs(order, self._design, len(self._anchor))
        sums = [kernel(self._design.array, piece, *arguments, *extra) for piece in pieces]
        return self._l2 * np.sum(sums, axis=0)

    def follow(self) -> None:
        move = self._square * self._totals[0] / 2
        self._anchor += move
        self._totals[1] -= move

    def coef(self) -> Tensor:
        design, total = self._design, torch.from_numpy(self._totals[0])
        coef = design.zeros(design.features + 1, len(total))
        stored = torch.from_numpy(self._w)
        coef[:-1] = stored if design.sparse else stored.T[: design.features]
        if design.intercept:
            coef[:-1].addr_(self._centre, total, alpha=-1)
            coef[-1] = torch.from_numpy(self._anchor) + self._square * total
            coef[-1] -= self._centre @ coef[:-1]
        return coef


class _ProximalPasses:
    """Under any penalty, and with an anchor for every weight if the ridge is weak or absent."""

    def __init__(self, problem: Problem, start: Point | None, dual: Tensor) -> None:
        design, self._problem = problem.design, problem
        self._centre = design.zeros(design.features) if design.sparse else problem.feature_means
        pull = design.zeros(design.features + 1)
        if needs_anchor(problem):
            metric = feature_metric(problem, not design.sparse)
            square = float(problem.weights @ centred_squares(design, self._centre, 1 / metric))
            pull = metric * (problem.typical_curvature * (square or 1.0) / design.samples)
        else:
            pull[-1] = problem.penalty.l2 / (
                _intercept_square(problem, problem.spread, problem.penalty.l2) or 1.0
            )
        self._decays = torch.cat(
            [1 / (pull[:-1] + problem.penalty.l2), design.intercept / pull[-1:]]
        )
        self.q = problem.weights * centred_squares(design, self._centre, self._decays)
        self._kernel = ProximalPass(problem, self._centre)
        coef = shift_intercept(problem.null_coef() if start is None else start.coef, self._centre)
        self._anchor = Anchor(coef, pull, 0.99 if needs_anchor(problem) else 0.0)
        gradient = centre_gradient(problem.gradient(dual), self._centre)
        self._mean = self._kernel.laid_out(gradient + self._anchor.gradient_at_zero())
        self._coef = self._kernel.laid_out(coef)
        self._refresh()

    def _refresh(self) -> None:
        self._coef[:-1] = self._problem.penalty.shrink(-self._mean[:-1])
        self._coef[-1] = -self._mean[-1]
        self._coef *= self._decays[:, None]

    def run(self, order: np.ndarray, state: State) -> np.ndarray:
        self._refresh()
        ones = torch.ones_like(self._decays)
        model = tuple(x.numpy() for x in (self._coef.T, self._mean.T, ones, ones, self._decays))
        weights = (self._problem.weights.numpy(), self.q.numpy())
        return np.sum(self._kernel.run(proximal.dual_pass, order, state, weights, model), axis=0)

    def follow(self) -> None:
        self._mean += self._anchor.follow(self._coef)

    def coef(self) -> Tensor:
        return shift_intercept(self._coef, -self._centre)


class DualAscent(Solver):
    """On ``trial``, it gives up if it would need more passes than that."""

    name = "sdca"

    def __init__(self, rng: np.random.Generator, tol: float, trial: float = math.inf) -> None:
        self._rng, self._tol, self._trial = rng, tol, trial

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem, anchored = problem, needs_anchor(problem)
        if start is not None and not anchored and start.error > 1:
            start = None  # its dual point is worse than 0
        self._dual, logits = _first_state(problem, start)
        self._state = (self._dual.numpy(), logits.numpy())
        self._passes: _RidgePasses | _ProximalPasses
        if problem.penalty.smooth and not anchored:
            single = self._tol >= 1e-7 and math.isfinite(problem.loss.smoothness)
            self._passes = _RidgePasses(problem, start, single and problem.stiffness() < 100)
        else:
            self._passes = _ProximalPasses(problem, start, self._dual)
        importance = 1 + problem.typical_curvature * self._passes.q
        self._sampler = Sampler(importance, problem.weights, self._rng)
        self._history: list[tuple[int, float]] = []
        self._calibration, self._objective = 0.5, math.inf

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        history, count = self._history, 0
        while count < min(limit, _MOST_UNCHECKED_PASSES) and not self.hopeless:
            if history:
                self._passes.follow()
            gap, value = self._pass()
            count += 1
            if len(history) == 2 and math.isinf(self._objective):
                value += float(self._problem.penalty.value(self._passes.coef()[:-1]))
                self._objective = value
            history.append((len(history) + 1, gap))
            goal = tol * min(value if len(history) < 3 else self._objective, 1e300)
            goal /= self._calibration
            if gap <= goal:
                break
            if len(history) >= 8:
                self.hopeless = len(history) + passes_left(history, goal) > self._trial
        point = self._problem.certify(self._passes.coef(), dual=self._dual.clone())
        self._objective = max(point.objective, 1e-300)
        self._calibration = min(max(point.error * self._objective / (gap + 1e-300), 1e-3), 1e300)
        self.hopeless |= len(history) > self._trial
        return point, count

    def _pass(self) -> np.ndarray:
        loss = self._problem.loss
        if loss.family != CLIPPED or loss.quadratic:
            return self._passes.run(self._sampler.order(), self._state)
        before = self._dual.clone()
        sums = self._passes.run(self._sampler.order(), self._state)
        # Most samples rest at a bound, so another pass's worth of steps goes to the others.
        moving = (self._dual != before).any(1).nonzero()[:, 0].numpy()
        revisits = min(len(before) // max(len(moving), 1), _MOST_REVISITS)
        if revisits > 1 and len(moving):
            order = self._rng.permuted(np.tile(moving, (revisits, 1)), axis=1)
            self._passes.run(order.reshape(-1), self._state)
        return sums


def _first_state(problem: Problem, start: Point | None) -> tuple[Tensor, Tensor]:
    """A dual point and, for the logistic losses, the logits of its probabilities."""
    loss = problem.loss
    dual = problem.design.zeros(problem.design.samples, loss.outputs)
    if start is not None:
        dual.copy_(start.dual)
    if loss.family == CLIPPED:
        return dual, dual
    least = math.exp(-_CERTAIN_LOGIT)
    if loss.family == BINARY:
        return dual, dual.abs().logit_(eps=least)
    ones = dual.new_ones(len(dual), 1)
    return dual, dual.scatter_add(1, loss.targets, ones).clamp_(min=least).log_()
