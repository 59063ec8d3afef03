"""Operations on rows of the data, shared by all kernels: inner products, updates and prefetches."""

import functools
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from torch_vr._core.jit import kernel, prefetcher

Array = np.ndarray
Compressed = tuple[Array, Array, Array]

# Sums may be reordered, so that they vectorise, but infinity and NaN keep their meaning. No kernel
# allocates, and without the runtime the views of rows carry no atomic reference counts.
OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "_nrt": False}
entry = kernel(no_cfunc_wrapper=True, **OPTIONS)
helper = kernel(no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True, **OPTIONS)
# Registers a function that picks a helper's implementation from its arguments' types.
inlined = functools.partial(
    overload, jit_options=OPTIONS | {"forceinline": True, "error_model": "numpy"}, strict=False
)

BLOCK = 4
_LINE_BYTES = 64

prefetch = prefetcher(cache_level=2)


@helper
def prefetch_span(array: Array, start: int, stop: int) -> None:
    """Random rows defeat the hardware's prefetcher, so the kernels request them ahead."""
    for position in range(np.intp(start), np.intp(stop), _LINE_BYTES // array.itemsize):
        prefetch(array, position)


def index_at(indices: Array | None, t: int) -> Any:
    """The index of a vector's entry t. A dense vector has None for its indices."""


@inlined(index_at)
def _compile_index_at(indices: Any, *_: Any) -> Any:
    if isinstance(indices, types.NoneType):
        return lambda indices, t: np.uint64(t)
    return lambda indices, t: indices[t]


@helper
def shrink_entry(value: float, threshold: float, floor: float) -> float:
    """Soft thresholding, then the lower bound."""
    return max(value - min(max(value, -threshold), threshold), floor)


@helper
def sparse_dot(X: Compressed, i: int, W: Array, out: Array) -> None:
    """out ← xᵢᵀW, for W of shape (features, outputs)."""
    starts, indices, values = X
    start, stop = starts[i], starts[i + 1]
    at, x = indices[start:stop], values[start:stop]
    if len(out) == 1:
        total = 0.0
        for t in range(len(x)):
            total += x[t] * W[at[t], 0]
        out[0] = total
        return
    for c in range(len(out)):
        out[c] = 0
    for quad in range(len(x) // 4):
        t = 4 * quad
        a0, a1, a2, a3 = x[t], x[t + 1], x[t + 2], x[t + 3]
        w0, w1, w2, w3 = W[at[t]], W[at[t + 1]], W[at[t + 2]], W[at[t + 3]]
        for c in range(len(out)):
            out[c] += a0 * w0[c] + a1 * w1[c] + a2 * w2[c] + a3 * w3[c]
    for t in range(len(x) // 4 * 4, len(x)):
        a0, w0 = x[t], W[at[t]]
        for c in range(len(out)):
            out[c] += a0 * w0[c]


@helper
def sparse_add(X: Compressed, i: int, factors: Array, W: Array) -> None:
    """W ← W + xᵢ·factorsᵀ."""
    starts, indices, values = X
    start, stop = starts[i], starts[i + 1]
    at, x = indices[start:stop], values[start:stop]
    if len(factors) == 1:
        factor = factors[0]
        for t in range(len(x)):
            W[at[t], 0] += factor * x[t]
        return
    for t in range(len(x)):
        a, w = x[t], W[at[t]]
        for c in range(len(factors)):
            w[c] += a * factors[c]


@helper
def block_dot(rows: tuple[Array, ...], W: Array, out: Array) -> None:
    """out[r] ← W·rows[r] for four dense rows and W of shape (outputs, at least features).

    Four rows against two outputs make eight products of six loads, which keeps the multipliers
    busy. One row at a time would wait on the cache.
    """
    x0, x1, x2, x3 = rows
    zero = W.dtype.type(0)
    for pair in range(len(W) // 2):
        c = 2 * pair
        v, w = W[c], W[c + 1]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zero
        for j in range(len(x0)):
            a0 += x0[j] * v[j]
            a1 += x1[j] * v[j]
            a2 += x2[j] * v[j]
            a3 += x3[j] * v[j]
            b0 += x0[j] * w[j]
            b1 += x1[j] * w[j]
            b2 += x2[j] * w[j]
            b3 += x3[j] * w[j]
        out[0, c], out[1, c], out[2, c], out[3, c] = a0, a1, a2, a3
        out[0, c + 1], out[1, c + 1], out[2, c + 1], out[3, c + 1] = b0, b1, b2, b3
    if len(W) % 2:
        c = len(W) - 1
        v = W[c]
        a0 = a1 = a2 = a3 = zero
        for j in range(len(x0)):
            a0 += x0[j] * v[j]
            a1 += x1[j] * v[j]
            a2 += x2[j] * v[j]
            a3 += x3[j] * v[j]
        out[0, c], out[1, c], out[2, c], out[3, c] = a0, a1, a2, a3


@helper
def block_add(rows: tuple[Array, ...], factors: Array, W: Array) -> None:
    """W ← W + Σᵣ factors[r]·rows[r]ᵀ, with one store of W for the four rows."""
    x0, x1, x2, x3 = rows
    cast = W.dtype.type
    for c in range(len(W)):
        a0, a1 = cast(factors[0, c]), cast(factors[1, c])
        a2, a3 = cast(factors[2, c]), cast(factors[3, c])
        if a0 == 0 and a1 == 0 and a2 == 0 and a3 == 0:
            continue
        w = W[c]
        for j in range(len(x0)):
            w[j] += a0 * x0[j] + a1 * x1[j] + a2 * x2[j] + a3 * x3[j]
