"""The textbook methods: mirror descent in the optimizers' geometries, with mean strategies.

Each has a bound c·RG/√T on the gap after T steps of size R/(G√T). T is the number of steps at which
that bound is ``tol``, or ``max_iter`` if that is less.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.random import host_generator, pick
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.vectors import norms
from torch_vr.games._game import Checks, csr_rows, uniform_strategies
from torch_vr.geometry import Entropy, Euclidean, Geometry
from torch_vr.prox import Simplex

_ENTRIES_PER_CHECK = 2**24  # keeps each kernel call short, so that Ctrl-C is handled promptly


class Player:
    """A minimiser's mirror descent on the simplex, and the sum of the strategies it has played."""

    def __init__(self, geometry: Geometry, start: Tensor, step: Tensor) -> None:
        self.geometry, self.step = geometry, step
        self.strategy, self.dual = start, geometry.to_dual(start)
        self.total = torch.zeros_like(start)

    def play(self, losses: Tensor) -> None:
        self.total += self.strategy
        self.dual = self.geometry.project(self.dual.addcmul(self.step, losses, value=-1))
        self.strategy = self.geometry.from_dual(self.dual)


def _geometry(euclidean: bool) -> Geometry:
    return Euclidean(Simplex()) if euclidean else Entropy()


def _largest_payoff(payoffs: Matrices) -> Tensor:
    return torch.maximum(payoffs.row_extremes("amax"), -payoffs.row_extremes("amin")).amax(1)


def _step_size(radius: float, bound: Tensor, tol: Tensor, max_iter: int, c: float = 1) -> Tensor:
    bound = bound.clamp(min=1e-30)
    horizon = (c * radius * bound / tol).square().ceil().clamp(1, max_iter)
    return (radius / (bound * horizon.sqrt()))[:, None]


def _stages(max_iter: int, least: int, most: int) -> Iterator[int]:
    """Yield the steps between checks: a tenth of those so far, to limit wasted steps at the end."""
    done = 0
    while done < max_iter:
        steps = min(max(least, min(done // 10, most)), max_iter - done)
        done += steps
        yield steps


def against_best_responses(
    payoffs: Matrices, max_iter: int, tol: Tensor, euclidean: bool
) -> Checks:
    """The column player learns, by Hedge or by projected steps; the row player best responds."""
    if euclidean:
        step = _step_size(1, payoffs.row_norms()[:, 0].amax(1), tol, max_iter)
    else:
        step = _step_size(
            math.sqrt(math.log(payoffs.columns)), _largest_payoff(payoffs), tol, max_iter, c=2
        )
    row, column = uniform_strategies(payoffs)
    player = Player(_geometry(euclidean), column, step)
    responses, one = torch.zeros_like(row), torch.ones_like(step)
    for steps in _stages(max_iter, 50, 1000):
        for _ in range(steps):
            response = payoffs.matvec(player.strategy).argmax(1, keepdim=True)
            responses.scatter_add_(1, response, one)
            player.play(payoffs.row(response))
        yield steps, responses, player.total


def stochastic(payoffs: Matrices, max_iter: int, tol: Tensor, euclidean: bool, seed: int) -> Checks:
    """Both players run mirror descent, each against one sampled action of the other."""
    if euclidean:
        radius, norm = math.sqrt(2), norms(payoffs.values.reshape(payoffs.count, -1))[:, 0]
    else:
        radius, norm = (
            math.sqrt(2 * math.log(payoffs.rows * payoffs.columns)),
            _largest_payoff(payoffs),
        )
    step = _step_size(radius, math.sqrt(2) * norm, tol, max_iter)
    start = kernel_steps if has_kernels(step.device) else tensor_steps
    advance, generator = start(payoffs, step, euclidean), host_generator(seed)
    # A check costs O(mn), so check rarely enough to keep the average cost per step at O(m + n).
    actions = payoffs.rows + payoffs.columns
    least = max(100, 4 * payoffs.entry_count // actions)
    for steps in _stages(max_iter, least, _ENTRIES_PER_CHECK // (payoffs.count * actions)):
        shape = steps, 2, payoffs.count
        draws = torch.rand(shape, dtype=step.dtype, device="cpu", generator=generator)
        yield steps, *advance(draws.to(step.device))


Advance = Callable[[Tensor], tuple[Tensor, Tensor]]


def _drawn_row(payoffs: Matrices, strategy: Tensor, draw: Tensor, euclidean: bool) -> Tensor:
    """An unbiased estimate of strategyᵀ·A from one row."""
    running = (strategy.square() if euclidean else strategy).cumsum(1)
    chosen = pick(running, 1 - draw[:, None])
    row = payoffs.row(chosen)
    return row * (running[:, -1:] / strategy.gather(1, chosen)) if euclidean else row


def tensor_steps(payoffs: Matrices, step: Tensor, euclidean: bool) -> Advance:
    row, column = (
        Player(_geometry(euclidean), start, step) for start in uniform_strategies(payoffs)
    )

    def advance(draws: Tensor) -> tuple[Tensor, Tensor]:
        for k in range(len(draws)):
            losses = _drawn_row(payoffs, row.strategy, draws[k, 0], euclidean)
            gains = _drawn_row(payoffs.T, column.strategy, draws[k, 1], euclidean)
            row.play(-gains)
            column.play(losses)
        return row.total, column.total

    return advance


def kernel_steps(payoffs: Matrices, step: Tensor, euclidean: bool) -> Advance:
    """The same steps as `tensor_steps`, for CPU tensors."""
    from torch_vr.games import _kernels

    row, column = (
        torch.stack([start, _geometry(euclidean).to_dual(start), torch.zeros_like(start)], dim=1)
        for start in uniform_strategies(payoffs)
    )
    lines = csr_rows(payoffs), csr_rows(payoffs.T)

    def advance(draws: Tensor) -> tuple[Tensor, Tensor]:
        arrays = (tensor.numpy() for tensor in (row, column, step.flatten(), draws))
        _kernels.stochastic_steps(*lines, *arrays, euclidean)
        return row[:, _kernels.TOTAL], column[:, _kernels.TOTAL]

    return advance
