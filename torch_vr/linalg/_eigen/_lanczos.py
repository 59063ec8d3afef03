"""Block Lanczos with full reorthogonalisation and thick restarts (Wu and Simon, 2000).

A narrow block needs fewer products than a wide one, but finds an eigenvalue at most as many times
as it has vectors. So the search starts narrow, and starts again wider if a value fills the block.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_vr._numerics.vectors import norms
from torch_vr.linalg._eigen._operators import Operator
from torch_vr.linalg._eigen._ritz import (
    Eigenpairs,
    Selection,
    check_symmetry,
    orthonormal,
    read_finite,
)

_BASIS_BYTES = 2**28
# Up to this size, LAPACK's eigensolver takes microseconds and starts no threads.
_BASIS_VECTORS = 25
# The basis doubles after this many products, since it is then too small for a cluster.
_DOUBLE_BASIS_AFTER = (300, 800)
# With fewer entries in a matrix, a check costs as much as ten steps in kernels.
_SMALL_MATRIX = 2**19
# A large matrix's product with this many vectors takes two or three times as long as with one.
_DENSE_BLOCK, _SPARSE_BLOCK = 16, 4


def _capacity(operator: Operator, k: int, width: int, steps: int, taken: int = 0) -> int:
    growth = 2 ** sum(taken >= products for products in _DOUBLE_BASIS_AFTER)
    vector_bytes = operator.count * operator.size * operator.dtype.itemsize
    wanted = growth * max(_BASIS_VECTORS, 16 * width, 3 * k + 8 * width)
    affordable = max(min(wanted, _BASIS_BYTES // vector_bytes), 2 * k + 6 * width)
    capacity = min(affordable, steps * width)
    return operator.size if capacity + width > operator.size else capacity


def _rivals_error(
    values: np.ndarray, errors: np.ndarray, k: int, steps: int, size: int
) -> np.ndarray:
    """The error at the spectrum's other end, if an eigenvalue there may overtake the k-th; else 0.

    The two ends converge at different rates. An eigenvector that lies a ``distance`` beyond the
    last Ritz value is at most error/distance of that Ritz vector. But it was almost surely
    0.01/√size of the start, and has since grown like a Chebyshev polynomial.
    """
    each, last = np.arange(len(values)), values[:, k - 1]
    rival = k + (values[:, k:] * np.sign(last)[:, None]).argmin(1)
    value, error = values[each, rival], errors[each, rival]
    distance = (np.abs(last) - np.abs(value)).clip(0)
    rate = 2 * np.sqrt(distance / (np.ptp(values, axis=1) + 1e-100))
    share = np.minimum(0.01 / size**0.5 * np.cosh(np.minimum(steps * rate, 50)), 1)
    return np.where((value * last < 0) & (error >= share * distance), error, 0)


def _fills_the_block(values: np.ndarray, errors: np.ndarray, k: int, width: int) -> bool:
    """Whether a value above the k-th was found ``width`` times, as far as the errors can tell."""
    order = np.argsort(values[:, :k], 1)
    found, blur = (np.take_along_axis(array, order, 1) for array in (values, 3 * errors))
    first, last = slice(k - width + 1), slice(width - 1, k)
    tied = found[:, last] - found[:, first] <= blur[:, first] + blur[:, last]
    return bool((tied & (np.abs(found - values[:, k - 1 : k]) > blur)[:, first]).any())


def _next_check(longest: int, steps: int, before: float, now: float, tol: float) -> int:
    """Steps until the next check: most of what the rate of the last ``steps`` predicts."""
    if now >= before:
        return longest
    return min(longest, 1 + math.ceil(0.7 * steps * math.log(now / tol) / math.log(before / now)))


def _kept_at_restart(values: np.ndarray, k: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """An index of ``count`` Ritz pairs: the top k, both ends of the spectrum, and the next best."""
    first = (values == values.max(1, keepdims=True)) | (values == values.min(1, keepdims=True))
    first[:, :k] = True
    return np.arange(len(values))[:, None], np.argsort(~first, 1, kind="stable")[:, :count]


def _converge(
    operator: Operator, selection: Selection, start: Tensor, tol: float, budget: int
) -> tuple[Tensor | None, int]:
    """k Ritz vectors whose estimated residual meets ``tol``, and the steps that they took.

    There are no vectors if the block may be too narrow for a repeated eigenvalue.
    """
    k, width = selection.k, start.shape[1]
    krylov = operator.krylov(start, _capacity(operator, k, width, budget))
    is_small = operator.compiled and operator.entries < _SMALL_MATRIX
    # A random start holds only 1/√size of an outlying eigenvector, which needs steps to emerge.
    wait = (16 if is_small else 4 + math.ceil(math.log10(operator.size))) + 2 * (k - width) // width
    taken, before = 0, 1.0
    while True:
        steps = min(wait, krylov.room, budget - taken)
        krylov.extend(steps)
        taken += steps
        done = krylov.done
        projected = read_finite(krylov.projected[:, :done, : krylov.length])
        noise = 0 if operator.known_symmetric else check_symmetry(projected[:, :, :done], tol)
        values, weights = selection.ritz_pairs(projected[:, :, :done].swapaxes(1, 2), tol)
        coupling = weights[:, :, -width:] @ projected[:, -width:, done:]
        errors = np.sqrt((np.abs(coupling) ** 2).sum(2))
        worst = errors[:, :k]
        if not selection.sign and (values[:, k:] * values[:, k - 1 : k] < 0).any():
            worst = np.maximum(
                worst, _rivals_error(values, errors, k, taken, operator.size)[:, None]
            )
        estimate = float((worst / selection.units(values[:, :k])).max())
        if estimate <= tol or taken == budget or before / 2 < estimate < noise:
            rounding = max(10 * torch.finfo(operator.dtype).eps, noise) * selection.radius[:, None]
            is_narrow = width < k and done < operator.size and estimate <= max(tol, noise)
            if is_narrow and _fills_the_block(values, errors + rounding, k, width):
                return None, taken
            vectors = krylov.combine(weights[:, :k])
            return vectors / norms(vectors), taken
        if krylov.room == 0:
            if (capacity := _capacity(operator, k, width, budget, taken)) >= krylov.capacity + k:
                krylov.grow(capacity)
            else:
                count = max(2 * krylov.capacity // 5, (krylov.capacity + 3 * k) // 4)
                kept = _kept_at_restart(values, k, count)
                krylov.restart(values[kept], weights[kept], coupling[kept])
        longest = min(max(taken if is_small else taken // 4, 4), 32)
        wait, before = _next_check(longest, steps, before, estimate, tol), estimate


def ritz_vectors(
    operator: Operator, selection: Selection, tol: float, budget: int, start: Tensor | None = None
) -> tuple[Tensor, int]:
    """k Ritz vectors, and the products that they took, counted in blocks of k vectors.

    A ``start`` has k vectors.
    """
    k, block = selection.k, _DENSE_BLOCK if operator.is_dense else _SPARSE_BLOCK
    width, used = block if operator.entries >= _SMALL_MATRIX and k >= block else 2, 0
    while True:
        if start is None:
            start = operator.start(min(width, k) if budget - used > 4 else k)
        if used == budget:
            return start, used
        width = start.shape[1]
        # A narrow search leaves a step for the wider one that may have to follow.
        steps = (budget - used - (width < k)) * k // width
        vectors, taken = _converge(operator, selection, start, tol, steps)
        used += math.ceil(taken * width / k)
        if vectors is not None:
            return vectors, used
        start, width = None, 4 * width


def restarted_lanczos(
    operator: Operator, selection: Selection, tol: float, max_iter: int, start: Tensor | None = None
) -> tuple[Eigenpairs, int]:
    """k eigenpairs, and the block products used, the certificate's included."""
    target, used, before = max(tol, torch.finfo(operator.dtype).eps), 0, math.inf
    while True:
        vectors, taken = ritz_vectors(operator, selection, target, max_iter - used - 1, start)
        pairs = selection.certify(vectors, operator.times(vectors))
        used += taken + 1
        worst = pairs.worst()
        # Rounding, or noise in a function, can hold the true residual above the estimate.
        if worst <= tol or max_iter - used < 2 or worst > before / 2:
            return pairs, used
        start, target, before = orthonormal(vectors), target / 2, worst
