"""Kernels for the Lanczos basis. For sums this small, BLAS would lose time starting its threads."""

import numpy as np
from numpy import ndarray

from torch_vr._core.jit import kernel
from torch_vr._numerics.kernels import vectorised
from torch_vr._numerics.kernels.products import sparse_times

# A pass of Gram–Schmidt that leaves less than this share of a vector's length must be repeated.
_KEPT_SHARE = 0.7


@vectorised
def _euclidean_norm(vector: ndarray) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += vector[j].real * vector[j].real + vector[j].imag * vector[j].imag
    return np.sqrt(total)


@vectorised
def _orthogonalise(
    basis: ndarray, first: int, last: int, vector: ndarray, coordinates: ndarray
) -> None:
    """Move the vector's parts along some basis vectors into ``coordinates``."""
    for i in range(first, last):
        dot = vector.dtype.type(0)
        for j in range(len(vector)):
            dot += basis[i, j].conjugate() * vector[j]
        for j in range(len(vector)):
            vector[j] -= dot * basis[i, j]
        coordinates[i] += dot


@vectorised
def lanczos_append(
    basis: ndarray,
    projected: ndarray,
    products: ndarray,
    scale: ndarray,
    done: int,
    spare: ndarray,
    eps: float,
) -> None:
    """Scale a block of products, orthonormalise and append them, as `Krylov` does."""
    width, size = products.shape[1:]
    for matrix in range(len(basis)):
        for side in range(width):
            step = done + side
            length = min(step + spare.shape[1], size)
            vector, coordinates = products[matrix, side], projected[matrix, step]
            factor = 1 / scale[matrix, 0, 0]
            for j in range(size):
                vector[j] *= factor
            floor = eps * _euclidean_norm(vector)
            # Nearly all of the product lies along the newest vectors. With that gone, one pass
            # over the whole basis is enough unless it too cancels much of what is left.
            _orthogonalise(
                basis[matrix], max(step - spare.shape[1], 0), length, vector, coordinates
            )
            left = _euclidean_norm(vector)
            for _ in range(3):
                _orthogonalise(basis[matrix], 0, length, vector, coordinates)
                before, left = left, _euclidean_norm(vector)
                if left > _KEPT_SHARE * before:
                    break
            if length == size:
                continue
            coordinates[length] = left
            if left <= floor:  # the subspace is invariant, and any new direction will do
                coordinates[length] = 0
                for j in range(size):
                    vector[j] = spare[matrix, 0, (j + step + 1) % size]
                discarded = np.zeros_like(coordinates)
                for _ in range(2):
                    _orthogonalise(basis[matrix], 0, length, vector, discarded)
                left = _euclidean_norm(vector)
            for j in range(size):
                basis[matrix, length, j] = vector[j] * (1 / left)


@kernel()
def sparse_lanczos(
    csr: tuple[ndarray, ndarray, ndarray],
    scale: ndarray,
    basis: ndarray,
    projected: ndarray,
    done: int,
    steps: int,
    spare: ndarray,
    eps: float,
) -> int:
    """Whole steps on a small sparse matrix. Returns the new ``done``."""
    count, width, size = spare.shape
    for _ in range(steps):
        block = np.empty((count, min(width, size - done), size), basis.dtype)
        for matrix, side in np.ndindex(block.shape[:2]):
            for j in range(size):
                block[matrix, side, j] = basis[matrix, done + side, j]
        products = np.empty_like(block)
        sparse_times(csr[0], csr[1], csr[2], block, products, 0, count * size)
        lanczos_append(basis, projected, products, scale, done, spare, eps)
        done += block.shape[1]
    return done
