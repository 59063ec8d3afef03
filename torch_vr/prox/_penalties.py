"""Penalties whose proximal step shrinks entries or groups."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torch_vr._core.checks import check_number
from torch_vr._core.slices import check_dim, from_rows, to_rows
from torch_vr._numerics.shrinkage import group_shrinkage, soft_threshold
from torch_vr.prox._base import Operator, Step


class _Entrywise(Operator):
    def _on_block(self, x: Tensor, select: Callable[[Tensor], Tensor]) -> Operator:
        return self


@dataclass(frozen=True, eq=False)
class L1(_Entrywise):
    """The lasso penalty, strength·‖x‖₁.

    Each entry moves towards zero by step·strength, and stops there.

    Args:
        strength: The penalty's factor, at least 0.

    Examples:
        >>> lasso = torch_vr.prox.L1(2.0)
        >>> lasso(torch.tensor([3.0, -0.5]), 0.5), lasso.value(torch.tensor([3.0, -0.5]))
        (tensor([2., 0.]), tensor(7.))

    Reference:
        Tibshirani, "Regression shrinkage and selection via the lasso", 1996.
    """

    strength: float

    def __post_init__(self) -> None:
        self._set(strength=check_number("strength", self.strength, at_least=0))

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        return soft_threshold(x, step * self.strength)

    def _value(self, x: Tensor) -> Tensor:
        return self.strength * x.abs().sum()


@dataclass(frozen=True, eq=False)
class SquaredL2(_Entrywise):
    """The ridge penalty, strength·‖x‖²/2.

    The step is x/(1 + step·strength), which unlike ``weight_decay`` is stable at any step size.

    Args:
        strength: The penalty's factor, at least 0.

    Examples:
        >>> torch_vr.prox.SquaredL2(2.0)(torch.tensor([4.0, -2.0]), 0.5)
        tensor([ 2., -1.])
    """

    strength: float

    def __post_init__(self) -> None:
        self._set(strength=check_number("strength", self.strength, at_least=0))

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        return x / (1 + step * self.strength)

    def _value(self, x: Tensor) -> Tensor:
        return self.strength / 2 * x.square().sum()


@dataclass(frozen=True, eq=False)
class ElasticNet(_Entrywise):
    """The penalty l1·‖x‖₁ + l2·‖x‖²/2.

    The step is that of `L1`, divided by 1 + step·l2.

    Args:
        l1: The factor of the ℓ₁ norm, at least 0.
        l2: The factor of half the squared ℓ₂ norm, at least 0.

    Examples:
        >>> torch_vr.prox.ElasticNet(l1=1.0, l2=1.0)(torch.tensor([3.0, -0.5]), 1.0)
        tensor([1., 0.])

    Reference:
        Zou and Hastie, "Regularization and variable selection via the elastic net", 2005.
    """

    l1: float
    l2: float

    def __post_init__(self) -> None:
        self._set(
            l1=check_number("l1", self.l1, at_least=0), l2=check_number("l2", self.l2, at_least=0)
        )

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        return soft_threshold(x, step * self.l1) / (1 + step * self.l2)

    def _value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self.l2 / 2 * x.square().sum()


@dataclass(frozen=True, eq=False)
class GroupLasso(Operator):
    """The penalty strength·Σ‖group‖₂, which zeroes whole groups at once.

    Each group is multiplied by max(0, 1 − step·strength/‖group‖).

    Args:
        strength: The penalty's factor, at least 0.
        dim: Each slice along this axis is a group. On a linear layer's weight, -1 removes outputs
            and 0 removes inputs. None takes the whole tensor.
        groups: An integer label for each position along ``dim``, to split every slice further:
            entries with the same label form a group.

    Examples:
        >>> weight = torch.tensor([[6.0, 8.0], [0.3, 0.4]])
        >>> torch_vr.prox.GroupLasso(5.0)(weight, 1.0)
        tensor([[3., 4.],
                [0., 0.]])
        >>> torch_vr.prox.GroupLasso(5.0, groups=[0, 0, 1, 1])(weight.flatten(), 1.0)
        tensor([3., 4., 0., 0.])

    Reference:
        Yuan and Lin, "Model selection and estimation in regression with grouped variables", 2006.
    """

    strength: float
    _: KW_ONLY
    dim: int | None = -1
    groups: Tensor | Sequence[int] | None = None

    def __post_init__(self) -> None:
        strength = check_number("strength", self.strength, at_least=0)
        self._set(strength=strength, dim=check_dim(self.dim))
        if self.groups is not None:
            labels = torch.as_tensor(self.groups, device="cpu")
            if labels.ndim != 1 or labels.is_floating_point() or labels.is_complex():
                raise ValueError(f"groups must be a vector of integer labels, got {self.groups!r}")
            self._set(groups=labels.unique(return_inverse=True)[1])

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        rows = to_rows(x, self.dim)
        scale = group_shrinkage(self._norms(rows), step * self.strength)
        if self.groups is not None:
            scale = scale.index_select(-1, self._like("groups", x))
        return from_rows(rows * scale, x, self.dim)

    def _value(self, x: Tensor) -> Tensor:
        return self.strength * self._norms(to_rows(x, self.dim)).sum()

    def _labels(self, rows: Tensor) -> Tensor:
        return super()._labels(rows) + (0 if self.groups is None else self._like("groups", rows))

    def _norms(self, rows: Tensor) -> Tensor:
        if self.groups is None:
            return torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
        if len(self.groups) != rows.shape[-1]:
            raise ValueError(
                f"groups has {len(self.groups)} labels, "
                f"but the slices along dim={self.dim} have {rows.shape[-1]} entries"
            )
        squares = torch.zeros_like(rows).index_add(-1, self._like("groups", rows), rows.square())
        # The square root has no derivative at 0, where the subgradient 0 is wanted.
        empty = squares == 0
        return squares.masked_fill(empty, 1).sqrt().masked_fill(empty, 0)
