"""Geometries for mirror descent.

A geometry is a strongly convex function ψ on a convex set. A mirror step maps x to the dual point
∇ψ(x), takes the gradient step there, projects, and maps back.

Examples:
    >>> entropy = torch_vr.geometry.Entropy()
    >>> x, gradient = torch.tensor([0.5, 0.5]), torch.tensor([1.0, 3.0]).log()
    >>> entropy.from_dual(entropy.project(entropy.to_dual(x) - gradient))
    tensor([0.7500, 0.2500])
"""

import abc
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torch_vr._core.checks import check_number
from torch_vr._core.precision import widened
from torch_vr._core.slices import check_dim, from_rows, to_rows
from torch_vr._core.spec import Spec
from torch_vr.prox import Operator, Projection

__all__ = ["Entropy", "Euclidean", "Geometry", "PNorm"]


class Geometry(Spec, abc.ABC):
    """The base of all geometries. A subclass must implement `to_dual` and `from_dual`.

    Add `project` if the set is smaller than the range of `from_dual`, and `check` to reject an
    invalid initial point. No method may change its argument.

    Examples:
        >>> class Positive(torch_vr.geometry.Geometry):  # ψ = Σ x·log(x) − x, on x > 0
        ...     def to_dual(self, x):
        ...         return x.log()
        ...     def from_dual(self, dual):
        ...         return dual.exp()
        >>> x = torch.ones(1)
        >>> x.grad = torch.ones(1)
        >>> torch_vr.MirrorDescent([x], lr=1.0, geometry=Positive()).step()
        >>> x
        tensor([0.3679])
    """

    @abc.abstractmethod
    def to_dual(self, x: Tensor) -> Tensor:
        """Return ∇ψ(x)."""

    @abc.abstractmethod
    def from_dual(self, dual: Tensor) -> Tensor:
        """Return the x with ∇ψ(x) = ``dual``."""

    def project(self, dual: Tensor) -> Tensor:
        """Return the dual point of the Bregman projection on the set."""
        return dual

    def check(self, x: Tensor) -> None:
        """Raise ``ValueError`` if a run cannot start from ``x``."""


@dataclass(frozen=True)
class Entropy(Geometry):
    """Negative entropy, ψ = Σ x·log(x), on the simplex.

    Dual points are log-probabilities, and a step is x ← x·exp(−lr·g), normalised. Gradients are
    measured in the ℓ∞ norm, and from the uniform start R² = log(d). An entry that starts at zero
    stays there.

    Args:
        dim: Each slice along this axis is a simplex. None takes the whole tensor.

    Examples:
        >>> torch_vr.geometry.Entropy(dim=0).from_dual(torch.zeros(4, 1)).flatten()
        tensor([0.2500, 0.2500, 0.2500, 0.2500])

    Reference:
        Beck and Teboulle, "Mirror descent and nonlinear projected subgradient methods for convex
        optimization", 2003.
    """

    dim: int | None = -1

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", check_dim(self.dim))

    def to_dual(self, x: Tensor) -> Tensor:
        """Return log(x)."""
        return x.log()

    def from_dual(self, dual: Tensor) -> Tensor:
        """Return the softmax of each slice."""
        return self._on_slices(torch.softmax, dual)

    def project(self, dual: Tensor) -> Tensor:
        """Return the log-softmax of each slice."""
        return self._on_slices(torch.log_softmax, dual)

    def _on_slices(self, function: Callable[[Tensor, int], Tensor], dual: Tensor) -> Tensor:
        if self.dim is None:
            return function(dual.flatten(), 0).reshape(dual.shape)
        return function(dual, self.dim)

    def check(self, x: Tensor) -> None:
        """Raise unless each slice of ``x`` is a probability distribution."""
        rows = to_rows(widened(x.detach()), self.dim)
        if rows.shape[-1] == 0:
            raise ValueError(
                f"the simplex is empty: shape {tuple(x.shape)} has no entry along dim={self.dim}"
            )
        if x.is_meta or x.numel() == 0:
            return
        sums, precision = rows.sum(-1).flatten(), torch.finfo(x.dtype)
        # In float16, weights under 6e-5 are rounded to a fixed grid, and the errors add up.
        rounding = precision.eps * (1 + rows.shape[-1] * precision.tiny / 2)
        if not rows.min() >= 0:
            fault = f"it has the entry {float(rows.min()):.6g}"
        elif not (sums - 1).abs().max() <= max(1e-4, rounding):
            fault = f"a slice sums to {float(sums[(sums - 1).abs().argmax()]):.6g}"
        else:
            return
        raise ValueError(
            f"the start must be on the simplex along dim={self.dim}, but {fault}; "
            f"the uniform start has 1/{rows.shape[-1]} everywhere"
        )


@dataclass(frozen=True)
class Euclidean(Geometry):
    """ψ = ‖x‖²/2, for which mirror descent is projected gradient descent.

    Args:
        constraint: A set from `torch_vr.prox`, or any projection called as ``prox(x, step)``.
            None is the whole space.

    Examples:
        >>> box = torch_vr.geometry.Euclidean(torch_vr.prox.Box(0, 1))
        >>> box.project(torch.tensor([2.0, 0.5]))
        tensor([1.0000, 0.5000])
    """

    constraint: Callable[[Tensor, float], Tensor] | None = None

    def __post_init__(self) -> None:
        given = self.constraint
        penalty = isinstance(given, Operator) and not isinstance(given, Projection)
        if penalty or isinstance(given, type) or not (given is None or callable(given)):
            raise TypeError(
                f"constraint must be a set, such as torch_vr.prox.Simplex(), got {given!r}; "
                "for a penalty use torch_vr.SGD with prox="
            )

    def to_dual(self, x: Tensor) -> Tensor:
        """Return ``x``."""
        return x

    def from_dual(self, dual: Tensor) -> Tensor:
        """Return ``dual``."""
        return dual

    def project(self, dual: Tensor) -> Tensor:
        """Return the nearest point of the set."""
        return dual if self.constraint is None else self.constraint(dual, 1.0)

    def check(self, x: Tensor) -> None:
        """Raise if ``x`` is outside a set from `torch_vr.prox`."""
        if isinstance(self.constraint, Projection) and not x.is_meta and self.constraint.value(x):
            raise ValueError(f"the start is outside {self.constraint}: project it first")


def _scaled_by_largest(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Absolute values scaled to [0, 1], so that their powers cannot overflow, and the scale."""
    sizes = rows.abs()
    largest = sizes.amax(-1, keepdim=True)
    return sizes / largest.masked_fill(largest == 0, 1), largest


def _norm(rows: Tensor, p: float) -> Tensor:
    sizes, largest = _scaled_by_largest(rows)
    return largest * sizes.pow(p).sum(-1, keepdim=True).pow(1 / p)


def _half_squared_norm_gradient(rows: Tensor, p: float) -> Tensor:
    sizes, largest = _scaled_by_largest(rows)
    powers = sizes.pow(p - 1)
    total = (powers * sizes).sum(-1, keepdim=True).clamp(min=1)  # below 1 only for a zero slice
    return rows.sign() * powers * (largest * total.pow(2 / p - 1))


@dataclass(frozen=True)
class PNorm(Geometry):
    """ψ = ‖x‖ₚ²/(2(p − 1)), which is 1-strongly convex in the p-norm.

    Gradients are measured in the q-norm, where 1/p + 1/q = 1. With d entries, p = 1 + 1/log(d)
    suits sparse solutions, as entropy does, but allows negative entries.

    Args:
        p: In (1, 2]. With 2 the geometry is Euclidean.
        radius: Keep ‖x‖ₚ ≤ radius. None is the whole space.
        dim: Each slice along this axis is a vector of its own. None takes the whole tensor.

    Examples:
        >>> geometry = torch_vr.geometry.PNorm(1.5)
        >>> geometry.from_dual(geometry.to_dual(torch.tensor([0.5, -2.0])))
        tensor([ 0.5000, -2.0000])

    Reference:
        Gentile, "The robustness of the p-norm algorithms", 2003.
    """

    p: float
    _: KW_ONLY
    radius: float | None = None
    dim: int | None = None

    def __post_init__(self) -> None:
        vars(self).update(p=check_number("p", self.p, above=1, at_most=2), dim=check_dim(self.dim))
        if self.radius is not None:
            vars(self).update(radius=check_number("radius", self.radius, above=0))

    @property
    def _q(self) -> float:
        return self.p / (self.p - 1)

    def to_dual(self, x: Tensor) -> Tensor:
        """Return sign(x)·|x|ᵖ⁻¹·‖x‖ₚ²⁻ᵖ/(p − 1)."""
        rows = _half_squared_norm_gradient(to_rows(x, self.dim), self.p)
        return from_rows(rows / (self.p - 1), x, self.dim)

    def from_dual(self, dual: Tensor) -> Tensor:
        """Invert `to_dual`, by the same map with q in place of p."""
        rows = _half_squared_norm_gradient(to_rows(dual, self.dim), self._q)
        return from_rows(rows * (self.p - 1), dual, self.dim)

    def project(self, dual: Tensor) -> Tensor:
        """Scale down to the ball; that is exact, because ψ depends on the norm alone."""
        if self.radius is None:
            return dual
        rows = to_rows(dual, self.dim)
        lengths = (self.p - 1) * _norm(rows, self._q)
        return from_rows(rows * (self.radius / lengths).clamp(max=1), dual, self.dim)

    def check(self, x: Tensor) -> None:
        """Raise if ``x`` has no entries or lies outside the ball."""
        rows = to_rows(widened(x.detach()), self.dim)
        if x.numel() == 0:
            raise ValueError(f"the set is empty: the start has shape {tuple(x.shape)}")
        if self.radius is None or x.is_meta:
            return
        length = float(_norm(rows, self.p).max())
        if not length <= self.radius * (1 + max(1e-4, torch.finfo(x.dtype).eps)):
            raise ValueError(f"the start has {self.p}-norm {length:.6g}, over radius={self.radius}")
