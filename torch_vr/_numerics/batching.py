"""Broadcasting of vectors against a batch of matrices, without copying the matrices."""

import math

import torch
from torch import Tensor


class Batching:
    """Maps (..., length, k) tensors to the (matrices, vectors, length) that `Matrices` take.

    Along a batch axis where A is broadcast, the entries are just more vectors for the same matrix.
    """

    def __init__(self, matrix_batch: torch.Size, batch: torch.Size, k: int) -> None:
        own = (1,) * (len(batch) - len(matrix_batch)) + tuple(matrix_batch)
        separate = [axis for axis, length in enumerate(own) if length != 1]
        shared = [axis for axis, length in enumerate(own) if length == 1]
        self.batch, self.k = batch, k
        self.order = (*separate, *shared, len(batch) + 1, len(batch))
        self.sizes = (*(batch[axis] for axis in separate + shared), k)
        self.count = math.prod(own)

    def fold(self, columns: Tensor) -> Tensor:
        length = columns.shape[-2]
        full = columns.expand(*self.batch, length, self.k).permute(self.order)
        return full.reshape(self.count, -1, length)

    def unfold(self, rows: Tensor) -> Tensor:
        inverse = sorted(range(len(self.order)), key=self.order.__getitem__)
        return rows.reshape(*self.sizes, rows.shape[-1]).permute(inverse)


def without_repeats(A: Tensor) -> Tensor:
    """A dense batch with its expanded axes cut back to length 1."""
    for axis in range(A.ndim - 2):
        if A.stride(axis) == 0:
            A = A.narrow(axis, 0, 1)
    return A
