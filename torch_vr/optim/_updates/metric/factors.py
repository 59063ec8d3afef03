"""Powers of a covariance matrix, as a diagonal plus a low rank, from samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.random import host_generator
from torch_vr.problem import Ranks

_OVERSAMPLING, _POWER_STEPS = 8, 2
_WIDEST_RANGE = 1e4  # of the eigenvalues beside a diagonal; beyond it float32 would cancel
_DATA_DAMPING, _HIDDEN_DAMPING = 1e-4, 3e-3  # of an input's own variance
_DRIFT_DAMPING = 1e-3  # of a hidden input's squared mean: one that is constant now may not stay so
_DENSE = 0.9  # an input that is non-zero this often has shown its true size
# A hidden layer's gradients show the curvature of what follows it, and so get the higher power.
# The last layer's show mostly the residuals.
_HIDDEN_POWER, _OUTPUT_POWER, _OUTPUT_DAMPING, _OUTPUT_FLOOR = 0.75, 0.5, 0.03, 0.1


class Factor(NamedTuple):
    """The symmetric matrix diag(``diagonal``) + ``left``·``right``ᵀ, or else ``left`` itself."""

    left: Tensor
    right: Tensor | None = None
    diagonal: Tensor | None = None

    def times_from_right(self, matrix: Tensor) -> Tensor:
        """Return matrix·self."""
        if self.right is None or self.diagonal is None:
            return matrix.mm(self.left)
        return (matrix * self.diagonal).addmm_(matrix.mm(self.left), self.right.t())

    def times_from_left(self, matrix: Tensor) -> Tensor:
        """Return self·matrix."""
        if self.right is None or self.diagonal is None:
            return self.left.mm(matrix)
        return (matrix * self.diagonal[:, None]).addmm_(self.left, self.right.t().mm(matrix))

    def scaled(self, factor: Tensor | float) -> "Factor":
        """Return factor·self."""
        diagonal = None if self.diagonal is None else self.diagonal * factor
        return Factor(self.left * factor, self.right, diagonal)


def mean_over_ranks(ranks: Ranks, tensor: Tensor) -> Tensor:
    """Return the mean over the ranks of a tensor that may be overwritten."""
    ranks.average_([tensor := tensor.contiguous()])
    return tensor


def _eigenpairs(rows: Tensor, ridge: Tensor, rank: int, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Return eigenpairs of rowsᵀ·rows + diag(ridge), largest first: all, or ``rank`` if far fewer.

    The factorisations are small, and run on the host, where every dtype and routine exists.
    """
    size, basis = rows.shape[1], None
    if size <= 2 * rank:
        small = (
            mean_over_ranks(ranks, rows.t().mm(rows)).cpu().double() + ridge.cpu().double().diag()
        )
    else:
        start = torch.randn(size, rank + _OVERSAMPLING, generator=host_generator(0), device="cpu")
        basis = upload(start, rows.device, rows.dtype)
        for _ in range(_POWER_STEPS):
            image = mean_over_ranks(ranks, rows.t().mm(rows.mm(basis))) + ridge[:, None] * basis
            basis = upload(torch.linalg.qr(image.cpu()).Q, rows.device)
        projected = rows.mm(basis)
        small = mean_over_ranks(ranks, projected.t().mm(projected))
        small = (small + basis.t().mm(ridge[:, None] * basis)).cpu().double()
    values, vectors = (
        upload(t.flip(-1), rows.device, rows.dtype) for t in torch.linalg.eigh(small)
    )
    if basis is None:
        return values.clamp_min(values[0] * torch.finfo(rows.dtype).eps * 10), vectors
    return values[:rank].clamp_min(values[0] / _WIDEST_RANGE), basis.mm(vectors[:, :rank])


def _power(values: Tensor, vectors: Tensor, power: float, scales: Tensor) -> Factor:
    """Return S·C^−power·S, where C's missing eigenvalues are raised to the last that is known."""
    vectors, weights = vectors * scales[:, None], values.pow(-power)
    if len(values) == len(vectors):
        return Factor((vectors * weights).mm(vectors.t()))
    return Factor(vectors * (weights - weights[-1]), vectors, scales.square() * weights[-1])


def input_factor(
    rows: Tensor,
    is_first: bool,
    rank: int,
    damping: float,
    bias_damping: float | None,
    ranks: Ranks,
) -> tuple[Factor, Tensor | None]:
    """Return the inverse of the inputs' second moment plus ``damping``.

    With a bias, that matrix is inverted by blocks: the factor is then for centred inputs, and the
    centre is returned too.
    """
    count, centre = len(rows) * ranks.world, None
    active = mean_over_ranks(ranks, (rows != 0).to(rows.dtype).mean(0))
    if bias_damping is not None:
        centre = mean_over_ranks(ranks, rows.mean(0))
        rows = rows - centre
    squares = rows.square()
    variance = mean_over_ranks(ranks, squares.mean(0))
    varies = variance > (0 if centre is None else (1e-5 * centre).square())
    # Inputs are scaled by their size when they are active, so that a rare one is not blown up.
    peaks = mean_over_ranks(
        ranks, squares.mul_(variance.reciprocal().where(varies, 0)).square_().mean(0)
    )
    typical = variance * (peaks / 3).clamp_min(1)
    usual = typical.where(varies, torch.nan).cpu().nanmedian().nan_to_num(1.0).item()
    typical = typical.where(varies & (active > _DENSE), typical.clamp_min(usual))
    # What the sample has not shown may still come, about as often as once in a sample of its size.
    unseen = (2 * (1 - active * varies) + 4 * (count < min(256, 2 * rows.shape[1]))) / count
    ridge = ((_DATA_DAMPING if is_first else _HIDDEN_DAMPING) + unseen) * typical + damping
    if centre is not None and not is_first:
        ridge = ridge + _DRIFT_DAMPING * centre.square()
    rows = rows / len(rows) ** 0.5
    if centre is not None and bias_damping:
        rows = torch.cat([rows, centre[None] * (bias_damping / (1 + bias_damping)) ** 0.5])
        ridge, centre = ridge + (centre.square() * bias_damping / 1e4), centre / (1 + bias_damping)
    scales = (typical + ridge).rsqrt()
    return _power(
        *_eigenpairs(rows * scales, ridge * scales.square(), rank, ranks), 1, scales
    ), centre


def output_factor(rows: Tensor, squares: Tensor, is_last: bool, rank: int, ranks: Ranks) -> Factor:
    """Return a root of the inverse covariance of the output gradients, of no overall size.

    ``squares`` is the diagonal of that covariance, divided by its mean.
    """
    rows = rows / mean_over_ranks(ranks, rows.square().sum(0).mean()).sqrt().clamp_min(1e-30)
    sizes = (squares + _OUTPUT_FLOOR) / (1 + _OUTPUT_FLOOR)
    ridge = torch.full_like(sizes, _OUTPUT_DAMPING)
    values, vectors = _eigenpairs(rows * sizes.rsqrt(), ridge, rank, ranks)
    values = values.clamp_min(values[:rank][-1])
    power = _OUTPUT_POWER if is_last else _HIDDEN_POWER
    factor = _power(values, vectors, power, sizes.pow(-power / 2))
    kept = mean_over_ranks(ranks, (factor.times_from_right(rows) * rows).sum())
    return factor.scaled((len(sizes) / kept).clamp(max=100))


def output_scales(squares: Tensor) -> Tensor:
    """Return the like for single entries, whose covariance is not known."""
    return ((squares + _OUTPUT_FLOOR) / (1 + _OUTPUT_FLOOR)).pow(-_OUTPUT_POWER)
