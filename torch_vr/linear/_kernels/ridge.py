"""Dual coordinate ascent under the ridge penalty alone, where a step only adds a row to W.

The rows are centred without being touched. With m their mean, the weights are W − m·τᵀ, where τ
sums the factors added so far. ``totals`` holds τ and Wᵀm less the intercept's anchor, and each
row of ``constants`` holds a sample's q, −weight/l2, mᵀxᵢ and the factor of τ in its score.
Its last entry takes the sample's part of the gap, over l2.
"""

from torch_vr.linear._kernels.formulas import prefetch_sample, sample_dual_step
from torch_vr.linear._kernels.rows import (
    BLOCK,
    Array,
    Compressed,
    block_add,
    block_dot,
    entry,
    helper,
    prefetch,
    prefetch_span,
    sparse_add,
    sparse_dot,
)


@helper
def _ridge_step(
    loss: tuple,
    state: tuple[Array, Array],
    i: int,
    constants: Array,
    totals: Array,
    z: Array,
    factors: Array,
    work: Array,
) -> tuple[float, float]:
    """Convert Wᵀxᵢ, in place, to the multiples of xᵢ that the step adds to W."""
    q, scale, overlap, lever = constants[i, 0], constants[i, 1], constants[i, 2], constants[i, 3]
    for c in range(len(z)):
        z[c] += lever * totals[0, c] - totals[1, c]
    gap, value = sample_dual_step(loss, i, z, q, state, factors, work)
    for c in range(len(z)):
        factors[c] *= scale
        totals[0, c] += factors[c]
        totals[1, c] += overlap * factors[c]
    constants[i, 4] = -scale * gap
    return -scale * gap, -scale * value


@entry
def sparse_pass(
    X: Compressed,
    order: Array,
    loss: tuple,
    state: tuple[Array, Array],
    constants: Array,
    totals: Array,
    W: Array,
    work: Array,
) -> tuple[float, float]:
    starts, indices, values = X
    z, factors = work[3], work[4]
    gap, value, last = 0.0, 0.0, len(order) - 1
    for position in range(len(order)):
        prefetch(starts, order[min(position + 4, last)])
        soon = order[min(position + 2, last)]
        prefetch_span(indices, starts[soon], starts[soon + 1])
        prefetch_span(values, starts[soon], starts[soon + 1])
        prefetch(constants, 5 * soon + 2)
        prefetch_sample(loss, state, soon)
        i = order[position]
        sparse_dot(X, i, W, z)
        terms = _ridge_step(loss, state, i, constants, totals, z, factors, work)
        gap, value = gap + terms[0], value + terms[1]
        if len(z) > 1 or factors[0] != 0:
            sparse_add(X, i, factors, W)
    return gap, value


@helper
def _overlaps(rows: tuple[Array, ...], W: Array, out: Array) -> None:
    x0, x1, x2, x3 = rows
    cast = W.dtype.type
    a = b = c = d = e = f = cast(0)
    for j in range(len(x0)):
        y0, y1, y2, y3 = cast(x0[j]), cast(x1[j]), cast(x2[j]), cast(x3[j])
        a += y1 * y0
        b += y2 * y0
        c += y2 * y1
        d += y3 * y0
        e += y3 * y1
        f += y3 * y2
    out[1, 0], out[2, 0], out[2, 1], out[3, 0], out[3, 1], out[3, 2] = a, b, c, d, e, f


@helper
def _sample_block(order: Array, at: int) -> tuple[int, ...]:
    """A block of samples. Past the end, the last one is repeated."""
    last = len(order) - 1
    return (
        order[min(at, last)],
        order[min(at + 1, last)],
        order[min(at + 2, last)],
        order[min(at + 3, last)],
    )


@entry
def dense_pass(
    X: Array,
    order: Array,
    loss: tuple,
    state: tuple[Array, Array],
    constants: Array,
    totals: Array,
    W: Array,
    work: Array,
    overlaps: Array,
) -> tuple[float, float]:
    """A pass in blocks of four samples, corrected by their inner products to match single steps."""
    z, factors = work[3 : 3 + BLOCK], work[3 + BLOCK :]
    gap, value, last, k = 0.0, 0.0, len(order) - 1, len(W)
    for position in range(0, len(order), BLOCK):
        now, soon = _sample_block(order, position), _sample_block(order, position + BLOCK)
        rows = (X[now[0]], X[now[1]], X[now[2]], X[now[3]])
        _overlaps(rows, W, overlaps)
        block_dot(rows, W, z)
        for r in range(BLOCK):
            if position + r > last:
                for c in range(k):
                    factors[r, c] = 0
                continue
            prefetch_span(X, soon[r] * X.shape[1], (soon[r] + 1) * X.shape[1])
            prefetch(constants, 5 * soon[r] + 2)
            prefetch_sample(loss, state, soon[r])
            for earlier in range(r):
                for c in range(k):
                    z[r, c] += overlaps[r, earlier] * factors[earlier, c]
            terms = _ridge_step(loss, state, now[r], constants, totals, z[r], factors[r], work)
            gap, value = gap + terms[0], value + terms[1]
        block_add(rows, factors, W)
    return gap, value
