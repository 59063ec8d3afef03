"""The Lanczos process: with a stored basis, for eigenvectors, or as the bare recurrence."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.tensors import to_contiguous_numpy, to_tensor
from torch_vr._numerics.vectors import LinearMap, chunks, inner, norms


def tridiagonalise(times: LinearMap, vector: Tensor, least_beta: float) -> Iterator[Tensor]:
    """Yield each step's α and β, stacked, from unit vectors of shape (matrices, length).

    It keeps two vectors however long it runs, so they lose orthogonality. β is at least
    ``least_beta``. Reads nothing from the device.
    """
    behind = torch.zeros_like(vector)
    while True:
        image = times(vector) - behind
        alpha = inner(image, vector)
        image -= alpha * vector
        beta = inner(image, image).sqrt().clamp(min=least_beta)
        vector, behind = image / beta, vector * beta
        yield torch.stack([alpha[:, 0], beta[:, 0]])


class Krylov:
    """An orthonormal basis V and the matrix H with A·V[j] = Σᵢ H[j, i]·V[i] for j < ``done``.

    It grows from the orthonormal block ``start``, with full reorthogonalisation.
    """

    def __init__(self, times: LinearMap, start: Tensor, capacity: int) -> None:
        count, self.width, self.size = start.shape
        self.times, self.capacity, self.done = times, capacity, 0
        self.basis = start.new_empty(count, capacity + self.width, self.size)
        self.projected = start.new_zeros(count, capacity, capacity + self.width)
        self.basis[:, : self.width] = start
        self.spare, self.spares_used = start, 0

    @property
    def length(self) -> int:
        """The number of vectors in the basis."""
        return min(self.done + self.width, self.size)

    @property
    def room(self) -> int:
        """The number of steps that fit before a restart."""
        if self.capacity == self.size:
            return -((self.done - self.capacity) // self.width)
        return (self.capacity - self.done) // self.width

    def extend(self, steps: int) -> None:
        """Take ``steps`` products with the newest block. Reads nothing from the device."""
        for _ in range(steps):
            products = self.times(self.basis[:, self.done : self.length])
            for product in chunks(products, 1, 1):
                self._append(product)

    def _append(self, product: Tensor) -> None:
        length = self.length
        basis = self.basis[:, :length]
        first, rough = _split_along(product, basis)
        second, rest = _split_along(rough, basis)
        self.projected[:, self.done : self.done + 1, :length] = first + second
        if length < self.size:
            left = norms(rest)
            # If the second pass also cancelled most of the vector, what is left is rounding error.
            alive = left > (torch.finfo(left.dtype).eps * norms(product)).maximum(norms(second))
            fresh = rest.div_(left)
            if not (has_kernels(fresh.device) and alive.all()):
                # If nothing is left the subspace is invariant, and any new direction will do.
                self.spares_used += 1
                spare = self.spare[:, :1].roll(self.spares_used, -1)
                _, fresh = _split_along(torch.where(alive, fresh, spare), basis)
                # Orthogonalise twice, since a nearly complete basis cancels most of the spare
                # vector.
                _, fresh = _split_along(fresh, basis)
                fresh = fresh / norms(fresh)
            self.basis[:, length : length + 1] = fresh
            self.projected[:, self.done, length] = (left * alive)[:, 0, 0]
        self.done += 1

    def combine(self, weights: np.ndarray) -> Tensor:
        """The combinations of the finished basis vectors that the rows of ``weights`` give."""
        return to_tensor(weights, self.basis) @ self.basis[:, : self.done]

    def grow(self, capacity: int) -> None:
        """Make room for more vectors."""
        extra = capacity - self.capacity
        self.basis = torch.nn.functional.pad(self.basis, (0, 0, 0, extra))
        self.projected = torch.nn.functional.pad(self.projected, (0, extra, 0, extra))
        self.capacity = capacity

    def restart(self, values: np.ndarray, weights: np.ndarray, coupling: np.ndarray) -> None:
        """Shrink the basis to these Ritz pairs and the newest block, which ``coupling`` joins."""
        kept = values.shape[1]
        newest = self.basis[:, self.done : self.length].clone()
        self.basis[:, :kept] = self.combine(weights)
        self.basis[:, kept : kept + self.width] = newest
        arrow = np.concatenate([values[..., None] * np.eye(kept), coupling], 2)
        self.projected.zero_()
        self.projected[:, :kept, : kept + self.width] = to_tensor(arrow, self.projected)
        self.done = kept


class CompiledKrylov(Krylov):
    """`Krylov` for a CPU matrix. A step is a few microseconds, less than one tensor operation.

    ``array_times`` is ``times`` on arrays, before their division by ``scale``. If the matrix is
    given as ``csr`` arrays too, whole runs of steps are taken in one kernel.
    """

    def __init__(
        self,
        times: LinearMap,
        start: Tensor,
        capacity: int,
        array_times: Callable[[np.ndarray], np.ndarray],
        scale: Tensor,
        csr: tuple[np.ndarray, ...] | None,
    ) -> None:
        super().__init__(times, start, capacity)
        self.array_times, self.scale, self.csr = array_times, scale.numpy(), csr

    def extend(self, steps: int) -> None:
        from torch_vr._numerics.kernels.lanczos import lanczos_append, sparse_lanczos

        basis, projected, scale = self.basis.numpy(), self.projected.numpy(), self.scale
        spare, eps = to_contiguous_numpy(self.spare), torch.finfo(self.basis.dtype).eps
        if (csr := self.csr) is not None:
            self.done = sparse_lanczos(csr, scale, basis, projected, self.done, steps, spare, eps)
            return
        for _ in range(steps):
            products = self.array_times(basis[:, self.done : self.length])
            lanczos_append(basis, projected, products, scale, self.done, spare, eps)
            self.done += products.shape[1]


def _split_along(vector: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """A vector's coordinates in an orthonormal basis, and its part outside the basis."""
    coordinates = (vector.conj() @ basis.mT).conj()
    return coordinates, vector - coordinates @ basis
