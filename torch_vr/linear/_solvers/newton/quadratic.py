"""The second-order model of the loss term around a point."""

import torch
from torch import Tensor

from torch_vr.linear._model.design import GRAM_ENTRY_COST, sum_of_grams
from torch_vr.linear._model.problem import Problem

LARGEST_MATRIX = 4096  # rows of a matrix that is factorised: 128 MiB in float64
_LARGEST_KEPT_MOMENTS = 1024


def cholesky(matrix: Tensor) -> Tensor:
    """A factor of ``matrix`` with its diagonal raised by the least share that makes it definite.

    ``matrix`` is overwritten. The shift is relative, so the features' scales do not matter.
    """
    diagonal = matrix.diagonal()
    original = torch.where(diagonal > 0, diagonal, 1.0)
    shift = 64 * torch.finfo(matrix.dtype).eps
    while shift < 1e6:
        diagonal.copy_(original * (1 + shift))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor
        shift *= 30
    return torch.diag(original.sqrt())


def cholesky_cost(size: int) -> float:
    """Rough nanoseconds, on the scale of the design's costs."""
    return 0.012 * size**3 + 5.0 * size**2


def keeps_moments(problem: Problem) -> bool:
    """Whether the Hessian is constant, and small enough to store."""
    size = min(_LARGEST_KEPT_MOMENTS, problem.design.samples)
    return problem.loss.quadratic and problem.design.features <= size


class Quadratic:
    """In the scores of sample i, the weighted Hessian is diag(aᵢ) − bᵢbᵢᵀ; b may be None."""

    def __init__(
        self, problem: Problem, coef: Tensor, gradient: Tensor, a: Tensor, b: Tensor | None
    ) -> None:
        self.problem, self.design = problem, problem.design
        self.coef, self.gradient = coef, gradient
        self.a = a * problem.weights[:, None]
        self.b = None if b is None else b * problem.weights.sqrt()[:, None]

    def sample_diagonals(self) -> Tensor:
        return self.a if self.b is None else self.a.addcmul(self.b, self.b, value=-1).clamp_(min=0)

    def times(self, v: Tensor) -> Tensor:
        """The Hessian's product with v, the ridge included."""
        scores = self.design.forward(v)
        weighed = self.a * scores
        if self.b is not None:
            weighed.addcmul_(self.b, scores.mul_(self.b).sum(1, keepdim=True), value=-1)
        product = self.design.adjoint(weighed)
        product[:-1].add_(v[:-1], alpha=self.problem.penalty.l2)
        return product

    def matrix_cost(self, entries: int) -> float:
        """The cost of `matrix` and its factorisation."""
        design, outputs = self.design, self.a.shape[1]
        if keeps_moments(self.problem):
            known = "second_moments" in vars(self.problem)
            cost = 0.0 if known else design.gram_cost(design.features + 1)
        else:
            cost = outputs * design.gram_cost(-(-entries // outputs))
        if self.b is not None:
            cost += design.samples * entries * (GRAM_ENTRY_COST * entries + 4)
        return cost + cholesky_cost(entries)

    def matrix(self, features: Tensor, outputs: Tensor) -> Tensor:
        """The loss term's Hessian in the listed entries of the coefficients."""
        if keeps_moments(self.problem):
            moments = self.problem.second_moments[features][:, features]
            return moments.mul_(outputs[:, None] == outputs)
        matrix = self.design.zeros(len(features), len(features))
        for output in range(self.a.shape[1]):
            at = (outputs == output).nonzero()[:, 0]
            if len(at):
                columns, order = features[at].sort()
                at = at[order]
                matrix[at[:, None], at] = self.design.gram(self.a[:, output], columns)
        if self.b is None:
            return matrix
        columns, places = features.unique(return_inverse=True)
        pieces = (
            self.design.block(slab, columns)[:, places].mul_(self.b[slab][:, outputs])
            for slab in self.design.slabs(min(len(features), 1024))
        )
        return sum_of_grams(pieces, matrix, sign=-1.0)
