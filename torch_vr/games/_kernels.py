"""Compiled first-order steps for the CPU, where the overhead of tensor operations would dominate.

Each player's state is a few rows of one array, indexed by the constants below. The tensor versions,
which use the optimizers' geometries and projection, are the reference. Tests check that these
kernels give the same iterates.
"""

import math

import numpy as np
from numpy import ndarray

from torch_vr._core.jit import kernel
from torch_vr.games._game import Lines

STRATEGY, DUAL, TOTAL = range(3)  # in stochastic mirror descent
ITERATE, ANCHOR, AT_ANCHOR, PROJECTED = range(4)  # in primal-dual steps


@kernel(fastmath={"contract"})
def _add_line(target: ndarray, lines: Lines, line: int, factor: float) -> None:
    starts, columns, values = lines
    if len(columns):
        for entry in range(starts[line], starts[line + 1]):
            target[columns[entry]] += factor * values[entry]
    else:
        payoffs = values[starts[line] : starts[line + 1]]
        for index in range(len(payoffs)):
            target[index] += factor * payoffs[index]


@kernel()
def _draw(strategy: ndarray, uniform: float, euclidean: bool) -> tuple[int, float]:
    """Sample an action. Also return the factor that makes its payoffs an unbiased estimate."""
    total = 0.0
    for probability in strategy:
        total += probability * probability if euclidean else probability
    running, wanted, action = 0.0, (1 - uniform) * total, -1
    while running < wanted:
        action += 1
        running += strategy[action] * strategy[action] if euclidean else strategy[action]
    return action, total / strategy[action] if euclidean else 1.0


@kernel(fastmath={"reassoc", "contract"})
def _simplex_threshold(point: ndarray) -> float:
    """The θ of the projection max(point − θ, 0), by Michelot's algorithm, which does not sort."""
    threshold, before = -np.inf, len(point) + 1
    while True:
        total, count = 0.0, 0
        for index in range(len(point)):
            above = point[index] > threshold
            total += point[index] if above else 0.0
            count += above
        if count >= before:
            return threshold
        threshold, before = (total - 1) / count, count


@kernel()
def _play(player: ndarray, lines: Lines, line: int, factor: float, euclidean: bool) -> None:
    """Add ``factor`` times a row or column of payoffs to the dual point, and project."""
    strategy, dual, total = player[STRATEGY], player[DUAL], player[TOTAL]
    for index in range(len(dual)):
        total[index] += strategy[index]
    _add_line(dual, lines, line, factor)
    if euclidean:
        threshold = _simplex_threshold(dual)
        for index in range(len(dual)):
            strategy[index] = dual[index] = max(dual[index] - threshold, 0.0)
        return
    # The dual point held log-probabilities, and one step is too small to overflow them.
    mass = 0.0
    for index in range(len(dual)):
        strategy[index] = math.exp(dual[index])
        mass += strategy[index]
    log_mass = math.log(mass)
    for index in range(len(dual)):
        strategy[index] *= 1 / mass
        dual[index] -= log_mass


@kernel()
def stochastic_steps(
    rows: Lines,
    columns: Lines,
    row_players: ndarray,
    column_players: ndarray,
    steps: ndarray,
    draws: ndarray,
    euclidean: bool,
) -> None:
    m, n = row_players.shape[2], column_players.shape[2]
    for game in range(len(steps)):
        row, column = row_players[game], column_players[game]
        for k in range(len(draws)):
            i, row_factor = _draw(row[STRATEGY], draws[k, 0, game], euclidean)
            j, column_factor = _draw(column[STRATEGY], draws[k, 1, game], euclidean)
            _play(row, columns, game * n + j, steps[game] * column_factor, euclidean)
            _play(column, rows, game * m + i, -steps[game] * row_factor, euclidean)


@kernel(fastmath={"reassoc", "contract"})
def _reflect(
    player: ndarray, other: ndarray, lines: Lines, first: int, size: float, product: ndarray
) -> float:
    """Take a projected step against the opponent, and reflect the iterate through the result.

    Returns the length of the projected step.
    """
    point, projected = player[ITERATE], player[PROJECTED]
    product[:] = 0
    for action in range(other.shape[1]):
        change = np.float32(other[ITERATE, action] - other[ANCHOR, action])
        if change != 0:
            _add_line(product, lines, first + action, change)
    for index in range(len(point)):
        projected[index] = point[index] + size * (player[AT_ANCHOR, index] + product[index])
    threshold, squares = _simplex_threshold(projected), 0.0
    for index in range(len(point)):
        projected[index] = max(projected[index] - threshold, 0.0)
        squares += (projected[index] - point[index]) ** 2
        point[index] = 2 * projected[index] - point[index]
    return math.sqrt(squares)


@kernel()
def primal_dual_steps(
    rows: Lines,
    columns: Lines,
    row_players: ndarray,
    column_players: ndarray,
    sizes: ndarray,
    pulls: ndarray,
    lengths: ndarray,
) -> None:
    m, n = row_players.shape[2], column_players.shape[2]
    gains, losses = np.empty(m, np.float32), np.empty(n, np.float32)
    for game in range(len(sizes)):
        row, column = row_players[game], column_players[game]
        for pull in pulls[game]:
            lengths[game, 0] = _reflect(row, column, columns, game * n, sizes[game, 0], gains)
            lengths[game, 1] = _reflect(column, row, rows, game * m, sizes[game, 1], losses)
            for player in (row, column):
                for index in range(player.shape[1]):
                    player[ITERATE, index] += pull * (
                        player[ANCHOR, index] - player[ITERATE, index]
                    )
