"""Projection on the solutions of a block of rows, in tensor operations."""

import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.precision import sum_dtype
from torch_vr._numerics.matrices import RowBlock
from torch_vr._numerics.vectors import chunks

# Inverting a Gram matrix of this order still takes only milliseconds.
LARGEST_BLOCK = 256


def gram(vectors: Tensor, weights: Tensor) -> Tensor:
    """The inner products of the rows of ``vectors * weights``, in double precision."""
    wide = sum_dtype(vectors)
    total = torch.zeros((), dtype=wide, device=vectors.device)
    pieces = zip(chunks(vectors, -1), chunks(weights.expand(vectors.shape), -1), strict=True)
    for piece, piece_weights in pieces:
        scaled = piece.to(wide) * piece_weights
        total = total + scaled @ scaled.mH
    return total


def invert_gram(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Invert Gram matrices of normalised data of ``dtype``.

    Eigenvalues lost in rounding are replaced by the largest: that amplifies no rounding error and,
    unlike dropping them, keeps the result definite.
    """
    order = matrix.shape[-1]
    noise = max(8 * order * torch.finfo(matrix.dtype).eps, (30 * torch.finfo(dtype).eps) ** 2)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real
    cutoff = noise * diagonal.amax(-1, keepdim=True)
    # Cholesky is much faster, but checking it would synchronise a GPU.
    if has_kernels(matrix.device):
        factor, failures = torch.linalg.cholesky_ex(matrix)
        if not failures.any():
            inverse = torch.cholesky_inverse(factor)
            if (inverse.diagonal(dim1=-2, dim2=-1).real * cutoff * order < 1).all():
                return inverse
    values, vectors = torch.linalg.eigh(matrix)
    kept = values > cutoff
    values = torch.where(kept, values, values[..., -1:].clamp_min(1))
    return (vectors / values[..., None, :]) @ vectors.mH


def apply_inverse(inverse: Tensor, vectors: Tensor) -> Tensor:
    """inverse·v for every vector, in the inverse's precision."""
    return (vectors.to(inverse.dtype) @ inverse.mT).to(vectors.dtype)


def block_inverse(rows: RowBlock, weights: Tensor) -> Tensor | None:
    """The inverse of the smaller Gram matrix of the normalised rows. One row needs none."""
    values = rows.values
    if values.shape[-2] == 1:
        return None
    if values.shape[-2] <= values.shape[-1]:
        return invert_gram(gram(values, weights.mT), values.dtype)
    return invert_gram(gram(values.mT, weights).conj(), values.dtype)


def project_block(
    rows: RowBlock, weights: Tensor, inverse: Tensor | None, b: Tensor, x: Tensor, factor: Tensor
) -> Tensor:
    """x += factor·A⁺(b − Ax) in place, for these rows. Returns the distances to their planes.

    ``b``, ``x`` and ``factor`` are shaped (matrices, choices, sides per choice, ·), and
    ``weights``, the reciprocal row norms, (matrices, choices, 1, rows).
    """
    values = rows.values
    columns = None if rows.columns is None else rows.columns.expand(*x.shape[:3], -1)
    distances = (b - (x if columns is None else x.gather(-1, columns)) @ values.mT) * weights
    wide = values.shape[-2] <= values.shape[-1]
    amounts = apply_inverse(inverse, distances) if inverse is not None and wide else distances
    step = ((amounts * weights * factor).conj() @ values).conj()
    if inverse is not None and not wide:
        step = apply_inverse(inverse, step)
    if columns is None:
        x += step
    else:
        x.scatter_add_(-1, columns, step.resolve_conj())
    return distances
