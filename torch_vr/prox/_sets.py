"""Projections on boxes, balls and the simplex."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torch_vr._core.checks import check_number
from torch_vr._core.slices import check_dim, from_rows, to_rows
from torch_vr.prox._base import Operator, Projection, Step, constant


def _threshold(descending: Tensor, total: float) -> Tensor:
    """The θ for which max(x − θ, 0) sums to ``total``."""
    counts = torch.arange(1, descending.shape[-1] + 1, device=descending.device)
    return ((descending.cumsum(-1) - total) / counts).amax(-1, keepdim=True)


def _onto_simplex(rows: Tensor, total: float) -> Tensor:
    # Shifting all entries does not change the projection, but can reduce rounding error. The first
    # shift, by the largest entry, keeps `total` from being lost next to huge entries. The second,
    # by that estimate of θ, keeps many small positive results accurate.
    descending = rows.sort(-1, descending=True).values
    largest = descending[..., :1]
    pivot = largest + _threshold(descending - largest, total)
    return (rows - pivot - _threshold(descending - pivot, total)).clamp(min=0)


@dataclass(frozen=True, eq=False)
class Box(Projection):
    """The set lower ≤ x ≤ upper, entry by entry.

    Args:
        lower: A number, or a tensor that broadcasts to ``x``. It may be −∞.
        upper: Likewise; it may be ∞.

    Examples:
        >>> torch_vr.prox.Box(-1, torch.tensor([1.0, 2.0, 3.0]))(torch.tensor([5.0, -5.0, 2.0]))
        tensor([ 1., -1.,  2.])
    """

    lower: float | Tensor = -math.inf
    upper: float | Tensor = math.inf

    def __post_init__(self) -> None:
        lower = constant("lower", self.lower, infinite=True)
        upper = constant("upper", self.upper, infinite=True)
        try:
            empty = (lower > upper) | lower.isposinf() | upper.isneginf()
        except RuntimeError as error:
            shapes = f"{tuple(lower.shape)} and {tuple(upper.shape)}"
            raise ValueError(f"lower and upper have shapes that do not match: {shapes}") from error
        if empty.any():
            raise ValueError(
                f"the box is empty: no number lies between lower={self.lower} "
                f"and upper={self.upper}"
            )
        self._set(_lower=lower, _upper=upper)
        self._set(lower=lower if lower.ndim else float(lower))
        self._set(upper=upper if upper.ndim else float(upper))

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._like("_lower", x), self._like("_upper", x)
        try:
            return lower.expand(x.shape), upper.expand(x.shape)
        except RuntimeError as error:
            raise ValueError(
                f"bounds of shapes {tuple(lower.shape)} and {tuple(upper.shape)} "
                f"do not fit a tensor of shape {tuple(x.shape)}"
            ) from error

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        if isinstance(self.lower, Tensor) or isinstance(self.upper, Tensor):
            return x.clamp(*self._bounds(x))
        return x.clamp(self.lower, self.upper)

    def _magnitude(self, x: Tensor) -> Tensor:
        return x.abs()

    def _on_block(
        self, x: Tensor, select: Callable[[Tensor], Tensor]
    ) -> Callable[[Tensor, Step], Tensor]:
        lower, upper = map(select, self._bounds(x))
        return lambda block, step: block.clamp(lower, upper)


@dataclass(frozen=True, eq=False)
class NonNegative(Projection):
    """The set x ≥ 0, entry by entry.

    Examples:
        >>> torch_vr.prox.NonNegative()(torch.tensor([2.0, -3.0]))
        tensor([2., 0.])
    """

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        return x.clamp(min=0)

    def _magnitude(self, x: Tensor) -> Tensor:
        return x.abs()

    def _on_block(self, x: Tensor, select: Callable[[Tensor], Tensor]) -> Operator:
        return self


@dataclass(frozen=True, eq=False)
class _Ball(Projection):
    radius: float = 1.0
    _: KW_ONLY
    dim: int | None = None

    def __post_init__(self) -> None:
        radius = check_number("radius", self.radius)
        if radius < 0:
            raise ValueError(f"the ball is empty: radius must be at least 0, got {radius}")
        self._set(radius=radius, dim=check_dim(self.dim))


@dataclass(frozen=True, eq=False)
class L2Ball(_Ball):
    """The set ‖x‖₂ ≤ radius. A point outside is scaled down to the sphere.

    Args:
        radius: At least 0.
        dim: Bound each slice along this axis. None bounds the whole tensor.

    Examples:
        >>> torch_vr.prox.L2Ball(5.0, dim=1)(torch.tensor([[6.0, 8.0], [1.0, 1.0]]))
        tensor([[3., 4.],
                [1., 1.]])
    """

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        rows = to_rows(x, self.dim)
        if x.numel() == 0 or self.radius == 0:
            return torch.zeros_like(x)
        # Squares of the raw entries would overflow float32 from 1e19 on.
        unit = rows.abs().amax(-1, keepdim=True).clamp(min=self.radius)
        # A scaled norm under 1 is inside the ball anyway. The clamp keeps the derivative of the
        # square root finite at 0.
        norms = (rows / unit).square().sum(-1, keepdim=True).clamp(min=0.25).sqrt()
        return from_rows(rows * (self.radius / unit / norms).clamp(max=1), x, self.dim)


@dataclass(frozen=True, eq=False)
class L1Ball(_Ball):
    """The set ‖x‖₁ ≤ radius.

    A point outside is soft-thresholded by the amount, found by sorting, that brings it to the edge.

    Args:
        radius: At least 0.
        dim: Bound each slice along this axis. None bounds the whole tensor.

    Examples:
        >>> torch_vr.prox.L1Ball(3.0)(torch.tensor([3.0, -2.0, 0.5]))
        tensor([ 2., -1.,  0.])

    Reference:
        Duchi, Shalev-Shwartz, Singer and Chandra, "Efficient projections onto the ℓ₁-ball for
        learning in high dimensions", 2008.
    """

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        rows = to_rows(x, self.dim)
        if x.numel() == 0:
            return x.clone()
        sizes = rows.abs()
        inside = sizes.sum(-1, keepdim=True) <= self.radius
        on_edge = _onto_simplex(sizes, self.radius) * rows.sign()
        return from_rows(torch.where(inside, rows, on_edge), x, self.dim)


@dataclass(frozen=True, eq=False)
class Simplex(Projection):
    """The set x ≥ 0, Σx = total.

    The projection is max(x − θ, 0), with the θ, found by sorting, that gives the right sum.

    Args:
        total: The sum of each slice, above 0.
        dim: Each slice along this axis is a simplex. None takes the whole tensor.

    Examples:
        >>> torch_vr.prox.Simplex()(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])

    Reference:
        Held, Wolfe and Crowder, "Validation of subgradient optimization", 1974.
    """

    total: float = 1.0
    _: KW_ONLY
    dim: int | None = -1

    def __post_init__(self) -> None:
        self._set(total=check_number("total", self.total, above=0), dim=check_dim(self.dim))

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        rows = to_rows(x, self.dim)
        if rows.shape[-1] == 0:
            raise ValueError(
                f"the simplex is empty: shape {tuple(x.shape)} has no entry along dim={self.dim}"
            )
        return from_rows(_onto_simplex(rows, self.total), x, self.dim)
