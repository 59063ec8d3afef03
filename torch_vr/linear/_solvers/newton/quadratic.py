"""The second-order model of the loss term around a point."""

from torch import Tensor

from torch_vr.linear._model.design import GRAM_ENTRY_COST
from torch_vr.linear._model.hessian import LARGEST_MATRIX, cholesky_cost, hessian_entries
from torch_vr.linear._model.problem import Problem

_MOMENTS_REPAY = 4  # store a constant Hessian whole if that costs at most this many submatrices


class Quadratic:
    """In the scores of sample i, the weighted Hessian is diag(aᵢ) − bᵢbᵢᵀ; b may be None."""

    def __init__(
        self, problem: Problem, coef: Tensor, gradient: Tensor, a: Tensor, b: Tensor | None
    ) -> None:
        self.problem, self.design = problem, problem.design
        self.coef, self.gradient = coef, gradient
        self.a = a * problem.weights[:, None]
        self.b = None if b is None else b * problem.weights.sqrt()[:, None]
        # Least squares has the same Hessian in every output.
        self.distinct_outputs = 1 if problem.loss.quadratic else coef.shape[1]

    def sample_diagonals(self) -> Tensor:
        return self.a if self.b is None else self.a.addcmul(self.b, self.b, value=-1).clamp_(min=0)

    def times(self, v: Tensor) -> Tensor:
        """The Hessian's product with v, the ridge included."""
        scores = self.design.forward(v)
        weighed = self.a * scores
        if self.b is not None:
            weighed.addcmul_(self.b, scores.mul_(self.b).sum(1, keepdim=True), value=-1)
        product = self.design.adjoint(weighed)
        product[:-1].add_(self.problem.penalty.weigh(v[:-1]), alpha=self.problem.penalty.l2)
        return product

    def _uses_moments(self, entries: int) -> bool:
        design, size = self.design, self.design.features + 1
        if not self.problem.loss.quadratic or "second_moments" in vars(self.problem):
            return self.problem.loss.quadratic
        cheap = design.gram_cost(size) <= _MOMENTS_REPAY * design.gram_cost(entries)
        return cheap and design.features <= min(LARGEST_MATRIX, design.samples)

    def matrix_cost(self, entries: int) -> float:
        """The cost of `matrix` and its factorisation."""
        design, outputs = self.design, self.a.shape[1]
        if self._uses_moments(entries):
            cost = self.problem.moments_cost()
        else:
            cost = outputs * design.gram_cost(-(-entries // outputs))
        if self.b is not None:
            cost += design.samples * entries * (GRAM_ENTRY_COST * entries + 4)
        return cost + cholesky_cost(entries)

    def matrix(self, features: Tensor, outputs: Tensor) -> Tensor:
        """The loss term's Hessian in the listed entries of the coefficients."""
        if self._uses_moments(len(features)):
            moments = self.problem.second_moments[features][:, features]
            return moments.mul_(outputs[:, None] == outputs)
        return hessian_entries(self.design, self.a, self.b, features, outputs)
