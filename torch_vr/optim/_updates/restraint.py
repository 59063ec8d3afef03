"""A limit on how much one automatic step changes each layer of a network.

The step size and the preconditioner are measured at the current weights, and say little of those
far away. On a plateau, for one, every measure allows a step that would kill a network's units.
"""

import math

from torch import Tensor

from torch_vr._core.torch_internals import foreach
from torch_vr.optim._metric.metric import Metric
from torch_vr.optim._scalars import TINY, Scalar, higher, lower, lowest, norms, stacked, times
from torch_vr.optim._updates.chain import Move

# A layer's largest relative change in step t is FIRST_CHANGE/t, and at least MOST_CHANGE.
FIRST_CHANGE, MOST_CHANGE = 0.5, 0.05


def longest_steps(weights: list[Tensor], directions: list[Tensor], age: float) -> list[Scalar]:
    """Return, for each layer, the step size at which it changes by as much as it may."""
    floors = [0.1 * len(weight) ** 0.5 for weight in weights]  # so that a layer of zeros can grow
    change, found = max(MOST_CHANGE, FIRST_CHANGE / (age + 1)), norms([*weights, *directions])
    sizes, lengths = found[: len(weights)], found[len(weights) :]
    if all(norm.is_cpu for norm in found):
        triples = zip(map(float, sizes), floors, map(float, lengths), strict=True)
        return [change * (size + floor) / (length + TINY) for size, floor, length in triples]
    return list(change * stacked(foreach.add(sizes, floors)) / (stacked(lengths) + TINY))


def restrain(moves: list[Move], metric: Metric | None, length: Scalar, age: float) -> Scalar:
    """Shorten the direction of each layer that a step of the recent ``length`` changes too much.

    One wild layer then does not hold back the others.

    Returns:
        The longest step size, which is twice that for which no layer changes too much.
    """
    places = {p: (move, place) for move in moves for place, p in enumerate(move.params)}
    layers: dict[Tensor, Tensor | None] = {param: None for param in places if param.ndim > 1}
    if metric is not None:
        layers = {weight: bias for weight, (_, bias) in metric.matrices.items()}
    if len(layers) < 2 or not (weights := [weight for weight in layers if weight in places]):
        return math.inf
    directions = [move.directions[place] for move, place in map(places.__getitem__, weights)]
    limits = []
    for weight, longest in zip(weights, longest_steps(weights, directions, age), strict=True):
        limits.append(longest / (places[weight][0].lr + TINY))
        factor = lower(limits[-1] / (length + TINY), 1.0)
        if isinstance(factor, Tensor) or factor < 1:
            for move, place in (places[p] for p in (weight, layers[weight]) if p in places):
                (move.directions[place],) = times([move.directions[place].to_dense()], factor)
    return 2 * higher(length, lowest(limits))


def shorten(moves: list[Move], age: float) -> Scalar:
    """Lower the step sizes by one factor, so that no layer changes too much, and return it."""
    layers = [
        (param, direction)
        for move in moves
        for param, direction in zip(move.params, move.directions, strict=True)
        if param.ndim > 1
    ]
    if len(layers) < 3:  # only in a deeper network does the curvature vanish with the weights
        return 1.0
    weights, directions = map(list, zip(*layers, strict=True))
    # Momentum β makes a step 1/(1 − β) times as long.
    length = max(float(move.lr) / (1 - move.group.get("momentum", 0) + TINY) for move in moves)
    factor = lower(lowest(longest_steps(weights, directions, age)) / (length + TINY), 1.0)
    for move in moves:
        move.lr = move.lr * factor
    return factor
