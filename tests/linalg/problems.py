"""Matrices with known answers."""

import warnings

import scipy.io
import torch

from tests.support import data_file

F32, F64, C64, C128 = torch.float32, torch.float64, torch.complex64, torch.complex128


def randn(*shape, dtype=F64):
    return torch.randn(shape, dtype=dtype)


def consistent(*shape, dtype=F64):
    """A Gaussian A, a b in its range, and the x that made it."""
    A, x = randn(*shape, dtype=dtype), randn(*shape[:-2], shape[-1], dtype=dtype)
    return A, (A @ x[..., None])[..., 0], x


def with_spectrum(values, dtype=F64):
    values = torch.as_tensor(values, dtype=F64)
    Q = torch.linalg.qr(randn(len(values), len(values), dtype=dtype)).Q
    return (Q * values.to(dtype)) @ Q.mH


def hermitian(*shape, dtype=F64):
    X = randn(*shape, shape[-1], dtype=dtype)
    return X + X.mH


def top_eigenvalues(A, k):
    values = torch.linalg.eigvalsh(A)
    return values.gather(-1, values.abs().argsort(descending=True))[..., :k]


def error(x, truth):
    return float((x - truth).norm() / truth.norm())


def in_layout(A, layout):
    with warnings.catch_warnings(action="ignore"):  # torch calls the compressed layouts beta
        if layout == "dense":
            return A
        blocks = {"blocksize": (2, 2)} if layout == "bsr" else {}
        return A.to_sparse(layout=getattr(torch, f"sparse_{layout}"), **blocks)


def matrix_file(name):
    stored = scipy.io.mmread(data_file(f"matrices/{name}"))
    return torch.from_numpy(stored.toarray() if hasattr(stored, "toarray") else stored).double()
