"""The Goemans–Williamson relaxation in low-rank form."""

import dataclasses
import functools
import math
import time
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.random import draw_seed, host_generator
from torch_vr._core.tensors import TensorLike
from torch_vr.maxcut import _bound
from torch_vr.maxcut._backend import LARGE_SIZE, RANK_STEP, Backend, bursts
from torch_vr.maxcut._clock import deadline_after, part_way
from torch_vr.maxcut._dispatch import choose_backend
from torch_vr.maxcut._graph import Graph, as_graph, rounding_allowance

MAX_ITER = 10_000
_EIGENVALUE_SIZE = 200  # up to it, a dense eigensolver is about as quick as Lanczos
_EAGER_ENTRIES = 2**20  # isolated vertices' vectors with more entries are made on first use


@dataclasses.dataclass(frozen=True)
class Relaxation:
    """What `relax` returns. Each tensor starts with the batch axes of ``W``.

    Attributes:
        vectors: One unit vector per vertex, of shape (vertices, rank).
        value: The objective at these vectors, ½ Σ wᵢⱼ(1 − ⟨vᵢ, vⱼ⟩) over the edges.
        upper_bound: At least the relaxation's optimum, and so at least every cut.
        dual: The certificate z. Diag(z) − L/4 is positive semidefinite, where L is the Laplacian,
            and the sum of z is ``upper_bound``.
        failure_probability: A bound on the probability, over the solver's own random numbers, that
            a graph's ``upper_bound`` is invalid. It is zero if the bound came from the dense
            eigensolver.
        converged: Whether ``upper_bound - value`` met the tolerance.
        iterations: The number of sweeps over the vertices.

    Examples:
        >>> W = 1 - torch.eye(3, dtype=torch.float64)
        >>> z = torch_vr.maxcut.relax(W).dual
        >>> bool(torch.linalg.eigvalsh(z.diag() - (W.sum(1).diag() - W) / 4).min() >= 0)
        True
    """

    vectors: Tensor
    value: Tensor
    upper_bound: Tensor
    dual: Tensor
    failure_probability: Tensor
    converged: Tensor
    iterations: Tensor

    def __getstate__(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


class _OnFirstUse:
    """A field that may be given as a function, which is called when the field is first read."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)[self.name] = value

    def __get__(self, result: Any, _: type) -> Any:
        if result is None:
            return self
        if callable(value := vars(result)[self.name]):
            value = vars(result)[self.name] = value()
        return value


# Allocating the vectors of many isolated vertices can cost more than the whole solve, and most
# callers never read them.
Relaxation.vectors = _OnFirstUse("vectors")  # type: ignore[assignment]


def relax(
    W: TensorLike,
    *,
    tol: float | None = None,
    rank: int | None = None,
    bound: str = "auto",
    max_iter: int = MAX_ITER,
    time_limit: float | None = None,
    generator: torch.Generator | None = None,
) -> Relaxation:
    """Solve the semidefinite relaxation of MAX-CUT, which gives an upper bound on every cut.

    The relaxation gives each vertex a unit vector vᵢ instead of a side, and maximises ½ Σ wᵢⱼ(1 −
    ⟨vᵢ, vⱼ⟩) over the edges, in O(vertices × rank + edges) memory. The upper bound is valid even if
    the run stops early. It relies on weak duality and on a lower bound on one eigenvalue, not on
    the vectors being optimal.

    Args:
        W: Symmetric weights of any sign: (..., n, n) dense, or (n, n) sparse. The diagonal is
            ignored, since a self-loop is never cut. Integer and boolean weights give float64
            results.
        tol: Stop once ``upper_bound - value`` is at most ``tol`` times ``value``, or times 1% of
            the total absolute weight if that is more. The default is 1e-4 up to 50,000 vertices,
            and 1e-2 above.
        rank: The dimension of the vectors. By default it starts at 32, or less on a small graph,
            and grows when progress stalls.
        bound: How that eigenvalue is bounded. ``"eigenvalues"`` uses a dense eigensolver, which is
            deterministic but needs O(n²) memory. ``"lanczos"`` is randomised, and wrong with
            probability at most 1e-12 per check. ``"auto"`` uses the first up to 200 vertices, and
            the second above that.
        max_iter: The maximum number of sweeps over the vertices.
        time_limit: Seconds after which to stop, with the bound that has been proved by then.
        generator: The random generator for the initial vectors and the Lanczos method.

    Examples:
        >>> triangle = 1 - torch.eye(3)
        >>> relaxation = torch_vr.maxcut.relax(triangle)
        >>> round(float(relaxation.upper_bound), 3)  # three vectors at 120°
        2.25

    Reference:
        Goemans and Williamson, "Improved approximation algorithms for maximum cut and
        satisfiability problems using semidefinite programming", 1995. Wang, Chang and Kolter, "The
        Mixing method", 2017.
    """
    deadline = deadline_after(time_limit)
    settings = RelaxSettings(tol, rank, bound, max_iter)
    backend = choose_backend(as_graph(W, drop_isolated=True))
    ascent = Ascent(backend, settings, host_generator(draw_seed(generator)))
    ascent.run(deadline)
    ascent.warn_unless_converged()
    return ascent.result()


@dataclasses.dataclass(frozen=True)
class RelaxSettings:
    tol: float | None
    rank: int | None
    bound: str
    max_iter: int

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_number("tol", self.tol, above=0)
        if self.rank is not None:
            check_count("rank", self.rank)
        check_choice("bound", self.bound, ("auto", "eigenvalues", "lanczos"))
        check_count("max_iter", self.max_iter, at_least=0)


class Ascent:
    """Optimises the vectors in stages of growing length, and checks the gap after each stage."""

    def __init__(
        self, backend: Backend, settings: RelaxSettings, generator: torch.Generator
    ) -> None:
        graph = backend.graph
        self.backend, self.graph, self.settings, self.generator = (
            backend,
            graph,
            settings,
            generator,
        )
        # On a large graph, a tight gap can need a rank in the hundreds.
        self.tol = float(settings.tol or (1e-4 if graph.size <= LARGE_SIZE else 1e-2))
        small = graph.size <= _EIGENVALUE_SIZE
        self.by_eigenvalues = settings.bound == "eigenvalues" or (
            settings.bound == "auto" and small
        )
        self.rank = settings.rank or min(RANK_STEP, _sufficient_rank(graph))
        self.padded = self._random_vectors()
        self.dual = _bound.trivial_dual_point(graph)
        self.value = graph.row_sums.sum(1) / 4  # that of random vectors, on average
        self.iterations = self.lanczos_checks = self.since_growth = 0

    @property
    def vectors(self) -> Tensor:
        return self.padded[..., : self.rank]

    def run(self, deadline: float) -> None:
        sweeps_deadline = part_way(deadline, 0.6)
        while True:
            self._sweep(sweeps_deadline)
            out_of_sweeps = self.iterations == self.settings.max_iter
            final = out_of_sweeps or time.perf_counter() >= sweeps_deadline
            y = _bound.multipliers(self.graph, self.padded)
            before, self.value = self.value, (self.graph.row_sums + y).sum(1) / 4
            gain, allowed = self.value - before, self._allowed_gap()
            if self._is_open().any() and (final or (gain <= 2 * allowed).all()):
                self._certify(y, final, deadline)
            if final or not self._is_open().any():
                return
            if (self._is_open() & (gain < allowed / 20)).any():
                self._grow()

    def _sweep(self, deadline: float) -> None:
        length = max(10, min(self.since_growth, 40), self.since_growth // 2)
        length = min(length, self.settings.max_iter - self.iterations)
        stage = range(self.since_growth, self.since_growth + length)
        for sweeps in bursts(self.graph, stage, deadline):
            self.backend.ascend(self.padded, sweeps)
            self.iterations += len(sweeps)
            self.since_growth = sweeps.stop

    def _reference(self) -> Tensor:
        """What the gap is relative to. The optimum itself is zero if no weight is positive."""
        return torch.maximum(self.value, self.graph.degrees.sum(1) / 200)

    def _allowed_gap(self) -> Tensor:
        return self.tol * self._reference()

    def _is_open(self) -> Tensor:
        return self.dual.sum(1) - self.value > self._allowed_gap()

    def _certify(self, y: Tensor, final: bool, deadline: float) -> None:
        if self.by_eigenvalues:
            floor = _bound.floor_by_eigenvalues(self.graph, y)
        else:
            allowance = rounding_allowance(y.dtype)
            shift = 4 * self._allowed_gap() / self.graph.degrees.sum(1) - 2 * allowance
            wanted = -torch.where(self._is_open(), shift, 1).clamp(allowance, 1)
            floor = _bound.floor_by_lanczos(
                self.backend, y, wanted, final, deadline, self.generator
            )
            self.lanczos_checks += 1
        dual = _bound.dual_point(self.graph, y, floor)
        self.dual = torch.where((dual.sum(1) < self.dual.sum(1))[:, None], dual, self.dual)

    def _random_vectors(self) -> Tensor:
        """Padded with columns of zeros, which the ascent leaves at zero."""
        graph = self.graph
        dtype = torch.float32 if self.tol >= 1e-5 else graph.scale.dtype
        width = math.ceil(self.rank / RANK_STEP) * RANK_STEP
        shape = graph.count, graph.size, width
        vectors = torch.randn(shape, dtype=dtype, device="cpu", generator=self.generator)
        vectors[..., self.rank :] = 0
        return vectors.div_(vectors.norm(dim=2, keepdim=True)).to(graph.device)

    def _grow(self) -> None:
        if self.settings.rank is not None or self.rank >= _sufficient_rank(self.graph):
            return
        old, self.rank = self.padded, min(self.rank + RANK_STEP, _sufficient_rank(self.graph))
        self.padded = self._random_vectors().mul_(0.1)
        self.padded[..., : old.shape[2]] = old
        self.padded /= self.padded.norm(dim=2, keepdim=True)
        self.since_growth = 0

    def warn_unless_converged(self) -> None:
        if not self._is_open().any():
            return
        gap = float(((self.dual.sum(1) - self.value) / self._reference())[self._is_open()].max())
        limit = "max_iter" if self.iterations == self.settings.max_iter else "time_limit"
        remedy = f"raise {limit} or tol" + (", or leave rank unset" if self.settings.rank else "")
        warnings.warn(
            f"the relaxation stopped after {self.iterations} sweeps at a relative gap of {gap:.2g},"
            f" above tol={self.tol:g}. The bound holds, but may be loose: {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )

    def result(self) -> Relaxation:
        graph, upper_bound = self.graph, self.dual.sum(1)
        risk = self.lanczos_checks * _bound.LANCZOS_FAILURE_PROBABILITY
        vectors = self.vectors.to(graph.dtype).contiguous()
        vectors = graph.unbatch(vectors.div_(vectors.norm(dim=2, keepdim=True)))
        first_axis = torch.eye(1, self.rank, dtype=graph.dtype, device=graph.device)
        # Without its weights, which the result must not keep alive.
        numbering = dataclasses.replace(graph, weights=first_axis)
        whole: Any = functools.partial(numbering.with_isolated, vectors, first_axis)
        return Relaxation(
            vectors=whole if graph.isolated * self.rank > _EAGER_ENTRIES else whole(),
            value=graph.unscale(torch.minimum(self.value, upper_bound)),
            upper_bound=graph.unscale(upper_bound, round_up=True),
            dual=graph.with_isolated(graph.unscale(self.dual, round_up=True), 0),
            failure_probability=graph.unbatch(torch.full_like(upper_bound, risk)),
            converged=~self._is_open().reshape(graph.batch_shape),
            iterations=torch.full(graph.batch_shape, self.iterations, device=graph.device),
        )


def _sufficient_rank(graph: Graph) -> int:
    """One more than the rank √(2n) that an optimum needs, so local optima are usually global."""
    return math.ceil(math.sqrt(2 * graph.size)) + 1
