"""Treating a tensor as a batch of vectors along one axis, for proxes and geometries."""

import numbers
from typing import Any

from torch import Tensor


def check_dim(dim: Any) -> int | None:
    """Return ``dim``, provided that it is an axis, or None for the whole tensor."""
    if dim is None:
        return None
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral):
        raise TypeError(f"dim must be an integer, or None for the whole tensor, got {dim!r}")
    return int(dim)


def to_rows(x: Tensor, dim: int | None) -> Tensor:
    """``x`` with its vectors along the last axis; with ``dim`` None, as one vector."""
    if dim is None or x.ndim == 0:
        return x.reshape(-1)
    if not -x.ndim <= dim < x.ndim:
        raise ValueError(f"dim={dim} is not an axis of a tensor of shape {tuple(x.shape)}")
    return x if dim in (-1, x.ndim - 1) else x.transpose(dim, -1)


def from_rows(rows: Tensor, like: Tensor, dim: int | None) -> Tensor:
    """Invert `to_rows`."""
    if dim is None or like.ndim == 0:
        return rows.reshape(like.shape)
    return rows if dim in (-1, like.ndim - 1) else rows.transpose(dim, -1)
