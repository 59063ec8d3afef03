"""A payoff matrix, checked and put in the one form that the methods work on."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.precision import sum_dtype
from torch_vr._core.tensors import (
    check_dtype,
    check_finite,
    check_tensor,
    csr_arrays,
    is_sparse,
    stored_values,
    to_csr,
    to_numpy,
)

# A method is a generator. At each check it yields the steps that it has taken since the last, and
# (games, m) and (games, n) strategies. Between checks it reads nothing back from the device.
Checks = Iterator[tuple[int, Tensor, Tensor]]
Lines = tuple[np.ndarray, np.ndarray, np.ndarray]


class Payoffs:
    """(games, m, n) dense payoffs, or (m, n) CSR ones. Vectors are (games, length)."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.sparse = matrix, is_sparse(matrix)
        self.count = 1 if self.sparse else len(matrix)
        self.m, self.n = matrix.shape[-2:]
        self.values = stored_values(matrix)
        self.entries = self.values.numel() // self.count
        self._alone = matrix[0] if self.count == 1 and not self.sparse else matrix

    @functools.cached_property
    def T(self) -> "Payoffs":
        return Payoffs(to_csr(self.matrix.t()) if self.sparse else self.matrix.mT)

    @functools.cached_property
    def lines(self) -> Lines:
        """All the games' rows as CSR arrays, for a kernel. Dense rows have no column indices."""
        if self.sparse:
            return csr_arrays(self.matrix)
        starts = np.arange(self.count * self.m + 1) * self.n
        return starts, np.empty(0, np.int64), to_numpy(self._alone.contiguous()).ravel()

    def with_values(self, values: Tensor) -> "Payoffs":
        if not self.sparse:
            return Payoffs(values)
        starts, columns = self.matrix.crow_indices(), self.matrix.col_indices()
        shape = self.matrix.shape
        return Payoffs(
            torch.sparse_csr_tensor(
                starts, columns, values, shape, device=values.device, check_invariants=False
            )
        )

    def dense(self) -> Tensor:
        return self.matrix.to_dense()[None] if self.sparse else self.matrix

    def times(self, vectors: Tensor) -> Tensor:
        if self.count == 1:  # a matrix-vector product is much quicker than a batch of one
            return self._alone.mv(vectors[0])[None]
        return (self.matrix @ vectors[..., None])[..., 0]

    def uniform(self) -> tuple[Tensor, Tensor]:
        row, column = (self.values.new_full((self.count, k), 1 / k) for k in (self.m, self.n))
        return row, column

    def gap(self, row: Tensor, column: Tensor) -> Tensor:
        return self.times(column).amax(1) - self.T.times(row).amin(1)

    def rows(self, chosen: Tensor) -> Tensor:
        """One row of each game, by a (games, 1) index, in O(n)."""
        if not self.sparse:
            return self.matrix.gather(1, chosen[..., None].expand(-1, 1, self.n))[:, 0]
        # A window as long as the longest row has a shape that the host knows without asking.
        starts = self.matrix.crow_indices()
        window = starts[chosen] + self._window
        inside = window < starts[chosen + 1]
        window = window * inside
        columns = self.matrix.col_indices()[window].long()
        return self.values.new_zeros(1, self.n).scatter_add_(
            1, columns, self.values[window] * inside
        )

    @functools.cached_property
    def _window(self) -> Tensor:
        return torch.arange(int(self.matrix.crow_indices().diff().max()), device=self.values.device)

    def row_extremes(self, kind: str) -> Tensor:
        """Each row's "amin" or "amax", counting the zeros that a sparse matrix leaves out."""
        if not self.sparse:
            return getattr(self.matrix, kind)(2)
        lengths = self.matrix.crow_indices().diff().long()
        start = torch.where(lengths < self.n, 0, torch.inf if kind == "amin" else -torch.inf)
        rows = torch.repeat_interleave(lengths)
        return start.to(self.values).scatter_reduce(0, rows, self.values, kind)[None]

    def largest(self) -> Tensor:
        return torch.maximum(self.row_extremes("amax"), -self.row_extremes("amin")).amax(1)

    def row_squares(self) -> Tensor:
        return self.with_values(self.values.square()).times(
            self.values.new_ones(self.count, self.n)
        )


@dataclasses.dataclass(frozen=True)
class Game:
    """The caller's payoffs are ``offset + scale * payoffs``.

    Attributes:
        payoffs: In the device's most precise dtype, with no entry as large as 2.
        offset: (games,) the payoff nearest to zero if all have one sign, and otherwise zero. So
            no payoff grows, and a large constant costs neither accuracy nor step size.
        scale: (games,) powers of two, which divide exactly.
    """

    payoffs: Payoffs
    offset: Tensor
    scale: Tensor


def checked_matrix(A: Tensor) -> Tensor:
    """The caller's payoffs, detached, in the dtype that results will have."""
    A = check_tensor("A", A).detach()
    if A.ndim < 2 or 0 in A.shape:
        raise ValueError(f"A must have shape (..., m, n) and not be empty, got {tuple(A.shape)}")
    if is_sparse(A) and (A.ndim > 2 or A.dense_dim()):
        raise ValueError("a sparse A must be a single matrix: batch games with .to_dense()")
    if not (A.is_floating_point() or A.is_complex()):
        A = A.to(sum_dtype(A))
    check_dtype("A", A)
    check_finite("A", A)
    return A


def as_game(A: Tensor) -> Game:
    A = A.to(sum_dtype(A))
    raw = Payoffs(to_csr(A) if is_sparse(A) else A.reshape(-1, *A.shape[-2:]))
    least, most = raw.row_extremes("amin").amin(1), raw.row_extremes("amax").amax(1)
    offset = least.clamp(min=0) + most.clamp(max=0)
    reach = torch.maximum(most - offset, offset - least)
    scale = (reach + (reach == 0)).log2().floor().clamp(max=1023).exp2()
    shape = (1,) if raw.sparse else (-1, 1, 1)
    values = (raw.values - offset.reshape(shape)).div_(scale.reshape(shape))
    return Game(raw.with_values(values), offset, scale)


def normalised(strategies: Tensor, like: Tensor) -> Tensor:
    """In the dtype of ``like``, and with a sum of 1 to that dtype's accuracy."""
    strategies = strategies.to(like.dtype)
    return strategies / strategies.sum(-1, keepdim=True)
