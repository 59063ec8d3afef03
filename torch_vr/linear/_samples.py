"""Conversion of the caller's X to a `Design`, for fitting and for predicting."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.dispatch import has_kernels
from torch_vr._core.precision import exact_products, sum_dtype
from torch_vr._core.tensors import TensorLike, as_tensor, check_dtype, is_sparse, to_csr
from torch_vr._core.torch_internals import stored_indices
from torch_vr.linear._model.design import DenseDesign, Design, SparseDesign

_BAD_INDICES = "X is not a valid sparse matrix: its indices do not fit its shape"


def as_samples(X: TensorLike) -> Tensor:
    """X as a float32 or float64 matrix. Integer and boolean arrays are converted."""
    samples = as_tensor("X", X)
    if not (isinstance(X, Tensor) or samples.is_floating_point() or samples.is_complex()):
        samples = samples.to(sum_dtype(samples))
    check_dtype("X", samples)
    if samples.ndim != 2 or (is_sparse(samples) and samples.dense_dim()):
        raise ValueError(
            f"X must be a matrix of samples × features, got shape {tuple(samples.shape)}"
        )
    return samples


@contextlib.contextmanager
def plain_modes(X: Tensor) -> Iterator[None]:
    """Suspend autocast, TF32 and the default device, so that X decides the dtype and device."""
    # A device context slows every operation, so it is entered only if there is one to undo.
    undo = torch.get_default_device().type != "cpu"
    with torch.device("cpu") if undo else contextlib.nullcontext(), exact_products(X.device):
        yield


def make_design(X: Tensor, intercept: bool) -> Design:
    """Wrap X for the solvers. Contiguous dense and canonical CSR tensors are not copied."""
    if not has_kernels(X.device):
        return tensor_design(X, intercept)
    from torch_vr.linear._model.compiled import CompiledDenseDesign, CompiledSparseDesign

    if not is_sparse(X):
        return CompiledDenseDesign(X.resolve_neg(), intercept)
    design = CompiledSparseDesign(*_compressed(X), X.shape[1], intercept)
    indices = design.array[1]
    if indices.max(initial=0) >= max(X.shape[1], 1):  # they are unsigned, and torch does not check
        raise ValueError(_BAD_INDICES)
    descends = np.zeros(len(indices) + 1, bool)
    np.less_equal(indices[1:], indices[:-1], out=descends[1:-1])
    descends[design.starts] = False
    if descends.any():  # within a row
        entries = torch.stack([design.entry_rows, design.indices.long()])
        summed = torch.sparse_coo_tensor(entries, design.values, X.shape, check_invariants=False)
        design = CompiledSparseDesign(*_compressed(summed), X.shape[1], intercept)
    return design


def tensor_design(X: Tensor, intercept: bool) -> Design:
    """Wrap X in a design that uses only tensor operations, and so runs on any device."""
    if not is_sparse(X):
        return DenseDesign(X, intercept)
    starts, indices, values = _compressed(X.to_sparse_coo())
    return SparseDesign(starts, indices.long(), values, X.shape[1], intercept)


def _compressed(X: Tensor) -> tuple[np.ndarray, Tensor, Tensor]:
    if X.is_inference() and X.layout != torch.sparse_csr:
        X = X.clone()  # outside inference mode, torch refuses to show such a tensor's indices
    # torch's conversions trust the indices, and would write out of bounds.
    if X.layout == torch.sparse_coo:
        rows, columns = stored_indices(X)
        _check_range(rows, X.shape[0])
        _check_range(columns, X.shape[1])
    elif X.layout == torch.sparse_csc:
        _check_range(X.row_indices(), X.shape[0])
        _check_starts(X.ccol_indices().cpu().numpy(), X.shape[1], len(X.values()))
    csr = to_csr(X)
    starts = csr.crow_indices().cpu().long().contiguous().numpy()
    _check_starts(starts, X.shape[0], len(csr.values()))
    if len(csr.col_indices()) != len(csr.values()):
        raise ValueError(_BAD_INDICES)
    return starts, csr.col_indices().contiguous(), csr.values().contiguous()


def _check_range(indices: Tensor, size: int) -> None:
    if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < size:
        raise ValueError(_BAD_INDICES)


def _check_starts(starts: np.ndarray, size: int, stored: int) -> None:
    if len(starts) != size + 1 or starts[0] or starts[-1] != stored or (np.diff(starts) < 0).any():
        raise ValueError(_BAD_INDICES)
