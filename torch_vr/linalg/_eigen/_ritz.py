"""What the eigensolvers share: small projected problems, solved on the host, and the residual."""

from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_numpy, to_tensor
from torch_vr._numerics.vectors import inner, norms

Which = Literal["magnitude", "largest", "smallest"]

STALLED = "It has stopped falling, as rounding allows no less: raise tol or use float64"
# Above this size NumPy's eigensolver starts threads, which would compete with torch's.
_SMALL_PROJECTION = 25


class Eigenpairs(NamedTuple):
    """Eigenvalues and residuals as (matrices, k, 1), and unit vectors as (matrices, k, size).

    The residuals are relative to ``radius``, the largest magnitude of an eigenvalue that was seen.
    """

    values: Tensor
    vectors: Tensor
    residuals: Tensor
    radius: Tensor

    def worst(self) -> float:
        """The largest residual. This reads from the device."""
        return float(read_finite(self.residuals).max())


def read_finite(small: Tensor) -> np.ndarray:
    """A tensor derived from products, as a double-precision array that is checked for NaN."""
    array = to_numpy(small)
    if not np.isfinite(array).all():
        raise ValueError(
            "A must be finite, but a product with it holds NaN or infinity. If it has overflowed, "
            "bring A's entries nearer to 1"
        )
    return array.astype(np.promote_types(array.dtype, np.float64), copy=False)


def adjoint(array: np.ndarray) -> np.ndarray:
    """The conjugate transposes of a stack of matrices."""
    return array.conj().swapaxes(1, 2)


class Selection:
    """Which ``k`` eigenvalues are wanted, and how large an eigenvalue the search has seen.

    The wanted eigenvalues may be zero, so residuals are measured against that ``radius``.
    """

    def __init__(self, which: Which, k: int) -> None:
        self.sign = {"magnitude": 0, "largest": 1, "smallest": -1}[which]
        self.k, self.radius = k, np.zeros(1)

    def units(self, values: np.ndarray) -> np.ndarray:
        """What the errors of the pairs with these values are measured against."""
        return np.maximum(self.radius, 1e-100)[:, None]

    def ritz_pairs(self, projected: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of the symmetric part, the most wanted first, and eigenvectors as rows.

        Of two that tie in magnitude to within ``tol``, the positive one comes first.
        """
        symmetric = (projected + adjoint(projected)) / 2
        if symmetric.shape[1] <= _SMALL_PROJECTION:
            values, vectors = np.linalg.eigh(symmetric)
        else:
            values, vectors = map(to_numpy, torch.linalg.eigh(torch.from_numpy(symmetric)))
        self.radius = np.maximum(self.radius, np.abs(values).max(1))
        slack = min(max(tol, 1e-14), 1e-5)
        merit = self.sign * values if self.sign else np.abs(values) + values * (slack / 2)
        order, each = np.argsort(-merit, axis=1), np.arange(len(values))[:, None]
        return values[each, order], vectors[each, :, order]

    def certify(self, vectors: Tensor, products: Tensor) -> Eigenpairs:
        """The Rayleigh quotients and the relative residuals of unit vectors."""
        values = inner(vectors, products)
        errors, radius = norms(products - values * vectors), values.abs().amax(1, keepdim=True)
        if self.sign:
            radius = radius.maximum(to_tensor(self.radius[:, None, None], radius))
        # Products are scaled to about 1, so only a zero matrix meets the floor.
        return Eigenpairs(values, vectors, errors / radius.clamp_min(1e-30), radius)


def orthonormal(vectors: Tensor) -> Tensor:
    """Orthonormal rows that span ``vectors``, even if those are dependent."""
    if vectors.shape[1] > 1:
        return torch.linalg.qr(vectors.mT).Q.mT
    lengths = norms(vectors)
    return torch.where(lengths == 0, vectors.shape[2] ** -0.5, vectors / lengths)


def phases(vectors: Tensor) -> Tensor:
    """The factors that make each vector's first large entry positive, for a reproducible sign."""
    # Not simply the largest: symmetry often makes two entries tie, and then rounding would choose.
    sizes = vectors.detach().abs()
    first = (sizes > 0.9 * sizes.amax(-1, keepdim=True)).max(-1, keepdim=True).indices
    pivot = vectors.gather(-1, first)
    return (pivot if pivot.is_complex() else pivot.detach()).sgn().conj()


def check_symmetry(projected: np.ndarray, tol: float) -> float:
    """A function's relative asymmetry. Finite differences have a little; much is an error."""
    skew = np.abs(projected - adjoint(projected)).max((1, 2))
    asymmetry = float((skew / np.abs(projected).max((1, 2)).clip(1e-100)).max())
    if asymmetry > max(0.1, 200 * tol):
        raise ValueError(
            "the function must be linear and symmetric (Hermitian), but ⟨u, Av⟩ is far from "
            "⟨Au, v⟩. For the spectral norm, use torch_vr.linalg.spectral_norm on the matrix, "
            "or take the square root of the top eigenvalue of v ↦ Aᴴ(Av)"
        )
    return asymmetry
