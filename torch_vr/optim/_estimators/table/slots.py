"""From a batch's sample indices to the table's rows."""

import functools

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr.problem import Sampling

# Up to this many pairs, finding duplicates by comparing all pairs launches fewer kernels than
# sorting.
_MOST_PAIRS = 2**22


class Slots:
    """The indices of a batch's rows in the table.

    Attributes:
        distinct: Whether the rows are known to be all different. Sample indices on a device are not
            checked, since that would synchronise.
    """

    def __init__(self, rows: Tensor, distinct: bool) -> None:
        self.rows, self.distinct, self._moved = rows, distinct, rows

    def on(self, device: torch.device) -> Tensor:
        """Return the row indices on a device."""
        if self._moved.device != device:
            self._moved = upload(self.rows, device)
        return self._moved

    @functools.cached_property
    def first_places(self) -> Tensor:
        """For each position in the batch, the first position that has the same row."""
        if not self.rows.is_cpu and len(self.rows) ** 2 <= _MOST_PAIRS:
            return (self.rows[:, None] == self.rows).max(1).indices
        ordered, order = self.rows.sort(stable=True)
        return order[torch.searchsorted(ordered, self.rows)]

    def are_first(self) -> Tensor:
        """Tell for each position in the batch whether it is the first with its row."""
        return self.first_places == torch.arange(len(self.rows), device=self.rows.device)


class SlotMap:
    """Maps sample indices to `Slots`.

    Bad indices on the CPU raise a clear error. On a device, only its own bounds check catches them.
    """

    def __init__(self, sampling: Sampling, by_batch: bool) -> None:
        self._limit = int(max(sampling.owned.max(), sampling.members.max())) + 1
        self._partition = sampling.partition if by_batch else None
        self._identity = not by_batch and len(sampling.owned) == self._limit
        lookup = torch.full((self._limit,), -1, device="cpu")
        if self._partition is None:
            lookup[sampling.owned] = torch.arange(len(sampling.owned), device="cpu")
        for number, indices in enumerate(self._partition or ()):
            lookup[indices] = number
        self._lookups = {lookup.device: lookup}

    def __call__(self, indices: Tensor) -> Slots:
        if not indices.shape[0]:
            raise ValueError("the batch is empty")
        if not indices.is_cpu:
            rows = self._look_up(indices)
            return Slots(rows, False) if self._partition is None else Slots(rows[:1], True)
        values = indices.tolist()
        if min(values) < 0 or max(values) >= self._limit:
            wrong = next(value for value in values if not 0 <= value < self._limit)
            raise IndexError(f"sample index {wrong} is out of range for {self._limit} samples")
        rows = self._look_up(indices)
        if not self._identity and -1 in (found := rows.tolist()):
            raise IndexError(
                f"sample {values[found.index(-1)]} has no row in this table: it is outside the "
                "problem's subset or this rank's shard. Train on the loader that FiniteSum got"
            )
        if self._partition is None:
            return Slots(rows, len(set(values)) == len(values))
        if sorted(values) != sorted(self._partition[found[0]].tolist()):
            raise ValueError('with table_rows="batch", a batch must be one of the fixed batches')
        return Slots(rows[:1], True)

    def _look_up(self, indices: Tensor) -> Tensor:
        if self._identity:
            return indices
        if indices.device not in self._lookups:
            on_host = self._lookups[torch.device("cpu")]
            self._lookups[indices.device] = upload(on_host, indices.device)
        return self._lookups[indices.device].index_select(0, indices)
