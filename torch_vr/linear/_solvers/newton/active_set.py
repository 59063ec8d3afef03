"""An active-set solver for a small quadratic model, robust to any condition number.

Coordinate descent finds the support, and Newton steps on the support then converge quickly. Both
run in one CPU kernel, unless the penalty has groups.
"""

import numpy as np
import torch
from torch import Tensor

from torch_vr._numerics.cholesky import solve_factored
from torch_vr.linear._model.hessian import cholesky
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._solvers.newton.matrix_model import MatrixModel
from torch_vr.linear._solvers.newton.quadratic import Quadratic
from torch_vr.linear._solvers.newton.sweeper import Sweeper, WorkingSet

_MOST_ROUNDS = 20
_MOST_POLISHES = 30
_LENGTHS = 12


def solve_with_matrix(model: Quadratic, chosen: WorkingSet, accuracy: float) -> Tensor:
    """The step that minimises the penalised model on the working set."""
    design = model.design
    count = model.coef.shape[1] if design.intercept else 0
    features = torch.cat([torch.full((count,), design.features), chosen.features]).to(design.device)
    outputs = torch.cat([torch.arange(count), chosen.outputs]).to(design.device)
    step = torch.zeros_like(model.coef)
    if not len(features):
        return step
    matrix = model.matrix(features, outputs).cpu().double()
    if model.b is not None and count:  # softmax is flat along a shift of all intercepts
        matrix[:count, :count] += matrix.diagonal()[:count].mean() / count
    empty = matrix.diagonal() <= 0
    factor = cholesky(matrix)
    gradient = model.gradient[features, outputs].cpu().double()
    start = model.coef[features, outputs].cpu().double()[count:]
    # With the intercepts first, the rest of the factor is that of the problem without them.
    head, cross = factor[:count, :count], factor[count:, :count]
    whitened = torch.linalg.solve_triangular(head, gradient[:count, None], upper=False)[:, 0]
    root = factor[count:, count:].masked_fill(empty[count:, None], 0.0).contiguous()
    slopes = gradient[count:] - cross @ whitened
    change = _minimise(root, slopes, start, chosen, model.problem.penalty, accuracy) - start
    pushed = (whitened + change @ cross)[:, None]
    biases = -torch.linalg.solve_triangular(head.T, pushed, upper=True)[:, 0]
    # The step is computed as new − old, so that a zeroed entry is exactly zero in any dtype.
    step[features, outputs] = torch.cat([biases, change]).to(step.dtype).to(step.device)
    return step


def _minimise(
    root: Tensor,
    slopes: Tensor,
    start: Tensor,
    chosen: WorkingSet,
    penalty: Penalty,
    accuracy: float,
) -> Tensor:
    """Minimise slopesᵀ·change + ‖rootᵀ·change‖²/2 + penalty(start + change)."""
    size = len(start)
    if not size:
        return start
    hessian = root @ root.T
    if not penalty.grouped:
        model = MatrixModel(penalty.select(chosen.features, chosen.blocks), size)
        rows = slopes[None].numpy(), start[None].numpy()
        return start + torch.from_numpy(model.steps(hessian.numpy(), *rows, accuracy / 100)[0])
    data = (root.numpy(), np.zeros(size), np.empty(size))
    coordinates = (torch.arange(size), torch.zeros(size, dtype=torch.int64), slopes, start)
    sweeper = Sweeper(data, chosen, coordinates, (root.new_ones(size, 1), None), penalty)
    # Gershgorin's theorem gives a diagonal upper bound for each block.
    scales = sweeper.curvatures.sqrt()
    within = hessian.abs().mul_(chosen.blocks[:, None] == chosen.blocks)
    sweeper.curvatures.copy_((scales * (within @ (1 / scales))).clamp(min=1e-100))
    goal = accuracy * sweeper.sweep()
    for _ in range(_MOST_ROUNDS):
        for _ in range(4 + size // 50):
            sweeper.sweep()
        values = sweeper.values.clone()
        values = _polish(hessian, slopes + hessian @ (values - start), values, sweeper.penalty)
        sweeper.jump(values, (values - start) @ root)
        if sweeper.sweep() <= goal / 100:
            break
    return sweeper.values


def _polish(hessian: Tensor, gradient: Tensor, values: Tensor, penalty: Penalty) -> Tensor:
    """Newton steps on the support, where the penalty is smooth, dropping what reaches zero."""
    for _ in range(_MOST_POLISHES):
        direction = _support_direction(hessian, gradient, values, penalty)
        hits = penalty.kink_lengths(values, direction)
        lengths = 0.5 ** torch.arange(_LENGTHS, dtype=values.dtype)
        nearest = hits.topk(min(4, len(hits)), largest=False).values.clamp(max=1)
        lengths = torch.cat([lengths, nearest])[:, None]
        trials = (values + lengths * direction).masked_fill_(lengths >= hits, 0.0)
        moves = trials - values
        pushes = moves @ hessian
        changes = (moves * (gradient + pushes / 2)).sum(1)
        changes += penalty.change(values, trials)
        best = int(changes.nan_to_num(nan=0.0).argmin())
        if not changes[best] < 0:
            break
        values, gradient = trials[best], gradient + pushes[best]
        if not (lengths[best] >= hits).any():
            break
    return values


def _support_direction(
    hessian: Tensor, gradient: Tensor, values: Tensor, penalty: Penalty
) -> Tensor:
    at = values.nonzero()[:, 0]
    slope, matrix = gradient[at], hessian[at][:, at]
    penalty.add_derivatives(values, at, slope, matrix)
    direction = torch.zeros_like(values)
    direction[at] = -solve_factored(cholesky(matrix), slope[:, None])[:, 0]
    return direction
