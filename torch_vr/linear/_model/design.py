"""The data matrix as the solvers see it, in tensor operations that run on any device.

Coefficients have shape (features + 1, outputs), and their last row is the intercept: it meets a
column of ones, or of zeros if no intercept is fitted. Results have the working dtype, float64
wherever the device has it, and the data are converted a slab at a time.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.precision import sum_dtype
from torch_vr._core.torch_internals import run_recorded_operations

COPY_ENTRIES = 2**23  # the most dense entries that a solver copies
_SLAB_ENTRIES = {"cpu": 2**19}
_MAPPED_ENTRIES = 2**19
_DEVICE_SLAB_ENTRIES = 2**24
GRAM_ENTRY_COST = 0.025  # rough nanoseconds per sample and entry of a dense Gram matrix


def sum_of_grams(pieces: Iterable[Tensor], out: Tensor, sign: float = 1.0) -> Tensor:
    """Add sign·Σ pieceᵀ·piece to the symmetric ``out``, computing little above the diagonal."""
    size = len(out)
    band = max(-(-size // 6), 128)
    for piece in pieces:
        for start in range(0, size, band):
            stop = start + band
            out[start:stop, :stop].addmm_(piece[:, start:stop].T, piece[:, :stop], alpha=sign)
    return out if size <= band else out.tril_().add_(out.tril(-1).T)


class Design:
    """Products with the data. Costs are rough nanoseconds, used only to compare choices."""

    sparse = False
    has_kernels = False

    def __init__(self, values: Tensor, shape: tuple[int, int], intercept: bool) -> None:
        self.values = values
        self.samples, self.features = shape
        self.intercept = intercept
        self.entries, self.device = values.numel(), values.device
        self.dtype = sum_dtype(values)

    def zeros(self, *shape: int) -> Tensor:
        if self.has_kernels and math.prod(shape) > _MAPPED_ENTRIES:
            return torch.from_numpy(np.zeros(shape))  # NumPy maps large pages, and lazily
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def all_columns(self) -> Tensor:
        return torch.arange(self.features + 1, device=self.device)

    def settle(self) -> None:
        """Flush a lazy device's pending operations, which every read would otherwise replay."""
        if self.device.type == "lazy":
            run_recorded_operations()

    def forward(self, coef: Tensor) -> Tensor:
        """The scores, samples × outputs."""
        scores = self._forward(coef[:-1], squared=False)
        return scores.add_(coef[-1]) if self.intercept else scores

    def adjoint(self, r: Tensor, squared: bool = False) -> Tensor:
        """Xᵀr. With ``squared``, the entries of X are squared first."""
        out = self.zeros(self.features + 1, r.shape[1])
        self._adjoint(r, out[:-1], squared)
        if self.intercept:
            out[-1] = r.sum(0)
        return out

    def row_squares(self, factors: Tensor) -> Tensor:
        """Σⱼ factorsⱼ·xᵢⱼ² for each sample, without the intercept."""
        return self._forward(factors[:, None], squared=True)[:, 0]

    @cached_property
    def squared_norms(self) -> Tensor:
        return self.row_squares(self.zeros(self.features) + 1)

    def take(self, rows: np.ndarray) -> "Design":
        """The design restricted to these samples."""
        raise NotImplementedError

    def shifted(self, offsets: Tensor) -> "Design":
        """A copy with each feature's offset subtracted from its stored entries."""
        raise NotImplementedError

    def block(self, rows: slice | Tensor, columns: Tensor) -> Tensor:
        """A dense submatrix. ``columns`` must ascend, and may end with the intercept's."""
        raise NotImplementedError

    def slabs(self, width: int, length: int | None = None) -> Iterator[slice]:
        """Slices of the samples (or of ``range(length)``) that are small enough to copy densely."""
        entries = _SLAB_ENTRIES.get(self.device.type, _DEVICE_SLAB_ENTRIES)
        size, length = max(entries // max(width, 1), 64), self.samples if length is None else length
        return (slice(start, min(start + size, length)) for start in range(0, length, size))

    def gram(self, weights: Tensor, columns: Tensor) -> Tensor:
        """Xᵀ·diag(weights)·X on some columns. Samples without weight cost nothing."""
        kept = weights.nonzero()[:, 0]
        slabs = self.slabs(min(len(columns), 1024), len(kept))
        ranges = (slab if len(kept) == self.samples else kept[slab] for slab in slabs)
        pieces = (self.block(rows, columns).mul_(weights[rows, None].sqrt()) for rows in ranges)
        return sum_of_grams(pieces, self.zeros(len(columns), len(columns)))

    @cached_property
    def sample_gram(self) -> Tensor:
        """XXᵀ, without the intercept."""
        pieces = (
            self.block(slice(0, self.samples), torch.arange(s.start, s.stop, device=self.device)).T
            for s in self.slabs(min(self.samples, 1024), self.features)
        )
        return sum_of_grams(pieces, self.zeros(self.samples, self.samples))

    def product_cost(self, outputs: int) -> float:
        """The cost of a product and an adjoint, with the vector work that goes with them."""
        entry = 1.2 + 0.6 * outputs if self.sparse else 0.4 + 0.12 * outputs
        return self.entries * entry + 5.0 * (self.samples + self.features) * outputs + 5e4

    def gram_cost(self, columns: int) -> float:
        return self.samples * columns * (GRAM_ENTRY_COST * columns + 1)

    def sample_gram_cost(self) -> float:
        return 0.03 * self.samples**2 * self.features

    def _forward(self, w: Tensor, squared: bool) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, r: Tensor, out: Tensor, squared: bool) -> None:
        raise NotImplementedError


class DenseDesign(Design):
    def __init__(self, X: Tensor, intercept: bool) -> None:
        super().__init__(X, (X.shape[0], X.shape[1]), intercept)

    def _pieces(self, squared: bool) -> Iterator[tuple[slice, Tensor]]:
        """Slabs of X, or of its squares, in the working dtype."""
        for slab in self.slabs(self.features):
            piece = self.values[slab].to(self.dtype)
            yield slab, piece.square() if squared else piece

    def _forward(self, w: Tensor, squared: bool) -> Tensor:
        if self.values.dtype == w.dtype and not squared:
            return self.values @ w
        return torch.cat([piece @ w for _, piece in self._pieces(squared)])

    def _adjoint(self, r: Tensor, out: Tensor, squared: bool) -> None:
        for slab, piece in self._pieces(squared):
            out += piece.T @ r[slab]

    @cached_property
    def squared_norms(self) -> Tensor:
        squares = torch.linalg.vector_norm(self.values, dim=1).to(self.dtype).square_()
        if self.values.is_meta or 1e-24 < float(squares.max()) < 1e36:
            return squares
        return self.row_squares(self.zeros(self.features) + 1)  # the squares left float32's range

    def take(self, rows: np.ndarray) -> Design:
        return type(self)(self.values[torch.from_numpy(rows).to(self.device)], self.intercept)

    def shifted(self, offsets: Tensor) -> Design:
        return type(self)(self.values - offsets, self.intercept)

    def block(self, rows: slice | Tensor, columns: Tensor) -> Tensor:
        real = columns[columns < self.features]
        if len(real) == self.features:
            piece = self.values[rows]
        elif isinstance(rows, slice):
            piece = self.values[rows].index_select(1, real)
        else:  # whole rows of a wide matrix would be far larger than the block
            piece = self.values[rows[:, None], real]
        out = torch.empty(len(piece), len(columns), dtype=self.dtype, device=self.device)
        out[:, : len(real)] = piece
        out[:, len(real) :] = float(self.intercept)
        return out


class SparseDesign(Design):
    """A CSR matrix. Row pointers stay on the CPU, so selecting rows needs no synchronisation.

    `SparseMatrices` would pad a mini-batch to the longest row, and hold a temporary of one number
    per entry and output.
    """

    sparse = True

    def __init__(
        self, starts: np.ndarray, indices: Tensor, values: Tensor, features: int, intercept: bool
    ) -> None:
        super().__init__(values, (len(starts) - 1, features), intercept)
        self.starts, self.indices = starts, indices

    @cached_property
    def entry_rows(self) -> Tensor:
        rows = np.repeat(np.arange(self.samples), np.diff(self.starts))
        return torch.from_numpy(rows).to(self.device)

    @cached_property
    def column_counts(self) -> Tensor:
        return torch.bincount(self.indices, minlength=self.features)

    @cached_property
    def sample_gram(self) -> Tensor:
        out = self.zeros(self.samples, self.samples)
        for slab in self.slabs(self.features):
            piece = self.take(np.arange(slab.start, slab.stop))
            dense = self.zeros(self.features + 1, piece.samples)
            dense[piece.indices.long(), piece.entry_rows] = piece.values.to(self.dtype)
            out[:, slab] = self.forward(dense)
        return out

    def sample_gram_cost(self) -> float:
        return self.samples * (0.3 * len(self.values) + 2.0 * self.features)

    def _scatter(self, out: Tensor, to: Tensor, source: Tensor, at: Tensor, power: int) -> Tensor:
        for slab in self.slabs(source.shape[1], len(self.values)):
            factors = self.values[slab, None].to(self.dtype) ** power
            out.index_add_(0, to[slab], factors * source.index_select(0, at[slab]))
        return out

    def _forward(self, w: Tensor, squared: bool) -> Tensor:
        out = self.zeros(self.samples, w.shape[1])
        return self._scatter(out, self.entry_rows, w, self.indices, 1 + squared)

    def _adjoint(self, r: Tensor, out: Tensor, squared: bool) -> None:
        out += self._scatter(torch.zeros_like(out), self.indices, r, self.entry_rows, 1 + squared)

    def take(self, rows: np.ndarray) -> "SparseDesign":
        lengths = self.starts[rows + 1] - self.starts[rows]
        starts = np.concatenate([[0], np.cumsum(lengths)])
        positions = np.repeat(self.starts[rows] - starts[:-1], lengths) + np.arange(starts[-1])
        at = torch.from_numpy(positions).to(self.device)
        return type(self)(starts, self.indices[at], self.values[at], self.features, self.intercept)

    def shifted(self, offsets: Tensor) -> Design:
        values = self.values - offsets[self.indices]
        return type(self)(self.starts, self.indices, values, self.features, self.intercept)

    def block(self, rows: slice | Tensor, columns: Tensor) -> Tensor:
        chosen = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows.cpu().numpy()
        piece = self.take(chosen)
        places = torch.full((self.features + 1,), len(columns), device=self.device)
        places[columns] = torch.arange(len(columns), device=self.device)
        # The last column collects the unwanted entries.
        out = self.zeros(len(chosen), len(columns) + 1)
        out[piece.entry_rows, places[piece.indices]] = piece.values.to(self.dtype)
        out[:, places[-1]] = float(self.intercept)
        return out[:, :-1]
