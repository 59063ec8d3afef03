"""Sweeps of coordinate descent over a working set, with Anderson's acceleration."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.random import pick
from torch_vr.linear._kernels import sweeps
from torch_vr.linear._model.penalty import Penalty

_HISTORY = 5


@dataclass(frozen=True)
class WorkingSet:
    """Entries of the weights, on the CPU. Those of a block are adjacent and move together."""

    features: Tensor
    outputs: Tensor
    blocks: Tensor  # each entry's block, ascending from 0


class Sweeper:
    """Minimises slopesᵀ·change + rᵀHr/2 + penalty, where r is the change of the scores.

    The coordinates are the working set's entries, and then any intercepts (column −1).
    """

    def __init__(
        self,
        data: Any,
        chosen: WorkingSet,
        coordinates: tuple[Tensor, Tensor, Tensor, Tensor],
        hessian: tuple[Tensor, Tensor | None],
        penalty: Penalty,
    ) -> None:
        columns, outputs, self._slopes, self._start = coordinates
        self._data, self._weight_count = data, len(chosen.blocks)
        self.penalty = penalty.select(chosen.features, chosen.blocks)
        self._a = hessian[0].T.contiguous()
        self._b = self._a[:0] if hessian[1] is None else hessian[1].T.contiguous()
        sizes = [len(columns), self._a.numel(), self._a.shape[1] if len(self._b) else 0]
        # One vector holds all that a sweep changes, so that it can be extrapolated at once.
        self._state = self._a.new_zeros(sum(sizes))
        self._sizes = sizes
        self.values, r, mixed = self._state.split(sizes)
        self.values.copy_(self._start)
        self.scores_change = r.view_as(self._a)
        self.curvatures = torch.zeros_like(self.values)
        self._model = tuple(x.numpy() for x in (self._a, self._b, self.scores_change, mixed))
        self._entries = tuple(
            x.numpy() for x in (columns, outputs, self._slopes, self.curvatures, self.values)
        )
        sweeps.measure(data, self._entries, self._model)
        self.curvatures.clamp_(min=1e-100)
        intercepts = len(columns) - len(chosen.blocks)
        lengths = np.concatenate([np.bincount(chosen.blocks.numpy()), np.ones(intercepts, int)])
        self._starts = np.concatenate([[0], np.cumsum(lengths)])
        self._cycle = np.roll(np.arange(len(lengths)), intercepts)
        self._pulls = np.empty(len(columns))
        factors = np.ones(len(columns))
        if self.penalty.factors is not None:
            factors[: self._weight_count] = self.penalty.factors.numpy()
        self._terms = (penalty.l2, *penalty.kernel_terms(), factors)
        self._history, self._recorded = self._a.new_empty(_HISTORY + 1, sum(sizes)), 0

    def sweep(self, order: np.ndarray | None = None) -> float:
        """Visit the blocks in ``order`` or else cyclically. Returns about twice the decrease."""
        if order is None:
            if self._recorded > _HISTORY:
                self._extrapolate()
            order = self._cycle
        progress = sweeps.sweep(
            self._data, order, self._starts, self._entries, self._model, self._terms, self._pulls
        )
        if order is self._cycle:
            self._history[self._recorded] = self._state
            self._recorded += 1
        return progress

    def draw(self, gamma: float, rng: np.random.Generator) -> np.ndarray:
        """A random order for one sweep, with blocks drawn in proportion to curvature to the γ."""
        constants = np.maximum.reduceat(self.curvatures.numpy(), self._starts[:-1])
        constants += self.penalty.l2
        chances = (constants / constants.max()) ** gamma
        cumulative, uniform = np.cumsum(chances), rng.random(len(chances))
        return pick(torch.from_numpy(cumulative), torch.from_numpy(uniform)).numpy()

    def jump(self, values: Tensor, r: Tensor) -> None:
        """Move to ``values``, whose change of the scores is r, if the outputs are not coupled."""
        self._state.copy_(torch.cat([values, r]))
        self._recorded = 0

    def _extrapolate(self) -> None:
        """Anderson extrapolation from the last sweeps, accepted only if it lowers the objective."""
        self._recorded = 0
        moves = self._history[:, : len(self.values)].diff(dim=0)
        overlaps = (moves * self.curvatures) @ moves.T
        overlaps.diagonal().mul_(1 + 1e-10)
        shares = torch.linalg.solve_ex(overlaps, overlaps.new_ones(_HISTORY)).result
        leap = (shares / shares.sum())[:-1] @ self._history[1:-1].sub_(self._state)
        if self._change(leap) < 0:
            self._state += leap

    def _change(self, leap: Tensor) -> float:
        values, r, mixed = self._state.split(self._sizes)
        move, shift, mixed_shift = leap.split(self._sizes)
        count = self._weight_count
        old, new = values[:count], (values + move)[:count]
        if self.penalty.nonnegative and bool((new < 0).any()):
            return float("inf")
        smooth = self._slopes @ move + (self._a.view(-1) * shift) @ r.add(shift, alpha=0.5)
        smooth -= mixed_shift @ mixed.add(mixed_shift, alpha=0.5)
        return float(smooth + self.penalty.change(old, new))
