"""The inner loops in tensor operations, for any device. Every vertex moves at once."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_vr._core.random import host_generator
from torch_vr._core.tensors import to_numpy
from torch_vr._numerics.lanczos import tridiagonalise
from torch_vr.maxcut._backend import (
    LanczosRun,
    annealing_schedule,
    inverse_root_degrees,
    local_fields,
)
from torch_vr.maxcut._graph import Graph, rounding_allowance

_DESCENT_STEPS_PER_CHECK = 8


class TensorBackend:
    """Accelerated projected gradient, and annealing by simulated bifurcation."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._single = graph.in_dtype(torch.float32)
        self._roots = inverse_root_degrees(graph)[..., None]
        self._previous: Tensor

    def _normalised_product(self, columns: Tensor) -> Tensor:
        return self._roots * self.graph.multiply(self._roots * columns)

    @functools.cached_property
    def _stiffness(self) -> Tensor:
        """A diagonal matrix that roughly dominates W. Its inverse gives each vertex a safe step."""
        shape = self._roots.shape
        probe = torch.randn(shape, device="cpu", generator=host_generator(0)).to(self._roots)
        for _ in range(20):
            probe = self._normalised_product(normalize(probe, dim=1))
        stiffness = self.graph.degrees[..., None] * probe.norm(dim=1, keepdim=True)
        return torch.where(stiffness > 1e-15, 1.1 * stiffness, 1)

    def ascend(self, vectors: Tensor, sweeps: range) -> None:
        graph = self._single if vectors.dtype == torch.float32 else self.graph
        stiffness = self._stiffness.to(vectors.dtype)
        for sweep in sweeps:
            ahead = vectors + sweep / (sweep + 3) * (vectors - self._previous) if sweep else vectors
            self._previous = vectors.clone()
            moved = ahead - graph.multiply(ahead) / stiffness
            length = moved.norm(dim=2, keepdim=True)
            vectors.copy_(torch.where(length > 1e-6, moved / length, vectors))

    def lanczos(self, diagonal: Tensor, start: Tensor, limit: int) -> LanczosRun:
        alphas, betas = np.empty((2, self.graph.count, limit))
        coefficients = self.lanczos_coefficients(diagonal, start)

        def run(steps: range) -> tuple[np.ndarray, np.ndarray]:
            pairs = torch.stack(list(itertools.islice(coefficients, len(steps))), 2)
            filled = slice(steps.start, steps.stop)
            alphas[:, filled], betas[:, filled] = to_numpy(pairs)
            return alphas, betas

        return run

    def lanczos_coefficients(self, diagonal: Tensor, start: Tensor) -> Iterator[Tensor]:
        """Each step's α and β. A graph's whole block of probes counts as one vector."""

        def times(vectors: Tensor) -> Tensor:
            block = vectors.reshape(*diagonal.shape, -1)
            return (self._normalised_product(block) + diagonal[..., None] * block).flatten(1)

        return tridiagonalise(times, start.flatten(1), rounding_allowance(start.dtype))

    def anneal(
        self, spins: Tensor, best: Tensor, sweeps: int, deadline: float, generator: torch.Generator
    ) -> Tensor:
        replicas = torch.cat([self.bifurcate(spins, sweeps, deadline, generator), best], dim=2)
        cuts = self.graph.cuts(replicas)
        while True:
            before = cuts
            for _ in range(_DESCENT_STEPS_PER_CHECK):
                replicas, cuts = self.descent_step(replicas, cuts, generator)
            if not (cuts > before).any():
                return replicas.take_along_dim(cuts.argmax(1)[:, None, None], 2)

    def bifurcate(
        self, spins: Tensor, sweeps: int, deadline: float, generator: torch.Generator
    ) -> Tensor:
        """Simulated bifurcation (Goto et al. 2021).

        Each spin is a particle in [−1, 1], pulled towards zero by a spring that gradually weakens.
        """
        spring = local_fields(self.graph, spins)[..., None]
        mass = (spring + self._stiffness).float()
        spring = spring.float()
        velocity = 0.1 * torch.randn(spins.shape, device="cpu", generator=generator).to(spring)
        position = 0.1 * spins.float()
        for burst in annealing_schedule(self.graph, sweeps, deadline):
            for progress in burst.tolist():
                pull = self._single.multiply(position.sign())
                velocity -= ((1 - progress) * spring * position + pull) / mass
                position += velocity
                velocity *= position.abs() <= 1
                position.clamp_(-1, 1)
            if math.isfinite(deadline):
                float(position[0, 0, 0])  # synchronise, so that the clock reflects finished work
        return torch.where(position < 0, -1, 1).to(spins.dtype)

    def descent_step(
        self, spins: Tensor, cuts: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Move some of the vertices that gain, or the best one alone if that gains more."""
        gains = spins * self.graph.multiply(spins.to(cuts.dtype))
        uniform = functools.partial(torch.rand, device="cpu", generator=generator)
        drawn = uniform(spins.shape) < uniform(())
        several = torch.where((gains > 0) & drawn.to(spins.device), -spins, spins)
        several_cuts = self.graph.cuts(several)
        gain, vertex = gains.max(1, keepdim=True)
        is_best = torch.arange(self.graph.size, device=spins.device)[:, None] == vertex
        one = torch.where(is_best & (gain > 0), -spins, spins)
        spins = torch.where(several_cuts[:, None] > cuts[:, None] + gain.clamp(min=0), several, one)
        return spins, self.graph.cuts(spins)
