"""A table's tensors: allocating, reading, writing, saving and loading them."""

import collections
import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.gradients import zeros_for
from torch_vr._core.state import State, check_fits
from torch_vr._core.torch_internals import PlainSubclass, foreach
from torch_vr.optim._estimators.table.layout import Block, Layout, Rows
from torch_vr.optim._estimators.table.memory import check_room, free_bytes
from torch_vr.optim._estimators.table.options import Options
from torch_vr.optim._estimators.table.slots import Slots
from torch_vr.optim._estimators.table.stores import FactorStore, Store, params_of

_CHUNK_BYTES = 2**24


class _StaysOnHost(PlainSubclass):
    """A CPU table's column in a ``state_dict``, which ``to`` never moves off the CPU.

    Accelerate moves every tensor of the ``state_dict`` to the device, where this one may not fit.
    It is saved and copied as a plain tensor.
    """

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        dtype = torch.empty(0, dtype=self.dtype, device="cpu").to(*args, **kwargs).dtype
        return self.detach().to(dtype)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.detach().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.detach().clone()


class Storage:
    """The rows and their mean.

    Args:
        previous: A table whose columns are taken over where they still fit.

    Attributes:
        params: The parameters that have rows.
        fixed: The stores whose inputs come from the batch (``fixed_inputs``), not the table.
        dtypes: The dtype in which each store holds its gradients.
        table: All rows.
    """

    def __init__(
        self, stores: list[Store], count: int, options: Options, previous: "Storage | None" = None
    ) -> None:
        self.count, self.params, self._options = count, params_of(stores), options
        kept: dict[Store, list[Tensor]] = {}
        if previous is not None:
            old = {_identity(store): c for store, c in previous.table.columns().items()}
            kept = {s: old[_identity(s)] for s in stores if _identity(s) in old}
        positions = {s: columns[0].shape[1] for s, columns in kept.items() if columns[0].ndim > 1}
        self._allocate(Layout(stores, options, positions), kept)
        self.fixed = [store for store in stores if isinstance(store, FactorStore) and store.fixed]
        self.dtypes = {s: b.dtype for b in self.layout.blocks for s, n, _ in b.columns if not n}
        self.means = {param: zeros_for(param) for param in self.params}

    @property
    def layout(self) -> Layout:
        return self.table.layout

    def _allocate(self, layout: Layout, kept: Mapping[Store, list[Tensor]]) -> None:
        limit = self._options.table_max_bytes
        check_room(self.count * layout.row_bytes(), limit, "table_max_bytes")
        needed = collections.Counter[torch.device]()
        for block in layout.blocks:
            needed[block.device] += self.count * sum(block.widths) * block.dtype.itemsize
        for device, size in needed.items():
            check_room(size, free_bytes(device), f"the free memory on {device}")
        table = Rows(layout, {n: _zeros(self.count, b) for n, b in enumerate(layout.blocks)})
        for store, columns in table.columns().items():
            for new, old in zip(columns, kept.get(store, ()), strict=False):
                (new[:, : old.shape[1]] if store in layout.positions else new).copy_(old)
        self.table = table
        self.arrays = dict[Store, Any]()  # NumPy views, made by the kernels' user

    def make_room(self, positions: Mapping[Store, int]) -> None:
        """Grow for a longer sequence than any so far.

        Batches may be sorted by length, so it grows by at least half if there is memory for that.
        """
        if (layout := self.layout.holding(positions)) is self.layout:
            return
        held = self.layout.positions
        ahead = {store: 3 * n // 2 for store, n in held.items() if layout.positions[store] > n}
        with contextlib.suppress(MemoryError):
            return self._allocate(layout.holding(ahead), self.table.columns())
        self._allocate(layout, self.table.columns())

    def read(self, slots: Slots, blocks: Collection[int], fixed: dict[Store, Tensor]) -> Rows:
        """Return copies of some rows, ready to compute with."""
        tensors = {}
        for number in blocks:
            block = self.layout.blocks[number]
            rows = self.table.tensors[number].index_select(0, slots.on(block.device))
            tensors[number] = upload(
                upload(rows, block.work_device), block.work_device, block.work_dtype
            )
        return Rows(self.layout, tensors, fixed)

    def rounded(self, rows: Rows) -> Rows:
        """Round the rows to the table's dtype, so that the mean matches what is really stored."""
        self.make_room(rows.layout.positions)
        rows, blocks = rows.in_layout(self.layout), self.layout.blocks
        tensors = {
            n: t if t.dtype == blocks[n].dtype else t.to(blocks[n].dtype).to(t.dtype)
            for n, t in rows.tensors.items()
        }
        return Rows(self.layout, tensors, rows.fixed)

    def write(self, slots: Slots, rows: Rows) -> None:
        """Store rows from `rounded`. Of a row that is in the batch twice, the first is stored."""
        for number, new in rows.tensors.items():
            table = self.table.tensors[number]
            if not slots.distinct:
                new = new.index_select(0, upload(slots.first_places, new.device))
            table.index_copy_(0, slots.on(table.device), upload(new, table.device, table.dtype))

    def chunks(self) -> Iterator[Slots]:
        """Split the slots so that reading one part takes little memory."""
        size = max(1, _CHUNK_BYTES // max(self.layout.row_bytes(), 1))
        return (Slots(rows, True) for rows in torch.arange(self.count, device="cpu").split(size))

    def export(self, suffix: str) -> dict[Tensor, State]:
        """Return each parameter's entries. Columns are saved one by one, whatever the packing."""
        entries = {param: {f"table.mean{suffix}": mean} for param, mean in self.means.items()}
        for store, views in self.table.columns().items():
            for column, view in zip(store.columns, views, strict=True):
                if view.is_cpu and not store.params[0].is_cpu:
                    view = view.as_subclass(_StaysOnHost)
                entries[store.params[0]][f"table.{column.key}{suffix}"] = view
        return entries

    def adopt(self, states: dict[Tensor, State], suffix: str) -> Callable[[], bool]:
        """Validate saved entries. The returned function loads them, and tells if dtypes matched."""
        saved = {p: {k: v for k, v in s.items() if k.endswith(suffix)} for p, s in states.items()}
        templates, positions = self.export(suffix), dict[Store, int]()
        for store in self.layout.positions:  # they may have grown
            template = templates[store.params[0]]
            for key in (f"table.{column.key}{suffix}" for column in store.columns):
                live, found = template[key], saved[store.params[0]].get(key)
                if isinstance(found, Tensor) and found.ndim == live.ndim:
                    length = positions.setdefault(store, found.shape[1])
                    template[key] = live[:, :1].expand(-1, length, *live.shape[2:])
        for param, entries in saved.items():
            if extra := sorted(entries.keys() - templates.get(param, {}).keys()):
                raise ValueError(
                    f"the checkpoint has {extra}, and this table has not: it was saved with other "
                    "table options or other frozen parameters"
                )
            check_fits(entries, templates.get(param, {}))
        layout = Layout(self.layout.stores, self._options, positions)
        check_room(
            self.count * layout.row_bytes(), self._options.table_max_bytes, "table_max_bytes"
        )

        def load() -> bool:
            if layout.positions != self.layout.positions:
                self._allocate(layout, {})
            live = self.export(suffix)
            pairs = [(t, saved[p][key]) for p in live for key, t in live[p].items()]
            for tensor, found in pairs:
                tensor.copy_(found)  # in place, since a second table might not fit
            return all(tensor.dtype == found.dtype for tensor, found in pairs)

        return load

    def clear(self) -> None:
        """Set the rows and their mean to zero."""
        foreach.zero_([*self.table.tensors.values(), *self.means.values()])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"arrays": {}}


def _zeros(count: int, block: Block) -> Tensor:
    width = sum(block.widths)
    if block.device.type != "cpu" or not width:
        return torch.zeros(count, width, dtype=block.dtype, device=block.device)
    # NumPy asks for large pages, with which rows in random order are read much faster.
    memory = np.zeros((count, width * block.dtype.itemsize), np.uint8)
    return torch.from_numpy(memory).view(block.dtype)


def _identity(store: Store) -> tuple[Any, ...]:
    """Return a key that is equal for stores of two plans that hold the same data."""
    skip = store.columns[0].key != "rows"  # the positions of factors
    return store.params[0], *((column.key, column.shape[skip:]) for column in store.columns)
