"""The penalty on the weights (features × outputs): its value, its prox and its conjugate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_vr._numerics.shrinkage import group_shrinkage, soft_threshold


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
        """Whether any point can be scaled into the dual's domain."""
        return bool(self.l2) or self.sparsifying

    @property
    def floor(self) -> float:
        return 0.0 if self.nonnegative else -math.inf

    def kernel_terms(self) -> tuple[float, float, float]:
        """The non-smooth terms, as the kernels take them."""
        return self.l1, self.group_lasso, self.floor

    def select(self, features: Tensor, groups: Tensor | None = None) -> "Penalty":
        """The penalty on the listed features, optionally in new ``groups`` that ascend from 0."""
        if groups is not None:
            count = int(groups[-1]) + 1 if len(groups) else 0
            return replace(self, groups=groups, group_count=count)
        return self if self.groups is None else replace(self, groups=self.groups[features])

    def by_group(self, values: Tensor, reduce: str = "sum") -> Tensor:
        """Reduce non-negative values along the last axis, from one per feature to one per group."""
        if self.groups is None:
            return values
        out = values.new_zeros(*values.shape[:-1], self.group_count)
        return out.scatter_reduce(-1, self.groups.expand_as(values), values, reduce)

    def by_feature(self, values: Tensor) -> Tensor:
        """Hand each group's value to its features."""
        return values if self.groups is None else values[self.groups]

    def group_norms(self, w: Tensor) -> Tensor:
        norms = torch.linalg.vector_norm(w, dim=-1)
        return norms if self.groups is None else self.by_group(norms.square_()).sqrt()

    def value(self, w: Tensor) -> Tensor:
        flat = w.reshape(-1)
        total = self.l2 / 2 * (flat @ flat) if self.l2 else flat.new_zeros(())
        if self.l1:
            total = total + self.l1 * torch.linalg.vector_norm(flat, 1)
        if self.group_lasso:
            total = total + self.group_lasso * self.group_norms(w).sum()
        return total

    def kink_change(self, old: Tensor, new: Tensor) -> Tensor:
        """How much the non-smooth terms grow, without the cancellation of two whole sums.

        ``new`` may have leading axes, which the result keeps.
        """
        total = self.l1 * new.abs().sub_(old.abs()).sum((-2, -1)) if self.l1 else new.new_zeros(())
        if self.group_lasso:
            squares = self.by_group(((new - old) * (new + old)).sum(-1))
            norms = (self.group_norms(new) + self.group_norms(old)).clamp(min=1e-30)
            total = total + self.group_lasso * (squares / norms).sum(-1)
        return total

    def change(self, old: Tensor, new: Tensor) -> Tensor:
        """As `kink_change`, with the ridge, for weights of one output given as vectors."""
        ridge = self.l2 / 2 * ((new - old) * (new + old)).sum(-1)
        return ridge + self.kink_change(old[..., None], new[..., None])

    def add_derivatives(self, w: Tensor, at: Tensor, gradient: Tensor, hessian: Tensor) -> None:
        """Add the gradient and the Hessian on the support ``at`` of a vector w, in place."""
        x = w[at]
        gradient.add_(self.l2 * x).add_(self.l1 * x.sign())
        hessian.diagonal().add_(self.l2)
        if self.group_lasso:
            groups = at if self.groups is None else self.groups[at]
            norms = self.group_norms(w[:, None])[groups]
            unit, bend = x / norms, self.group_lasso / norms
            gradient += self.group_lasso * unit
            together = groups[:, None] == groups
            hessian += torch.diag(bend) - torch.outer(bend * unit, unit) * together

    def shrink_entries(self, w: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The prox of the non-smooth terms that act on single weights."""
        w = w.clamp(min=0) if self.nonnegative else w
        return soft_threshold(w, step * self.l1) if self.l1 else w

    def shrink(self, w: Tensor, step: Tensor | float = 1.0) -> Tensor:
        """The prox of the non-smooth terms. A column of steps must be constant within groups."""
        w = self.shrink_entries(w, step)
        if not self.group_lasso:
            return w
        norms = self.by_feature(self.group_norms(w))[:, None]
        return w * group_shrinkage(norms, step * self.group_lasso)

    def priorities(self, pull: Tensor) -> Tensor:
        """For each group, a score that grows with how hard ``pull`` draws it away from zero."""
        if self.group_lasso:
            return self.group_norms(self.shrink_entries(pull))
        return pull.amax(1) if self.nonnegative else pull.amax(1).maximum(-pull.amin(1))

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
