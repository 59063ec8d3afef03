"""A payoff matrix, validated and converted to the form that all the methods use."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.precision import sum_dtype
from torch_vr._core.scaling import power_of_two
from torch_vr._core.tensors import (
    TensorLike,
    as_finite_real,
    as_tensor,
    csr_arrays,
    is_sparse,
    to_csr,
    to_numpy,
)
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.stacks import tensor_stack_of

# Each method is a generator. Whenever the gap should be checked, it yields the number of steps
# since the last check, and strategies of shapes (games, m) and (games, n). It does not synchronise
# with the device between checks.
Checks = Iterator[tuple[int, Tensor, Tensor]]
Lines = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Game:
    """The caller's payoffs are ``offset + scale * payoffs``.

    Attributes:
        payoffs: In the device's most precise dtype, with no entry as large as 2.
        offset: Shape (games,). The payoff nearest to zero if all have the same sign, and otherwise
            zero. Subtracting it never enlarges a payoff, and keeps a large constant from reducing
            the accuracy or the step size.
        scale: Shape (games,). Powers of two, so that dividing by them is exact.
    """

    payoffs: Matrices
    offset: Tensor
    scale: Tensor


def checked_matrix(A: TensorLike) -> Tensor:
    """The caller's payoffs, detached, in the dtype that results will have."""
    A = as_tensor("A", A).detach()
    if A.ndim < 2 or 0 in A.shape:
        raise ValueError(f"A must have shape (..., m, n) and not be empty, got {tuple(A.shape)}")
    if is_sparse(A) and (A.ndim > 2 or A.dense_dim()):
        raise ValueError("a sparse A must be a single matrix: batch games with .to_dense()")
    return as_finite_real("A", A)


def as_game(A: Tensor) -> Game:
    A = A.to(sum_dtype(A))
    raw = tensor_stack_of(to_csr(A) if is_sparse(A) else A)
    least, most = raw.row_extremes("amin").amin(1), raw.row_extremes("amax").amax(1)
    offset = least.clamp(min=0) + most.clamp(max=0)
    scale = power_of_two(torch.maximum(most - offset, offset - least))
    shape = (1,) if raw.sparse else (-1, 1, 1)
    values = (raw.values - offset.reshape(shape)).div_(scale.reshape(shape))
    return Game(raw.with_values(values), offset, scale)


def normalised(strategies: Tensor, like: Tensor) -> Tensor:
    """In the dtype of ``like``, and with a sum of 1 to that dtype's accuracy."""
    strategies = strategies.to(like.dtype)
    return strategies / strategies.sum(-1, keepdim=True)


def uniform_strategies(payoffs: Matrices) -> tuple[Tensor, Tensor]:
    """Each player's uniform distribution over the actions."""
    count, m, n = payoffs.count, payoffs.rows, payoffs.columns
    return payoffs.values.new_full((count, m), 1 / m), payoffs.values.new_full((count, n), 1 / n)


def csr_rows(payoffs: Matrices) -> Lines:
    """All the games' rows as CSR arrays, for a kernel. Dense rows have no column indices."""
    if payoffs.sparse:
        return csr_arrays(payoffs.source)
    starts = np.arange(payoffs.count * payoffs.rows + 1) * payoffs.columns
    # torch transposes one matrix much faster than a batch of one.
    return starts, np.empty(0, np.int64), to_numpy(payoffs.values.squeeze(0).contiguous()).ravel()
