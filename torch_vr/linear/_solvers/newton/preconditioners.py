"""Approximate inverses of a model's Hessian under the ridge penalty, from cheap to exact."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_vr._numerics.cholesky import solve_factored
from torch_vr.linear._model.hessian import LARGEST_MATRIX, cholesky, cholesky_cost
from torch_vr.linear._solvers.newton.quadratic import Quadratic

Inverse = Callable[[Tensor], Tensor]
_SAMPLES_PER_FEATURE = 16  # in a subsampled Hessian (empirical)
_LARGEST_SAMPLED_SHARE = 0.25  # of all samples; beyond it the exact Hessian costs little more
_EIGH_OVER_CHOLESKY = 20  # the ratio of their costs


@dataclass(frozen=True)
class Preconditioner:
    build: Callable[[Quadratic], Inverse]
    cost: float
    exact: bool = False


def ladder(model: Quadratic) -> list[Preconditioner]:
    """The preconditioners that fit in memory, each better and costlier than the one before."""
    design, outputs = model.design, model.coef.shape[1]
    n, size = design.samples, design.features + 1
    shared = model.distinct_outputs == 1
    rungs = [Preconditioner(_diagonal, 2 * design.product_cost(outputs))]
    if n < size and n <= LARGEST_MATRIX:
        products = 0.0 if "sample_gram" in vars(design) else design.sample_gram_cost()
        rungs.append(Preconditioner(_in_sample_space, products + cholesky_cost(n)))
    elif size <= LARGEST_MATRIX:
        share = min(_SAMPLES_PER_FEATURE * size / n, 1.0)
        if not shared or share < _LARGEST_SAMPLED_SHARE:
            factoring = cholesky_cost(size) * (1 if shared else _EIGH_OVER_CHOLESKY)
            cost = share * design.gram_cost(size) + design.product_cost(1) + factoring
            rungs.append(Preconditioner(_kronecker, cost))
    if (entries := size * model.distinct_outputs) <= LARGEST_MATRIX:
        rungs.append(Preconditioner(_whole, model.matrix_cost(entries), exact=True))
    return [
        rung
        for at, rung in enumerate(rungs)
        if all(rung.cost < better.cost for better in rungs[at + 1 :])
    ]


def _ridge(model: Quadratic) -> Tensor:
    penalty = model.problem.penalty
    return penalty.scaled(penalty.l2, model.coef[:, 0])


def _diagonal(model: Quadratic) -> Inverse:
    """The diagonal of the centred Hessian."""
    design, curvature = model.design, model.sample_diagonals()
    squares = design.adjoint(curvature, squared=True)[:-1]
    total = curvature.sum(0).clamp(min=1e-30)
    means = design.adjoint(curvature)[:-1] / total if design.intercept else design.zeros(1, 1)
    variances = torch.maximum(squares - total * means.square(), 1e-12 * squares)
    # The ridge clusters many eigenvalues, and full scaling would scatter them (Hsia, Chiang and
    # Lin, 2018), so the data's share is damped.
    diagonal = variances.mul_(0.01).add_(_ridge(model)[:-1, None])
    inverse = torch.where(diagonal > 0, 1 / diagonal, 0.0)

    def apply(r: Tensor) -> Tensor:
        out = torch.zeros_like(r)
        if design.intercept:
            out[:-1] = inverse * (r[:-1] - means * r[-1])
            out[-1] = 100 * r[-1] / total - (means * out[:-1]).sum(0)
        else:
            torch.mul(inverse, r[:-1], out=out[:-1])
        return out

    return apply


def _thinned(weights: Tensor, count: int) -> Tensor:
    """An unbiased subsample: new weights on about ``count`` samples, by systematic sampling."""
    chances = (weights * (count / weights.sum().clamp(min=1e-30))).clamp(max=1)
    marks = chances.cumsum(0).floor_()
    drawn = marks.diff(prepend=marks.new_zeros(1)) > 0
    return torch.where(drawn, weights / chances, 0.0)


def _kronecker(model: Quadratic) -> Inverse:
    """(mean Hessian in the scores) ⊗ (moments of a sample of the rows) + ridge."""
    design, ridge = model.design, _ridge(model)
    size, outputs = model.coef.shape
    weights = model.sample_diagonals().mean(1)
    count = _SAMPLES_PER_FEATURE * size
    columns = design.all_columns()
    moments = design.gram(_thinned(weights, count) if count < len(weights) else weights, columns)
    if count < len(weights):  # a rare feature may have been missed
        floor = design.adjoint(weights[:, None], squared=True)[:, 0] / 2
        moments.diagonal().clamp_(min=floor)
    moments.diagonal().add_(ridge)
    factor = cholesky(moments)
    if model.distinct_outputs == 1:
        return lambda r: solve_factored(factor, r)
    mixing = torch.diag(model.a.sum(0))
    if model.b is not None:  # the last term adds curvature where softmax is flat
        mixing = mixing - model.b.T @ model.b + weights.sum() / outputs
    strengths, rotation = _eigh(mixing / weights.sum().clamp(min=1e-30))
    # One basis makes both the moments and the ridge diagonal.
    whitening = torch.linalg.solve_triangular(factor, torch.eye(size).to(factor), upper=False)
    shares, basis = _eigh((whitening * ridge) @ whitening.T)
    basis, shares = whitening.T @ basis, shares.clamp(0, 1)[:, None]
    inverse = 1 / (shares + (1 - shares) * strengths.clamp(min=1e-8))
    return lambda r: basis @ (inverse * (basis.T @ (r @ rotation))) @ rotation.T


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    on_cpu = matrix.device.type == "mps"  # which has no eigh
    values, vectors = torch.linalg.eigh(matrix.cpu() if on_cpu else matrix)
    return values.to(matrix.device), vectors.to(matrix.device)


def _in_sample_space(model: Quadratic) -> Inverse:
    """Woodbury's identity, for wide data. The intercept gets a ridge too: an error of rank one."""
    design = model.design
    roots = model.sample_diagonals().mean(1, keepdim=True).sqrt()
    kernel = (design.sample_gram + float(design.intercept)).mul_(roots).mul_(roots.T)
    least = 1e3 * torch.finfo(kernel.dtype).eps * float(kernel.diagonal().sum())
    ridge = max(model.problem.penalty.l2, least, 1e-30)
    kernel.diagonal().add_(ridge)
    factor = cholesky(kernel)

    def apply(r: Tensor) -> Tensor:
        explained = design.adjoint(roots * solve_factored(factor, roots * design.forward(r)))
        return (r - explained) / ridge

    return apply


def _whole(model: Quadratic) -> Inverse:
    """The exact inverse."""
    size, outputs = len(model.coef), model.distinct_outputs
    entries = torch.arange(size * outputs, device=model.design.device)
    matrix = model.matrix(entries // outputs, entries % outputs)
    matrix.diagonal().add_(_ridge(model).repeat_interleave(outputs))
    if model.b is not None:  # add curvature where softmax is flat, for each feature
        blocks = matrix.view(size, outputs, size, outputs).diagonal(dim1=0, dim2=2)
        blocks += matrix.diagonal().reshape(size, outputs).mean(1) / outputs
    factor = cholesky(matrix)
    return lambda r: solve_factored(factor, r.reshape(len(factor), -1)).reshape(r.shape)
