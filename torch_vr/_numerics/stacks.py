"""Conversion of a caller's tensor to `Matrices`, backed by tensor operations or by kernels."""

from typing import Any

import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.tensors import as_inexact, check_dtype, is_sparse
from torch_vr._numerics.matrices import DenseMatrices, Matrices, SparseMatrices

_DIFFERENTIABLE = (torch.strided, torch.sparse_coo, torch.sparse_csr)


def check_matrices(name: str, value: Any) -> Tensor:
    """``value`` as a tensor, provided that it is a floating-point matrix or a batch of them."""
    matrix = as_inexact(name, value)
    check_dtype(name, matrix, allow_complex=True)
    if matrix.ndim < 2:
        raise ValueError(f"{name} must have at least 2 axes, got shape {tuple(matrix.shape)}")
    if is_sparse(matrix) and matrix.dense_dim():
        raise ValueError(f"{name} has dense axes inside a sparse layout: make every axis sparse")
    if matrix.requires_grad and matrix.layout not in _DIFFERENTIABLE and torch.is_grad_enabled():
        raise ValueError(f"torch has no gradients for {matrix.layout}: give {name} as COO or CSR")
    return matrix


def tensor_stack_of(matrices: Tensor) -> Matrices:
    """``matrices`` with their batch axes flattened, using differentiable tensor operations."""
    return SparseMatrices(matrices) if is_sparse(matrices) else DenseMatrices(matrices)


def stack_of(matrices: Tensor) -> Matrices:
    """``matrices`` with their batch axes flattened, in the fastest form for their device."""
    if not has_kernels(matrices.device):
        return tensor_stack_of(matrices.detach())
    from torch_vr._numerics.compiled import CompiledDense, CompiledSparse

    return (CompiledSparse if is_sparse(matrices) else CompiledDense)(matrices.detach())
