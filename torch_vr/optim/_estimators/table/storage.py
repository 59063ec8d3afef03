"""A table's tensors: allocating, reading, writing and loading them."""

import collections
import math
from collections.abc import MutableMapping

import torch
from torch import Tensor

from torch_vr._core.gradients import zeros_for
from torch_vr._core.precision import state_dtype
from torch_vr._core.state import State, check_fits
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._estimators.table.memory import check_room, free_bytes
from torch_vr.optim._estimators.table.plan import Options, Plan
from torch_vr.optim._estimators.table.stores import FactorStore, Rows, Store, params_of

_CHUNK_ELEMENTS = 2**22


def like_gradient(tensor: Tensor, param: Tensor) -> Tensor:
    """Return the tensor where and as the parameter's gradients are computed."""
    dtype = (
        state_dtype(param) if tensor.is_floating_point() or tensor.is_complex() else tensor.dtype
    )
    if tensor.dtype == dtype and tensor.device == param.device:
        return tensor
    return tensor.to(param.device, dtype)


def padded(tensor: Tensor, positions: int) -> Tensor:
    """Append zero positions, which add nothing to a gradient."""
    missing = positions - tensor.shape[1]
    if missing <= 0:
        return tensor
    return torch.cat([tensor, tensor.new_zeros(len(tensor), missing, *tensor.shape[2:])], 1)


class Storage:
    """The rows and their mean, under their keys in a checkpoint.

    Args:
        suffix: Ends every key. It names the rank, because ``torch.distributed.checkpoint`` takes
            tensors with the same key on two ranks for copies, and saves only one.

    Attributes:
        params: The parameters that have rows.
    """

    def __init__(
        self, state: MutableMapping[Tensor, State], plan: Plan, options: Options, suffix: str
    ) -> None:
        self._state, self.plan, self._options = state, plan, options
        self.params = params_of(plan.stores)
        self._keys = {s: [f"table.{c.key}{suffix}" for c in s.columns] for s in plan.stores}
        self._mean_key, self._suffix = f"table.mean{suffix}", suffix

    def allocate(self) -> dict[Tensor, State]:
        """Return every parameter's entries, with the rows that the state has and that still fit."""
        plan, options = self.plan, self._options
        check_room(plan.total_size(options), options.table_max_bytes, "table_max_bytes")
        wanted, needed = [], collections.Counter[torch.device]()
        for store in plan.stores:
            for key, column in zip(self._keys[store], store.columns, strict=True):
                old = self._state[store.params[0]].get(key)
                skip = 2 if isinstance(store, FactorStore) else 1  # positions may have grown
                if old is not None and old.shape[skip:] != column.shape[skip - 1 :]:
                    old = None
                if old is None or old.device != options.device(store):
                    needed[options.device(store)] += plan.size(options, store, column)
                wanted.append((store, key, column, old))
        for device, size in needed.items():
            check_room(size, free_bytes(device), f"the free memory on {device}")
        entries = {param: {self._mean_key: zeros_for(param)} for param in self.params}
        for store, key, column, old in wanted:
            device, dtype = options.device(store), options.dtype(store, column)
            entries[store.params[0]][key] = (
                torch.zeros(plan.rows, *column.shape, device=device, dtype=dtype)
                if old is None
                else old.to(device, dtype)
            )
        return entries

    def means(self, params: list[Tensor]) -> list[Tensor]:
        """Return the mean of the rows for each of ``params``."""
        return [self._state[param][self._mean_key] for param in params]

    def tensors(self, store: Store) -> list[Tensor]:
        """Return a store's columns."""
        state = self._state[store.params[0]]
        return [state[key] for key in self._keys[store]]

    def read(self, store: Store, slots: Tensor) -> Rows:
        """Return copies of some rows, ready to compute with."""
        return [
            like_gradient(tensor.index_select(0, slots.to(tensor.device)), store.params[0])
            for tensor in self.tensors(store)
        ]

    def rounded(self, store: Store, rows: Rows) -> Rows:
        """Return the rows as `read` will give them back, which is what the mean must count."""
        owner, tensors = store.params[0], self.tensors(store)
        if isinstance(store, FactorStore):
            positions = max(rows[0].shape[1], *(tensor.shape[1] for tensor in tensors))
            if any(tensor.shape[1] < positions for tensor in tensors):
                self._grow(store, positions)
            rows = [padded(row, positions) for row in rows]
        return [
            row if row.dtype == tensor.dtype else like_gradient(row.to(tensor.dtype), owner)
            for row, tensor in zip(rows, tensors, strict=False)
        ] + rows[len(tensors) :]

    def _grow(self, store: Store, positions: int) -> None:
        """Make room for a longer sequence than any so far."""
        tensors = self.tensors(store)
        sizes = [tensor.nbytes // tensor.shape[1] * positions for tensor in tensors]
        others = sum(t.nbytes for s in self.plan.stores if s is not store for t in self.tensors(s))
        check_room(others + sum(sizes), self._options.table_max_bytes, "table_max_bytes")
        check_room(sum(sizes), free_bytes(tensors[0].device), "the free memory")
        for key, tensor in zip(self._keys[store], tensors, strict=True):
            self._state[store.params[0]][key] = padded(tensor, positions)

    def write(self, store: Store, slots: Tensor, rows: Rows) -> None:
        """Store rows that came from `rounded`; a slot named twice must get the same row twice."""
        for tensor, row in zip(self.tensors(store), rows, strict=False):
            tensor.index_copy_(0, slots.to(tensor.device), row.to(tensor))

    def summed(self, totals: dict[Store, list[Tensor]], params: list[Tensor]) -> list[Tensor]:
        """Add up the stores' totals for each of ``params``; tied weights have several stores."""
        sums: dict[Tensor, Tensor] = {}
        for store, tensors in totals.items():
            for param, total in zip(store.params, tensors, strict=True):
                sums[param] = sums[param] + total if param in sums else total
        return [sums[param] if param in sums else zeros_for(param) for param in params]

    def chunks(self) -> tuple[Tensor, ...]:
        """Split the slots so that reading one part takes little memory."""
        row = sum(math.prod(t.shape[1:]) for s in self.plan.stores for t in self.tensors(s))
        return torch.arange(self.plan.rows, device="cpu").split(
            max(1, _CHUNK_ELEMENTS // max(row, 1))
        )

    def _mine(self, entries: State) -> State:
        return {key: value for key, value in entries.items() if key.endswith(self._suffix)}

    def checked(self, param: Tensor, entries: State) -> State:
        """Return this rank's part of a parameter's saved entries, provided that it fits."""
        saved, template = self._mine(entries), self._mine(self._state[param])
        if extra := sorted(saved.keys() - template.keys()):
            raise ValueError(
                f"the checkpoint has {extra}, and this table has not: it was saved with other "
                "table options or other frozen parameters"
            )
        for store in self.plan.stores:
            if isinstance(store, FactorStore) and store.params[0] is param:
                for key in saved.keys() & self._keys[store]:  # its positions may have grown
                    live, found = template[key], saved[key]
                    if isinstance(found, Tensor) and found.ndim == live.ndim:
                        template[key] = live[:, :1].expand(-1, found.shape[1], *live.shape[2:])
        check_fits(saved, template)
        return saved

    def load(self, entries: dict[Tensor, State]) -> bool:
        """Copy `checked` entries in, and tell whether they all kept their dtype."""
        exact = True
        for param, saved in entries.items():
            for key, tensor in saved.items():
                live = self._state[param][key]
                exact &= tensor.dtype == live.dtype
                if tensor.shape == live.shape:
                    live.copy_(tensor)  # a second table might not fit
                else:
                    self._state[param][key] = tensor.to(live, copy=True)
        return exact

    def clear(self) -> None:
        """Set the rows and their mean to zero."""
        for param in self.params:
            foreach.zero_(list(self._mine(self._state[param]).values()))
