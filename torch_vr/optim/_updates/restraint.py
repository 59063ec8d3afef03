"""A limit on how much one adaptive step changes each layer of a network.

The step size and the preconditioner are measured at the current weights, and say little of those
far away. On a plateau, for one, every measure allows a step that would kill a network's units.
"""

import functools
import math

from torch import Tensor

from torch_vr._core.torch_internals import foreach
from torch_vr.optim._metric.metric import Metric
from torch_vr.optim._scalars import TINY, Scalar, higher, lower, scalar, times
from torch_vr.optim._updates.chain import Move

# A layer's largest relative change in step t is FIRST_CHANGE/t, and at least MOST_CHANGE.
FIRST_CHANGE, MOST_CHANGE = 0.5, 0.05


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
    directions = [
        move.directions[place].to_dense() for move, place in map(places.__getitem__, weights)
    ]
    change, limits = max(MOST_CHANGE, FIRST_CHANGE / (age + 1)), []
    for weight, size, norm in zip(
        weights, foreach.norm(weights), foreach.norm(directions), strict=True
    ):
        size = scalar(size) + 0.1 * len(weight) ** 0.5  # so that a layer of zeros can grow
        limits.append(change * size / (places[weight][0].lr * scalar(norm) + TINY))
        factor = lower(limits[-1] / (length + TINY), 1.0)
        if isinstance(factor, Tensor) or factor < 1:
            for move, place in (places[p] for p in (weight, layers[weight]) if p in places):
                (move.directions[place],) = times([move.directions[place].to_dense()], factor)
    return 2 * higher(length, functools.reduce(lower, limits))
