"""A linear layer's row work in two calls. As tensor operations it costs more than its products.

``rows`` and ``stored`` are a table's output gradients and inputs, of shape (n, 1, features).
``stored`` has no rows if the inputs are fixed.
"""

import numpy as np
from numpy import ndarray

from torch_vr._core.jit import kernel


@kernel()
def subtract_old(
    grads: ndarray,
    inputs: ndarray,
    rows: ndarray,
    stored: ndarray,
    slots: ndarray,
    scale: float,
    left: ndarray,
    right: ndarray,
    fresh: ndarray,
) -> int:
    """Write gᵀx − scale·g_oldᵀx_old as left[:b]ᵀ·x + left[b : b + k]ᵀ·right[:k], and return k.

    Only a sample whose input has changed needs one of the k further terms; ``fresh`` marks the
    inputs that have to be stored.
    """
    samples, extra, factor = len(slots), 0, grads.dtype.type(scale)
    for sample in range(samples):
        old, differing, nonzero = rows[slots[sample], 0], False, False
        if len(stored):
            old_input, new_input = stored[slots[sample], 0], inputs[sample]
            for feature in range(len(new_input)):
                differing |= old_input[feature] != new_input[feature]
        merged = grads.dtype.type(0) if differing else factor
        for output in range(len(old)):
            nonzero |= old[output] != 0
            left[sample, output] = grads[sample, output] - merged * old[output]
        fresh[sample] = differing
        if differing and nonzero:
            for output in range(len(old)):
                left[samples + extra, output] = -factor * old[output]
            for feature in range(len(new_input)):
                right[extra, feature] = old_input[feature]
            extra += 1
    return extra


@kernel(fastmath={"reassoc"})
def store(
    grads: ndarray,
    inputs: ndarray,
    rows: ndarray,
    stored: ndarray,
    slots: ndarray,
    scale: float,
    fresh: ndarray,
    change: ndarray,
    mean: ndarray,
    bias_change: ndarray,
    bias_mean: ndarray,
) -> bool:
    """Store the rows and move the means, unless the change, and so the rows, are not finite."""
    flat, total = change.reshape(-1), change.dtype.type(0)
    for entry in range(len(flat)):
        total += flat[entry]
    if not np.isfinite(total / scale):
        return False
    share, undo = change.dtype.type(1 / (scale * len(rows))), change.dtype.type(1 / scale)
    for output in range(change.shape[0]):
        for feature in range(change.shape[1]):
            mean[output, feature] += share * change[output, feature]
    for output in range(len(bias_mean)):
        bias_mean[output] += share * bias_change[output]
    for sample in range(len(slots)):
        for output in range(grads.shape[1]):
            rows[slots[sample], 0, output] = undo * grads[sample, output]
        if fresh[sample]:
            for feature in range(inputs.shape[1]):
                stored[slots[sample], 0, feature] = inputs[sample, feature]
    return True
