"""Newton steps under any penalty, by coordinate descent on a working set."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._model.compiled import CompiledDesign, CompiledSparseDesign
from torch_vr.linear._model.design import COPY_ENTRIES
from torch_vr.linear._model.hessian import LARGEST_MATRIX, cholesky_cost
from torch_vr.linear._solvers.newton.active_set import solve_with_matrix
from torch_vr.linear._solvers.newton.quadratic import Quadratic
from torch_vr.linear._solvers.newton.sweeper import Sweeper, WorkingSet

_FIRST_NEWCOMERS = 256
_MOST_SWEEPS = 300
# Empirical costs, which decide between sweeps and a factorisation.
_EASY_SWEEPS = 15  # the sweeps that a well-conditioned model needs
_FACTORISATIONS = (4, 6)  # in one `solve_with_matrix`, without groups and with them
_SWEEP_OVERHEAD = 4e4  # nanoseconds


def _worst(violations: Tensor, support: Tensor) -> Tensor:
    """The working set, sorted: the support, and the worst violators of optimality outside it."""
    inside = support.nonzero()[:, 0]
    violations[inside] = 0
    outside = violations.nonzero()[:, 0]
    room = max(len(inside), _FIRST_NEWCOMERS)
    if len(outside) > room:
        outside = outside[violations[outside].abs().topk(room, sorted=False).indices]
    return torch.cat([inside, outside]).sort().values


def _working_set(model: Quadratic, rng: np.random.Generator) -> WorkingSet:
    penalty, w = model.problem.penalty, model.coef[:-1]
    features, outputs = w.shape
    violations = penalty.shrink(-model.gradient[:-1])
    if penalty.grouped:
        norms = penalty.group_norms(violations).cpu()
        picked = _worst(norms, penalty.group_norms(w).cpu() > 0)
        labels = torch.arange(features) if penalty.groups is None else penalty.groups.cpu()
        members = torch.isin(labels, picked).nonzero()[:, 0]
        blocks, order = labels[members].sort(stable=True)
        entries = (members[order, None] * outputs + torch.arange(outputs)).reshape(-1)
        blocks = blocks.repeat_interleave(outputs)
    elif penalty.smooth:
        entries = blocks = torch.arange(w.numel())
    else:
        entries = blocks = _worst(violations.reshape(-1).cpu(), w.reshape(-1).cpu())
    if not model.design.has_kernels and len(entries) > LARGEST_MATRIX:
        # Without kernels the working set must fit in a matrix, so take a random subset of blocks.
        _, numbers, lengths = blocks.unique(return_inverse=True, return_counts=True)
        turn = torch.from_numpy(rng.permutation(len(lengths)))
        kept = torch.isin(numbers, turn[lengths[turn].cumsum(0) - lengths[turn] < LARGEST_MATRIX])
        entries, blocks = entries[kept], blocks[kept]
    numbers = blocks.unique_consecutive(return_inverse=True)[1]
    return WorkingSet(entries // outputs, entries % outputs, numbers)


class CoordinateStep:
    """Coordinate descent on a Newton subproblem: cyclic, or random if ``gamma`` is given.

    With ``may_factor``, it switches to a factorisation when the sweeps converge slowly.
    """

    def __init__(
        self, rng: np.random.Generator, *, gamma: float | None = None, may_factor: bool = False
    ) -> None:
        self._rng, self._gamma, self._may_factor = rng, gamma, may_factor
        self._sweeps_needed = _EASY_SWEEPS

    def step(self, model: Quadratic, error: float, tol: float) -> tuple[Tensor, Tensor | None]:
        design, chosen = model.design, _working_set(model, self._rng)
        # The gap is linear in the gradient, but a sweep's progress is quadratic in it.
        error = max(error, 1e-100)
        accuracy = min(1e-2, max(error / 10, (0.2 * tol / error) ** 2, 1e-6))
        # The model is exact, so solve it accurately.
        if model.problem.loss.quadratic and error < 0.3:
            accuracy = min(max((0.2 * tol / error) ** 2, error**2 / 1e3, 1e-12), accuracy)
        if not isinstance(design, CompiledDesign):
            return solve_with_matrix(model, chosen, accuracy), None
        worth = math.inf  # the cost of a factorisation, in sweeps
        if self._may_factor and len(chosen.features) <= LARGEST_MATRIX:
            size = len(chosen.features) + 1
            factorisations = _FACTORISATIONS[model.problem.penalty.grouped]
            cost = model.matrix_cost(size) + factorisations * cholesky_cost(size)
            worth = cost / _sweep_cost(design, chosen)
        if worth > self._sweeps_needed:
            limit = int(min(worth, _MOST_SWEEPS))
            step, change, count = self._sweep(design, model, chosen, accuracy, limit)
            if count < limit:
                return step, change
            self._sweeps_needed += count
            if worth > self._sweeps_needed:
                return step, change
        return solve_with_matrix(model, chosen, accuracy), None

    def _sweep(
        self,
        design: CompiledDesign,
        model: Quadratic,
        chosen: WorkingSet,
        accuracy: float,
        limit: int,
    ) -> tuple[Tensor, Tensor, int]:
        features, outputs, size = chosen.features, chosen.outputs, len(chosen.features)
        distinct, numbers = features.unique(return_inverse=True)
        weights = model.sample_diagonals().sum(1)
        data, places, centres = design.columns(distinct, weights / weights.sum().clamp(min=1e-300))
        centres = centres[numbers]
        biases = torch.arange(model.coef.shape[1] if design.intercept else 0)
        slopes = model.gradient[features, outputs] - centres * model.gradient[-1, outputs]
        start = torch.cat([model.coef[features, outputs], design.zeros(len(biases))])
        coordinates = (
            torch.cat([places[numbers], torch.full_like(biases, -1)]),
            torch.cat([outputs, biases]),
            torch.cat([slopes, model.gradient[-1, biases]]),
            start,
        )
        sweeper = Sweeper(data, chosen, coordinates, (model.a, model.b), model.problem.penalty)
        if model.problem.penalty.grouped:
            # A diagonal upper bound on the block's Hessian. Softmax's is at most twice its
            # diagonal.
            outputs_count = model.coef.shape[1]
            widths = torch.bincount(chosen.blocks)[chosen.blocks] // outputs_count
            sweeper.curvatures[:size] *= widths * (1 if model.b is None else 2)
        count = self._run(sweeper, accuracy, limit) if len(start) else 0
        change = sweeper.values - start
        step = torch.zeros_like(model.coef)
        step[features, outputs] = change[:size]
        step[-1, biases] = change[size:]
        step[-1].index_add_(0, outputs, -centres * change[:size])
        return step, sweeper.scores_change.T.contiguous(), count

    def _run(self, sweeper: Sweeper, accuracy: float, limit: int) -> int:
        largest, calm = 0.0, 0
        for count in range(limit):
            progress = sweeper.sweep(
                None if self._gamma is None else sweeper.draw(self._gamma, self._rng)
            )
            largest = max(largest, progress)
            calm = calm + 1 if progress <= accuracy * largest else 0
            if calm == (1 if self._gamma is None else 3):  # random sweeps miss coordinates
                return count
        return limit


def _sweep_cost(design: CompiledDesign, chosen: WorkingSet) -> float:
    if isinstance(design, CompiledSparseDesign):
        return 2.0 * float(design.column_counts[chosen.features].sum()) + _SWEEP_OVERHEAD
    entries = design.samples * len(chosen.features)
    distinct = design.samples * len(chosen.features.unique())
    return 0.6 * entries + (3.0 * distinct if distinct > COPY_ENTRIES else 0) + _SWEEP_OVERHEAD
