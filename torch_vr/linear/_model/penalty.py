"""The penalty on the weights (features × outputs): its value, its prox and its conjugate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_vr._numerics.shrinkage import group_shrinkage, soft_threshold


@dataclass(frozen=True, eq=False)
class Penalty:
    """l2·‖w‖²/2 + l1·‖w‖₁ + group_lasso·Σ‖group‖₂, over w ≥ 0 if ``nonnegative``.

    A group spans all outputs. ``groups`` numbers each feature's group from 0 to
    ``group_count`` − 1; without it each feature is a group. ``factors`` multiply each feature's
    terms, and are constant within a group.
    """

    l2: float = 0.0
    l1: float = 0.0
    group_lasso: float = 0.0
    nonnegative: bool = False
    groups: Tensor | None = None
    group_count: int = 0
    factors: Tensor | None = None

    @cached_property
    def free(self) -> Tensor | None:
        """The indices of the unpenalised features, or None if there are none."""
        if self.factors is None or self.factors.all():
            return None
        return (self.factors == 0).nonzero()[:, 0]

    @property
    def plain_ridge(self) -> bool:
        """Whether it is l2·‖w‖²/2 and no more."""
        return self.smooth and self.l2 > 0 and self.factors is None

    def weigh(self, values: Tensor) -> Tensor:
        """Multiply (..., features, outputs) by the factors."""
        return values if self.factors is None else values * self.factors[:, None]

    def scaled(self, strength: float, like: Tensor) -> Tensor:
        """A vector shaped as ``like``: ``strength`` times each factor, then 0 for the intercept."""
        out = torch.zeros_like(like)
        out[:-1] = strength if self.factors is None else strength * self.factors
        return out

    @property
    def smooth(self) -> bool:
        return not (self.l1 or self.group_lasso or self.nonnegative)

    @property
    def grouped(self) -> bool:
        """Whether the prox ties the weights of a group together."""
        return bool(self.group_lasso)

    @property
    def sparsifying(self) -> bool:
        return bool(self.l1 or self.group_lasso)

    @property
    def kinked_entries(self) -> bool:
        """Whether the penalty has a kink wherever a single weight is 0."""
        return bool(self.l1 or self.nonnegative)

    @property
    def has_dual(self) -> bool:
        """Whether there is a duality gap: any dual point can be scaled to be feasible."""
        return (bool(self.l2) or self.sparsifying) and not self._all_free

    @cached_property
    def _all_free(self) -> bool:
        return self.factors is not None and not self.factors.any()

    @property
    def floor(self) -> float:
        return 0.0 if self.nonnegative else -math.inf

    def kernel_terms(self) -> tuple[float, float, float]:
        """The non-smooth terms, as the kernels take them."""
        return self.l1, self.group_lasso, self.floor

    def select(self, features: Tensor, groups: Tensor) -> "Penalty":
        """The penalty on these features, in new ``groups`` that ascend from 0, on the CPU."""
        factors = None if self.factors is None else self.factors.cpu().double()[features]
        count = int(groups[-1]) + 1 if len(groups) else 0
        return replace(self, groups=groups, group_count=count, factors=factors)

    def by_group(self, values: Tensor, reduce: str = "sum") -> Tensor:
        """Reduce non-negative values along the last axis, from one per feature to one per group."""
        if self.groups is None:
            return values
        out = values.new_zeros(*values.shape[:-1], self.group_count)
        return out.scatter_reduce(-1, self.groups.expand_as(values), values, reduce)

    def by_feature(self, values: Tensor) -> Tensor:
        """Broadcast each group's value to its features."""
        return values if self.groups is None else values[self.groups]

    def group_norms(self, w: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(w, dim=-1)
        return norms if self.groups is None else self.by_group(norms.square_()).sqrt()

    def value(self, w: Tensor) -> Tensor:
        flat = self.weigh(w).reshape(-1)
        total = self.l2 / 2 * (flat @ w.reshape(-1)) if self.l2 else flat.new_zeros(())
        if self.l1:
            total = total + self.l1 * torch.linalg.vector_norm(flat, 1)
        if self.group_lasso:
            total = total + self.group_lasso * self.group_norms(flat.view(w.shape)).sum()
        return total

    def kink_change(self, old: Tensor, new: Tensor) -> Tensor:
        """The change in the non-smooth terms, summed term by term to avoid cancellation.

        ``new`` may have leading axes, which the result keeps.
        """
        total = new.new_zeros(())
        if self.l1:
            total = self.l1 * self.weigh(new.abs().sub_(old.abs())).sum((-2, -1))
        if self.group_lasso:
            squares = self.by_group(self.weigh((new - old) * (new + old)).sum(-1))
            norms = (self.group_norms(new) + self.group_norms(old)).clamp(min=1e-30)
            total = total + self.group_lasso * (squares / norms).sum(-1)
        return total

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """As `kink_change`, with the ridge, for weights of one output given as vectors."""
        old, new = old[..., None], new[..., None]
        ridge = self.l2 / 2 * self.weigh((new - old) * (new + old)).sum((-2, -1))
        return ridge + self.kink_change(old, new)

    def add_derivatives(self, w: Tensor, at: Tensor, gradient: Tensor, hessian: Tensor) -> None:
        """Add the gradient and the Hessian on the support ``at`` of a vector w, in place."""
        x, factors = w[at], 1.0 if self.factors is None else self.factors[at]
        gradient.add_(factors * (self.l2 * x + self.l1 * x.sign()))
        hessian.diagonal().add_(self.l2 * factors)
        if self.group_lasso:
            groups = at if self.groups is None else self.groups[at]
            norms = self.group_norms(w[:, None])[groups]
            unit, bend = x / norms, self.group_lasso * factors / norms
            gradient += self.group_lasso * factors * unit
            together = groups[:, None] == groups
            hessian += torch.diag(bend) - torch.outer(bend * unit, unit) * together

    def kink_lengths(self, w: Tensor, direction: Tensor) -> Tensor:
        """The step along ``direction`` at which each entry of w, or its group, reaches zero."""
        lengths = torch.full_like(w, torch.inf)
        if self.kinked_entries:
            lengths = lengths.where(direction * w >= 0, -w / direction)
        if self.group_lasso:
            inward = -self.by_feature(self.by_group(w * direction))
            squares = self.by_feature(self.by_group(w * w))
            lengths = lengths.minimum((squares / inward).where(inward > 0, torch.inf))
        if self.factors is None or self.nonnegative:
            return lengths
        return lengths.where(self.factors > 0, torch.inf)

    def _steps(self, step: Tensor | float) -> Tensor | float:
        return step if self.factors is None else step * self.factors[:, None]

    def shrink_entries(self, w: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The prox of the non-smooth terms that act on single weights."""
        w = w.clamp(min=0) if self.nonnegative else w
        return soft_threshold(w, self._steps(step) * self.l1) if self.l1 else w

    def shrink(self, w: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The prox of the non-smooth terms. A column of steps must be constant within groups."""
        w = self.shrink_entries(w, step)
        if not self.group_lasso:
            return w
        norms = self.by_feature(self.group_norms(w))[:, None]
        return w * group_shrinkage(norms, self._steps(step) * self.group_lasso)

    def per_factor(self, pull: Tensor) -> Tensor:
        """``pull`` divided by each feature's factor, and 0 for unpenalised features."""
        if self.factors is None:
            return pull
        return pull / self.factors.where(self.factors > 0, torch.inf)[:, None]

    def conjugate(self, pull: Tensor) -> tuple[float, float]:
        """The conjugate at ``pull``, and a factor that scales ``pull`` to where that is 0.

        Unpenalised features are skipped: their conjugate is infinite unless their ``pull`` is 0.
        """
        shrunk = self.shrink(pull)
        excess = self.per_factor(shrunk)
        square = float(excess.reshape(-1) @ shrunk.reshape(-1))
        value = square / (2 * self.l2) if self.l2 else math.inf
        reach = self.l1 + self.group_lasso
        if not reach:
            return value, 0.0
        worst = self.group_norms(excess).max() if self.group_lasso else excess.abs().max()
        return value, reach / (reach + float(worst))
