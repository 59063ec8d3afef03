"""The interface of the inner loops, and what their kernel and tensor forms share."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torch_vr.maxcut._graph import Graph

RANK_STEP = 32  # vectors are stored with a multiple of this many coordinates
PROBES = 8  # columns of the Lanczos block
REPLICAS = 16  # cuts that are annealed side by side
LARGE_SIZE = 50_000  # vertices, beyond which the defaults favour time linear in the edges

_ENTRIES_PER_BURST = 2**22  # keeps each call short, so Ctrl-C and time limits act promptly

# Runs a range of Lanczos steps. Returns alphas and betas of shape (graphs, limit), filled up to the
# last step run.
LanczosRun = Callable[[range], tuple[np.ndarray, np.ndarray]]


class Backend(Protocol):
    """The inner loops, for one batch of graphs. Tensors are (graphs, vertices, columns)."""

    graph: Graph

    def ascend(self, vectors: Tensor, sweeps: range) -> None:
        """Improve the unit vectors in place. ``sweeps`` counts from the last change of rank."""

    def lanczos(self, diagonal: Tensor, start: Tensor, limit: int) -> LanczosRun:
        """Begin at most ``limit`` Lanczos steps on D^-½ W D^-½ + Diag(diagonal), D the degrees."""

    def anneal(
        self, spins: Tensor, best: Tensor, sweeps: int, deadline: float, generator: torch.Generator
    ) -> Tensor:
        """Anneal `REPLICAS` cuts once, and return a local optimum.

        It is at least as good as each annealed cut, and as ``best``.
        """


def local_fields(graph: Graph, spins: Tensor) -> Tensor:
    """How much moving each vertex changes the first few cuts, which sets the temperature scale."""
    return graph.multiply(spins[..., :4].to(graph.scale.dtype)).abs_().mean(2)


def inverse_root_degrees(graph: Graph) -> Tensor:
    """D^-½, with zero for an isolated vertex."""
    return torch.where(graph.degrees > 0, graph.degrees.rsqrt(), 0)


def bursts(graph: Graph, steps: range, deadline: float = math.inf) -> Iterator[range]:
    """Split passes over the edges into short runs, until one ends after ``deadline``."""
    length = max(
        1, _ENTRIES_PER_BURST // (graph.count * (graph.matrices.entry_count + 8 * graph.size))
    )
    for first in range(steps.start, steps.stop, length):
        yield range(first, min(first + length, steps.stop))
        if time.perf_counter() >= deadline:
            return


def annealing_schedule(graph: Graph, sweeps: int, deadline: float) -> Iterator[np.ndarray]:
    """Yield each sweep's progress from 0 to 1, in bursts, skipping ahead to end by ``deadline``."""
    started = time.perf_counter()
    for burst in bursts(graph, range(sweeps), deadline):
        by_clock = (time.perf_counter() - started) / max(deadline - started, 1e-9)
        by_count = np.arange(burst.start + 1, burst.stop + 1) / sweeps
        yield np.maximum(by_count, min(by_clock, 1))
