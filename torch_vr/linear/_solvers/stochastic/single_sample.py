"""SAGA and SVRG one sample at a time, in kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._kernels import products, proximal
from torch_vr.linear._kernels.formulas import kernel_loss
from torch_vr.linear._model.compiled import CompiledDesign, CompiledSparseDesign
from torch_vr.linear._model.problem import Problem
from torch_vr.linear._solvers.stochastic.sampling import in_pieces
from torch_vr.linear._solvers.stochastic.variance_reduced import GradientTableSolver


class ProximalPass:
    """The arguments that the proximal kernels share."""

    def __init__(self, problem: Problem, centre: Tensor) -> None:
        design, penalty = problem.design, problem.penalty
        assert isinstance(design, CompiledDesign)
        self.design, self.loss = design, kernel_loss(problem.loss)
        grouped = penalty.grouped and penalty.groups is not None
        self.labels = np.asarray(penalty.groups) if grouped else np.arange(design.features)
        starts = np.concatenate([[0], np.cumsum(np.bincount(self.labels))])
        self.stamps = np.full(len(starts) - 1, -1)
        self._groups = (self.labels, starts, np.argsort(self.labels, kind="stable"), self.stamps)
        factors = penalty.scaled(1.0, design.zeros(design.features + 1))
        self._penalty = (*penalty.kernel_terms(), factors.numpy())
        self._centring = (centre.contiguous().numpy(), np.empty(design.features))
        self._work = np.empty((5, problem.loss.outputs))

    def laid_out(self, coef: Tensor) -> Tensor:
        """``coef`` with its features contiguous for dense data, and its outputs for sparse."""
        return coef.contiguous() if self.design.sparse else coef.T.contiguous().T

    def run(self, kernel: Any, order: np.ndarray, *arguments: Any, last: tuple = ()) -> list[Any]:
        results = []
        for piece in in_pieces(order, self.design, self._work.shape[1]):
            self.stamps.fill(-1)
            shared = (self._penalty, self._groups, self._centring, self._work)
            results.append(kernel(self.design.array, piece, self.loss, *arguments, *shared, *last))
        return results


class SingleSample(GradientTableSolver):
    def _plan(self, largest: float) -> tuple[float, int]:
        return 0.5 / largest, int(np.count_nonzero(self._sampler.chances))

    def _prepare(self) -> None:
        self._kernel = ProximalPass(self._problem, self._centre)
        design, touched = self._kernel.design, torch.ones_like(self._rates)
        if isinstance(design, CompiledSparseDesign):
            labels, stamps = self._kernel.labels, self._kernel.stamps
            chances = np.zeros(len(stamps))
            products.touch_chances(design.array, labels, self._sampler.chances, stamps, chances)
            touched[:-1] = torch.from_numpy(chances[labels])
            self._coef[touched == 0] = 0  # no step touches these features, so clear any warm start
        self._steps = torch.where(touched > 0, self._rates / touched, 0.0)
        self._decays = 1 / (1 + self._steps * self._ridge)
        self._coef = self._kernel.laid_out(self._coef)

    def _pass(self, order: np.ndarray) -> None:
        self._mean = self._kernel.laid_out(self._mean)
        model = (self._coef.T, self._mean.T, self._rates, self._steps, self._decays)
        self._kernel.run(
            proximal.gradient_pass,
            order,
            self._table.numpy(),
            (self._problem.weights.numpy(), self._boosts.numpy()),
            tuple(tensor.numpy() for tensor in model),
            last=(self.name == "saga",),
        )
