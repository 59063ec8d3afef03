"""Whole passes over a range of rows, accumulated in float64 whatever the data's dtype."""

import numpy as np

from torch_vr.linear._kernels.rows import (
    BLOCK,
    Array,
    Compressed,
    block_add,
    block_dot,
    entry,
    helper,
    sparse_add,
    sparse_dot,
)


@entry
def dense_forward(X: Array, W: Array, out: Array, start: int, stop: int, block: Array) -> None:
    last = stop - 1
    for i in range(start, stop, BLOCK):
        block_dot((X[i], X[min(i + 1, last)], X[min(i + 2, last)], X[min(i + 3, last)]), W, block)
        for r in range(min(BLOCK, stop - i)):
            for c in range(len(W)):
                out[i + r, c] = block[r, c]


@entry
def dense_adjoint(X: Array, R: Array, out: Array, start: int, stop: int, block: Array) -> None:
    last = stop - 1
    for i in range(start, stop, BLOCK):
        for r in range(BLOCK):
            for c in range(len(out)):
                block[r, c] = R[i + r, c] if i + r < stop else 0.0
        block_add((X[i], X[min(i + 1, last)], X[min(i + 2, last)], X[min(i + 3, last)]), block, out)


@entry
def sparse_forward(X: Compressed, W: Array, out: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        sparse_dot(X, i, W, out[i])


@entry
def sparse_adjoint(X: Compressed, R: Array, out: Array, start: int, stop: int) -> None:
    for i in range(start, stop):
        sparse_add(X, i, R[i], out)


@entry
def sparse_squares(X: Compressed, factors: Array, out: Array) -> None:
    """outᵢ ← Σⱼ factorsⱼ·xᵢⱼ²."""
    starts, indices, values = X
    for i in range(len(out)):
        total = 0.0
        for t in range(starts[i], starts[i + 1]):
            total += factors[indices[t]] * values[t] * values[t]
        out[i] = total


@entry
def sparse_squares_adjoint(X: Compressed, R: Array, out: Array) -> None:
    """outⱼ ← outⱼ + Σᵢ xᵢⱼ²·Rᵢ."""
    starts, indices, values = X
    for i in range(len(R)):
        for t in range(starts[i], starts[i + 1]):
            square, row = np.float64(values[t]) * values[t], out[indices[t]]
            for c in range(len(row)):
                row[c] += square * R[i, c]


@helper
def add_outer(at: Array, x: Array, weight: float, out: Array) -> None:
    """Add weight·xxᵀ to the lower triangle of ``out``, for a sparse x whose indices ascend."""
    # Four rows of the triangle share each load. The extra writes land above the diagonal.
    odd = len(x) % 4
    for t in range(odd):
        a0, row0 = weight * x[t], out[at[t]]
        for other in range(t + 1):
            row0[at[other]] += a0 * x[other]
    for t in range(odd, len(x), 4):
        a0, a1, a2, a3 = weight * x[t], weight * x[t + 1], weight * x[t + 2], weight * x[t + 3]
        row0, row1, row2, row3 = out[at[t]], out[at[t + 1]], out[at[t + 2]], out[at[t + 3]]
        for other in range(t + 4):
            j, value = at[other], x[other]
            row0[j] += a0 * value
            row1[j] += a1 * value
            row2[j] += a2 * value
            row3[j] += a3 * value


@entry
def sparse_gram(X: Compressed, rows: Array, amounts: Array, out: Array) -> None:
    """Add Σ amount·xxᵀ over ``rows`` to the lower triangle of ``out``, where x ends in a 1."""
    starts, indices, values = X
    sums = out[len(out) - 1]
    for position in range(len(rows)):
        i, amount = rows[position], amounts[position]
        at, x = indices[starts[i] : starts[i + 1]], values[starts[i] : starts[i + 1]]
        add_outer(at, x, amount, out)
        for t in range(len(x)):
            sums[at[t]] += amount * x[t]
        sums[len(out) - 1] += amount


@entry
def scatter_panel(X: Compressed, places: Array, rows: Array, panel: Array) -> None:
    """panel[places[j], t] ← X[rows[t], j], for the entries that are stored."""
    starts, indices, values = X
    for t in range(len(rows)):
        for at in range(starts[rows[t]], starts[rows[t] + 1]):
            panel[places[indices[at]], t] = values[at]


@entry
def gather_panel(X: Array, columns: Array, rows: Array, panel: Array) -> None:
    """panel[j, t] ← X[rows[t], columns[j]]. The panel's rows have room for a whole last block."""
    last = len(rows) - 1
    for t in range(0, len(rows), BLOCK):
        x0, x1 = X[rows[t]], X[rows[min(t + 1, last)]]
        x2, x3 = X[rows[min(t + 2, last)]], X[rows[min(t + 3, last)]]
        for j in range(len(columns)):
            column, out = columns[j], panel[j, t:]
            out[0], out[1], out[2], out[3] = x0[column], x1[column], x2[column], x3[column]


@entry
def panel_gram(panel: Array, amounts: Array, scaled: Array, out: Array) -> None:
    """Add panel·diag(amounts)·panelᵀ to the lower triangle of ``out``, in blocks of 4 × 4."""
    for j in range(0, len(panel), BLOCK):
        for r in range(BLOCK):
            source, target = panel[j + r], scaled[r]
            for t in range(len(amounts)):
                target[t] = source[t] * amounts[t]
        a, b, c, d = scaled[0], scaled[1], scaled[2], scaled[3]
        for k in range(0, j + BLOCK, BLOCK):
            x0, x1, x2, x3 = panel[k], panel[k + 1], panel[k + 2], panel[k + 3]
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = 0.0
            for t in range(len(amounts)):
                y0, y1, y2, y3 = x0[t], x1[t], x2[t], x3[t]
                a0, a1, a2, a3 = a0 + a[t] * y0, a1 + a[t] * y1, a2 + a[t] * y2, a3 + a[t] * y3
                b0, b1, b2, b3 = b0 + b[t] * y0, b1 + b[t] * y1, b2 + b[t] * y2, b3 + b[t] * y3
                c0, c1, c2, c3 = c0 + c[t] * y0, c1 + c[t] * y1, c2 + c[t] * y2, c3 + c[t] * y3
                d0, d1, d2, d3 = d0 + d[t] * y0, d1 + d[t] * y1, d2 + d[t] * y2, d3 + d[t] * y3
            _add_four(out[j, k:], a0, a1, a2, a3)
            _add_four(out[j + 1, k:], b0, b1, b2, b3)
            _add_four(out[j + 2, k:], c0, c1, c2, c3)
            _add_four(out[j + 3, k:], d0, d1, d2, d3)


@helper
def _add_four(out: Array, a: float, b: float, c: float, d: float) -> None:
    out[0], out[1], out[2], out[3] = out[0] + a, out[1] + b, out[2] + c, out[3] + d


@entry
def mirror(lower: Array, intercept: bool, out: Array) -> None:
    """The symmetric matrix of a lower triangle. Its last row is 0 unless ``intercept``."""
    for j in range(len(out)):
        kept = intercept or j < len(out) - 1
        for k in range(j + 1):
            out[j, k] = out[k, j] = lower[j, k] * kept


@entry
def transpose(X: Compressed, places: Array, cursors: Array, rows: Array, out: Array) -> None:
    """Copy each column j with placesⱼ ≥ 0 to where ``cursors[placesⱼ]`` points."""
    starts, indices, values = X
    for i in range(len(starts) - 1):
        for t in range(starts[i], starts[i + 1]):
            place = places[indices[t]]
            if place >= 0:
                at = cursors[place]
                rows[at], out[at] = i, values[t]
                cursors[place] += 1


@entry
def touch_chances(X: Compressed, labels: Array, chances: Array, stamps: Array, out: Array) -> None:
    """Add each sample's chance to every group of features that its row touches."""
    starts, indices, _ = X
    for i in range(len(chances)):
        for t in range(starts[i], starts[i + 1]):
            group = labels[indices[t]]
            if stamps[group] != i:
                stamps[group] = i
                out[group] += chances[i]
