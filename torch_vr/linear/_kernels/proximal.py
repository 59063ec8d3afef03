"""SAGA, SVRG and dual ascent under any penalty, on dense or sparse rows.

``model`` is (W, mean, rates, steps, decays). W and ``mean``, the table's gradient, have shape
(outputs, features + 1), the intercept last. A step touches only its row's features (or their
groups), so ``steps`` is ``rates`` over the chance of being touched: the mean and the penalty then
act at full strength in expectation (Pedregosa, Leblond and Lacoste-Julien, 2017).

``penalty`` is (l1, group strength, floor, the features' factors), and ``groups`` is (labels,
starts, members, stamps).
"""

import math
from typing import Any

from numba import types

from torch_vr.linear._kernels.formulas import sample_derivative, sample_dual_step
from torch_vr.linear._kernels.rows import Array, entry, helper, index_at, inlined, shrink_entry

PassModel = tuple[Array, Array, Array, Array, Array]
PenaltyTerms = tuple[float, float, float, Array]
Groups = tuple[Array, Array, Array, Array]


def _row(X: Any, i: int, centre: Array, buffer: Array) -> Any:
    """A row's features (None for all of them) and values. Dense rows are centred."""


@inlined(_row)
def _compile_row(X: Any, *_: Any) -> Any:
    def dense(X: Any, i: int, centre: Array, buffer: Array) -> Any:
        for j in range(len(buffer)):
            buffer[j] = X[i, j] - centre[j]
        return None, buffer

    def sparse(X: Any, i: int, centre: Array, buffer: Array) -> Any:
        start, stop = X[0][i], X[0][i + 1]
        return X[1][start:stop], X[2][start:stop]

    return dense if isinstance(X, types.Array) else sparse


@helper
def _scores(features: Any, x: Array, W: Array, z: Array) -> None:
    for c in range(len(z)):
        total = W[c, W.shape[1] - 1]
        for t in range(len(x)):
            total += x[t] * W[c, index_at(features, t)]
        z[c] = total


@helper
def _shrink_groups(
    features: Any,
    count: int,
    stamp: int,
    keep: float,
    model: PassModel,
    penalty: PenaltyTerms,
    of: Groups,
) -> None:
    """W ← prox(keep·W − steps·mean) on each group that the row touches."""
    W, mean, _, steps, decays = model
    l1, strength, floor, factors = penalty
    labels, starts, members, stamps = of
    for t in range(count):
        group = labels[index_at(features, t)]
        if stamps[group] == stamp:
            continue
        stamps[group] = stamp
        square = 0.0
        for j in members[starts[group] : starts[group + 1]]:
            threshold = steps[j] * factors[j] * l1
            for c in range(len(W)):
                W[c, j] = shrink_entry(keep * W[c, j] - steps[j] * mean[c, j], threshold, floor)
                square += W[c, j] * W[c, j]
        for j in members[starts[group] : starts[group + 1]]:
            threshold = steps[j] * factors[j] * strength
            scale = decays[j] * max(1 - threshold / (math.sqrt(square) + 1e-300), 0.0)
            for c in range(len(W)):
                W[c, j] *= scale


@entry
def gradient_pass(
    X: Any,
    order: Array,
    loss: tuple,
    table: Array,
    weights: tuple[Array, Array],
    model: PassModel,
    penalty: PenaltyTerms,
    groups: Groups,
    centring: tuple[Array, Array],
    work: Array,
    store: bool,
) -> None:
    """SAGA if ``store``, and otherwise SVRG, whose table holds the snapshot's derivatives.

    ``weights`` is each sample's weight, and that weight over its chance of being drawn.
    """
    W, mean, rates, steps, decays = model
    l1, strength, floor, factors = penalty
    z, new, bias = work[0], work[1], W.shape[1] - 1
    for position in range(len(order)):
        i = order[position]
        features, x = _row(X, i, centring[0], centring[1])
        _scores(features, x, W, z)
        sample_derivative(loss, i, z, new)
        for c in range(len(z)):
            z[c] = new[c] - table[i, c]
            push = weights[1][i] * z[c]
            W[c, bias] = decays[bias] * (W[c, bias] - rates[bias] * (push + mean[c, bias]))
            if strength > 0:
                for t in range(len(x)):
                    j = index_at(features, t)
                    W[c, j] -= rates[j] * push * x[t]
                continue
            for t in range(len(x)):
                j = index_at(features, t)
                moved = W[c, j] - rates[j] * push * x[t] - steps[j] * mean[c, j]
                W[c, j] = decays[j] * shrink_entry(moved, steps[j] * factors[j] * l1, floor)
        if strength > 0:
            _shrink_groups(features, len(x), position, 1.0, model, penalty, groups)
        if store:
            for c in range(len(z)):
                table[i, c], push = new[c], weights[0][i] * z[c]
                mean[c, bias] += push
                for t in range(len(x)):
                    mean[c, index_at(features, t)] += push * x[t]


@entry
def dual_pass(
    X: Any,
    order: Array,
    loss: tuple,
    state: tuple[Array, Array],
    weights: tuple[Array, Array, Array],
    model: PassModel,
    penalty: PenaltyTerms,
    groups: Groups,
    centring: tuple[Array, Array],
    work: Array,
) -> tuple[float, float]:
    """Proximal dual ascent: W is always decays·shrink(−mean), and ``steps`` is all ones.

    ``weights`` is each sample's weight, its q, and room for its part of the gap. Returns the sums
    of the steps' estimates.
    """
    W, mean, _, _, decays = model
    l1, strength, floor, factors = penalty
    z, change, bias = work[3], work[4], W.shape[1] - 1
    gap, value = 0.0, 0.0
    for position in range(len(order)):
        i = order[position]
        features, x = _row(X, i, centring[0], centring[1])
        _scores(features, x, W, z)
        terms = sample_dual_step(loss, i, z, weights[1][i], state, change, work)
        weights[2][i] = weights[0][i] * terms[0]
        gap, value = gap + weights[2][i], value + weights[0][i] * terms[1]
        for c in range(len(z)):
            push = weights[0][i] * change[c]
            if push == 0:
                continue
            mean[c, bias] += push
            W[c, bias] = -decays[bias] * mean[c, bias]
            for t in range(len(x)):
                j = index_at(features, t)
                mean[c, j] += push * x[t]
                W[c, j] = decays[j] * shrink_entry(-mean[c, j], factors[j] * l1, floor)
        if strength > 0:
            _shrink_groups(features, len(x), position, 0.0, model, penalty, groups)
    return gap, value
