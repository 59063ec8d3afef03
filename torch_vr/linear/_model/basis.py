"""An orthonormal basis for nearly collinear features, used when there is no penalty.

With such features a small gradient does not imply a small error, and the normal equations lose
twice as many digits as QR.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_vr.linear._model.design import SparseDesign
from torch_vr.linear._model.problem import Problem

_WEAK = 1e-4  # a combination of standardised features with less variance is nearly collinear
_MOST_FEATURES = 2048
_SURVEYED_FEATURES = 512  # of a wider matrix
_MOST_ENTRIES = 2**27  # of the features in the new basis
_SIGNIFICANT = 25  # a direction is real if it explains this many times more than a random one


@dataclass(frozen=True)
class Basis:
    """A change of basis for the features.

    ``directions`` holds coefficients whose scores are orthonormal, or None if they would take too
    much memory. ``resolution`` is the smallest standard deviation of a combination of the features,
    divided by the smallest that is harmless.
    """

    directions: Tensor | None
    resolution: float


def find_basis(problem: Problem) -> Basis | None:
    """The basis, or None if the features are either far from collinear or exactly collinear."""
    design = problem.design
    columns, moments = _surveyed(problem)
    means = moments[-1, :-1]
    centred, squares = torch.addr(moments[:-1, :-1], means, means, alpha=-1), moments.diagonal()
    eps = torch.finfo(design.dtype).eps
    live = (centred.diagonal() > 1e3 * eps * squares[:-1]).nonzero()[:, 0]
    columns, means, scales = columns[live], means[live], centred.diagonal()[live].rsqrt()
    correlations = (centred[live][:, live] * scales * scales[:, None]).cpu()
    shifted = correlations.clone()
    shifted.diagonal().sub_(_WEAK)
    if not torch.linalg.cholesky_ex(shifted).info:
        return None
    variances, vectors = (x.to(design.device) for x in torch.linalg.eigh(correlations))
    directions = design.zeros(design.features + 1, len(live))
    directions[columns] = scales[:, None] * vectors
    directions[-1] = -means @ directions[columns]
    weak = variances < _WEAK
    strong = directions[:, ~weak] * variances[~weak].rsqrt()
    resolved = _resolve(problem, strong, directions[:, weak])
    if resolved is None:
        return None
    found, spreads = resolved
    resolution = min([1.0, *(spreads / math.sqrt(_WEAK)).tolist()])
    if design.features > _MOST_FEATURES or design.samples * len(live) > _MOST_ENTRIES:
        return Basis(None, resolution)
    return Basis(torch.cat([strong, found / spreads], 1), resolution)


def _surveyed(problem: Problem) -> tuple[Tensor, Tensor]:
    """The features to check for collinearity, and their second moments.

    If there are too many, it takes the densest or those with the largest offsets.
    """
    design = problem.design
    columns = design.all_columns()
    if design.features <= _MOST_FEATURES:
        return columns[:-1], problem.second_moments
    if isinstance(design, SparseDesign):
        suspicion = design.column_counts
    else:
        suspicion = (problem.feature_squares / problem.feature_variances).nan_to_num()
    chosen = suspicion.topk(_SURVEYED_FEATURES).indices.sort().values
    return chosen, design.gram(problem.weights, torch.cat([chosen, columns[-1:]]))


def _resolve(problem: Problem, strong: Tensor, weak: Tensor) -> tuple[Tensor, Tensor] | None:
    """Orthogonalise the ``weak`` directions, and drop those that are only rounding error.

    Returns them with their standard deviations, or None if all of them give zero scores. They are
    measured on the data, because the second moments are not accurate enough.
    """
    design, weights = problem.design, problem.weights
    leak = problem.gradient(design.forward(weak))
    weak = weak - strong @ (strong.T @ leak)
    weak[-1] -= leak[-1]
    triangle = design.zeros(0, weak.shape[1]).cpu()
    scores = design.forward(weak).mul_(weights.sqrt()[:, None])
    for slab in design.slabs(weak.shape[1]):
        triangle = torch.linalg.qr(torch.cat([triangle, scores[slab].cpu()]), mode="r").R
    _, spreads, mixes = (x.to(design.device) for x in torch.linalg.svd(triangle, False))
    found, sizes = weak @ mixes.T, problem.feature_squares.sqrt()

    def noise(dtype: torch.dtype, sizes: Tensor) -> Tensor:
        return torch.finfo(dtype).eps * (sizes[:, None] * found[:-1]).norm(dim=0)

    given = sizes if problem.offsets is None else sizes + problem.offsets.abs()
    computed = spreads > 32 * noise(design.dtype, sizes) + 1e-14 * spreads.max()
    if not computed.any():
        return None
    # Below the data's own rounding, a direction counts only if the targets show that it is real.
    u = problem.loss.derivative(problem.null_scores)
    pushed = problem.gradient(u)
    explained = ((found.T @ pushed).square().sum(1) / spreads.square()).where(computed, 0.0)
    rest = weights @ u.square().sum(1) - (strong.T @ pushed).square().sum() - explained.sum()
    real = explained > _SIGNIFICANT * weights.square().sum() * rest.abs()
    kept = computed & (real | (spreads > 2 * noise(design.values.dtype, given)))
    return found[:, kept], spreads[kept]
