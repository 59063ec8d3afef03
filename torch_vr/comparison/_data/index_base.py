"""Whether two LIBSVM files count their features from the same number."""

import math

import numpy as np

from torch_vr.comparison._data.dataset import Notes
from torch_vr.comparison._data.libsvm import SparseSamples

# By chance, the mismatches of two numberings of d features differ by about 2√d.
_STANDARD_ERRORS = 3
# A mismatch this many times smaller settles it, if there are enough features to make a pattern.
_FAR_BETTER, _PATTERN = 3, 8


def index_shift(train: SparseSamples, held_out: SparseSamples, notes: Notes) -> int:
    """What to add to the held-out indices, judged by each feature's frequency and mean.

    Looking for index 0 is not enough: a file that counts from 0 need not use its first feature.
    """
    known, used = train.features(), held_out.features()
    possible = [0, *([1] if known[0] else []), *([-1] if used[0] else [])]
    mismatch = {shift: _mismatch(train, held_out, shift) for shift in possible}
    unknown = {s: np.isin(held_out.indices + s, known, invert=True).mean() for s in possible}
    best = min(possible, key=mismatch.__getitem__)
    significant = mismatch[0] - mismatch[best] > _STANDARD_ERRORS * 2 * math.sqrt(len(known) + 1)
    same_range = (used[0] + best, used[-1] + best) == (known[0], known[-1])
    far_better = len(known) >= _PATTERN and _FAR_BETTER * mismatch[best] < mismatch[0]
    if best and (
        (same_range and (significant or 0 in (known[0], used[0])))
        or (significant and (far_better or 2 * unknown[best] < unknown[0]))
    ):
        notes.done.append(
            f"the held-out file counts features from {int(best < 0)} and the training file from "
            f"{int(best > 0)}: indices shifted to match (--index-shift 0 keeps them)"
        )
        return best
    if significant:
        notes.doubts.append(
            "the held-out file may count features from another number than the training file: "
            f"if so pass --index-shift {best}, and if not --index-shift 0"
        )
    elif unknown[0] > 0.5:
        notes.doubts.append(
            f"{unknown[0]:.0%} of the held-out values are in features that the training file "
            "lacks: check that the two files belong together"
        )
    return 0


def _mismatch(train: SparseSamples, held_out: SparseSamples, shift: int) -> float:
    """The sum of squared two-sample z-scores of each feature's frequency and mean."""
    _, codes = np.unique(np.r_[train.indices, held_out.indices + shift], return_inverse=True)
    values = np.r_[train.values, held_out.values].astype(np.float64)
    n, m = len(train.labels), len(held_out.labels)
    sides = np.repeat([1 / n, -1 / m], [len(train.values), len(held_out.values)])
    total = 0.0
    for weights in (np.ones_like(values), values):
        mean, square = (np.bincount(codes, weights**power) / (n + m) for power in (1, 2))
        variance = square - mean**2
        varies = variance > 1e-9 * square
        total += (np.bincount(codes, weights * sides)[varies] ** 2 / variance[varies]).sum()
    return total / (1 / n + 1 / m)
