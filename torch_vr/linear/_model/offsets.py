"""Removal of offsets that are far larger than a column's spread, as with dates.

Products with such a column would lose its significant digits to cancellation. The intercept absorbs
the offset that is removed.
"""

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import to_numpy
from torch_vr.linear._model.design import COPY_ENTRIES, Design, SparseDesign

_PROBED_ROWS, _FIRST_ROWS = 12, 1000  # most columns are ruled out on these
# X is copied if an offset exceeds this multiple of the probed rows' range: the first for a small X,
# the second for a large one.
_SMALL_RATIO, _LARGE_RATIO = 4, 300


def remove_offsets(design: Design) -> tuple[Design, Tensor | None]:
    """The design with large offsets subtracted (a copy, if there are any), and the offsets."""
    if not design.intercept:
        return design, None
    stride = -(-design.samples // _PROBED_ROWS)
    columns: Tensor | None = None  # all of them
    if isinstance(design, SparseDesign):
        columns = _without_gaps(design, stride)
        if not len(columns):
            return design, None
        probe = design.block(torch.arange(0, design.samples, stride), columns)
    else:
        probe = design.values[::stride]
    sizes, ranges = _sizes_and_ranges(probe)
    if design.entries <= COPY_ENTRIES:
        is_far = sizes / _SMALL_RATIO > ranges
    else:
        is_far = np.where(ranges > 0, sizes / _LARGE_RATIO > ranges, sizes > 1)
    if not is_far.any():
        return design, None
    far = torch.from_numpy(is_far.nonzero()[0]).to(design.device)
    columns, centres = far if columns is None else columns[far], probe[0, far].to(design.dtype)
    exact = torch.ones_like(columns, dtype=torch.bool)
    first = slice(0, min(design.samples, _FIRST_ROWS))
    for slab in (first, *design.slabs(len(columns))):
        # Subtraction is exact for numbers within a factor of two of each other.
        exact &= (design.block(slab, columns) - centres).abs_().amax(0) <= centres.abs() / 2
        if not exact.any():
            return design, None
    offsets = design.zeros(design.features)
    offsets[columns[exact]] = centres[exact]
    return design.shifted(offsets.to(design.values.dtype)), offsets


def target_offsets(targets: Tensor) -> Tensor | None:
    """The offset to subtract from each column of targets, or None if none needs it."""
    probe = targets[:: -(-len(targets) // _PROBED_ROWS)]
    sizes, ranges = _sizes_and_ranges(probe)
    far = sizes / _LARGE_RATIO > ranges
    return probe[0] * torch.from_numpy(far).to(probe.device) if far.any() else None


def _sizes_and_ranges(probe: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """For each column of a few rows, the magnitude of its first entry, and its range."""
    rows = to_numpy(probe)
    return np.abs(rows[0]), np.subtract(rows.max(0), rows.min(0), dtype=np.float64)


def _without_gaps(design: SparseDesign, stride: int) -> Tensor:
    """The columns that have an entry in every row: only those can have an offset."""
    probed = design.take(np.arange(0, design.samples, stride))
    columns, counts = np.unique(probed.indices.cpu().numpy(), return_counts=True)
    common = torch.from_numpy(columns[counts == probed.samples]).long().to(design.device)
    if len(common):  # a second sample of rows usually avoids counting all entries
        probed = design.take(np.arange(0, design.samples, -(-stride // _PROBED_ROWS)))
        common = common[probed.column_counts[common] == probed.samples]
    return common[design.column_counts[common] == design.samples] if len(common) else common
