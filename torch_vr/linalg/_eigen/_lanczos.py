"""Block Lanczos with full reorthogonalisation and thick restarts (Wu and Simon, 2000).

A block of k start vectors finds an eigenvalue as many times as it repeats among the top k.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._numerics.lanczos import CompiledKrylov, Krylov
from torch_vr._numerics.vectors import norms
from torch_vr.linalg._eigen._operators import FunctionOperator, SymmetricOperator
from torch_vr.linalg._eigen._ritz import (
    Eigenpairs,
    Selection,
    check_symmetry,
    orthonormal,
    read_finite,
)

_BASIS_BYTES = 2**28
_FEWEST_BLOCKS = 8
# Up to this size, LAPACK's eigensolver takes microseconds and starts no threads.
_BASIS_VECTORS = 25
# The basis doubles after this many products, since it is then too small for a cluster.
_DOUBLE_BASIS_AFTER = (300, 800)


def _capacity(operator: SymmetricOperator, width: int, steps: int, taken: int = 0) -> int:
    growth = 2 ** sum(taken >= products for products in _DOUBLE_BASIS_AFTER)
    vector_bytes = operator.count * operator.size * operator.dtype.itemsize
    affordable = min(growth * max(_BASIS_VECTORS, 16 * width), _BASIS_BYTES // vector_bytes)
    capacity = min(max(affordable, _FEWEST_BLOCKS * width), steps * width)
    return operator.size if capacity + width > operator.size else capacity


def _estimate(values: np.ndarray, coupling: np.ndarray, k: int, selection: Selection) -> float:
    """The largest relative residual among the top k pairs and any pair that may overtake them.

    The two ends of the spectrum converge at different rates. So a Ritz value at the other end
    counts for as long as its magnitude plus its error bound reaches that of the k-th.
    """
    errors = np.sqrt((np.abs(coupling) ** 2).sum(2))
    worst, last = errors[:, :k].max(1), values[:, k - 1]
    if not selection.sign and (values[:, k:] * last[:, None] < 0).any():
        each = np.arange(len(values))
        rival = k + (values[:, k:] * np.sign(last)[:, None]).argmin(1)
        value, error = values[each, rival], errors[each, rival]
        threat = (value * last < 0) & (np.abs(value) + error >= np.abs(last))
        worst = np.maximum(worst, error * threat)
    return float((worst / np.maximum(selection.radius, 1e-100)).max())


def _next_check(taken: int, steps: int, before: float, now: float, tol: float) -> int:
    """Steps until the next check: most of what the rate of the last ``steps`` predicts."""
    longest = min(max(taken, 4), 32)
    if now >= before:
        return longest
    return min(longest, 1 + math.ceil(0.7 * steps * math.log(now / tol) / math.log(before / now)))


def _kept_at_restart(values: np.ndarray, k: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """An index of ``count`` Ritz pairs: the top k, both ends of the spectrum, and the next best."""
    first = (values == values.max(1, keepdims=True)) | (values == values.min(1, keepdims=True))
    first[:, :k] = True
    return np.arange(len(values))[:, None], np.argsort(~first, 1, kind="stable")[:, :count]


def _converge(
    operator: SymmetricOperator, selection: Selection, start: Tensor, tol: float, budget: int
) -> tuple[Tensor, int]:
    """Ritz vectors whose estimated residual meets ``tol``, and the products that they took."""
    k = start.shape[1]
    # A function must work without numba, whose import would outlast a short run.
    compiled = has_kernels(operator.device) and not isinstance(operator, FunctionOperator)
    common = operator.times, start, _capacity(operator, k, budget)
    krylov = (
        CompiledKrylov(*common, operator.unscaled_times, operator.scale, operator.small_csr())
        if compiled
        else Krylov(*common)
    )
    # A random start holds only 1/√size of an outlying eigenvector, which needs steps to emerge.
    # In kernels, a check costs as much as ten steps on a small matrix.
    wait = 16 if compiled else 4 + math.ceil(math.log10(operator.size))
    taken, before = 0, 1.0
    while True:
        steps = min(wait, krylov.room, budget - taken)
        krylov.extend(steps)
        taken += steps
        done = krylov.done
        projected = read_finite(krylov.projected[:, :done, : krylov.length])
        noise = 0 if operator.known_symmetric else check_symmetry(projected[:, :, :done], tol)
        values, weights = selection.ritz_pairs(projected[:, :, :done].swapaxes(1, 2), tol)
        coupling = weights @ projected[:, :, done:]
        estimate = _estimate(values, coupling, k, selection)
        if estimate <= tol or taken == budget or before / 2 < estimate < noise:
            vectors = krylov.combine(weights[:, :k])
            return vectors / norms(vectors), taken
        if krylov.room == 0:
            if (capacity := _capacity(operator, k, budget, taken)) >= krylov.capacity + k:
                krylov.grow(capacity)
            else:
                kept = _kept_at_restart(values, k, 2 * krylov.capacity // 5)
                krylov.restart(values[kept], weights[kept], coupling[kept])
        wait, before = _next_check(taken, steps, before, estimate, tol), estimate


def restarted_lanczos(
    operator: SymmetricOperator, selection: Selection, vectors: Tensor, tol: float, max_iter: int
) -> tuple[Eigenpairs, int]:
    """A pair for each start vector, and the block products used, the certificate's included."""
    target, used, before = max(tol, torch.finfo(operator.dtype).eps), 0, math.inf
    while True:
        if max_iter - used > 1:
            vectors, taken = _converge(operator, selection, vectors, target, max_iter - used - 1)
            used += taken
        pairs = selection.certify(vectors, operator.times(vectors))
        used += 1
        worst = pairs.worst()
        # Rounding, or noise in a function, can hold the true residual above the estimate.
        if worst <= tol or max_iter - used < 2 or worst > before / 2:
            return pairs, used
        vectors, target, before = orthonormal(vectors), target / 2, worst
