"""Singular triplets, from the eigenvectors of AᴴA or AAᴴ.

Squaring A loses the singular values below about √eps of the largest. So the triplets are computed
from A itself, and if the small ones are inaccurate, the search repeats without the large ones.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_numpy, to_tensor
from torch_vr._numerics.vectors import chunks, norms
from torch_vr.linalg._eigen._gram import GramOperator
from torch_vr.linalg._eigen._implicit import attach_gradients
from torch_vr.linalg._eigen._lanczos import ritz_vectors
from torch_vr.linalg._eigen._ritz import (
    Eigenpairs,
    Selection,
    orthonormal,
    phases,
    read_finite,
)


class Triplets(NamedTuple):
    """Values and residuals as (matrices, k, 1), and unit vectors as (matrices, k, length)."""

    values: Tensor
    near: Tensor
    far: Tensor
    residuals: Tensor


class _SquaredValues(Selection):
    """Measures an eigenpair's error as that of the triplet, relative to the largest σ.

    Args:
        top: The largest σ, if it has been taken out of the operator.
        floor: The least unit over the largest eigenvalue, below which rounding would decide.
    """

    def __init__(self, k: int, top: np.ndarray, floor: float) -> None:
        super().__init__("largest", k)
        self.top, self.floor = top, floor

    def units(self, values: np.ndarray) -> np.ndarray:
        top = np.maximum(self.top, np.sqrt(self.radius))[:, None]
        return np.maximum(np.sqrt(values.clip(0)) * top, self.floor * super().units(values))


def _inner_products(left: Tensor, right: Tensor) -> np.ndarray:
    """left·rightᴴ, summed in parts: one long sum in single precision loses its small terms."""
    length = max(1024, left.shape[2] // 64)
    pairs = zip(chunks(left, 2, length), chunks(right, 2, length), strict=True)
    return read_finite(torch.stack([a @ b.mH for a, b in pairs]).sum(0))


def _triangular_factor(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Small host matrices L and T, and vectors B, such that rows = L·Q for the orthonormal Q = T·B.

    If the rows are nearly orthogonal, a Cholesky factor is as accurate as QR, and much quicker.
    """
    gram = torch.from_numpy(_inner_products(rows, rows))
    lengths = gram.diagonal(0, 1, 2).real.sqrt()[..., None]
    unit, identity = gram / lengths / lengths.mT, torch.eye(gram.shape[1], device="cpu")
    if torch.linalg.matrix_norm(unit - identity).max() < 0.5 and lengths.min() > 1e-15:
        factor = torch.linalg.cholesky(unit)
        return lengths * factor, torch.linalg.inv(factor) / lengths.mT, rows
    basis = orthonormal(rows)
    return torch.from_numpy(_inner_products(rows, basis)), identity.to(gram), basis


def _best_in_span(gram: GramOperator, vectors: Tensor) -> Triplets:
    """The best triplets in the span of these vectors (Rayleigh–Ritz), with their true residuals."""

    def on_device(small: Tensor) -> Tensor:
        return to_tensor(to_numpy(small), vectors)

    _, weights, vectors = _triangular_factor(vectors)
    near = on_device(weights) @ vectors
    small, weights, images = _triangular_factor(gram.outward(near))
    left, values, right = torch.linalg.svd(small)
    turn = phases(near := on_device(left.mH) @ near)
    near, far = near * turn, (turn * on_device(right @ weights)) @ images
    sigma = on_device(values[..., None]).real
    # Av = σu holds by construction.
    errors = norms(gram.inward(far) - sigma * near)
    return Triplets(sigma, near, far, errors / sigma[:, :1].clamp_min(1e-30))


def top_triplets(gram: GramOperator, k: int, tol: float, max_iter: int) -> tuple[Triplets, int]:
    """The k largest triplets of the scaled matrix, and the block products used."""
    eps = torch.finfo(gram.dtype).eps
    target, used, before = max(tol, eps), 0, math.inf
    rest, top, kept = gram.quickest(k), np.zeros(1), gram.gaussian(0)
    while True:
        selection = _SquaredValues(k - kept.shape[1], top, eps / target)
        near, taken = ritz_vectors(rest, selection, target, max_iter - used - 1)
        found = _best_in_span(gram, torch.cat([kept, near], 1))
        used, residuals = used + taken + 1, read_finite(found.residuals)[..., 0].max(0)
        accurate = int((residuals <= max(tol, 10 * eps)).cumprod().sum())
        is_stuck = accurate == k or (accurate <= kept.shape[1] and residuals.max() > before / 2)
        if residuals.max() <= tol or max_iter - used < 2 or is_stuck:
            return found, used
        rest, top = gram.without(found.far[:, :accurate]), read_finite(found.values)[:, 0, 0]
        kept, target, before = found.near[:, :accurate], target / 2, residuals.max()


@torch.no_grad()
def residuals_of(gram: GramOperator, values: Tensor, near: Tensor, far: Tensor) -> Tensor:
    """The residuals of any triplets, such as rounded ones."""
    errors = norms(gram.outward(near) - values * far), norms(gram.inward(far) - values * near)
    return torch.maximum(*errors) / values[:, :1].clamp_min(1e-30)


def with_gradients(gram: GramOperator, found: Triplets, tol: float) -> Triplets:
    """The same triplets, attached to autograd if any tensor behind the matrix requires grad."""
    if not (gram.A.requires_grad and torch.is_grad_enabled()):
        return found
    sigma = found.values
    pairs = Eigenpairs(sigma.square(), found.near, found.residuals, sigma * sigma[:, :1])
    pairs = attach_gradients(gram, pairs, tol)
    # A singular value of 0, up to rounding, gets a gradient of 0 and not an infinite one.
    positive = sigma > 10 * torch.finfo(sigma.dtype).eps * sigma[:, :1]
    roots = torch.where(positive, pairs.values, 1).sqrt()
    near = pairs.vectors * phases(pairs.vectors) * positive
    far = gram.outward(near) * (positive / roots)
    exact, tracked = found[:3], (roots, near, far)
    values, near, far = (e + (t - t.detach()) for e, t in zip(exact, tracked, strict=True))
    return Triplets(values, near, far, found.residuals)
