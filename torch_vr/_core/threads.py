"""Runs kernels in parallel. They release the GIL, so plain threads are enough."""

import functools
import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Result = TypeVar("_Result")


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a forked child inherits a pool, but not its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_vr")


def between_cuts(work: Callable[[int, int], _Result], cuts: Iterable[int]) -> list[_Result]:
    """Run ``work(start, stop)`` on each range between two cuts; the first on this thread."""
    own, *others = itertools.pairwise(cuts)
    futures = [_pool(os.getpid()).submit(work, *share) for share in others]
    return [work(*own), *(future.result() for future in futures)]
