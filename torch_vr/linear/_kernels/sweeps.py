"""Proximal coordinate descent on a quadratic model of the loss.

A coordinate is one entry of the weights: a column of the data and an output. In the scores of
sample i, the model's Hessian is diag(aᵢ) − bᵢbᵢᵀ, where b is empty unless the outputs are coupled.
``model`` is (a, b, r, mixed): r is the change of the scores so far and mixedᵢ = bᵢᵀrᵢ; a, b and r
have shape (outputs, samples). ``entries`` is (columns, outputs, slopes, curvatures, values), with
the slopes taken at r = 0. ``penalty`` is (l2, l1, group strength, floor, entries' factors).

Dense ``data`` is (columns as rows, their means, a buffer), and sparse data is compressed by
column. Column −1 is the intercept's, which in sparse data is the last.
"""

import math
from typing import Any

import numpy as np
from numba import types

from torch_vr.linear._kernels.rows import Array, entry, helper, index_at, inlined, shrink_entry

SweepModel = tuple[Array, Array, Array, Array]
Entries = tuple[Array, Array, Array, Array, Array]


def _column(data: Any, j: int, loaded: Any) -> Any:
    """A column's samples (None for all of them) and values. Dense columns are centred."""


@inlined(_column)
def _compile_column(data: Any, *_: Any) -> Any:
    def dense(data: Any, j: int, loaded: Any) -> Any:
        columns, means, buffer = data
        if j != loaded:
            column, mean = columns[max(j, 0)], means[max(j, 0)]
            for i in range(len(buffer)):
                buffer[i] = column[i] - mean if j >= 0 else 1.0
        return None, buffer

    def sparse(data: Any, j: int, loaded: Any) -> Any:
        starts, samples, values = data
        j = j if j >= 0 else len(starts) - 2
        return samples[starts[j] : starts[j + 1]], values[starts[j] : starts[j + 1]]

    return dense if data[0].ndim == 2 and isinstance(data[0], types.Array) else sparse


@helper
def _slope(samples: Any, x: Array, c: int, model: SweepModel) -> float:
    a, b, r, mixed = model
    total = 0.0
    if len(mixed):
        for t in range(len(x)):
            i = index_at(samples, t)
            total += x[t] * (a[c, i] * r[c, i] - b[c, i] * mixed[i])
    else:
        for t in range(len(x)):
            i = index_at(samples, t)
            total += x[t] * a[c, i] * r[c, i]
    return total


@helper
def _move(samples: Any, x: Array, c: int, change: float, model: SweepModel) -> None:
    _, b, r, mixed = model
    for t in range(len(x)):
        r[c, index_at(samples, t)] += change * x[t]
    if len(mixed):
        for t in range(len(x)):
            i = index_at(samples, t)
            mixed[i] += change * x[t] * b[c, i]


@helper
def _group_norm(pulls: Array, curvatures: Array, l2: float, strength: float) -> float:
    """The root ρ of Σ (pullₑ/((curvatureₑ + l2)·ρ + strength))² = 1, or 0 if none is positive."""
    norm = 0.0
    for _ in range(50):
        total, slope = 0.0, 0.0
        for e in range(len(pulls)):
            inverse = 1 / ((curvatures[e] + l2) * norm + strength)
            term = pulls[e] * inverse * pulls[e] * inverse
            total += term
            slope += term * inverse * (curvatures[e] + l2)
        if total <= 1 + 1e-15:
            break
        norm += total * (math.sqrt(total) - 1) / slope  # Newton's on total^−½, nearly linear
    return norm


@entry
def measure(data: Any, entries: Entries, model: SweepModel) -> None:
    """Fill in the coordinates' curvatures."""
    columns, outputs, _, curvatures, _ = entries
    a, b, _, mixed = model
    loaded = np.int64(-2)
    for e in range(len(columns)):
        samples, x = _column(data, columns[e], loaded)
        loaded, c, total = columns[e], outputs[e], 0.0
        for t in range(len(x)):
            i = index_at(samples, t)
            total += (a[c, i] - b[c, i] * b[c, i] if len(mixed) else a[c, i]) * x[t] * x[t]
        curvatures[e] = total


@entry
def sweep(
    data: Any,
    order: Array,
    starts: Array,
    entries: Entries,
    model: SweepModel,
    penalty: tuple[float, float, float, float, Array],
    pulls: Array,
) -> float:
    """Minimise over each block of ``order`` in turn. Returns Σ curvature·change²."""
    columns, outputs, slopes, curvatures, values = entries
    progress, loaded = 0.0, np.int64(-2)
    for block in order:
        start, stop = starts[block], starts[block + 1]
        factor, floor = (penalty[4][start], penalty[3]) if columns[start] >= 0 else (0.0, -np.inf)
        l2, l1, strength = factor * penalty[0], factor * penalty[1], factor * penalty[2]
        for e in range(start, stop):
            samples, x = _column(data, columns[e], loaded)
            loaded = columns[e]
            slope = slopes[e] + _slope(samples, x, outputs[e], model)
            pulls[e] = shrink_entry(curvatures[e] * values[e] - slope, l1, floor)
        if strength > 0:
            norm = _group_norm(pulls[start:stop], curvatures[start:stop], l2, strength)
            l2 += strength / norm
        for e in range(start, stop):
            new = pulls[e] / (curvatures[e] + l2)
            change = new - values[e]
            if change != 0:
                samples, x = _column(data, columns[e], loaded)
                loaded, values[e] = columns[e], new
                _move(samples, x, outputs[e], change, model)
                progress += curvatures[e] * change * change
    return progress
