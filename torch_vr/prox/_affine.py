"""Projections on sets given by linear equations, or by one linear inequality."""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torch_vr._core.checks import check_number
from torch_vr._core.precision import exact_products
from torch_vr._core.slices import check_dim, from_rows, to_rows
from torch_vr.prox._base import Projection, Step, constant


class _Linear(Projection):
    dim: int | None

    def _rows(self, x: Tensor, length: int) -> Tensor:
        rows = to_rows(x, self.dim)
        if rows.shape[-1] != length:
            raise ValueError(
                f"{type(self).__name__} constrains vectors of {length} entries, but a tensor of "
                f"shape {tuple(x.shape)} has {rows.shape[-1]} along dim={self.dim}"
            )
        return rows

    def _magnitude(self, x: Tensor) -> Tensor:
        # A result near the origin still carries rounding error on the scale of its input, so the
        # tolerance must not shrink to zero.
        return x.abs().amax().clamp(min=1)


@dataclass(frozen=True, eq=False)
class _OneNormal(_Linear):
    normal: Tensor
    offset: float = 0.0
    _: KW_ONLY
    dim: int | None = -1

    def __post_init__(self) -> None:
        normal, offset = constant("normal", self.normal), check_number("offset", self.offset)
        if normal.ndim != 1 and self.dim is not None:
            raise ValueError(
                f"normal must be a vector, got shape {tuple(normal.shape)}; "
                "pass dim=None to constrain a whole tensor"
            )
        length = float(torch.linalg.vector_norm(normal.double()))
        if length == 0:
            raise ValueError("normal must not be zero: the set would be empty or the whole space")
        self._set(normal=normal, offset=offset, dim=check_dim(self.dim))
        self._set(_unit=normal.double().flatten() / length, _level=offset / length)

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        unit = self._like("_unit", x)
        rows = self._rows(x, len(unit))
        excess = self._violation((rows * unit).sum(-1, keepdim=True) - vars(self)["_level"])
        return from_rows(rows - excess * unit, x, self.dim)

    def _violation(self, signed_distance: Tensor) -> Tensor:
        return signed_distance


@dataclass(frozen=True, eq=False)
class Hyperplane(_OneNormal):
    """The set ⟨normal, x⟩ = offset.

    The projection is x + (offset − ⟨normal, x⟩)·normal/‖normal‖².

    Args:
        normal: A vector that is not zero.
        offset: The right-hand side.
        dim: Constrain each slice along this axis. None takes the whole tensor as one vector.

    Examples:
        >>> torch_vr.prox.Hyperplane(torch.ones(4), 2.0)(torch.tensor([3.0, 1.0, 1.0, 1.0]))
        tensor([2., 0., 0., 0.])
    """


@dataclass(frozen=True, eq=False)
class HalfSpace(_OneNormal):
    """The set ⟨normal, x⟩ ≤ offset. A point outside goes to the nearest point of the boundary.

    Args:
        normal: A vector that is not zero, pointing out of the set.
        offset: The right-hand side.
        dim: Constrain each slice along this axis. None takes the whole tensor as one vector.

    Examples:
        >>> torch_vr.prox.HalfSpace([2.0, 0.0], 2.0)(torch.tensor([[3.0, 5.0], [0.0, 5.0]]))
        tensor([[1., 5.],
                [0., 5.]])
    """

    def _violation(self, signed_distance: Tensor) -> Tensor:
        return signed_distance.clamp(min=0)


class _Equations(_Linear):
    def _factorise(self, A: Tensor, b: Tensor) -> None:
        """Restate Ax = b with orthonormal rows, so that a projection is two products."""
        rounding = max(torch.finfo(A.dtype).eps, torch.finfo(b.dtype).eps)
        # Normalise the rows: scaling an equation does not change the set, so it must not affect the
        # numerical rank.
        lengths = torch.linalg.vector_norm(A.double(), dim=1)
        lengths = lengths.masked_fill(lengths == 0, 1)
        left, singular, right = torch.linalg.svd(A / lengths[:, None], full_matrices=False)
        noise = torch.finfo(A.dtype).eps + max(A.shape) * torch.finfo(torch.float64).eps
        kept = singular > noise * math.sqrt(len(A))
        target = b / lengths
        reached = target @ left[:, kept]
        if (target - left[:, kept] @ reached).norm() > math.sqrt(rounding) * target.norm():
            raise ValueError("the affine set is empty: the equations Ax = b contradict each other")
        self._set(_basis=right[kept], _levels=reached / singular[kept], dim=check_dim(self.dim))

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        basis = self._like("_basis", x)
        rows = self._rows(x, basis.shape[1])
        with exact_products(x.device):
            projected = rows - (rows @ basis.T - self._like("_levels", x)) @ basis
        return from_rows(projected, x, self.dim)


def _matrix(A: Tensor) -> Tensor:
    A = constant("A", A)
    if A.ndim != 2:
        raise ValueError(f"A must be a matrix, one row an equation, got shape {tuple(A.shape)}")
    return A


@dataclass(frozen=True, eq=False)
class Affine(_Equations):
    """The set Ax = b.

    The projection is x − A⁺(Ax − b). The constructor factorises A once, in float64.

    Args:
        A: A matrix with one row for each equation. Rows may repeat or depend on each other.
        b: The right-hand sides. Equations that contradict each other raise an error.
        dim: Constrain each slice along this axis. None takes the whole tensor as one vector.

    Examples:
        >>> A, b = torch.tensor([[1.0, 0.0, 0.0], [0.0, 1.0, 1.0]]), torch.tensor([5.0, 3.0])
        >>> torch_vr.prox.Affine(A, b)(torch.zeros(3))
        tensor([5.0000, 1.5000, 1.5000])
    """

    A: Tensor
    b: Tensor
    _: KW_ONLY
    dim: int | None = -1

    def __post_init__(self) -> None:
        A, b = _matrix(self.A), constant("b", self.b)
        if b.shape != A.shape[:1]:
            raise ValueError(
                f"b must have one entry for each of A's {len(A)} rows, got shape {tuple(b.shape)}"
            )
        self._set(A=A, b=b)
        self._factorise(A, b)


@dataclass(frozen=True, eq=False)
class NullSpace(_Equations):
    """The set Ax = 0.

    The projection is x − A⁺Ax. The constructor factorises A once, in float64.

    Args:
        A: A matrix with one row for each equation. Rows may repeat or depend on each other.
        dim: Constrain each slice along this axis. None takes the whole tensor as one vector.

    Examples:
        >>> centred = torch_vr.prox.NullSpace(torch.ones(1, 4))
        >>> centred(torch.tensor([4.0, 0.0, 0.0, 0.0]))
        tensor([ 3., -1., -1., -1.])
    """

    A: Tensor
    _: KW_ONLY
    dim: int | None = -1

    def __post_init__(self) -> None:
        A = _matrix(self.A)
        self._set(A=A)
        self._factorise(A, A.new_zeros(len(A)))
