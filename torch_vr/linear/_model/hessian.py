"""The loss term's Hessian as a matrix, and its factorisation."""

import torch
from torch import Tensor

from torch_vr.linear._model.design import Design, sum_of_grams

LARGEST_MATRIX = 4096  # rows of a matrix that is factorised: 128 MiB in float64


def cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor of ``matrix``, with its diagonal increased just enough to succeed.

    ``matrix`` is overwritten. The shift is relative, so the features' scales do not matter.
    """
    diagonal = matrix.diagonal()
    original = torch.where(diagonal > 0, diagonal, 1.0)
    shift = 64 * torch.finfo(matrix.dtype).eps
    while shift < 1e6:
        diagonal.copy_(original * (1 + shift))
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return factor
        shift *= 30
    return torch.diag(original.sqrt())


def cholesky_cost(size: int) -> float:
    """The rough time of a factorisation in nanoseconds, comparable with the design's costs."""
    return 0.012 * size**3 + 5.0 * size**2


def hessian_entries(
    design: Design, a: Tensor, b: Tensor | None, features: Tensor, outputs: Tensor
) -> Tensor:
    """The Hessian in the listed coefficients, given diag(aᵢ) − bᵢbᵢᵀ in sample i's scores."""
    matrix = design.zeros(len(features), len(features))
    for output in range(a.shape[1]):
        at = (outputs == output).nonzero()[:, 0]
        if len(at):
            columns, order = features[at].sort()
            at = at[order]
            matrix[at[:, None], at] = design.gram(a[:, output], columns)
    if b is None:
        return matrix
    columns, places = features.unique(return_inverse=True)
    pieces = (
        design.block(slab, columns)[:, places].mul_(b[slab][:, outputs])
        for slab in design.slabs(min(len(features), 1024))
    )
    return sum_of_grams(pieces, matrix, sign=-1.0)
