"""A preconditioner that makes a matrix nearly orthonormal, from the QR factors of a sketch."""

import torch
from torch import Tensor

from torch_vr._core.precision import has_float64
from torch_vr._numerics.vectors import chunks, norms

# A singular value below max(m, n)·eps of the largest counts as zero, as in torch.linalg.pinv. In
# single precision that would discard most of a tall matrix, so the multiple of eps is bounded.
_LEAST_CUTOFF, _MOST_CUTOFF_IN_SINGLE = 8, 32
_GRAM_BLOCKS, _NARROWEST_BLOCK = 6, 64
_BAND_ENTRIES, _FEWEST_BAND_ROWS = 2**19, 512  # a band stays in the cache for all its blocks


def rank_cutoff(length: int, dtype: torch.dtype) -> float:
    """The relative size below which a singular value is treated as rounding error."""
    info = torch.finfo(dtype)
    multiple = length if info.bits == 64 else min(length, _MOST_CUTOFF_IN_SINGLE)
    return max(multiple, _LEAST_CUTOFF) * info.eps


class Factor:
    """Factorises tall matrices B, after scaling their columns to unit norm.

    The work is in double precision: on the host, if the device has none.

    Attributes:
        inverse: A square M whose columns span the row space of B, such that the columns of B·M
            are orthonormal or zero. Every x = M·y therefore has the least norm.
        scales: The reciprocal column norms, as (matrices, 1, columns).
        deficient: Where the rank is below the number of columns.
        growth: The Frobenius norm of M for the scaled columns, as (matrices, 1, 1).
    """

    def __init__(self, B: Tensor, cutoff: float) -> None:
        self.reflectors, self.tau = torch.geqrf(_precise(B))
        n = B.shape[-1]
        triangle = self.reflectors[:, :n].triu()
        lengths = norms(triangle.mT)
        scales = lengths.masked_fill(lengths == 0, 1).reciprocal()
        triangle = triangle * scales.mT
        identity = torch.eye(n, dtype=triangle.dtype, device=triangle.device)
        inverse = torch.linalg.solve_triangular(triangle, identity, upper=True)
        self.scales, self.growth = scales.mT, _frobenius(inverse)
        self.inverse, self.rotation = inverse * scales, None
        self.deficient = torch.zeros_like(self.growth, dtype=torch.bool)
        # With unit columns, √n bounds the largest singular value. NaN fails the test too.
        if not (self.growth * (n**0.5 * cutoff) < 1).all():
            self._truncate(triangle, cutoff)

    def _truncate(self, triangle: Tensor, cutoff: float) -> None:
        """The fallback for a triangular factor that may be singular: a truncated SVD."""
        left, values, right = torch.linalg.svd(triangle)
        kept = (values > cutoff * values[:, :1])[:, None]
        reciprocals = values[:, None].reciprocal().where(kept, 0)
        directions = right.mH * self.scales.mT
        self.inverse, self.rotation = directions * reciprocals, left * kept
        self.growth, self.deficient = norms(reciprocals), ~kept[..., -1:]
        # Scaling the columns has changed the row space, so the null space is projected out.
        if nullity := int((~kept).sum(-1).max()):
            null = torch.linalg.qr(directions.flip(-1)[..., :nullity]).Q
            null = null * ~kept.flip(-1)[..., :nullity]
            self.inverse = self.inverse - null @ (null.mH @ self.inverse)

    def solve(self, sides: Tensor) -> tuple[Tensor, Tensor]:
        """B⁺ times the columns of ``sides``, as rows, and a lower bound on each residual's norm."""
        n = self.inverse.shape[-1]
        turned = torch.ormqr(self.reflectors, self.tau, _precise(sides), transpose=True)
        inside = turned[:, :n] if self.rotation is None else self.rotation.mH @ turned[:, :n]
        return (self.inverse @ inside).mT, norms(turned[:, n:].mT)


def gram_inverse(A: Tensor, scales: Tensor) -> Tensor | None:
    """`Factor.inverse` from a Cholesky factor of AᴴA, unless rounding has made that indefinite.

    ``scales`` are about the reciprocal column norms.
    """
    count, _, n = A.shape
    gram, width = A.new_zeros(count, n, n), max(-(-n // _GRAM_BLOCKS), _NARROWEST_BLOCK)
    for band in chunks(A, 1, max(_BAND_ENTRIES // n, _FEWEST_BAND_ROWS)):
        for first in range(0, n, width):  # the lower triangle alone, which is about half the work
            last = min(first + width, n)
            gram[:, first:last, :last] += band[..., first:last].mH @ band[..., :last]
    identity = torch.eye(n, dtype=scales.dtype, device=scales.device)
    gram = _precise(gram) * scales * scales.mT
    lower, failures = torch.linalg.cholesky_ex(gram.tril() + gram.tril(-1).mH)
    if failures.any():
        return None
    return torch.linalg.solve_triangular(lower.mH, identity.to(lower.dtype), upper=True) * scales.mT


def _precise(tensor: Tensor) -> Tensor:
    tensor = tensor if has_float64(tensor.device) else tensor.cpu()
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def _frobenius(matrices: Tensor) -> Tensor:
    return torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
