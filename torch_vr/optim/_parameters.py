"""Overwriting the parameters' values, permanently or within a ``with`` block."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor


def assign(params: list[Tensor], values: list[Tensor]) -> None:
    """Copy ``values`` into ``params``."""
    with torch.no_grad():
        for param, value in zip(params, values, strict=True):
            param.copy_(value)
    # Otherwise, inside an autocast block, cached casts of the old values would be reused.
    torch.clear_autocast_cache()


@contextlib.contextmanager
def overwritten(params: list[Tensor], values: list[Tensor]) -> Iterator[None]:
    """Set ``params`` to these values, and restore them on exit, even after an exception.

    Unlike `values_replaced`, this is an ordinary write, which autograd and mirror descent notice.
    """
    live = [param.detach().clone() for param in params]
    try:
        assign(params, values)
        yield
    finally:
        assign(params, live)
