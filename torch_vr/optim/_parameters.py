"""Writing other values into the parameters, for good or for the length of a ``with`` block."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor


def assign(params: list[Tensor], values: list[Tensor]) -> None:
    """Copy ``values`` into ``params``."""
    with torch.no_grad():
        for param, value in zip(params, values, strict=True):
            param.copy_(value)
    # Inside an autocast block, the casts of the old values would be used again.
    torch.clear_autocast_cache()


@contextlib.contextmanager
def overwritten(params: list[Tensor], values: list[Tensor]) -> Iterator[None]:
    """Give ``params`` these values, and restore theirs however the block ends.

    Unlike `values_replaced`, this is an ordinary write, which autograd and mirror descent notice.
    """
    live = [param.detach().clone() for param in params]
    try:
        assign(params, values)
        yield
    finally:
        assign(params, live)
