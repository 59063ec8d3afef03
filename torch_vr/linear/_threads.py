"""Kernels side by side. They release the GIL, so plain threads serve."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import torch

_THREAD_NANOSECONDS = 1.2e6


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child inherits a pool, but not its threads."""
    return ThreadPoolExecutor(thread_name_prefix="torch_vr.linear")


def over_rows(samples: int, cost: float, work: Callable[[int, int], Any]) -> list[Any]:
    """``work(start, stop)`` on equal ranges, in as many of torch's threads as ``cost`` repays."""
    count = max(1, min(torch.get_num_threads(), int(cost / _THREAD_NANOSECONDS)))
    first, *rest = pairwise(samples * part // count for part in range(count + 1))
    others = [_pool(os.getpid()).submit(work, *rows) for rows in rest]
    return [work(*first), *(other.result() for other in others)]
