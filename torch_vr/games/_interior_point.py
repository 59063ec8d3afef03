"""Mehrotra's predictor-corrector method, on both players' linear programs at once.

With x the row strategy and y the column strategy, the conditions are

    Ay + t = u,   Aᵀx − s = v,   Σx = Σy = 1,   x∘t = y∘s = 0,   x, y, s, t ≥ 0.

The slacks t and s say how much worse each action is than a best response. Every iterate's
strategies are feasible, and Newton's method is insensitive to the scaling of rows and columns.

Mehrotra, "On the implementation of a primal-dual interior point method", 1992.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr._numerics.cholesky import solve_factored
from torch_vr._numerics.matrices import Matrices
from torch_vr.games._game import Checks, uniform_strategies

_MAX_NEWTON_STEPS = 150
_SHARE_TO_BOUNDARY = 0.99
_RIDGE_GROWTH = 100


class _Iterate(NamedTuple):
    """Columns of shape (games, length, 1)."""

    x: Tensor
    s: Tensor
    v: Tensor
    y: Tensor
    t: Tensor
    u: Tensor

    def complementarity(self) -> Tensor:
        return (_sum(self.x * self.t) + _sum(self.y * self.s)) / (self.x.shape[1] + self.y.shape[1])

    def moved(self, direction: "_Iterate", share: float) -> "_Iterate":
        """Take the full step for each player, but at most ``share`` of the way to the boundary."""
        moved = []
        for values, changes in ((self[:3], direction[:3]), (self[3:], direction[3:])):
            ratios = torch.cat([changes[0] / values[0], changes[1] / values[1]], dim=1)
            length = share / (-ratios).amax(1, keepdim=True).clamp(min=share)
            moved += [
                value + length * change for value, change in zip(values, changes, strict=True)
            ]
        return _Iterate(*moved)


def _sum(columns: Tensor) -> Tensor:
    return columns.sum(1, keepdim=True)


def interior_point(payoffs: Matrices, max_iter: int) -> Checks:
    # The Newton system has one equation per column, so swap the players if there are fewer rows.
    swapped = payoffs.columns > payoffs.rows
    A = -payoffs.to_dense().mT if swapped else payoffs.to_dense()
    x, y = (
        strategy[..., None] for strategy in uniform_strategies(payoffs)[:: -1 if swapped else 1]
    )
    gains, losses = A @ y, A.mT @ x
    u, v = gains.amax(1, keepdim=True), losses.amin(1, keepdim=True)
    margin = (u - v).clamp(min=torch.finfo(A.dtype).eps)
    point = _Iterate(x, losses - v + margin, v - margin, y, u + margin - gains, u + margin)
    ridge = torch.full_like(u, torch.finfo(A.dtype).eps)
    for _ in range(min(max_iter, _MAX_NEWTON_STEPS)):
        point, ridge = _mehrotra_step(A, point, ridge)
        row, column = (point.y, point.x) if swapped else (point.x, point.y)
        yield 1, row[..., 0], column[..., 0]


def _mehrotra_step(A: Tensor, point: _Iterate, ridge: Tensor) -> tuple[_Iterate, Tensor]:
    """Take one step. A game with a nearly singular system does not move, and its ridge grows."""
    newton, mu = _NewtonSystem(A, point, ridge), point.complementarity()
    guess = newton.direction(torch.zeros_like(mu), torch.zeros_like(mu))
    target = mu * (point.moved(guess, 1).complementarity() / mu) ** 3
    direction = newton.direction(target - guess.x * guess.t, target - guess.y * guess.s)
    moved = point.moved(direction, _SHARE_TO_BOUNDARY)
    sound = newton.factored & (moved.complementarity() > 0) & (moved.u - moved.v).isfinite()
    point = _Iterate(*(new.where(sound, old) for new, old in zip(moved, point, strict=True)))
    return point, torch.where(sound, ridge, _RIDGE_GROWTH * ridge).clamp(max=1)


class _NewtonSystem:
    """The linearised conditions, with dx, ds, dt and du eliminated and the rest factored."""

    def __init__(self, A: Tensor, point: _Iterate, ridge: Tensor) -> None:
        x, s, v, y, t, u = self.point = point
        self.A, self.weights = A, x / t
        self.shares = self.weights / _sum(self.weights)
        self.row_residual, self.column_residual = u - t - A @ y, v + s - A.mT @ x
        centred = (A - self.shares.mT @ A).mul_(self.weights.sqrt())
        matrix = centred.mT @ centred
        diagonal = matrix.diagonal(dim1=1, dim2=2)[..., None] + s / y
        # The matrix becomes singular along y. Since Σdy is known, a constant can be added to every
        # entry without changing the solution. It is large enough to lift that direction above
        # rounding error, and small enough not to swamp the others.
        self.constant = 1e-6 * _sum(diagonal * y.square())
        matrix = matrix.add_(self.constant).add_(
            (s / y + ridge * (diagonal + self.constant))[..., 0].diag_embed()
        )
        self.factor, failed = torch.linalg.cholesky_ex(matrix)
        self.factored = (failed == 0)[:, None, None]
        self.response_to_ones = solve_factored(self.factor, torch.ones_like(y))

    def _row_move(self, pull: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
        """dx = weights·(pull − du), with the du that makes Σdx = ``missing``."""
        du = _sum(self.shares * pull) - missing / _sum(self.weights)
        return self.weights * (pull - du), du

    def direction(self, row_target: Tensor, column_target: Tensor) -> _Iterate:
        """The Newton direction towards x∘t = ``row_target`` and y∘s = ``column_target``."""
        x, s, v, y, t, _ = self.point
        pull = row_target / x - t - self.row_residual
        dx, du = self._row_move(pull, 1 - _sum(x))
        dy, dv = torch.zeros_like(y), torch.zeros_like(v)
        # The second pass is iterative refinement. It removes the error from the ridge and from
        # rounding, which matters in degenerate games.
        for _ in range(2):
            ds = (column_target - s * dy) / y - s
            error, missing = self.column_residual + dv + ds - self.A.mT @ dx, 1 - _sum(y + dy)
            more_y = solve_factored(self.factor, error + self.constant * missing)
            more_v = (missing - _sum(more_y)) / _sum(self.response_to_ones)
            more_y = more_y + more_v * self.response_to_ones
            more_x, more_u = self._row_move(self.A @ more_y, 1 - _sum(x + dx))
            dx, du, dy, dv = dx + more_x, du + more_u, dy + more_y, dv + more_v
        return _Iterate(
            dx, (column_target - s * dy) / y - s, dv, dy, (row_target - t * dx) / x - t, du
        )
