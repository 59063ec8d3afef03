"""Block Lanczos with full reorthogonalisation and thick restarts (Wu and Simon, 2000).

A block of k start vectors finds an eigenvalue as many times as it repeats among the top k.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr.linalg._matrices import chunks, has_kernels, norms
from torch_vr.linalg._operators import Function, Operator
from torch_vr.linalg._ritz import (
    Eigenpairs,
    certify,
    check_symmetry,
    orthonormal,
    ritz_pairs,
    to_device,
    to_host,
)

_BASIS_BYTES = 2**28
_FEWEST_BLOCKS = 8
# Up to this order LAPACK's eigensolver takes microseconds, and wakes no threads.
_BASIS_VECTORS = 25


class Krylov:
    """An orthonormal basis V and the matrix H with A·V[j] = Σᵢ H[j, i]·V[i] for j < ``done``."""

    def __init__(self, operator: Operator, start: Tensor, capacity: int) -> None:
        count, self.width, size = start.shape
        self.operator, self.capacity, self.done = operator, capacity, 0
        self.basis = start.new_empty(count, capacity + self.width, size)
        self.projected = start.new_zeros(count, capacity, capacity + self.width)
        self.basis[:, : self.width] = start
        self.spare, self.spares_used = start, 0

    @property
    def length(self) -> int:
        """The number of vectors in the basis."""
        return min(self.done + self.width, self.operator.size)

    @property
    def room(self) -> int:
        """The number of steps that fit before a restart."""
        if self.capacity == self.operator.size:
            return -((self.done - self.capacity) // self.width)
        return (self.capacity - self.done) // self.width

    def extend(self, steps: int) -> None:
        """Take ``steps`` products with the newest block. Reads nothing from the device."""
        for _ in range(steps):
            products = self.operator.times(self.basis[:, self.done : self.length])
            for product in chunks(products, 1, 1):
                self._append(product)

    def _append(self, product: Tensor) -> None:
        length = self.length
        basis = self.basis[:, :length]
        first, rough = _split(product, basis)
        second, rest = _split(rough, basis)
        self.projected[:, self.done : self.done + 1, :length] = first + second
        if length < self.operator.size:
            left = norms(rest)
            # If the second pass cancelled much too, the rest is rounding, and not orthogonal.
            alive = left > (torch.finfo(left.dtype).eps * norms(product)).maximum(norms(second))
            fresh = rest.div_(left)
            if not (fresh.device.type == "cpu" and alive.all()):  # free to read only on the CPU
                # If nothing is left the subspace is invariant, and any new direction will do.
                self.spares_used += 1
                spare = self.spare[:, :1].roll(self.spares_used, -1)
                _, fresh = _split(torch.where(alive, fresh, spare), basis)
                # Twice, since most of the spare lies in a basis that is nearly complete.
                _, fresh = _split(fresh, basis)
                fresh = fresh / norms(fresh)
            self.basis[:, length : length + 1] = fresh
            self.projected[:, self.done, length] = (left * alive)[:, 0, 0]
        self.done += 1

    def combine(self, weights: np.ndarray) -> Tensor:
        """The combinations of the finished basis vectors that the rows of ``weights`` give."""
        return to_device(weights, self.basis) @ self.basis[:, : self.done]

    def grow(self, capacity: int) -> None:
        """Make room for more vectors."""
        extra = capacity - self.capacity
        self.basis = torch.nn.functional.pad(self.basis, (0, 0, 0, extra))
        self.projected = torch.nn.functional.pad(self.projected, (0, extra, 0, extra))
        self.capacity = capacity

    def restart(self, values: np.ndarray, weights: np.ndarray, coupling: np.ndarray) -> None:
        """Shrink the basis to its leading Ritz vectors, both extreme ones and the newest block."""
        kept = 2 * self.capacity // 5
        extreme = (values == values.max(1, keepdims=True)) | (
            values == values.min(1, keepdims=True)
        )
        extreme[:, : self.width] = True
        chosen = np.arange(len(values))[:, None], np.argsort(~extreme, 1, kind="stable")[:, :kept]
        newest = self.basis[:, self.done : self.length].clone()
        self.basis[:, :kept] = self.combine(weights[chosen])
        self.basis[:, kept : kept + self.width] = newest
        arrow = np.concatenate([values[chosen][..., None] * np.eye(kept), coupling[chosen]], 2)
        self.projected.zero_()
        self.projected[:, :kept, : kept + self.width] = to_device(arrow, self.projected)
        self.done = kept


class CompiledKrylov(Krylov):
    """`Krylov` for a CPU matrix. A step is a few microseconds, less than one tensor operation."""

    def extend(self, steps: int) -> None:
        from torch_vr.linalg._kernels.lanczos import lanczos_append, sparse_lanczos

        operator: Any = self.operator
        basis, projected, scale = self.basis.numpy(), self.projected.numpy(), operator.scale.numpy()
        spare, eps = np.ascontiguousarray(self.spare.numpy()), torch.finfo(self.basis.dtype).eps
        if (csr := operator.small_csr()) is not None:
            self.done = sparse_lanczos(csr, scale, basis, projected, self.done, steps, spare, eps)
            return
        for _ in range(steps):
            products = operator.unscaled_times(basis[:, self.done : self.length])
            lanczos_append(basis, projected, products, scale, self.done, spare, eps)
            self.done += products.shape[1]

    def combine(self, weights: np.ndarray) -> Tensor:
        from torch_vr.linalg._kernels.lanczos import combine

        basis = self.basis.numpy()
        out = np.zeros((*weights.shape[:2], basis.shape[2]), basis.dtype)
        combine(np.ascontiguousarray(weights, basis.dtype), basis, out)
        return torch.from_numpy(out)


def _split(vector: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """A vector's coordinates in an orthonormal basis, and its part outside the basis."""
    coordinates = (vector.conj() @ basis.mT).conj()
    return coordinates, vector - coordinates @ basis


def _capacity(operator: Operator, width: int, steps: int, taken: int = 0) -> int:
    # Slow progress means a cluster that the basis cannot hold.
    growth = 1 if taken < 300 else 2 if taken < 800 else 4
    vector_bytes = operator.count * operator.size * operator.dtype.itemsize
    affordable = min(growth * max(_BASIS_VECTORS, 16 * width), _BASIS_BYTES // vector_bytes)
    capacity = min(max(affordable, _FEWEST_BLOCKS * width), steps * width)
    return operator.size if capacity + width > operator.size else capacity


def _estimate(values: np.ndarray, coupling: np.ndarray, k: int) -> float:
    """The largest relative residual among the top k pairs and any rival to them.

    The two ends of the spectrum converge at different rates, so an end that is behind may yet
    overtake: it counts for as long as its error bar reaches the k-th magnitude.
    """
    errors = np.sqrt((np.abs(coupling) ** 2).sum(2))
    worst, last = errors[:, :k].max(1), values[:, k - 1]
    if (values[:, k:] * last[:, None] < 0).any():
        each = np.arange(len(values))
        rival = k + (values[:, k:] * np.sign(last)[:, None]).argmin(1)
        value, error = values[each, rival], errors[each, rival]
        threat = (value * last < 0) & (np.abs(value) + error >= np.abs(last))
        worst = np.maximum(worst, error * threat)
    return float((worst / np.maximum(np.abs(values[:, 0]), 1e-100)).max())


def _next_check(taken: int, steps: int, before: float, now: float, tol: float) -> int:
    """Steps until the next check: most of what the rate of the last ``steps`` predicts."""
    longest = min(max(taken, 4), 32)
    if now >= before:
        return longest
    return min(longest, 1 + math.ceil(0.7 * steps * math.log(now / tol) / math.log(before / now)))


def _converge(operator: Operator, start: Tensor, tol: float, budget: int) -> tuple[Tensor, int]:
    """Ritz vectors whose estimated residual meets ``tol``, and the products that they took."""
    k = start.shape[1]
    # A function must work without numba, whose import would outlast a short run.
    compiled = has_kernels(operator.device) and not isinstance(operator, Function)
    krylov = (CompiledKrylov if compiled else Krylov)(
        operator, start, _capacity(operator, k, budget)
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
        projected = to_host(krylov.projected[:, :done, : krylov.length])
        noise = 0 if operator.known_symmetric else check_symmetry(projected[:, :, :done], tol)
        values, weights = ritz_pairs(projected[:, :, :done].swapaxes(1, 2), tol)
        coupling = weights @ projected[:, :, done:]
        estimate = _estimate(values, coupling, k)
        if estimate <= tol or taken == budget or before / 2 < estimate < noise:
            vectors = krylov.combine(weights[:, :k])
            return vectors / norms(vectors), taken
        if krylov.room == 0:
            if (capacity := _capacity(operator, k, budget, taken)) >= krylov.capacity + k:
                krylov.grow(capacity)
            else:
                krylov.restart(values, weights, coupling)
        wait, before = _next_check(taken, steps, before, estimate, tol), estimate


def lanczos(
    operator: Operator, k: int, tol: float, max_iter: int, generator: torch.Generator
) -> tuple[Eigenpairs, int]:
    """The top k eigenpairs, and the number of block products used, the certificate's included."""
    vectors = operator.start(k, generator)
    target, used, before = max(tol, torch.finfo(operator.dtype).eps), 0, math.inf
    while True:
        if max_iter - used > 1:
            vectors, taken = _converge(operator, vectors, target, max_iter - used - 1)
            used += taken
        pairs = certify(vectors, operator.times(vectors))
        used += 1
        worst = pairs.worst()
        # Rounding, or noise in a function, can hold the true residual above the estimate.
        if worst <= tol or max_iter - used < 2 or worst > before / 2:
            return pairs, used
        vectors, target, before = orthonormal(vectors), target / 2, worst
