"""The loops that visit one vertex at a time.

A batch is one block-diagonal graph. Its ``adjacency`` is (vertices, starts, neighbours, weights):
row r belongs to the vertex ``vertices[r]``, whose edges are ``starts[r]:starts[r + 1]``. The rows
of one graph are consecutive, in the order in which they are best visited.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from torch_vr._core.jit import kernel, prefetcher
from torch_vr.maxcut._backend import PROBES, RANK_STEP, REPLICAS
from torch_vr.maxcut._lanes import greater, load, put, signs, total, zeros

Adjacency = tuple[ndarray, ndarray, ndarray, ndarray]
NOISE_BITS = 12
LOOKAHEAD = 32  # ``neighbours`` has this many spare entries at its end
_FAR = 2**21  # bytes beyond which a neighbour's data is unlikely to be in a near cache
_prefetch = prefetcher(cache_level=1)


@kernel()
def _fetch_ahead(array: ndarray, neighbours: ndarray, edge: Any, width: int, offset: int) -> None:
    _prefetch(array, neighbours[edge + np.uint64(LOOKAHEAD)] * width + offset)


@kernel()
def greedy_colours(starts: ndarray, neighbours: ndarray, colours: ndarray, seen: ndarray) -> None:
    """Give each vertex the least colour that no earlier neighbour has; ``seen`` starts at −1."""
    for vertex in range(len(colours)):
        for edge in range(starts[vertex], starts[vertex + 1]):
            if neighbours[edge] < vertex:
                seen[colours[neighbours[edge]]] = vertex
        colour = 0
        while seen[colour] == vertex:
            colour += 1
        colours[vertex] = colour


@kernel()
def ascend(adjacency: Adjacency, vectors: ndarray, field: ndarray, momenta: ndarray) -> None:
    """Point each vector away from its neighbours' weighted sum, overshooting by the momentum.

    It runs one sweep for each entry of ``momenta``.
    """
    vertices, starts, neighbours, weights = adjacency
    graphs, size, rank = vectors.shape
    far = size * rank * vectors.itemsize > _FAR
    for graph in range(graphs):
        for momentum in momenta:
            for row in range(graph * size, (graph + 1) * size):
                own = vertices[row] * rank
                squares = moved_squares = zeros(vectors, RANK_STEP)
                for block in range(0, rank, RANK_STEP):
                    part = zeros(vectors, RANK_STEP)
                    for edge in range(starts[row], starts[row + 1]):
                        if far:
                            _fetch_ahead(vectors, neighbours, edge, rank, block)
                            _fetch_ahead(vectors, neighbours, edge, rank, block + RANK_STEP // 2)
                        at = neighbours[edge] * rank + block
                        part = part - load(vectors, at, RANK_STEP) * weights[edge]
                    put(field, block, part)
                    squares = squares + part * part
                length = math.sqrt(total(squares))
                if length < 1e-15:  # the neighbours' sum is zero, or its square underflows
                    continue
                for block in range(0, rank, RANK_STEP):
                    part = load(field, block, RANK_STEP) * (1 + momentum)
                    part = part - load(vectors, own + block, RANK_STEP) * (momentum * length)
                    put(field, block, part)
                    moved_squares = moved_squares + part * part
                factor = 1 / math.sqrt(total(moved_squares))
                for block in range(0, rank, RANK_STEP):
                    put(vectors, own + block, load(field, block, RANK_STEP) * factor)


@kernel()
def probe_lanczos(
    adjacency: Adjacency,
    diagonal: ndarray,
    basis: ndarray,
    alphas: ndarray,
    betas: ndarray,
    steps: tuple[int, int],
    least_beta: float,
) -> None:
    """`tridiagonalise` for the range ``steps``; ``basis[k % 2]`` is the k-th block of probes."""
    vertices, starts, neighbours, weights = adjacency
    graphs, size = basis.shape[1:3]
    far = size * PROBES * basis.itemsize > _FAR
    for graph in range(graphs):
        rows = range(graph * size, (graph + 1) * size)
        for step in range(*steps):
            current, other = basis[step % 2], basis[1 - step % 2]
            beta = betas[graph, step - 1] if step else 0.0
            products = squares = zeros(current, PROBES)
            for row in rows:
                at = vertices[row] * PROBES
                own = load(current, at, PROBES)
                image = own * diagonal[vertices[row]] - load(other, at, PROBES) * beta
                for edge in range(starts[row], starts[row + 1]):
                    if far:
                        _fetch_ahead(current, neighbours, edge, PROBES, 0)
                    image = image + load(current, neighbours[edge] * PROBES, PROBES) * weights[edge]
                put(other, at, image)
                products = products + image * own
            alpha = total(products)
            for vertex in rows:
                at = vertex * PROBES
                image = load(other, at, PROBES) - load(current, at, PROBES) * alpha
                put(other, at, image)
                squares = squares + image * image
            beta = max(math.sqrt(total(squares)), least_beta)
            for vertex in rows:
                put(other, vertex * PROBES, load(other, vertex * PROBES, PROBES) * (1 / beta))
            alphas[graph, step], betas[graph, step] = alpha, beta


@kernel()
def bracket_least_eigenvalue(
    alphas: ndarray, betas: ndarray, steps: int, threshold: float, brackets: ndarray
) -> None:
    """Bisect [−4, 0] twice for each graph, on the pivots of its tridiagonal matrix minus t.

    They are all positive just when t is below the least Ritz value, the bracket's upper end. Their
    running product over that of the betas is the Lanczos polynomial at t; the lower end is the
    largest t at which it reaches ``threshold`` while the pivots are still positive.
    """
    for graph in range(len(alphas)):
        for end in range(2):
            low, high = -4.0, 0.0
            for _ in range(42):
                t = (low + high) / 2
                pivot, beta, polynomial = 1.0, 0.0, 1.0
                for step in range(steps):
                    pivot = alphas[graph, step] - t - beta * beta / pivot
                    beta = betas[graph, step]
                    polynomial *= pivot / beta
                    if pivot <= 0 or (end == 0 and polynomial >= threshold):
                        break
                if pivot > 0 and (end == 1 or polynomial >= threshold):
                    low = t
                else:
                    high = t
            brackets[end, graph] = low


@kernel()
def metropolis(
    adjacency: Adjacency, spins: ndarray, temperatures: ndarray, noise: ndarray, seed: Any
) -> None:
    """Run one Metropolis sweep over all replicas for each of a graph's ``temperatures``.

    ``spins`` has one integer per vertex, with one bit per replica, so that large graphs fit in the
    cache. ``noise`` holds shuffled logarithms of uniform numbers, so that one draw of a position in
    it serves every replica. At temperature zero only strict gains are taken.
    """
    vertices, starts, neighbours, weights = adjacency
    graphs = len(temperatures)
    size = len(spins) // graphs
    state = np.uint64(seed)
    for graph in range(graphs):
        for temperature in temperatures[graph]:
            for row in range(graph * size, (graph + 1) * size):
                field = zeros(noise, REPLICAS)
                for edge in range(starts[row], starts[row + 1]):
                    field = field + signs(spins[neighbours[edge]]) * weights[edge]
                # Knuth's 64-bit linear congruential generator, of which the top bits are good.
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                least_gain = load(noise, state >> np.uint64(64 - NOISE_BITS), REPLICAS)
                own = spins[vertices[row]]
                spins[vertices[row]] = own ^ greater(signs(own) * field, least_gain * temperature)


@kernel()
def recombine(
    adjacency: Adjacency, rows: ndarray, best: ndarray, other: ndarray, queue: ndarray
) -> None:
    """Copy into ``best`` each connected region where ``other`` differs and cuts more.

    No edge joins two such regions, so each is judged alone, and the outcome is at least as good
    as both cuts. ``rows`` inverts ``vertices``. ``other`` is overwritten: zero marks a visit.
    """
    _, starts, neighbours, weights = adjacency
    for first in range(len(best)):
        if other[first] != -best[first]:
            continue
        queue[0], other[first] = first, 0
        done, found, gain = 0, 1, 0.0
        while done < found:
            vertex = queue[done]
            done += 1
            for edge in range(starts[rows[vertex]], starts[rows[vertex] + np.uint32(1)]):
                neighbour = neighbours[edge]
                if other[neighbour] == best[neighbour]:
                    gain += weights[edge] * best[vertex] * best[neighbour]
                elif other[neighbour] != 0:
                    queue[found], other[neighbour] = neighbour, 0
                    found += 1
        if gain > 0:
            for position in range(found):
                best[queue[position]] *= -1
