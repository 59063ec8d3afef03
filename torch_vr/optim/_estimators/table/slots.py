"""From a batch's sample indices to the table's rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr.problem import Evaluator


class Slots(NamedTuple):
    """A batch's rows.

    Attributes:
        distinct: Whether no row is named twice. For indices on a device that is never known.
    """

    rows: Tensor
    distinct: bool

    def representatives(self) -> Tensor:
        """Return, for each position, the first position that names the same row."""
        ordered, order = self.rows.sort(stable=True)
        return order[torch.searchsorted(ordered, self.rows)]


class SlotMap:
    """Host indices get a clear error. Others are checked by the device's own bounds check."""

    def __init__(self, evaluator: Evaluator, by_batch: bool) -> None:
        source = evaluator.source
        self._samples = int(source.members[-1]) + 1
        self._partition = source.partition if by_batch else None
        self._identity = not by_batch and len(source.owned) == self._samples
        lookup = torch.full((self._samples,), -1, device="cpu")
        if self._partition is None:
            lookup[source.owned] = torch.arange(len(source.owned), device="cpu")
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
        if min(values) < 0 or max(values) >= self._samples:
            wrong = next(value for value in values if not 0 <= value < self._samples)
            raise IndexError(f"sample index {wrong} is out of range for {self._samples} samples")
        rows = indices if self._identity else self._look_up(indices)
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
        if indices.device not in self._lookups:
            self._lookups[indices.device] = self._lookups[torch.device("cpu")].to(indices.device)
        return self._lookups[indices.device].index_select(0, indices)
