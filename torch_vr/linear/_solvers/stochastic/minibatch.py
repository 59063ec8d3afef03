"""SAGA and SVRG on mini-batches, in tensor operations. A pass reads nothing back to the host."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.random import host_generator
from torch_vr.linalg import power_method
from torch_vr.linear._solvers.stochastic.sampling import centre_gradient, shift_intercept
from torch_vr.linear._solvers.stochastic.variance_reduced import GradientTableSolver

_MOST_STEPS_PER_PASS = 256


class MiniBatch(GradientTableSolver):
    def _plan(self, largest: float) -> tuple[float, int]:
        """Choose the smallest batch whose smoothness constant is near that of the full loss."""
        samples, whole = self._problem.design.samples, self._mean_smoothness()
        whole = min(1.1 * whole, largest) or largest
        self._steps = int(min(max(samples * whole / largest / 2, 1), _MOST_STEPS_PER_PASS, samples))
        return 0.6 / (whole + largest * self._steps / samples), self._steps

    def _mean_smoothness(self) -> float:
        problem, roots = self._problem, self._metric.rsqrt()[:, None]
        design = problem.design

        def product(v: Tensor) -> Tensor:
            scores = design.forward(shift_intercept(roots * v[:, None], -self._centre))
            scores *= self._bends[:, None]
            return (roots * centre_gradient(problem.gradient(scores), self._centre))[:, 0]

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a rough value will do
            result = power_method(
                product,
                tol=0.02,
                max_iter=30,
                size=design.features + 1,
                dtype=design.dtype,
                device=design.device,
                generator=host_generator(int(self._rng.integers(2**62))),
            )
        return abs(float(result.eigenvalues[0]))

    def _pass(self, order: np.ndarray) -> None:
        for draws in np.array_split(order, min(self._steps, len(order))):
            self._step(draws)
            self._problem.design.settle()

    def _step(self, draws: np.ndarray) -> None:
        problem, rates = self._problem, self._rates[:, None]
        # A sample drawn twice counts twice in the step, but once in the table and its mean.
        rows, counts = np.unique(draws, return_counts=True)
        at = torch.from_numpy(rows).to(rates.device)
        shares = torch.from_numpy(counts / len(draws)).to(rates.dtype).to(rates.device)
        batch = problem.design.take(rows)
        new = problem.loss.take(at).derivative(batch.forward(self._current()))
        change = new - self._table[at]
        factors = [(shares * self._boosts[at])[:, None] * change]
        if self.name == "saga":
            factors.append(problem.weights[at, None] * change)
        sums = centre_gradient(batch.adjoint(torch.cat(factors, 1)), self._centre)
        moved = self._coef - rates * (sums[:, : new.shape[1]] + self._mean)
        shrunk = torch.cat([problem.penalty.shrink(moved[:-1], rates[:-1]), moved[-1:]])
        self._coef = shrunk / (1 + rates * self._ridge[:, None])
        if self.name == "saga":
            self._mean = self._mean + sums[:, new.shape[1] :]
            self._table = self._table.index_copy_(0, at, new)
