"""Which columns of an edge table hold the vertices and the weight, by their names and values."""

import re
from collections.abc import Sequence

import numpy as np

from torch_vr._core.cells import is_number, read_number
from torch_vr._core.delimited import Row
from torch_vr.maxcut._fields import shown

Columns = Sequence[int | str]
CHOOSE = "choose with columns=(source, target, weight), or columns=(source, target) for no weights"

_VERTEX = "(?:node|vertex)"
_SUFFIX = rf"(?:{_VERTEX}?(?:id|index|name)?)"
_SOURCE = re.compile(rf"(?:source|src|from|origin){_SUFFIX}|u|i|(?:{_VERTEX}(?:id)?|id|v)[1a]")
_TARGET = re.compile(
    rf"(?:target|dst|to|dest|destination){_SUFFIX}|v|j|(?:{_VERTEX}(?:id)?|id|v)[2b]"
)
# The names of a weight, from the most to the least certain.
_WEIGHTS = (
    re.compile(r"weights?|w"),
    re.compile(r"cost|value|.*weights?|weight.*|wt|wgt"),
    re.compile(
        r"(?:edge)?(?:strength|rating|score|sign|distance|dist|length|capacity|count|amount|flow"
        r"|frequency|similarity|affinity|correlation|coupling)"
    ),
)
_TIME = re.compile(
    r"t|ts|time|year|epoch|when|unix.*|.*timestamp.*|.*date|datetime|(?:crea|upda)ted.*"
)
_LABEL = re.compile(r"(?:edge|link|row|line)?(?:id|index|idx|key|no|nr|num|number|unnamed\d*)?")
_FIRST_TIME, _LAST_TIME = 6e8, 4.2e9  # in seconds of Unix time: the years 1989 and 2103
_FEWEST_COUNTED = 5  # fewer consecutive integers, such as 1, 2, 3, 4, may well be real weights


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _matches(pattern: re.Pattern[str], heading: Row) -> list[int]:
    return [at for at, name in enumerate(heading) if pattern.fullmatch(_plain(name))]


def vertex_columns(heading: Row) -> list[int]:
    """The positions of the two vertex columns, if their names identify them."""
    sources, targets = _matches(_SOURCE, heading), _matches(_TARGET, heading)
    return [sources[0], targets[0]] if sources and targets else []


def names_a_column(fields: Row) -> bool:
    """Whether one of these words is a usual name for a column that holds no vertex."""
    usual = any(_matches(pattern, fields) for pattern in (*_WEIGHTS, _TIME))
    return usual or any(_plain(name) in ("id", "index") for name in fields[:1])


def positions(columns: Columns, heading: Row) -> list[int]:
    """The positions of the caller's columns, if all are there. A name may have another case."""
    places = {name.lower(): at for at, name in reversed(list(enumerate(heading)))}
    places |= {name: heading.index(name) for name in heading}
    found = [places.get(c, places.get(c.lower(), -1)) if isinstance(c, str) else c for c in columns]
    return [] if -1 in found else found


def known_names(row: Row, columns: Columns) -> list[int]:
    """The positions of the caller's names of columns, or else of the usual ones for vertices."""
    if wanted := [column for column in columns if isinstance(column, str)]:
        return positions(wanted, row)
    return [] if any(map(is_number, row)) else vertex_columns(row)


def choose_columns(heading: Row, rows: list[Row], columns: Columns) -> tuple[list[int], str]:
    """The positions of the vertices and of any weight, if known, and a warning of a guess."""
    if lacking := [column for column in columns if not positions([column], heading)]:
        there = f"they are {shown(heading)}" if heading else "none has a name"
        raise ValueError(f"no column is called {lacking[0]!r}: {there}")
    if columns or len(heading) < 2 or not rows:
        return positions(columns, heading), ""
    times, labels = _matches(_TIME, heading), _matches(_LABEL, heading)
    weights = [_matches(pattern, heading) for pattern in _WEIGHTS]
    if not (ends := vertex_columns(heading)):
        ends = [0, 1]
        others = {*times, *labels}.union(*weights) if len(heading) > 2 else {*weights[0]}
        if others & {0, 1}:
            raise ValueError(
                f"name the columns source, target and weight, not {shown(heading)}, or {CHOOSE}"
            )
    numeric = [at for at in range(len(heading)) if at not in ends and _is_numeric(rows, at)]
    unknown = [at for at in numeric if at not in times + labels]
    weights[2] = [at for at in weights[2] if at in numeric]
    found = next((group for group in [*weights, unknown] if group), [])
    names = " and ".join(repr(heading[at]) for at in found)
    if len(found) > 1:
        raise ValueError(f"the columns {names} could each be the weight: {CHOOSE}")
    if found and found is unknown:
        return ends + found, f"the column {names} is taken as the weight"
    dropped = [at for at in numeric if at in times or not counts_rows(rows, at)]
    if dropped and not found:
        return ends, f"the column {heading[dropped[0]]!r} is not taken as a weight, so all are 1"
    return ends + found, ""


def _cells(rows: list[Row], at: int) -> list[str]:
    return [row[at] for row in rows if at < len(row) and row[at]]


def _is_numeric(rows: list[Row], at: int) -> bool:
    """Whether most cells are numbers. A few bad cells must raise an error, not hide the column."""
    cells = _cells(rows, at)
    return bool(cells) and 2 * sum(map(is_number, cells)) >= len(cells)


def _counts_up(values: np.ndarray) -> bool:
    return bool(len(values) and values[0] in (0, 1) and (np.diff(values) == 1).all())


def counts_rows(rows: list[Row], at: int) -> bool:
    """Whether that column holds the rows' numbers."""
    return _counts_up(np.array([read_number(cell, ".") for cell in _cells(rows, at)]))


def doubt_about_values(ends: np.ndarray | None, weights: np.ndarray) -> str:
    """A warning if unnamed columns do not look like vertices, shape (2, edges), and weights."""
    for unit in (1, 1e3, 1e6, 1e9):
        if _FIRST_TIME * unit <= weights.min() <= weights.max() <= _LAST_TIME * unit:
            return "the third column is taken as the weight, but it looks like a timestamp"
    if len(weights) >= _FEWEST_COUNTED and _counts_up(weights):
        return "the third column is taken as the weight, but it looks like an edge number"
    if ends is not None and len(weights) > 2 and _counts_up(ends[0]):
        is_path = (ends[1, :-1] == ends[0, 1:]).all()
        could_be_vertices = (weights == np.abs(weights).round()) & (weights != ends[1])
        if could_be_vertices.all() and np.ptp(weights) and not is_path:
            return "the first column is taken as a vertex, but it looks like an edge number"
    return ""
