"""Checks and conversions for the tensors that the solvers are given, dense or sparse."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.precision import has_float64, sum_dtype

REAL_DTYPES = (torch.float32, torch.float64)
COMPLEX_DTYPES = (torch.complex64, torch.complex128)


class SciPySparse(Protocol):
    """A SciPy sparse matrix or array, typed without importing SciPy."""

    def tocsr(self) -> Any: ...


TensorLike: TypeAlias = Tensor | np.ndarray | SciPySparse


def is_sparse(tensor: Tensor) -> bool:
    """Whether ``tensor`` has any sparse layout (``Tensor.is_sparse`` knows only COO)."""
    return tensor.layout != torch.strided


def check_tensor(name: str, value: Any) -> Tensor:
    """Return ``value``, provided that it is a tensor."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    return value


def _is_scipy_sparse(value: Any) -> bool:
    # If the caller has such a matrix, SciPy is already imported.
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def is_tensor_like(value: Any) -> bool:
    """Whether `as_tensor` takes this kind of object."""
    return isinstance(value, Tensor | np.ndarray) or _is_scipy_sparse(value)


def as_tensor(name: str, value: Any) -> Tensor:
    """A solver's argument as a tensor, from a tensor, a NumPy array or a SciPy sparse matrix.

    The result shares the argument's memory where it can, so it must never be written to.
    """
    if isinstance(value, np.ndarray):
        return _from_numpy(name, value)
    if _is_scipy_sparse(value):
        return _from_scipy(name, value)
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, a NumPy array or a SciPy sparse matrix, "
            f"got {type(value).__name__}"
        )
    if is_sparse(value) and not has_float64(value.device):
        raise ValueError(
            f"{name} is sparse and on {value.device}, but sparse input needs the CSR layout and "
            f"float64, which that device lacks: pass {name}.cpu() or {name}.to_dense()"
        )
    return value


def as_inexact(name: str, value: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    """`as_tensor`, with an array's integers or booleans converted, as NumPy's solvers would."""
    tensor = as_tensor(name, value)
    is_inexact = tensor.is_floating_point() or tensor.is_complex()
    return tensor if is_inexact or tensor is value else tensor.to(dtype)


def _from_numpy(name: str, array: np.ndarray) -> Tensor:
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries: give them values with .filled(value)")
    array, dtype = np.asarray(array), array.dtype.newbyteorder("=")
    if dtype.kind not in "biufc" or dtype.char in "gG":
        raise TypeError(
            f"{name} has NumPy dtype {array.dtype}, which torch lacks: convert it with "
            ".astype(float)"
        )
    if dtype.kind == "u" and dtype.itemsize > 1:  # torch has few operations on these
        dtype = np.dtype(np.int64 if array.max(initial=0) < 2**63 else np.float64)
    odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if odd_strides or dtype != array.dtype or not array.flags.aligned:
        array = array.astype(dtype, order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not writable")
        return torch.from_numpy(array)


def _from_scipy(name: str, matrix: Any) -> Tensor:
    """A matrix as CSR, a batch of them as COO, and a vector as a dense tensor."""
    if matrix.ndim == 1:
        return _from_numpy(name, matrix.toarray())
    if matrix.ndim > 2:
        indices, values = np.stack(matrix.coords).astype(np.int64), _from_numpy(name, matrix.data)
        return torch.sparse_coo_tensor(
            torch.from_numpy(indices), values, matrix.shape, device="cpu", check_invariants=True
        ).coalesce()
    csr = matrix.tocsr()
    # SciPy builds a matrix without looking at its indices, and the kernels trust them.
    columns = csr.indices[: csr.nnz]
    if csr.nnz and not 0 <= columns.min() <= columns.max() < csr.shape[1]:
        raise ValueError(f"{name} is not a valid sparse matrix: its indices do not fit its shape")
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    arrays = csr.indptr, csr.indices[: csr.nnz].astype(csr.indptr.dtype, copy=False)
    pointers, columns, values = (
        _from_numpy(name, np.ascontiguousarray(array)) for array in (*arrays, csr.data[: csr.nnz])
    )
    return unchecked_csr(pointers, columns, values, csr.shape)


def unchecked_csr(pointers: Tensor, columns: Tensor, values: Tensor, shape: Any) -> Tensor:
    """The CSR tensor of arrays that are known to be valid."""
    with _no_beta_notice():
        return torch.sparse_csr_tensor(
            pointers, columns, values, shape, device=values.device, check_invariants=False
        )


@contextlib.contextmanager
def _no_beta_notice() -> Iterator[None]:
    """Silence torch's "CSR is in beta" warning, since the caller did not ask for CSR."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        yield


def check_dtype(name: str, tensor: Tensor, *, allow_complex: bool = False) -> None:
    """Raise unless ``tensor`` is float32 or float64 or, where allowed, their complex forms."""
    allowed = REAL_DTYPES + COMPLEX_DTYPES if allow_complex else REAL_DTYPES
    if tensor.dtype not in allowed:
        names = " or ".join(str(dtype).removeprefix("torch.") for dtype in allowed)
        raise TypeError(f"{name} must be {names}, got {tensor.dtype}: convert it with .to(dtype)")


def check_same_device(**tensors: Tensor | None) -> None:
    """Raise unless the named tensors are on one device; ``None`` is skipped."""
    devices = {name: tensor.device for name, tensor in tensors.items() if tensor is not None}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"the tensors must be on one device, but {places}")


def stored_values(tensor: Tensor) -> Tensor:
    """The entries that ``tensor`` stores: all of them if it is dense."""
    if tensor.layout == torch.sparse_coo:
        return tensor.coalesce().values()
    return tensor.values() if is_sparse(tensor) else tensor


def check_finite(name: str, tensor: Tensor) -> None:
    """Raise if ``tensor`` holds NaN or infinity. Meta tensors, which hold nothing, pass."""
    if tensor.is_meta:
        return
    values = stored_values(tensor.detach())
    # A sum is one pass with no temporary; the exact test is needed only if the sum overflowed.
    if not torch.isfinite(values.sum()) and not torch.isfinite(values).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity")


def as_finite_real(name: str, tensor: Tensor) -> Tensor:
    """A finite float32 or float64 tensor. Integers and booleans become the most precise float."""
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(sum_dtype(tensor))
    check_dtype(name, tensor)
    check_finite(name, tensor)
    return tensor


def coalesced(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The COO tensor of indices that are known to be sorted, distinct and in range."""
    return torch.sparse_coo_tensor(
        indices, values, shape, device=values.device, is_coalesced=True, check_invariants=False
    )


def tracked_coo(A: Tensor) -> Tensor:
    """A sparse tensor as coalesced COO, by a route that autograd can follow back."""
    if A.layout == torch.sparse_csr and A.requires_grad:
        # torch's own conversion has no gradient for a complex or a batched CSR tensor.
        indices = A.detach().to_sparse_coo().coalesce().indices()
        return coalesced(indices, A.values().flatten(), A.shape)
    return A.to_sparse_coo().coalesce()


def to_csr(matrix: Tensor) -> Tensor:
    """A matrix of any layout as CSR, with repeated entries summed; CSR is returned as it is."""
    if matrix.layout == torch.sparse_csr:
        return matrix
    with _no_beta_notice():
        if matrix.layout in (torch.sparse_bsr, torch.sparse_bsc):
            matrix = matrix.to_sparse_coo()
        return matrix.to_sparse_csr()


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A dense tensor as an array, sharing its memory if it is on the CPU."""
    return tensor.numpy(force=True)


def to_contiguous_numpy(tensor: Tensor) -> np.ndarray:
    """`to_numpy` in the memory layout that kernels are compiled for."""
    return np.ascontiguousarray(to_numpy(tensor))


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """An array as a tensor of ``like``'s dtype, on its device."""
    return torch.from_numpy(np.ascontiguousarray(array)).to(like.dtype).to(like.device)


def csr_arrays(matrix: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A matrix's row pointers, column indices and values, contiguous, for a kernel.

    The indices are always int64, so that a kernel is compiled for one index type only.
    """
    csr = to_csr(matrix.detach().cpu())
    return (
        to_numpy(csr.crow_indices().long().contiguous()),
        to_numpy(csr.col_indices().long().contiguous()),
        to_numpy(csr.values().contiguous()),
    )
