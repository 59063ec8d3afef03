"""Inverse powers of a covariance matrix, estimated from samples as diagonal plus low rank."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.random import host_generator
from torch_vr.problem import Ranks

# The extra vectors and the power iterations of the randomized eigendecomposition.
_OVERSAMPLING, _POWER_STEPS = 8, 2
# The largest ratio of eigenvalues in a low-rank factor. Beyond it, adding the low-rank part to the
# diagonal would lose float32's digits to cancellation.
_WIDEST_RANGE = 1e4
# Added to the covariance's diagonal, relative to each input's variance: for data, and for hidden
# activations.
_DATA_DAMPING, _HIDDEN_DAMPING = 1e-4, 3e-3
# Also added, relative to a hidden input's squared mean: one that is constant now may vary later.
_DRIFT_DAMPING = 1e-3
# An input's measured scale is trusted if it is non-zero in more than this fraction of the rows.
_DENSE = 0.9
# The inverse powers of the output gradients' covariance. A hidden layer's gradients reflect the
# curvature of the layers after it, so they get the higher power; the last layer's mostly reflect
# the residuals. Then the damping of that covariance, and the floor added to its relative variances.
_HIDDEN_POWER, _OUTPUT_POWER, _OUTPUT_DAMPING, _OUTPUT_FLOOR = 0.75, 0.5, 0.03, 0.1


class Factor(NamedTuple):
    """A symmetric matrix: diag(``diagonal``) + ``left``·``right``ᵀ, or just a dense ``left``."""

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
    """Return a tensor's mean over the ranks. The argument may be overwritten."""
    ranks.average_([tensor := tensor.contiguous()])
    return tensor


def _eigenpairs(rows: Tensor, ridge: Tensor, rank: int, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors of rowsᵀ·rows + diag(ridge), largest first.

    All are returned if there are at most 2·``rank``, and otherwise the top ``rank``. The
    factorisations are small, and run on the CPU, which supports every dtype and routine.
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
    """Return S·C^−power·S for S = diag(``scales``), given the top eigenpairs of C.

    The remaining eigenvalues are taken to equal the smallest one given.
    """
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
    """Return the inverse of (the inputs' second moment + ``damping``), and their centre.

    With a bias, which acts as one more constant input, the matrix is inverted blockwise, and the
    factor applies to centred inputs. Without one (``bias_damping`` is None), the centre is None.
    """
    count, centre = len(rows) * ranks.world, None
    active = mean_over_ranks(ranks, (rows != 0).to(rows.dtype).mean(0))
    if bias_damping is not None:
        centre = mean_over_ranks(ranks, rows.mean(0))
        rows = rows - centre
    squares = rows.square()
    variance = mean_over_ranks(ranks, squares.mean(0))
    varies = variance > (0 if centre is None else (1e-5 * centre).square())
    # Scale each input by its size when non-zero, so that a rarely active one is not amplified.
    peaks = mean_over_ranks(
        ranks, squares.mul_(variance.reciprocal().where(varies, 0)).square_().mean(0)
    )
    typical = variance * (peaks / 3).clamp_min(1)
    usual = typical.where(varies, torch.nan).cpu().nanmedian().nan_to_num(1.0).item()
    typical = typical.where(varies & (active > _DENSE), typical.clamp_min(usual))
    # An input that was zero or constant in these rows may still vary in others. Add the variance
    # that it would have if it did so about once in this many rows.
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
    """Return a fractional power of the inverse covariance of the output gradients.

    It is normalised, so the gradients' overall scale does not affect it. ``squares`` is the
    diagonal of that covariance, divided by its mean.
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
    """Return a diagonal version of `output_factor`, for entries with no known covariance."""
    return ((squares + _OUTPUT_FLOOR) / (1 + _OUTPUT_FLOOR)).pow(-_OUTPUT_POWER)
