"""Columns whose offset dwarfs their spread, such as dates. The intercept absorbs the offset.

Products with such a column would lose to cancellation the very digits that matter.
"""

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._model.design import COPY_ENTRIES, Design, SparseDesign

_PROBED_ROWS, _FIRST_ROWS = 12, 1000  # most columns are ruled out on these
# The offset over the probed rows' range from which X is copied: if it is small, and if it is large.
_SMALL_RATIO, _LARGE_RATIO = 4, 300


def remove_offsets(design: Design) -> tuple[Design, Tensor | None]:
    """The design, or a copy with offsets taken from some columns; and each feature's offset."""
    if not design.intercept:
        return design, None
    stride = -(-design.samples // _PROBED_ROWS)
    if isinstance(design, SparseDesign):
        columns = _without_gaps(design, stride)
        if not len(columns):
            return design, None
        probe = design.block(torch.arange(0, design.samples, stride), columns)
    else:
        columns, probe = design.all_columns()[:-1], design.values[::stride]
    (low, high), small = probe.aminmax(dim=0), design.values.numel() <= COPY_ENTRIES
    margin = (high - low) * (_SMALL_RATIO if small else _LARGE_RATIO)
    far = probe[0].abs() > (margin if small else margin.where(high > low, 1.0))
    if not far.any():
        return design, None
    columns, centres = columns[far], probe[0, far].to(design.dtype)
    exact = torch.ones_like(columns, dtype=torch.bool)
    first = slice(0, min(design.samples, _FIRST_ROWS))
    for slab in (first, *design.slabs(len(columns))):
        # Within a factor of two, a difference is exact.
        exact &= (design.block(slab, columns) - centres).abs_().amax(0) <= centres.abs() / 2
        if not exact.any():
            return design, None
    offsets = design.zeros(design.features)
    offsets[columns[exact]] = centres[exact]
    return design.shifted(offsets.to(design.values.dtype)), offsets


def target_offsets(targets: Tensor) -> Tensor | None:
    """What to take from each column of targets, if anything."""
    probe = targets[:: -(-len(targets) // _PROBED_ROWS)]
    low, high = probe.aminmax(dim=0)
    far = probe[0].abs() > _LARGE_RATIO * (high - low)
    return probe[0] * far if far.any() else None


def _without_gaps(design: SparseDesign, stride: int) -> Tensor:
    """The columns that have an entry in every row: only those can have an offset."""
    probed = design.take(np.arange(0, design.samples, stride))
    columns, counts = np.unique(probed.indices.cpu().numpy(), return_counts=True)
    common = torch.from_numpy(columns[counts == probed.samples]).long().to(design.device)
    if len(common):  # a second probe usually spares the count
        probed = design.take(np.arange(0, design.samples, -(-stride // _PROBED_ROWS)))
        common = common[probed.column_counts[common] == probed.samples]
    return common[design.column_counts[common] == design.samples] if len(common) else common
