"""The inner loops for CPU tensors: arrays laid out for the kernels, and their settings."""

import functools
import time

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.random import draw_seed
from torch_vr._core.tensors import csr_arrays
from torch_vr.maxcut import _kernels
from torch_vr.maxcut._backend import (
    LARGE_SIZE,
    REPLICAS,
    LanczosRun,
    annealing_schedule,
    inverse_root_degrees,
    local_fields,
)
from torch_vr.maxcut._graph import Graph, rounding_allowance

_HOT, _COLD = 0.27, 0.08  # of the local fields; spin glasses freeze between the two
_WINDOW = 2048  # vertices of a large graph that are sorted together
_DESCENT_SWEEPS = 1000  # a limit, since float32 sums could mistake ties for gains without end


def _replica(words: np.ndarray, bit: int) -> np.ndarray:
    return (words >> bit & 1).astype(np.int8) * 2 - 1


class KernelBackend:
    """Coordinate ascent with momentum, and simulated annealing."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        starts, neighbours, weights = csr_arrays(graph.weights.flatten(0, -2))
        counts = np.diff(starts)
        members = np.arange(len(counts)) // graph.size
        neighbours = neighbours + np.repeat(members * graph.size, counts)
        colours = np.empty_like(counts)
        _kernels.greedy_colours(starts, neighbours, colours, np.full(graph.size + 1, -1))
        # Order the vertices for speed. Vertices of one colour are not adjacent, so their updates do
        # not depend on each other. Grouping equal degrees helps the processor predict where each
        # row ends. A large graph is sorted in windows, which keeps the vertices' own data in the
        # cache.
        window = _WINDOW if graph.size > LARGE_SIZE else graph.size
        windows = np.arange(len(counts)) % graph.size // window
        vertices = np.lexsort((counts, colours, windows, members))
        new_starts = np.concatenate([[0], np.cumsum(counts[vertices])])
        edges = np.repeat(starts[vertices] - new_starts[:-1], counts[vertices])
        edges += np.arange(len(edges))
        # With unsigned indices, numba omits its check for negative ones.
        self._structure = (
            vertices.astype(np.uint32),
            new_starts.astype(np.uint64),
            np.pad(neighbours.astype(np.uint32)[edges], (0, _kernels.LOOKAHEAD)),
        )
        self._weights = weights[edges]
        self._adjacency = (*self._structure, self._weights.astype(np.float32))

    def ascend(self, vectors: Tensor, sweeps: range) -> None:
        array = vectors.numpy()
        exact = array.dtype == np.float64
        adjacency = (*self._structure, self._weights) if exact else self._adjacency
        # Momentum grows with the sweeps: easy graphs need little, and slow ones gain from more.
        momenta = np.minimum(1 - 6 / (np.arange(sweeps.start, sweeps.stop) + 20), 0.98)
        _kernels.ascend(adjacency, array, np.empty_like(array[0, 0]), momenta)

    @functools.cached_property
    def _normalised_adjacency(self) -> _kernels.Adjacency:
        vertices, starts, neighbours = self._structure
        roots = inverse_root_degrees(self.graph).flatten().numpy()
        weights = self._weights * roots[neighbours[: len(self._weights)]]
        weights *= np.repeat(roots[vertices], np.diff(starts).astype(np.int64))
        return vertices, starts, neighbours, weights

    def lanczos(self, diagonal: Tensor, start: Tensor, limit: int) -> LanczosRun:
        basis = start.new_zeros(2, *start.shape).numpy()  # torch aligns it to the cache's lines
        basis[0] = start.numpy()
        alphas, betas = np.empty((2, self.graph.count, limit))
        problem = self._normalised_adjacency, diagonal.flatten().numpy(), basis, alphas, betas

        def run(steps: range) -> tuple[np.ndarray, np.ndarray]:
            _kernels.probe_lanczos(
                *problem, (steps.start, steps.stop), rounding_allowance(torch.float64)
            )
            return alphas, betas

        return run

    def anneal(
        self, spins: Tensor, best: Tensor, sweeps: int, deadline: float, generator: torch.Generator
    ) -> Tensor:
        hot, cold = self._temperature_range(spins)
        replicas = np.packbits((spins > 0).numpy().ravel()).view(np.uint16)
        count = 2**_kernels.NOISE_BITS + REPLICAS
        shuffled = torch.randperm(count, device="cpu", generator=generator)
        noise = ((shuffled + 0.5) / count).log().float().numpy()
        started = time.perf_counter()
        self._descend(replicas, noise)
        # Two more descents and the recombination follow the anneal, and must be on time too.
        finishing_time = 3 * (time.perf_counter() - started) + 0.02 * min(deadline - started, 1e3)
        for progress in annealing_schedule(self.graph, sweeps, deadline - finishing_time):
            temperatures = (hot * (cold / hot) ** progress).astype(np.float32)
            _kernels.metropolis(
                self._adjacency, replicas, temperatures, noise, draw_seed(generator)
            )
        self._descend(replicas, noise)
        child = self._recombine(best.to(torch.int8).numpy().flatten(), replicas, deadline)
        replicas[:] = (child > 0) * np.uint16(2**REPLICAS - 1)
        self._descend(replicas, noise)
        return torch.from_numpy(_replica(replicas, 0)).reshape(best.shape)

    def _temperature_range(self, spins: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Hot enough to move the firmly held vertices, and cold enough to fix the loose ones."""
        fields = local_fields(self.graph, spins)
        firm = fields.square().sum(1) / fields.sum(1)
        loose = fields.where(fields > 0, torch.nan).nanquantile(0.1, dim=1)
        hot, cold = (t.nan_to_num(1.0).clamp(min=1e-30)[:, None].numpy() for t in (firm, loose))
        return _HOT * hot, _COLD * cold

    def _descend(self, replicas: np.ndarray, noise: np.ndarray) -> None:
        frozen = np.zeros((self.graph.count, 1), np.float32)
        for _ in range(_DESCENT_SWEEPS):
            before = replicas.copy()
            _kernels.metropolis(self._adjacency, replicas, frozen, noise, 0)
            if np.array_equal(before, replicas):
                return

    def _recombine(self, best: np.ndarray, replicas: np.ndarray, deadline: float) -> np.ndarray:
        vertices = self._structure[0]
        rows, queue = np.empty_like(vertices), np.empty_like(vertices)
        rows[vertices] = np.arange(len(vertices))
        for bit in range(REPLICAS):
            replica = _replica(replicas, bit)
            for side in (1, -1):  # a cut and its mirror image differ from `best` in other regions
                _kernels.recombine(self._adjacency, rows, best, side * replica, queue)
            if time.perf_counter() >= deadline:
                break
        return best
