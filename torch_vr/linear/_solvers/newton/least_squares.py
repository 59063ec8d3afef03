"""Least squares, where every step and every output share one Hessian."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torch_vr._numerics.cholesky import solve_factored
from torch_vr._numerics.conjugate import ConjugateGradients
from torch_vr.linear._model.hessian import cholesky
from torch_vr.linear._model.losses.clipped import Clipped
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.base import FitSolver, passes_left

_ACCURACY = 1e-20  # of a squared step
_PROBED_ROWS = 128
_SURE_PRODUCTS = 4  # products before the convergence rate of conjugate gradients is trusted
_SUM_ERROR = 1e-14  # the relative rounding error of an entry of the second moments


class FeatureSpace(FitSolver):
    """Solves the normal equations, in kernels. Any further steps are iterative refinement."""

    name = "newton"
    patience = 3

    def begin(self, problem: Problem, start: Point | None) -> None:
        from torch_vr.linear._solvers.newton.matrix_model import MatrixModel

        self._problem = problem
        self._model = MatrixModel(problem.penalty, problem.design.features)
        self._coef = problem.null_coef() if start is None else start.coef
        if start is not None and start.gradient is not None:
            self._gradient = start.gradient
        else:
            scores = problem.null_scores if start is None else start.scores
            u = problem.loss.derivative(scores)
            self._gradient = problem.design.adjoint(u.mul_(problem.weights[:, None]))

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        point = self._step(tol)
        # Without a penalty the weights must be accurate too, so refine once: the normal equations
        # lose digits.
        return (point if self._problem.penalty.has_dual else self._step(tol)), 1

    def _step(self, tol: float) -> Point:
        # The small arrays are NumPy's, whose calls cost less. Matrix products stay with torch.
        problem, loss = self._problem, self._problem.loss
        assert isinstance(loss, Clipped)
        start, gradient = self._coef.numpy(), self._gradient.numpy()
        moments = problem.second_moments.numpy()
        means = moments[-1, :-1, None]
        slopes, step = gradient[:-1] - means * gradient[-1], np.empty(start.shape)
        centred = problem.centred_moments.numpy()
        step[:-1] = self._model.steps(centred, slopes.T, start[:-1].T, _ACCURACY).T
        step[-1] = -gradient[-1] - (means * step[:-1]).sum(0)
        end = start + step
        self._coef = coef = torch.from_numpy(end)
        scores = problem.design.forward(coef)
        u = loss.derivative(scores)
        sums, squares = loss.residual_sums(scores, problem.weights)
        # Updating the gradient from XᵀX saves a pass over X, unless its rounding error would affect
        # the gap.
        sizes = (np.sqrt(moments.diagonal())[:, None] * (np.abs(end) + np.abs(step))).sum(0)
        visible = math.sqrt(_SUM_ERROR) * sizes > np.sqrt(1e-3 * tol * squares)
        if visible.any() or not problem.penalty.has_dual:
            self._gradient = problem.gradient(u)
        else:
            self._gradient = self._gradient.addmm(problem.second_moments, torch.from_numpy(step))
        if problem.penalty.free is not None:
            return problem.certify(coef, scores, u)
        if problem.design.intercept:
            u -= torch.from_numpy(sums)
        gradient = self._gradient.numpy()
        pull = torch.from_numpy(means * gradient[-1] - gradient[:-1])
        return dataclasses.replace(problem.judge(coef, scores, u, pull), gradient=self._gradient)


def looks_well_conditioned(problem: Problem) -> bool:
    """Estimate from a few samples whether the features are uncorrelated or the ridge dominates."""
    design = problem.design
    rows = torch.arange(0, design.samples, -(-design.samples // _PROBED_ROWS))
    block = design.block(rows, design.all_columns()[:-1])
    block = block - block.mean(0) if design.intercept else block
    products = (block @ block.T).square_()
    trace = float(block.square().sum()) / len(rows)
    # The mean squared product of two samples is the sum of the covariance's squared eigenvalues.
    squares = float(products.sum() - products.trace()) / max(len(rows) * (len(rows) - 1), 1)
    squares -= (trace / len(rows)) ** 2 * design.intercept  # what centring alone adds
    return squares <= max(4 * trace**2 / design.features, (100 * problem.penalty.l2) ** 2)


class PlainGradients(FitSolver):
    """Conjugate gradients on the centred ridge problem, for at most ``trial`` products.

    With nearly uncorrelated features, that is cheaper than forming XᵀX.
    """

    name = "newton"

    def __init__(self, trial: float) -> None:
        self._trial = trial

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem, self._start = problem, start

    def _gradient(self, w: Tensor, u: Tensor) -> Tensor:
        problem = self._problem
        u = problem.loss.balance(u, problem.weights) if problem.design.intercept else u
        return problem.gradient(u)[:-1].add_(w, alpha=problem.penalty.l2)

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        problem, start, self.hopeless = self._problem, self._start, True
        design, loss = problem.design, problem.loss
        coef = problem.null_coef() if start is None else start.coef.clone()
        w, probe = coef[:-1], torch.zeros_like(coef)
        objective = problem.null_objective if start is None else start.objective

        def times(v: Tensor) -> Tensor:
            probe[:-1] = v
            return self._gradient(v, design.forward(probe))

        u = loss.derivative(problem.null_scores if start is None else start.scores)
        cg = ConjugateGradients(times, w, -self._gradient(w, u), dot=lambda a, b: (a * b).sum())
        history = [(0, float(cg.squared))]
        while len(history) <= self._trial:
            cg.step()
            objective -= float(cg.length) * history[-1][1] / 2
            history.append((len(history), float(cg.squared)))
            goal = problem.penalty.l2 * tol * objective  # the gap is a square over 2·l2
            left = passes_left([(at, square / max(goal, 1e-300)) for at, square in history], 1.0)
            if not left or (len(history) > _SURE_PRODUCTS and left > self._trial):
                break
        scores = design.forward(coef)
        if design.intercept:
            shift = problem.weights @ loss.derivative(scores)
            coef[-1] -= shift
            scores -= shift
        return problem.certify(coef, scores), 1


class SampleSpace(FitSolver):
    """Solves the dual of a ridge on wide data, from the samples' inner products, in one step."""

    name = "newton"

    def begin(self, problem: Problem, start: Point | None) -> None:
        self._problem = problem

    def advance(self, tol: float, limit: int) -> tuple[Point, int]:
        problem, self.hopeless = self._problem, True
        design, weights, l2 = problem.design, problem.weights, problem.penalty.l2
        kernel, roots = design.sample_gram, weights.sqrt()[:, None]
        if design.intercept:
            means = kernel @ weights
            kernel = (kernel - means).sub_((means - weights @ means)[:, None])
        kernel = (kernel * roots).mul_(roots.T)
        kernel.diagonal().add_(l2)
        residuals = problem.loss.derivative(problem.null_scores)
        dual = solve_factored(cholesky(kernel), roots * residuals).mul_(l2)
        dual /= roots.where(roots > 0, torch.inf)
        if design.intercept:
            dual = problem.loss.balance(dual, weights)
        pull = problem.gradient(-dual)
        coef = pull / l2
        coef[-1] = 0
        scores = design.forward(coef)
        if design.intercept:
            coef[-1] = problem.null_bias - weights @ scores
            scores += coef[-1]
        return problem.judge(coef, scores, dual, pull[:-1]), 1
