"""The penalty on the weights (features × outputs): its value, its prox and its conjugate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_vr import prox


@dataclass(frozen=True, eq=False)
class Penalty:
    """l2·‖w‖²/2 + l1·‖w‖₁ + group_lasso·Σ‖group‖₂, over w ≥ 0 if ``nonnegative``.

    A group spans all outputs. ``groups`` numbers each feature's group from 0 to
    ``group_count`` − 1; without it each feature is a group.
    """

    l2: float = 0.0
    l1: float = 0.0
    group_lasso: float = 0.0
    nonnegative: bool = False
    groups: Tensor | None = None
    group_count: int = 0

    @property
    def smooth(self) -> bool:
        return not (self.l1 or self.group_lasso or self.nonnegative)

    @property
    def has_dual(self) -> bool:
        """Whether any point can be scaled into the dual's domain."""
        return bool(self.l2 or self.l1 or self.group_lasso)

    @property
    def floor(self) -> float:
        return 0.0 if self.nonnegative else -math.inf

    def by_group(self, values: Tensor, reduce: str = "sum") -> Tensor:
        """Reduce one non-negative value a feature to one a group."""
        if self.groups is None:
            return values
        return values.new_zeros(self.group_count).scatter_reduce(0, self.groups, values, reduce)

    def by_feature(self, values: Tensor) -> Tensor:
        """Hand each group's value to its features."""
        return values if self.groups is None else values[self.groups]

    def group_norms(self, w: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(w, dim=1)
        return norms if self.groups is None else self.by_group(norms.square_()).sqrt()

    def value(self, w: Tensor) -> Tensor:
        flat = w.reshape(-1)
        total = self.l2 / 2 * (flat @ flat) if self.l2 else flat.new_zeros(())
        if self.l1:
            total = total + self.l1 * torch.linalg.vector_norm(flat, 1)
        if self.group_lasso:
            total = total + self.group_lasso * self.group_norms(w).sum()
        return total

    def kink_change(self, old: Tensor, new: Tensor) -> float:
        """How much the non-smooth terms grow, without the cancellation of two whole sums."""
        total = self.l1 * float(new.abs().sub_(old.abs()).sum()) if self.l1 else 0.0
        if self.group_lasso:
            squares = self.by_group(((new - old) * (new + old)).sum(1))
            norms = (self.group_norms(new) + self.group_norms(old)).clamp(min=1e-30)
            total += self.group_lasso * float((squares / norms).sum())
        return total

    def shrink(self, w: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The prox of the non-smooth terms. A column of steps must be constant within groups."""
        if self.nonnegative:
            w = prox.NonNegative()(w)
        if self.l1:
            w = prox.L1(self.l1)(w, step)
        if self.group_lasso:
            norms = self.by_feature(self.group_norms(w))[:, None]
            w = w * (1 - step * self.group_lasso / norms.clamp(min=1e-30)).clamp(min=0)
        return w

    def conjugate(self, pull: Tensor) -> tuple[float, float]:
        """The conjugate at ``pull``, and a factor that scales ``pull`` to where it is 0."""
        if self.l1 and not self.l2 and not self.group_lasso:  # the lasso needs no temporary
            least, most = pull.aminmax()
            return math.inf, self.l1 / max(self.l1, float(most), -float(least) * (self.floor < 0))
        excess = self.shrink(pull)
        square = float(excess.reshape(-1) @ excess.reshape(-1))
        value = square / (2 * self.l2) if self.l2 else math.inf
        reach = self.l1 + self.group_lasso
        if not reach:
            return value, 0.0
        worst = self.group_norms(excess).max() if self.group_lasso else excess.abs().max()
        return value, reach / (reach + float(worst))
