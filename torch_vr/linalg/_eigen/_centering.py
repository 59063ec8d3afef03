"""Subtracting the columns' means before any product, which would lose its digits to large ones."""

import torch
from torch import Tensor

from torch_vr._core.precision import sum_dtype
from torch_vr._core.tensors import coalesced, tracked_coo
from torch_vr._numerics.stacks import stack_of


def centered(A: Tensor) -> Tensor:
    """A copy of a dense matrix, less its columns' means."""
    shares = A.new_full((1, A.shape[-2]), 1 / A.shape[-2])  # a plain sum could overflow
    A = A - shares @ A
    return A.sub_(shares @ A)  # the first mean's rounding error


def without_large_means(A: Tensor) -> Tensor:
    """A sparse matrix, less the means of the columns that are over half full.

    That at most doubles the entries. Any other column's mean is below its standard deviation.
    """
    matrices, (m, n) = stack_of(A), A.shape[-2:]
    shares = matrices.values.new_full((matrices.count, 1, m), 1 / m, dtype=sum_dtype(A))
    filled = matrices.with_values(torch.ones_like(matrices.values)).transposed_times(shares).real
    if not (filled > 0.5).any():
        return A
    means = matrices.transposed_times(shares).to(A.dtype) * (filled > 0.5)
    every_row = torch.zeros(m, dtype=torch.long, device=A.device)
    shift = means.reshape(*A.shape[:-2], 1, n).to_sparse().index_select(-2, every_row)
    coo = tracked_coo(A)  # rebuilt from its values, so that A's gradient keeps to A's pattern
    return coalesced(coo.indices(), coo.values(), A.shape) - shift
