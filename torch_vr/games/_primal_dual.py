"""The primal-dual hybrid gradient method (PDHG), with reflection, Halpern anchors and restarts.

Lu and Yang, "Restarted Halpern PDHG for linear programming", 2024. The restart rule and the
balance of the two step sizes follow Applegate et al., "Practical large-scale linear programming
using primal-dual hybrid gradient", 2021.
"""

import functools

import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.random import host_generator
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.vectors import norms
from torch_vr.games._game import Checks, Lines, csr_rows, uniform_strategies
from torch_vr.linalg import power_method
from torch_vr.prox import Simplex

_STEPS_PER_CHECK = 32
_STEP_SHARE = 0.97  # of the largest stable step size, which is only roughly estimated
# Applegate et al.'s three restart conditions. The first two are fractions of the first move after a
# restart, and the third is a fraction of all steps so far.
_SUFFICIENT_DECAY, _NECESSARY_DECAY, _LONGEST_AGE = 0.2, 0.8, 0.36

PlayerPair = tuple[Tensor, Tensor]


def primal_dual(payoffs: Matrices, max_iter: int) -> Checks:
    # Reading the matrix is nearly all of a step's cost, and float32 halves it.
    single = payoffs.with_values(payoffs.values.float())
    run = PrimalDual(
        payoffs, single, _STEP_SHARE / _norm_on_simplex(single).to(payoffs.values.dtype)
    )
    for done in range(0, max_iter, _STEPS_PER_CHECK):
        steps = min(_STEPS_PER_CHECK, max_iter - done)
        yield steps, *run.advance(steps)
        if (run.age == 0).any():
            run.multiply_anchor()


def _norm_on_simplex(payoffs: Matrices) -> Tensor:
    """The spectral norm on vectors that sum to zero, as every change of a strategy does."""

    def centred(vectors: Tensor) -> Tensor:
        return vectors - vectors.mean(1, keepdim=True)

    def gram(vectors: Tensor) -> Tensor:
        image = centred(payoffs.matvec(centred(vectors).to(payoffs.values)))
        return centred(payoffs.T.matvec(image))

    largest = power_method(
        gram,
        size=(payoffs.count, payoffs.columns),
        dtype=payoffs.values.dtype,
        device=payoffs.values.device,
        tol=0.02,
        generator=host_generator(0),
    ).eigenvalues
    return largest.clamp(min=1e-12).sqrt()


def _distance(a: Tensor, b: Tensor) -> Tensor:
    return norms(a - b)


class PrimalDual:
    """The iterates of a batch. Each game restarts by itself, so its scalars are (games, 1).

    Pairs are (row player, column player). The anchor is the point of the last restart. A product
    with the payoffs is the full-precision product at the anchor, plus a float32 product with the
    offset from the anchor. Its error therefore shrinks as the restarts converge.
    """

    def __init__(self, payoffs: Matrices, single: Matrices, step: Tensor) -> None:
        self.payoffs, self.single, self.step = payoffs, single, step
        self.point = self.anchor = uniform_strategies(payoffs)
        self.balance = torch.ones_like(step)
        self.age = self.first_move = self.last_move = torch.zeros_like(step)
        self.steps = 0
        self.multiply_anchor()

    def multiply_anchor(self) -> None:
        self.at_anchor = self.payoffs.matvec(self.anchor[1]), self.payoffs.T.matvec(self.anchor[0])

    def advance(self, steps: int) -> PlayerPair:
        take = self.kernel_steps if has_kernels(self.step.device) else self.tensor_steps
        sizes = self.step * self.balance, -self.step / self.balance
        pulls = 1 / (self.age + 2 + torch.arange(steps, device=self.age.device))
        projected, lengths = take(sizes, pulls[:, :1])
        self.first_move = torch.where(self.age == 0, self._norm(*lengths), self.first_move)
        if steps > 1:
            projected, lengths = take(sizes, pulls[:, 1:])
        self.age, self.steps = self.age + steps, self.steps + steps
        self._restart_where_due(*projected, self._norm(*lengths))
        return projected

    def tensor_steps(self, sizes: PlayerPair, pulls: Tensor) -> tuple[PlayerPair, PlayerPair]:
        """Move ``point``. Return the last projected pair, and how far it was from the point."""
        project, (row_anchor, column_anchor) = Simplex(), self.anchor
        for step in range(pulls.shape[1]):
            (row, column), pull = self.point, pulls[:, step : step + 1]
            gains = self.at_anchor[0] + self.single.matvec((column - column_anchor).float())
            new_row = project(row.addcmul(sizes[0], gains))
            reflected = row.lerp(new_row, 2)
            losses = self.at_anchor[1] + self.single.T.matvec((reflected - row_anchor).float())
            new_column = project(column.addcmul(sizes[1], losses))
            self.point = (
                reflected.lerp(row_anchor, pull),
                column.lerp(new_column, 2).lerp(column_anchor, pull),
            )
        return (new_row, new_column), (_distance(new_row, row), _distance(new_column, column))

    @functools.cached_property
    def _lines(self) -> tuple[Lines, Lines]:
        return csr_rows(self.single), csr_rows(self.single.T)

    def kernel_steps(self, sizes: PlayerPair, pulls: Tensor) -> tuple[PlayerPair, PlayerPair]:
        """The same steps, skipping the rows and columns of actions that are not played."""
        from torch_vr.games import _kernels

        row, column = (
            torch.stack([point, anchor, product, point], dim=1)
            for point, anchor, product in zip(self.point, self.anchor, self.at_anchor, strict=True)
        )
        lengths = self.step.new_empty(self.payoffs.count, 2)
        tensors = row, column, torch.cat(sizes, dim=1), pulls, lengths
        _kernels.primal_dual_steps(*self._lines, *(t.contiguous().numpy() for t in tensors))
        self.point = row[:, _kernels.ITERATE], column[:, _kernels.ITERATE]
        projected = row[:, _kernels.PROJECTED], column[:, _kernels.PROJECTED]
        return projected, (lengths[:, :1], lengths[:, 1:])

    def _norm(self, row_length: Tensor, column_length: Tensor) -> Tensor:
        return (row_length.square() / self.balance + column_length.square() * self.balance).sqrt()

    def _restart_where_due(self, row: Tensor, column: Tensor, move: Tensor) -> None:
        much_better = move < _SUFFICIENT_DECAY * self.first_move
        turning_back = (move < _NECESSARY_DECAY * self.first_move) & (move > self.last_move)
        due = much_better | turning_back | (self.age > _LONGEST_AGE * self.steps)
        # The player who has travelled further gets the longer step.
        row_way, column_way = _distance(row, self.anchor[0]), _distance(column, self.anchor[1])
        both_moved = torch.minimum(row_way, column_way) > 1e3 * torch.finfo(row.dtype).eps
        balance = (self.balance * row_way / column_way).sqrt().clamp(1e-4, 1e4)
        self.balance = torch.where(due & both_moved, balance, self.balance)
        self.point = row.where(due, self.point[0]), column.where(due, self.point[1])
        self.anchor = row.where(due, self.anchor[0]), column.where(due, self.anchor[1])
        self.age, self.last_move = self.age * ~due, move
