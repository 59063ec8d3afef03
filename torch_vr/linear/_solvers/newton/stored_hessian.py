"""The loss term's Hessian as a stored matrix, updated incrementally in kernels."""

import itertools

import numpy as np

from torch_vr.linear._kernels import newton
from torch_vr.linear._model.compiled import CompiledDesign
from torch_vr.linear._model.losses.base import KernelLoss
from torch_vr.linear._model.problem import Problem

# The relative error that a sample's curvature may have. It grows with the cost of the matrix,
# counted in products with the data (empirical).
_SLACK_PER_PRODUCT, _LEAST_SLACK, _MOST_SLACK = 0.06, 0.05, 0.5


class StoredHessian:
    """Updates only the samples whose curvature has changed, which near the optimum are few.

    Coupled outputs have a matrix for each pair, which acts on the difference of the two.
    """

    def __init__(self, problem: Problem) -> None:
        design, self._outputs = problem.design, problem.loss.outputs
        assert isinstance(design, CompiledDesign)
        self._design, self._weights = design, problem.weights.numpy()
        products = design.gram_cost(design.features + 1) / design.product_cost(1)
        self._slack = min(max(_SLACK_PER_PRODUCT * products, _LEAST_SLACK), _MOST_SLACK)
        self._pairs = list(itertools.combinations(range(self._outputs), 2)) or [(0, 0)]
        self._held = np.zeros((len(self._pairs), design.samples))
        self._grams = np.zeros((len(self._pairs), design.features + 1, design.features + 1))
        self._rows, self._amounts = np.empty(design.samples, np.int64), np.empty(design.samples)

    def at(self, loss: KernelLoss, derivatives: np.ndarray) -> np.ndarray:
        """A new copy of the Hessian at these derivatives. A feature's outputs are adjacent."""
        for pair, held, gram in zip(self._pairs, self._held, self._grams, strict=True):
            stale, curved = newton.stale_samples(
                loss, self._weights, derivatives, pair, self._slack, held, self._rows, self._amounts
            )
            if stale >= 0.8 * curved:  # starting afresh also clears the rounding errors
                rows = held.nonzero()[0]
                gram[:] = self._design.moments(rows, held[rows])
            elif stale:
                gram += self._design.moments(self._rows[:stale], self._amounts[:stale])
        if self._outputs == 1:
            return self._grams[0].copy()
        size, outputs = self._grams.shape[1], self._outputs
        matrix = np.zeros((size, outputs, size, outputs))
        for (first, second), gram in zip(self._pairs, self._grams, strict=True):
            matrix[:, first, :, second] = matrix[:, second, :, first] = -gram
            matrix[:, first, :, first] += gram
            matrix[:, second, :, second] += gram
        return matrix.reshape(size * outputs, -1)
