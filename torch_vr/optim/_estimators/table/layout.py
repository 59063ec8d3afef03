"""How a table's columns are packed side by side, so that a step reads and writes each row once."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.precision import state_dtype
from torch_vr.optim._estimators.table.options import Options
from torch_vr.optim._estimators.table.stores import FactorStore, Store

Columns = dict[Store, list[Tensor]]


@dataclass
class Block:
    """The columns that are packed into one tensor of shape (rows, width).

    Their order is: gradients from backward, gradients from single-sample passes, then inputs.

    Attributes:
        dtype, device: Those of the stored tensor.
        work_dtype, work_device: Those used for computing with a batch's rows.
        columns: Each column's store, its index in that store, and the shape of one row.
    """

    dtype: torch.dtype
    device: torch.device
    work_dtype: torch.dtype
    work_device: torch.device
    columns: list[tuple[Store, int, tuple[int, ...]]] = field(default_factory=list)

    @functools.cached_property
    def widths(self) -> list[int]:
        return [math.prod(shape) for _, _, shape in self.columns]

    @functools.cached_property
    def cuts(self) -> list[int]:
        return list(itertools.accumulate(self.widths[:-1]))

    @functools.cached_property
    def gradient_columns(self) -> int:
        return sum(number == 0 for _, number, _ in self.columns)

    @functools.cached_property
    def backward_width(self) -> int:
        return sum(self.widths[: sum(not (n or s.alone) for s, n, _ in self.columns)])


class Layout:
    """The assignment of the stores' columns to blocks.

    Args:
        positions: The sequence length of each factor store that has grown beyond its first shape.
    """

    def __init__(
        self, stores: list[Store], options: Options, positions: Mapping[Store, int]
    ) -> None:
        self.stores, self._options = stores, options
        factors = (store for store in stores if isinstance(store, FactorStore))
        self.positions: dict[Store, int] = {
            store: positions.get(store, store.input_shape[0]) for store in factors
        }
        blocks: dict[object, Block] = {}
        columns = ((store, *entry) for store in stores for entry in enumerate(store.columns))
        for store, number, column in sorted(columns, key=lambda c: (c[1], c[0].alone)):
            owner = store.params[0]
            work_dtype = column.integer or state_dtype(owner)
            dtype = (work_dtype.is_floating_point and options.table_dtype) or work_dtype
            kind = dtype, options.table_device or owner.device, work_dtype, owner.device
            # The CPU kernels work on one layer at a time, so a fusable layer gets its own block.
            block = blocks.setdefault(store if store.fusable else kind, Block(*kind))
            grown = (self.positions[store],) if store in self.positions else ()
            block.columns.append((store, number, grown + column.shape[len(grown) :]))
        self.blocks = list(blocks.values())

    def row_bytes(self) -> int:
        """Return the size of one row."""
        return sum(sum(block.widths) * block.dtype.itemsize for block in self.blocks)

    def holding(self, positions: Mapping[Store, int]) -> "Layout":
        """Return this layout, or one with room for longer sequences."""
        longer = {s: n for s, n in positions.items() if n > self.positions.get(s, n)}
        return Layout(self.stores, self._options, self.positions | longer) if longer else self

    def without(self, stores: Collection[Store]) -> list[int]:
        """Return the indices of all blocks, except those of the given fusable stores."""
        return [n for n, block in enumerate(self.blocks) if block.columns[0][0] not in stores]


@dataclass
class Rows:
    """Some rows in packed form: one tensor per block, keyed by the block's index.

    Attributes:
        fixed: With ``fixed_inputs``, the layer inputs that come from the batch, not the table.
    """

    layout: Layout
    tensors: dict[int, Tensor]
    fixed: dict[Store, Tensor] = field(default_factory=dict)

    def columns(self) -> Columns:
        """Return each store's columns, as views."""
        found: dict[Store, dict[int, Tensor]] = {}
        for number, tensor in self.tensors.items():
            block = self.layout.blocks[number]
            parts = tensor.tensor_split(block.cuts, 1)
            for (store, column, shape), part in zip(block.columns, parts, strict=True):
                found.setdefault(store, {})[column] = part.view(tensor.shape[0], *shape)
        return {store: [parts[n] for n in range(len(parts))] for store, parts in found.items()}

    def totals(self, weights: Tensor | None = None, skip: Collection[Store] = ()) -> Columns:
        """Return the sum of the rows' gradients, each times its weight, by store and parameter.

        The stores in ``skip`` get no total for their first parameter.
        """
        columns, totals = self.columns(), {}
        for number, tensor in self.tensors.items():
            block = self.layout.blocks[number]
            if not (count := block.gradient_columns):
                continue
            gradients, weighted = tensor[:, : sum(block.widths[:count])], None
            if weights is not None:
                gradients = gradients * upload(weights, tensor.device, tensor.dtype)[:, None]
                weighted = iter(gradients.tensor_split(block.cuts[: count - 1], 1))
            sums = gradients.sum(0).tensor_split(block.cuts[: count - 1])
            for (store, _, shape), summed in zip(block.columns, sums, strict=False):
                own = columns[store] + ([self.fixed[store]] if store in self.fixed else [])
                if weighted is not None:
                    own[0] = next(weighted).view(own[0].shape)
                totals[store] = store.totals(own, summed.view(shape), store not in skip)
        return totals

    def in_layout(self, layout: Layout) -> "Rows":
        """Return the same rows in a layout that has more positions or stores."""
        if layout is self.layout:
            return self
        columns, count = self.columns(), len(next(iter(self.tensors.values())))
        absent = [store for store in self.layout.stores if store not in columns]
        return pack(layout, layout.without(absent), columns, count, self.fixed)


def pack(
    layout: Layout, blocks: list[int], columns: Columns, count: int, fixed: dict[Store, Tensor]
) -> Rows:
    """Copy ``count`` rows into those blocks. Missing stores and positions are zeros."""
    tensors = {}
    for number in blocks:
        block, parts = layout.blocks[number], []
        for (store, column, _), width in zip(block.columns, block.widths, strict=True):
            if store in columns:
                parts.append(columns[store][column].reshape(count, -1))
                width -= parts[-1].shape[1]
            if width:
                parts.append(
                    torch.zeros(count, width, dtype=block.work_dtype, device=block.work_device)
                )
        tensors[number] = upload(torch.cat(parts, 1), block.work_device, block.work_dtype)
    return Rows(layout, tensors, fixed)


def by_parameter(totals: Columns) -> dict[Tensor, Tensor]:
    """Add up the stores' totals for each parameter; tied weights have several stores."""
    sums: dict[Tensor, Tensor] = {}
    for store, tensors in totals.items():
        for param, total in zip(store.params, tensors, strict=True):
            sums[param] = sums[param] + total if param in sums else total
    return sums
