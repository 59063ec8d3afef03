"""What the eigensolvers share: small projected problems, solved on the host, and the residual."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_numpy
from torch_vr._numerics.vectors import inner, norms


class Eigenpairs(NamedTuple):
    """Eigenvalues and residuals as (matrices, k, 1), and unit vectors as (matrices, k, size)."""

    values: Tensor
    vectors: Tensor
    residuals: Tensor

    def worst(self) -> float:
        """The largest residual. This reads from the device."""
        return float(read_finite(self.residuals).max())


def read_finite(small: Tensor) -> np.ndarray:
    """A tensor derived from products, as a double-precision array that is checked for NaN."""
    array = to_numpy(small)
    if not np.isfinite(array).all():
        raise ValueError("A must be finite, but a product with it holds NaN or infinity")
    return array.astype(np.promote_types(array.dtype, np.float64), copy=False)


def adjoint(array: np.ndarray) -> np.ndarray:
    """The conjugate transposes of a stack of matrices."""
    return array.conj().swapaxes(1, 2)


def ritz_pairs(projected: np.ndarray, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the symmetric part by falling magnitude, and eigenvectors as rows.

    Of two that tie in magnitude to within ``tol``, the positive one comes first.
    """
    values, vectors = np.linalg.eigh((projected + adjoint(projected)) / 2)
    slack = min(max(tol, 1e-14), 1e-5)
    order = np.argsort(-np.abs(values) - values * (slack / 2), axis=1)
    each = np.arange(len(values))[:, None]
    return values[each, order], vectors[each, :, order]


def certify(vectors: Tensor, products: Tensor) -> Eigenpairs:
    """Rayleigh quotients and residuals, relative to the largest quotient, of unit vectors."""
    values = inner(vectors, products)
    errors = norms(products - values * vectors)
    # Products are scaled to about 1, so only a zero eigenvalue meets the floor.
    largest = values.abs().amax(1, keepdim=True).clamp_min(1e-30)
    return Eigenpairs(values, vectors, errors / largest)


def orthonormal(vectors: Tensor) -> Tensor:
    """Orthonormal rows that span ``vectors``, even if those are dependent."""
    if vectors.shape[1] > 1:
        return torch.linalg.qr(vectors.mT).Q.mT
    lengths = norms(vectors)
    return torch.where(lengths == 0, vectors.shape[2] ** -0.5, vectors / lengths)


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
