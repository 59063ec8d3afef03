"""The data matrix on the CPU, where kernels read it in place. Importing this imports numba.

The products are not those of `_numerics.compiled`, which take the outputs one by one: at ten
outputs these are 1.4 to 1.8 times as fast.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr._numerics.compiled import in_threads
from torch_vr.linear._kernels import products
from torch_vr.linear._kernels.rows import BLOCK
from torch_vr.linear._model.design import (
    COPY_ENTRIES,
    GRAM_ENTRY_COST,
    DenseDesign,
    Design,
    SparseDesign,
)

_MOST_KERNEL_OUTPUTS = 24  # beyond this, a matrix product is faster
_PANEL_ENTRIES, _SHORTEST_PANEL = 2**15, 384  # a panel stays in the cache
_ENTRIES_PER_NANOSECOND = 0.437  # converts a design's costs to the entries that `in_threads` counts


def over_rows(samples: int, cost: float, work: Callable[[int, int], Any]) -> list[Any]:
    """Run ``work(start, stop)`` on equal ranges of rows, in as many threads as ``cost`` merits."""
    return in_threads(work, samples, int(cost * _ENTRIES_PER_NANOSECOND))


def _unsigned(array: np.ndarray) -> np.ndarray:
    return array.view(f"u{array.itemsize}")


def output_major(w: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """wᵀ with each row padded to whole cache lines, as the dense kernels take it."""
    out = np.zeros((w.shape[1], -(-len(w) // 16) * 16), dtype)
    out[:, : len(w)] = w.T
    return out


def _total(parts: list[np.ndarray]) -> np.ndarray:
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


class CompiledDesign(Design):
    """A design with NumPy versions of its products, which avoid the overhead of tensor calls."""

    has_kernels = True
    array: Any

    def times(self, coef: np.ndarray) -> np.ndarray:
        """`forward` on arrays."""
        raise NotImplementedError

    def transposed_times(self, r: np.ndarray) -> np.ndarray:
        """`adjoint` on arrays."""
        raise NotImplementedError

    def moments(self, rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Σ amount·xxᵀ over ``rows``, with the intercept's column. Amounts may be negative."""
        raise NotImplementedError

    def columns(self, chosen: Tensor, weights: Tensor) -> tuple[Any, Tensor, Tensor]:
        """The data for coordinate descent, the chosen columns' positions in it, and their means."""
        raise NotImplementedError

    def forward(self, coef: Tensor) -> Tensor:
        return torch.from_numpy(self.times(coef.numpy()))

    def adjoint(self, r: Tensor, squared: bool = False) -> Tensor:
        if squared:
            return super().adjoint(r, squared)
        return torch.from_numpy(self.transposed_times(r.contiguous().numpy()))

    def mixed(self, coef: Tensor) -> Design:
        return CompiledDenseDesign(self.forward(coef), self.intercept)

    def _with_bias(self, scores: np.ndarray, coef: np.ndarray) -> np.ndarray:
        return np.add(scores, coef[-1], out=scores) if self.intercept else scores

    def _bias_gradient(self, r: np.ndarray) -> Any:
        if not self.intercept:
            return 0
        return r.sum() if r.shape[1] == 1 else np.einsum("ic->c", r)


class CompiledDenseDesign(CompiledDesign, DenseDesign):
    def __init__(self, X: Tensor, intercept: bool) -> None:
        super().__init__(X.contiguous(), intercept)
        self.array = self.values.numpy()

    def times(self, coef: np.ndarray) -> np.ndarray:
        k = coef.shape[1]
        if k > _MOST_KERNEL_OUTPUTS:
            return self._matrix_forward(torch.from_numpy(coef))
        packed, out = output_major(coef[:-1]), np.empty((self.samples, k))

        def work(start: int, stop: int) -> None:
            products.dense_forward(self.array, packed, out, start, stop, np.empty((BLOCK, k)))

        over_rows(self.samples, self.product_cost(k) / 2, work)
        return self._with_bias(out, coef)

    def transposed_times(self, r: np.ndarray) -> np.ndarray:
        k = r.shape[1]
        if k > _MOST_KERNEL_OUTPUTS:
            return self._matrix_adjoint(torch.from_numpy(r))
        out = np.zeros((self.features + 1, k))

        def work(start: int, stop: int) -> np.ndarray:
            part = output_major(out)
            products.dense_adjoint(self.array, r, part, start, stop, np.empty((BLOCK, k)))
            return part

        parts = over_rows(self.samples, self.product_cost(k) / 2, work)
        out[:] = _total(parts).T[: len(out)]
        out[-1] = self._bias_gradient(r)
        return out

    def _matrix_forward(self, coef: Tensor) -> np.ndarray:
        if self.values.dtype != coef.dtype:
            return Design.forward(self, coef).numpy()
        out = np.empty((self.samples, coef.shape[1]))  # NumPy maps large pages, which fault less
        bias = float(self.intercept)
        torch.addmm(coef[-1], self.values, coef[:-1], beta=bias, out=torch.from_numpy(out))
        return out

    def _matrix_adjoint(self, r: Tensor) -> np.ndarray:
        if self.values.dtype != r.dtype or self.samples < self.features:  # wide: rᵀX is faster
            return Design.adjoint(self, r).numpy()
        out = np.empty((self.features + 1, r.shape[1]))
        torch.mm(self.values.T, r, out=torch.from_numpy(out[:-1]))
        out[-1] = self._bias_gradient(r.numpy())
        return out

    def moments(
        self, rows: np.ndarray, amounts: np.ndarray, columns: np.ndarray | None = None
    ) -> np.ndarray:
        features = _unsigned(np.arange(self.features) if columns is None else columns)

        def fill(piece: slice, panel: np.ndarray) -> None:
            products.gather_panel(self.array, rows[piece], features, panel)

        return self._panel_moments(len(features) + 1, amounts, fill)

    def _panel_moments(
        self, size: int, amounts: np.ndarray, fill: Callable[[slice, np.ndarray], None]
    ) -> np.ndarray:
        """Σ amount·vvᵀ over vectors v that end in a 1. ``fill`` writes them as panel columns."""
        padded = -(-size // BLOCK) * BLOCK
        length = min(max(_PANEL_ENTRIES // padded, _SHORTEST_PANEL), len(amounts) + 1)

        def work(start: int, stop: int) -> np.ndarray:
            # An odd number of cache lines per row avoids cache conflicts.
            room = (length // 16 + 1) * 16 + 8
            panel, part = np.zeros((padded + BLOCK, room)), np.zeros((padded, padded))
            panel[size - 1] = 1
            for first in range(start, stop, length):
                piece = slice(first, min(first + length, stop))
                fill(piece, panel)
                products.panel_gram(panel[:padded], amounts[piece], panel[padded:], part)
            return part

        parts = over_rows(len(amounts), len(amounts) * size * (GRAM_ENTRY_COST * size + 1), work)
        out = np.empty((size, size))
        products.mirror(_total(parts), self.intercept, out)
        return out

    @cached_property
    def sample_gram(self) -> Tensor:
        if self.entries > COPY_ENTRIES:
            return super().sample_gram

        def fill(piece: slice, panel: np.ndarray) -> None:
            panel[: self.samples, : piece.stop - piece.start] = self.array[:, piece]

        whole = self._panel_moments(self.samples + 1, np.ones(self.features), fill)
        return torch.from_numpy(whole[:-1, :-1])

    def gram(self, weights: Tensor, columns: Tensor) -> Tensor:
        amounts, chosen = weights.numpy(), columns.numpy()
        rows = amounts.nonzero()[0]
        whole = self.moments(rows, amounts[rows], chosen[chosen < self.features])
        return torch.from_numpy(np.ascontiguousarray(whole[: len(chosen), : len(chosen)]))

    def columns(self, chosen: Tensor, weights: Tensor) -> tuple[Any, Tensor, Tensor]:
        if self.samples * len(chosen) > COPY_ENTRIES:
            matrix, places = self.values.T, chosen
            means = self.adjoint(weights[:, None])[:-1, 0]
        else:
            matrix, places = self.values.T[chosen].contiguous(), torch.arange(len(chosen))
            matrix = matrix if len(chosen) else self.values.new_zeros(1, self.samples)
            means = torch.from_numpy(np.einsum("ji,i->j", matrix.numpy(), weights.numpy()))
        means *= float(self.intercept)
        return (matrix.numpy(), means.numpy(), np.empty(self.samples)), places, means[places]


class CompiledSparseDesign(CompiledDesign, SparseDesign):
    def __init__(
        self, starts: np.ndarray, indices: Tensor, values: Tensor, features: int, intercept: bool
    ) -> None:
        super().__init__(starts, indices, values, features, intercept)
        self.array = (_unsigned(starts), _unsigned(indices.numpy()), values.numpy())

    def times(self, coef: np.ndarray) -> np.ndarray:
        return self._with_bias(self._times(np.ascontiguousarray(coef)), coef)

    def _times(self, w: np.ndarray) -> np.ndarray:
        out = np.empty((self.samples, w.shape[1]))
        over_rows(
            self.samples,
            self.product_cost(w.shape[1]) / 2,
            lambda *rows: products.sparse_forward(self.array, w, out, *rows),
        )
        return out

    def _forward(self, w: Tensor) -> Tensor:
        return torch.from_numpy(self._times(w.contiguous().numpy()))

    def transposed_times(self, r: np.ndarray) -> np.ndarray:
        def work(start: int, stop: int) -> np.ndarray:
            part = np.zeros((self.features + 1, r.shape[1]))
            products.sparse_adjoint(self.array, r, part, start, stop)
            return part

        # Each thread fills its own copy of the result, which pays only if the columns are long.
        cost = self.product_cost(r.shape[1]) / 2 if len(self.values) > 8 * self.features else 0
        out = _total(over_rows(self.samples, cost, work))
        out[-1] = self._bias_gradient(r)
        return out

    def _adjoint(self, r: Tensor, out: Tensor, squared: bool) -> None:
        assert squared
        products.sparse_squares_adjoint(self.array, r.contiguous().numpy(), out.numpy())

    def row_squares(self, factors: Tensor) -> Tensor:
        out = self.zeros(self.samples)
        products.sparse_squares(self.array, factors.contiguous().numpy(), out.numpy())
        return out

    @cached_property
    def column_counts(self) -> Tensor:
        counts = np.zeros(self.features, np.int64)
        products.count_columns(self.array[1], counts)
        return torch.from_numpy(counts)

    @cached_property
    def _outer_products_cost(self) -> float:
        pairs = float(np.square(np.diff(self.starts), dtype=np.float64).sum()) / 2
        return pairs * (0.7 if self.features < 512 else 2.0) + 4.0 * self.features**2

    def gram_cost(self, columns: int) -> float:
        blocks = super().gram_cost(columns) + 2.0 * (len(self.values) + self.samples * columns)
        small = self.features <= max(2 * columns, 1024)
        return min(blocks, self._outer_products_cost) if small else blocks

    def moments(self, rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        size, share = self.features + 1, len(rows) / self.samples
        if self.gram_cost(size) != self._outer_products_cost:
            return self._moments_of_blocks(rows, amounts, np.arange(self.features))

        def work(start: int, stop: int) -> np.ndarray:
            part = np.zeros((size, size))
            products.sparse_gram(self.array, rows[start:stop], amounts[start:stop], part)
            return part

        cost = self._outer_products_cost * share if size < 1024 else 0
        lower = _total(over_rows(len(rows), cost, work))
        products.mirror(lower, self.intercept, lower)
        return lower

    def _moments_of_blocks(
        self, rows: np.ndarray, amounts: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """`moments` through dense blocks, which is faster when the rows have many entries."""
        places, total = self._places(torch.from_numpy(columns)), None
        for slab in self.slabs(min(len(columns), 1024), max(len(rows), 1)):
            # The last column collects the unwanted entries.
            block = np.zeros((len(rows[slab]), len(columns) + 1))
            products.scatter_rows(self.array, rows[slab], places, block)
            dense = CompiledDenseDesign(torch.from_numpy(block), self.intercept)
            part = dense.moments(np.arange(len(block)), amounts[slab], np.arange(len(columns)))
            total = part if total is None else np.add(total, part, out=total)
        assert total is not None
        return total

    def gram(self, weights: Tensor, columns: Tensor) -> Tensor:
        amounts, chosen = weights.numpy(), columns.numpy()
        rows = amounts.nonzero()[0]
        if self.gram_cost(len(chosen)) == self._outer_products_cost:
            whole = torch.from_numpy(self.moments(rows, amounts[rows]))
            return whole if len(chosen) == len(whole) else whole[columns][:, columns]
        part = self._moments_of_blocks(rows, amounts[rows], chosen[chosen < self.features])
        return torch.from_numpy(part[: len(chosen), : len(chosen)]).contiguous()

    def _places(self, columns: Tensor) -> np.ndarray:
        """Each feature's position in ``columns``, or −1."""
        places = np.full(self.features, -1)
        places[columns.numpy()] = np.arange(len(columns))
        return places

    def select(self, columns: Tensor) -> SparseDesign:
        starts = np.zeros_like(self.starts)
        starts[-1] = self.column_counts[columns].sum()
        indices, values = (x.new_empty(int(starts[-1])) for x in (self.indices, self.values))
        piece = CompiledSparseDesign(starts, indices, values, len(columns), self.intercept)
        products.copy_columns(self.array, self._places(columns), piece.array)
        return piece

    def _transposed(self, chosen: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = np.concatenate([[0], self.column_counts[chosen].numpy(), [self.samples]])
        starts = np.cumsum(counts)
        rows, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], self.array[2].dtype)
        products.transpose(self.array, self._places(chosen), starts.copy(), rows, values)
        rows[starts[-2] :], values[starts[-2] :] = np.arange(self.samples), 1
        return _unsigned(starts), rows, values

    @cached_property
    def _whole_transpose(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._transposed(torch.arange(self.features))

    def columns(self, chosen: Tensor, weights: Tensor) -> tuple[Any, Tensor, Tensor]:
        centres = self.zeros(len(chosen))
        if len(self.values) <= COPY_ENTRIES or len(chosen) == self.features:
            return self._whole_transpose, chosen, centres
        return self._transposed(chosen), torch.arange(len(chosen)), centres
