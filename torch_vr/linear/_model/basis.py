"""Nearly collinear features without a penalty, and an orthonormal basis for the same scores.

There a small gradient says little, and normal equations lose twice the digits that QR does.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_vr.linear._model.design import SparseDesign
from torch_vr.linear._model.problem import Problem

_WEAK = 1e-4  # the variance of a mix of standardised features, below which it needs care
_MOST_FEATURES = 2048
_SURVEYED_FEATURES = 512  # of a wider matrix
_MOST_ENTRIES = 2**27  # of the features in the new basis
_SIGNIFICANT = 25  # times what a random direction explains of the residuals


@dataclass(frozen=True)
class Basis:
    """``directions`` are coefficients with orthonormal scores, or None if they are too many.

    ``resolution`` is the least spread of a mix of the features, over the least harmless one.
    """

    directions: Tensor | None
    resolution: float


def find_basis(problem: Problem) -> Basis | None:
    """None if the features are far from collinear, or else exactly so."""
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
    """The features to look at, and their moments. Of very many, the fullest or the most offset."""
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
    """Orthogonal mixes of the ``weak`` directions that are more than rounding, and their spreads.

    The moments cannot resolve them, so they are measured on the data. None if all give zeros.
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
