"""Newton's method for tall, narrow, sparse problems with one output, under a ridge.

The rows are so short that the general method's time would go to vectors of samples. Here an
iteration is one kernel, in all threads. It has no line search: if a step fails, it gives up.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torch_vr.linear._kernels import newton
from torch_vr.linear._kernels.formulas import kernel_loss
from torch_vr.linear._model.compiled import CompiledSparseDesign, over_rows
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver

_MOST_FUSED_STEPS = 15
_STRIDE = 13  # the first steps see one sample in this many
_FEWEST_SUBSAMPLED = 200
_NEAR = 1e-3  # a relative decrement below which the Hessian hardly changes any more


@dataclass(frozen=True)
class _Expansion:
    coef: np.ndarray
    objective: float
    gradient: np.ndarray  # of the loss term
    factor: np.ndarray | None
    scores: np.ndarray
    derivatives: np.ndarray


class FusedNewton(FitSolver):
    name = "newton"

    def begin(self, problem: Problem, start: Point | None) -> None:
        design = problem.design
        assert isinstance(design, CompiledSparseDesign)
        self._problem, self._design, self._steps = problem, design, 0
        self._samples = (kernel_loss(problem.loss), problem.weights.numpy())
        self._ridge = np.append(np.full(design.features, problem.penalty.l2), 0.0)
        self._rows = np.arange(design.samples)
        coef = (problem.null_coef() if start is None else start.coef)[:, 0].numpy().copy()
        if start is None and design.samples > _FEWEST_SUBSAMPLED * _STRIDE:
            coef = self._rough_fit(coef)
        self._at = self._expand(coef, self._rows)

    def _rough_fit(self, coef: np.ndarray) -> np.ndarray:
        """The fit of a subsample, in which the whole problem's ridge weighs more."""
        rows = self._rows[::_STRIDE].copy()
        at = self._expand(coef, rows)
        for _ in range(_MOST_FUSED_STEPS // 2):
            if at.factor is None:
                break
            step, decrement = self._step(at)
            if decrement < 10 * _NEAR:
                return at.coef + step
            new = self._expand(at.coef + step, rows)
            if not new.objective < at.objective:
                break
            at = new
        return coef

    def _expand(
        self, coef: np.ndarray, rows: np.ndarray, factor: np.ndarray | None = None
    ) -> _Expansion:
        """Evaluate at ``coef``, with a new Hessian unless an old ``factor`` is given."""
        design, size = self._design, len(coef)
        out = (np.empty(design.samples), np.empty(design.samples))

        def work(start: int, stop: int) -> tuple[float, np.ndarray, np.ndarray]:
            sums = np.zeros(size + 16)[:size], np.zeros((size * (factor is None), size))
            arguments = (rows[start:stop], *self._samples, coef, out, *sums, design.intercept)
            return newton.expand(design.array, *arguments), *sums

        cost = (3 if factor is None else 2) * design.product_cost(1) * len(rows) / design.samples
        parts = over_rows(len(rows), cost, work)
        value, gradient, hessian = (np.sum(terms, 0) for terms in zip(*parts, strict=True))
        if factor is None:
            hessian.flat[:: size + 1] = hessian.diagonal() * (1 + 1e-13) + self._ridge
            hessian[-1, -1] += not design.intercept
            factor = hessian if newton.factorise(hessian) else None
        return _Expansion(coef, value + self._ridge @ coef**2 / 2, gradient, factor, *out)

    def _step(self, at: _Expansion) -> tuple[np.ndarray, float]:
        """Newton's step, and the share of the objective that it is expected to remove."""
        slope = at.gradient + self._ridge * at.coef
        step = -slope
        newton.substitute(at.factor, step)
        return step, -float(slope @ step) / (2 * at.objective + 1e-300)

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        count, l2 = 0, self._problem.penalty.l2
        while count < limit and not self.hopeless:
            at = self._at
            if at.factor is None:
                self.hopeless = True
                break
            step, decrement = self._step(at)
            new = self._expand(at.coef + step, self._rows, at.factor if decrement < _NEAR else None)
            count, self._steps = count + 1, self._steps + 1
            descends = new.objective <= at.objective * (1 + 1e-12)
            self._at, self.hopeless = (
                new if descends else at,
                not descends or self._steps >= _MOST_FUSED_STEPS,
            )
            slope = new.gradient + self._ridge * new.coef
            if slope @ slope <= 2 * l2 * tol * new.objective:
                break
        at = self._at
        columns = (
            torch.from_numpy(x[:, None]) for x in (at.coef, at.scores, at.derivatives, at.gradient)
        )
        return self._problem.certify_derivative(*columns), count
