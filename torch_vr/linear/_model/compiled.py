"""The data matrix on the CPU, where kernels read it in place. Importing this imports numba.

The products are not those of `_numerics.compiled`, which take the outputs one by one: at ten
outputs these are 1.4 to 1.8 times as fast.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr._numerics.compiled import in_threads
from torch_vr.linear._kernels import products
from torch_vr.linear._kernels.rows import BLOCK, Compressed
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
_Filler = Callable[[np.ndarray, np.ndarray], None]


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

    def moments(
        self, rows: np.ndarray, amounts: np.ndarray, columns: np.ndarray | None = None
    ) -> np.ndarray:
        """Σ amount·xxᵀ over ``rows``, on ``columns`` and the intercept's. Any sign will do."""
        columns = np.arange(self.features) if columns is None else columns
        return self._panel_moments(len(columns) + 1, rows, amounts, self._panel_filler(columns))

    def _panel_moments(
        self, size: int, rows: np.ndarray, amounts: np.ndarray, fill: _Filler
    ) -> np.ndarray:
        """Σ amount·vvᵀ over vectors v that end in a 1. ``fill`` writes them as panel columns."""
        padded = -(-size // BLOCK) * BLOCK
        length = min(max(_PANEL_ENTRIES // padded, _SHORTEST_PANEL), len(rows) + 1)

        def work(start: int, stop: int) -> np.ndarray:
            # An odd number of cache lines per row avoids cache conflicts.
            room = (length // 16 + 1) * 16 + 8
            panel, part = np.zeros((padded + BLOCK, room)), np.zeros((padded, padded))
            panel[size - 1] = 1
            for first in range(start, stop, length):
                piece = slice(first, min(first + length, stop))
                fill(rows[piece], panel)
                products.panel_gram(panel[:padded], amounts[piece], panel[padded:], part)
            return part

        parts = over_rows(len(rows), len(rows) * size * (GRAM_ENTRY_COST * size + 1), work)
        out = np.empty((size, size))
        products.mirror(_total(parts), self.intercept, out)
        return out

    def _panel_filler(self, columns: np.ndarray) -> _Filler:
        """A function that writes X[rows][:, columns]ᵀ at the top of a panel."""
        raise NotImplementedError

    def gram(self, weights: Tensor, columns: Tensor) -> Tensor:
        amounts, chosen = weights.numpy(), columns.numpy()
        rows = amounts.nonzero()[0]
        whole = self.moments(rows, amounts[rows], chosen[chosen < self.features])
        return torch.from_numpy(np.ascontiguousarray(whole[: len(chosen), : len(chosen)]))

    def columns(self, chosen: Tensor, weights: Tensor) -> tuple[Any, Tensor, Tensor]:
        """The data for coordinate descent, the chosen columns' positions in it, and their means."""
        raise NotImplementedError

    def forward(self, coef: Tensor) -> Tensor:
        return torch.from_numpy(self.times(coef.numpy()))

    def adjoint(self, r: Tensor, squared: bool = False) -> Tensor:
        if squared:
            return super().adjoint(r, squared)
        return torch.from_numpy(self.transposed_times(r.contiguous().numpy()))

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
            return Design.forward(self, torch.from_numpy(coef)).numpy()
        packed, out = output_major(coef[:-1]), np.empty((self.samples, k))

        def work(start: int, stop: int) -> None:
            products.dense_forward(self.array, packed, out, start, stop, np.empty((BLOCK, k)))

        over_rows(self.samples, self.product_cost(k) / 2, work)
        return self._with_bias(out, coef)

    def transposed_times(self, r: np.ndarray) -> np.ndarray:
        k = r.shape[1]
        if k > _MOST_KERNEL_OUTPUTS:
            return Design.adjoint(self, torch.from_numpy(r)).numpy()
        out = np.zeros((self.features + 1, k))

        def work(start: int, stop: int) -> np.ndarray:
            part = output_major(out)
            products.dense_adjoint(self.array, r, part, start, stop, np.empty((BLOCK, k)))
            return part

        parts = over_rows(self.samples, self.product_cost(k) / 2, work)
        out[:] = _total(parts).T[: len(out)]
        out[-1] = self._bias_gradient(r)
        return out

    def _panel_filler(self, columns: np.ndarray) -> _Filler:
        return functools.partial(products.gather_panel, self.array, _unsigned(columns))

    @functools.cached_property
    def sample_gram(self) -> Tensor:
        if self.entries > COPY_ENTRIES:
            return super().sample_gram

        def fill(run: np.ndarray, panel: np.ndarray) -> None:
            panel[: self.samples, : len(run)] = self.array[:, run[0] : run[-1] + 1]

        features, ones = np.arange(self.features), np.ones(self.features)
        whole = self._panel_moments(self.samples + 1, features, ones, fill)
        return torch.from_numpy(whole[:-1, :-1])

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
        out = np.empty((self.samples, coef.shape[1]))
        work = functools.partial(
            products.sparse_forward, self.array, np.ascontiguousarray(coef), out
        )
        over_rows(self.samples, self.product_cost(coef.shape[1]) / 2, work)
        return self._with_bias(out, coef)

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

    @functools.cached_property
    def _outer_products_cost(self) -> float:
        pairs = float(np.square(np.diff(self.starts), dtype=np.float64).sum()) / 2
        return pairs * (0.7 if self.features < 512 else 2.0) + 4.0 * self.features**2

    def gram_cost(self, columns: int) -> float:
        blocks = super().gram_cost(columns) + 2.0 * (len(self.values) + self.samples * columns)
        small = self.features <= max(2 * columns, 1024)
        return min(blocks, self._outer_products_cost) if small else blocks

    def moments(
        self, rows: np.ndarray, amounts: np.ndarray, columns: np.ndarray | None = None
    ) -> np.ndarray:
        size = self.features + 1
        wanted = size if columns is None else len(columns) + 1
        if self.gram_cost(wanted) != self._outer_products_cost:  # the rows have many entries
            return super().moments(rows, amounts, columns)

        def work(start: int, stop: int) -> np.ndarray:
            part = np.zeros((size, size))
            products.sparse_gram(self.array, rows[start:stop], amounts[start:stop], part)
            return part

        cost = self._outer_products_cost * len(rows) / self.samples if size < 1024 else 0
        whole = _total(over_rows(len(rows), cost, work))
        products.mirror(whole, self.intercept, whole)
        if columns is None or wanted == size:
            return whole
        kept = np.append(columns, self.features)
        return whole[kept][:, kept]

    def _panel_filler(self, columns: np.ndarray) -> _Filler:
        places = self._places(columns)

        def fill(rows: np.ndarray, panel: np.ndarray) -> None:
            panel[: len(columns)] = 0  # its last row is work space, and takes the unwanted entries
            products.scatter_panel(self.array, places, rows, panel)

        return fill

    def _places(self, columns: np.ndarray) -> np.ndarray:
        """Each feature's position in ``columns``, or −1."""
        places = np.full(self.features, -1)
        places[columns] = np.arange(len(columns))
        return places

    def _transposed(self, chosen: Tensor) -> Compressed:
        counts = np.concatenate([[0], self.column_counts[chosen].numpy(), [self.samples]])
        starts = np.cumsum(counts)
        rows, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], self.array[2].dtype)
        products.transpose(self.array, self._places(chosen.numpy()), starts.copy(), rows, values)
        rows[starts[-2] :], values[starts[-2] :] = np.arange(self.samples), 1
        return _unsigned(starts), rows, values

    @functools.cached_property
    def _whole_transpose(self) -> Compressed:
        return self._transposed(torch.arange(self.features))

    def columns(self, chosen: Tensor, weights: Tensor) -> tuple[Any, Tensor, Tensor]:
        centres = self.zeros(len(chosen))
        if len(self.values) <= COPY_ENTRIES or len(chosen) == self.features:
            return self._whole_transpose, chosen, centres
        return self._transposed(chosen), torch.arange(len(chosen)), centres
