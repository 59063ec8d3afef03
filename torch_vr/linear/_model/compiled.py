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
from torch_vr.linear._model.design import COPY_ENTRIES, DenseDesign, SparseDesign

_MOST_KERNEL_OUTPUTS = 24  # beyond this, a matrix product is faster
_ENTRIES_PER_NANOSECOND = 0.437  # converts a design's costs to the entries that `in_threads` counts


def over_rows(samples: int, cost: float, work: Callable[[int, int], Any]) -> list[Any]:
    """``work(start, stop)`` on equal ranges, in as many of torch's threads as ``cost`` repays."""
    return in_threads(work, samples, int(cost * _ENTRIES_PER_NANOSECOND))


def _unsigned(array: np.ndarray) -> np.ndarray:
    return array.view(f"u{array.itemsize}")


def output_major(w: Tensor, dtype: torch.dtype = torch.float64) -> np.ndarray:
    """wᵀ with each row padded to whole cache lines, as the dense kernels take it."""
    out = torch.zeros(w.shape[1], -(-len(w) // 16) * 16, dtype=dtype)
    out[:, : len(w)] = w.T
    return out.numpy()


class CompiledDenseDesign(DenseDesign):
    has_kernels = True

    def __init__(self, X: Tensor, intercept: bool) -> None:
        super().__init__(X.contiguous(), intercept)
        self.array = self.values.numpy()

    def _forward(self, w: Tensor) -> Tensor:
        k = w.shape[1]
        if k > _MOST_KERNEL_OUTPUTS:
            return super()._forward(w)
        packed, out = output_major(w), torch.empty(self.samples, k, dtype=self.dtype)

        def work(start: int, stop: int) -> None:
            block = np.empty((BLOCK, k))
            products.dense_forward(self.array, packed, out.numpy(), start, stop, block)

        over_rows(self.samples, self.product_cost(k) / 2, work)
        return out

    def _adjoint(self, r: Tensor, out: Tensor, squared: bool) -> None:
        k = r.shape[1]
        if squared or k > _MOST_KERNEL_OUTPUTS:
            return super()._adjoint(r, out, squared)
        factors = r.contiguous().numpy()

        def work(start: int, stop: int) -> np.ndarray:
            part = output_major(out)
            products.dense_adjoint(self.array, factors, part, start, stop, np.empty((BLOCK, k)))
            return part

        for part in over_rows(self.samples, self.product_cost(k) / 2, work):
            out += torch.from_numpy(part).T[: self.features]

    def columns(self, chosen: Tensor, weights: Tensor) -> tuple[Any, Tensor, Tensor]:
        """Data for a coordinate sweep, where the chosen columns are in it, and their centres."""
        if self.samples * len(chosen) > COPY_ENTRIES:
            matrix, places = self.values.T, chosen
            means = self.adjoint(weights[:, None])[:-1, 0]
        else:
            matrix, places = self.values.T[chosen].contiguous(), torch.arange(len(chosen))
            matrix = matrix if len(chosen) else self.values.new_zeros(1, self.samples)
            means = torch.from_numpy(np.einsum("ji,i->j", matrix.numpy(), weights.numpy()))
        means *= float(self.intercept)
        return (matrix.numpy(), means.numpy(), np.empty(self.samples)), places, means[places]


class CompiledSparseDesign(SparseDesign):
    has_kernels = True

    def __init__(
        self, starts: np.ndarray, indices: Tensor, values: Tensor, features: int, intercept: bool
    ) -> None:
        super().__init__(starts, indices, values, features, intercept)
        self.array = (_unsigned(starts), _unsigned(indices.numpy()), values.numpy())

    def _forward(self, w: Tensor) -> Tensor:
        packed = w.contiguous().numpy()
        out = torch.empty(self.samples, w.shape[1], dtype=self.dtype)
        over_rows(
            self.samples,
            self.product_cost(w.shape[1]) / 2,
            lambda *rows: products.sparse_forward(self.array, packed, out.numpy(), *rows),
        )
        return out

    def _adjoint(self, r: Tensor, out: Tensor, squared: bool) -> None:
        factors = r.contiguous().numpy()
        if squared:
            return products.sparse_squares_adjoint(self.array, factors, out.numpy())

        def work(start: int, stop: int) -> Tensor:
            part = torch.from_numpy(np.zeros(out.shape)) if start else out
            products.sparse_adjoint(self.array, factors, part.numpy(), start, stop)
            return part

        # Each further thread fills a whole result of its own, which must be worth adding up.
        cost = self.product_cost(r.shape[1]) / 2 if len(self.values) > 8 * self.features else 0
        for part in over_rows(self.samples, cost, work)[1:]:
            out += part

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
        blocks = super().gram_cost(columns) + 20.0 * len(self.values)
        small = self.features <= max(2 * columns, 1024)
        return min(blocks, self._outer_products_cost) if small else blocks

    def gram(self, weights: Tensor, columns: Tensor) -> Tensor:
        cost, size = self.gram_cost(len(columns)), self.features + 1
        if cost != self._outer_products_cost:
            return super().gram(weights, columns)
        factors = weights.contiguous().numpy()

        def work(start: int, stop: int) -> np.ndarray:
            part = np.zeros((size, size))
            products.sparse_gram(self.array, factors, part, start, stop)
            return part

        share = np.count_nonzero(factors) / self.samples if size < 1024 else 0
        lower = torch.from_numpy(sum(over_rows(self.samples, cost * share, work))).tril_()
        if self.intercept:
            lower[-1] = self.adjoint(weights[:, None])[:, 0]
        whole = lower + lower.tril(-1).T
        return whole if len(columns) == size else whole[columns][:, columns]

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
        """Data for a coordinate sweep, where the chosen columns are in it, and their centres."""
        centres = self.zeros(len(chosen))
        if len(self.values) <= COPY_ENTRIES or len(chosen) == self.features:
            return self._whole_transpose, chosen, centres
        return self._transposed(chosen), torch.arange(len(chosen)), centres


CompiledDesign = CompiledDenseDesign | CompiledSparseDesign
