"""A linear layer's row work in two calls. As tensor operations it costs more than its products.

A row of ``table`` is a sample's output gradient followed by its input, unless inputs are fixed. A
table of uint16 holds the bits of bfloat16.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy import ndarray

from torch_vr._core.jit import kernel, prefetcher

_prefetch = prefetcher(cache_level=2)
_ROWS_AHEAD, _LINE_BYTES = 2, 64


def _decoded(entry: Any) -> Any:
    """A table's entry as a number."""


def _encoded(value: Any, table: Any) -> Any:
    """A number as an entry of the table, rounded to the nearest and then to even."""


@overload(_decoded)
def _decoded_by_type(entry: Any) -> Any:
    def from_bits(entry: Any) -> Any:
        return np.uint32(np.uint32(entry) << 16).view(np.float32)

    def as_it_is(entry: Any) -> Any:
        return entry

    return from_bits if entry == numba.uint16 else as_it_is


@overload(_encoded)
def _encoded_by_type(value: Any, table: Any) -> Any:
    def to_bits(value: Any, table: Any) -> Any:
        bits = np.float32(value).view(np.uint32)
        return np.uint16(np.uint32(bits + np.uint32(0x7FFF) + ((bits >> 16) & 1)) >> 16)

    def as_it_is(value: Any, table: Any) -> Any:
        return value

    return to_bits if table.dtype == numba.uint16 else as_it_is


@kernel()
def _check_fit(table: ndarray, slots: ndarray, inputs: ndarray, outputs: int) -> None:
    """Raise unless every access is within its array. Numba itself checks none."""
    for slot in slots:
        if not 0 <= slot < len(table):
            raise IndexError("a sample's row is outside the gradient table")
    if len(inputs) != len(slots) or table.shape[1] - outputs not in (0, inputs.shape[1]):
        raise ValueError("the layer's input does not have the shape of its rows in the table")


@kernel()
def read_rows(
    table: ndarray, slots: ndarray, inputs: ndarray, outputs: int
) -> tuple[ndarray, ndarray, ndarray, bool]:
    """Return the stored gradients and inputs, which inputs are new, and if any gradient is not 0.

    The stored inputs are left out where the batch's own can stand in for them.
    """
    _check_fit(table, slots, inputs, outputs)
    samples, width = len(slots), table.shape[1]
    grads, fresh = np.empty((samples, outputs), inputs.dtype), np.empty(samples, np.int64)
    changed = nonzero = 0
    for sample in range(samples):
        ahead = slots[min(sample + _ROWS_AHEAD, samples - 1)] * width
        for position in range(ahead, ahead + width, _LINE_BYTES // table.itemsize):
            _prefetch(table, position)
        row, new_input, differences = table[slots[sample]], inputs[sample], 0
        old_input, old = row[outputs:], grads[sample]
        for output in range(outputs):
            old[output] = _decoded(row[output])
            nonzero += old[output] != 0
        for feature in range(len(old_input)):
            differences += old_input[feature] != _encoded(new_input[feature], table)
        if differences:
            fresh[changed] = sample
            changed += 1
    needed = nonzero and width > outputs and (changed or table.itemsize < inputs.itemsize)
    stored = np.empty((samples if needed else 0, inputs.shape[1]), inputs.dtype)
    for sample in range(len(stored)):
        old_input, copy = table[slots[sample], outputs:], stored[sample]
        for feature in range(len(old_input)):
            copy[feature] = _decoded(old_input[feature])
    return grads, stored, fresh[:changed], nonzero > 0


@kernel()
def rounded(values: ndarray, factor: float, table: ndarray) -> ndarray:
    """Return ``factor`` × ``values`` as the table would give them back."""
    flat, result = values.reshape(-1), np.empty(values.size, values.dtype)
    times = values.dtype.type(factor)
    for entry in range(len(flat)):
        result[entry] = _decoded(_encoded(times * flat[entry], table))
    return result.reshape(values.shape)


@kernel()
def write_rows(
    table: ndarray,
    slots: ndarray,
    new: tuple[ndarray, ndarray, ndarray],
    old: tuple[ndarray, ndarray],
    divisor: float,
    fresh: ndarray,
    means: tuple[ndarray, ndarray],
) -> bool:
    """Store the rows and move the means, unless the rows are not finite.

    ``new`` is the gradients, the inputs and the weight's total, and ``old`` the gradients and that
    total, which may be empty. New gradients and totals are ``divisor`` times too large.
    """
    (grads, inputs, total), (old_grads, old_total), (mean, bias_mean) = new, old, means
    _check_fit(table, slots, inputs, grads.shape[1])
    # A bad input shows in every row of the total, and a bad gradient in every column.
    if not np.isfinite((total[0].sum() + total[:, 0].sum()) / divisor):
        return False
    outputs = grads.shape[1]
    undo, share = mean.dtype.type(1 / divisor), mean.dtype.type(1 / len(table))
    for output in range(outputs):
        row, added = mean[output], total[output]
        if len(old_total):
            removed = old_total[output]
            for feature in range(len(row)):
                row[feature] += share * (undo * added[feature] - removed[feature])
        else:
            for feature in range(len(row)):
                row[feature] += share * undo * added[feature]
    bias_change = np.zeros(outputs, mean.dtype)
    for sample in range(len(slots)):
        row, gradient, before = table[slots[sample]], grads[sample], old_grads[sample]
        for output in range(outputs):
            row[output] = _encoded(undo * gradient[output], table)
            bias_change[output] += undo * gradient[output] - before[output]
    for output in range(len(bias_mean)):
        bias_mean[output] += share * bias_change[output]
    for sample in fresh:
        stored, new_input = table[slots[sample], outputs:], inputs[sample]
        for feature in range(len(stored)):
            stored[feature] = _encoded(new_input[feature], table)
    return True
