"""Time limits."""

import functools
import math
import time

import torch

from torch_vr._core.checks import check_number
from torch_vr.maxcut._backend import RANK_STEP, REPLICAS
from torch_vr.maxcut._bound import floor_by_lanczos
from torch_vr.maxcut._graph import as_graph


def deadline_after(time_limit: float | None) -> float:
    """The reading of ``time.perf_counter`` at which to be done."""
    if time_limit is None:
        return math.inf
    time_limit = check_number("time_limit", time_limit, above=0)
    started = time.perf_counter()
    _load_kernels()
    # A first call that has to compile the kernels would miss the limit anyway, so restart its clock
    # afterwards.
    if time.perf_counter() > started + time_limit / 2:
        started = time.perf_counter()
    return started + time_limit


def part_way(deadline: float, share: float) -> float:
    """The time at which a fraction ``share`` of the remaining time has passed."""
    now = time.perf_counter()
    return now + share * (deadline - now)


@functools.cache
def _load_kernels() -> None:
    """Warm up each kernel on a one-edge graph, so that loading it uses no stage's time budget."""
    from torch_vr.maxcut._kernel_backend import KernelBackend

    with torch.device("cpu"):
        backend, generator = KernelBackend(as_graph(1 - torch.eye(2))), torch.Generator()
        backend.ascend(torch.eye(2, RANK_STEP, dtype=torch.float32)[None], range(1))
        y = backend.graph.degrees
        floor_by_lanczos(backend, y, -y[:, 0], True, math.inf, generator)
        spins = torch.ones(1, 2, REPLICAS, dtype=torch.int8)
        backend.anneal(spins, spins[..., :1], 1, math.inf, generator)
