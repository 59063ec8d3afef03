"""Where the table is in a text file: its separator and its header, judged by the first rows."""

import collections
import contextlib
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator

from torch_vr.comparison._data.cells import is_missing, is_number, tidy

# In order of preference: commas and spaces also occur within numbers.
_SEPARATORS = "\t;|, "
_FIRST_ROWS = 200

Row = list[str]


@dataclasses.dataclass(frozen=True)
class Layout:
    """``start`` counts the rows above the header, or above the data if there is no ``header``."""

    separator: str
    start: int
    names: list[str]
    header: Row | None


def rows_of(content: bytes, separator: str) -> Iterator[tuple[int, Row]]:
    """Each row's first line and its cells. Raises `ValueError` where that fails."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line}: {error}: close the quotation mark, if one is open"
        ) from None


def name_key(name: str) -> str:
    """A column name, normalised so that different spellings compare equal."""
    return tidy(name).casefold()


def find_layout(content: bytes, target: str | None) -> Layout:
    """The header is the row that names the target, or else the first that is mostly filled."""
    heads = {separator: _head(content, separator) for separator in _SEPARATORS}
    named = {separator: _row_naming(rows, target) for separator, rows in heads.items()}
    separator = max(
        _SEPARATORS, key=lambda s: (named[s] is not None and s != " ", _regularity(heads[s], s))
    )
    rows, start = heads[separator], named[separator]
    if not _regularity(rows, separator) and start is None:
        raise ValueError(
            "found no table with two columns or more: separate the cells with commas, semicolons "
            "or tabs"
        )
    has_header = start is not None
    if start is None:
        most = max(map(_filled, rows))
        start = next(i for i, row in enumerate(rows) if 2 * _filled(row) > most)
        has_header = _is_header(rows[start], rows[start + 1 :])
    first = rows[start]
    names = [first[0].lstrip("# "), *first[1:]] if has_header else [""] * len(first)
    return Layout(separator, start, names, first if has_header else None)


def _head(content: bytes, separator: str) -> list[Row]:
    rows = itertools.islice(rows_of(content, separator), _FIRST_ROWS)
    found: list[Row] = []
    # If the separator is the right one, the error is reported when the whole file is read.
    with contextlib.suppress(ValueError):
        found.extend([tidy(cell) for cell in row] for _, row in rows)
    return found


def _filled(row: Row) -> int:
    return sum(map(bool, row))


def _regularity(rows: list[Row], separator: str) -> float:
    """The fraction of rows that have the most common cell count, among counts above one."""
    widths = [len(row) for row in rows if any(row)]
    usual = max(collections.Counter(w for w in widths if w > 1).values(), default=0)
    return usual / max(len(widths), 1) / (2 if separator == " " else 1)


def _column(rows: list[Row], place: int, unlike: Row) -> list[str]:
    return [row[place] for row in rows if place < len(row) and row != unlike]


def _row_naming(rows: list[Row], target: str | None) -> int | None:
    """The fullest row with the target's name, where that is not a value of its column."""
    if target is None:
        return None
    if re.fullmatch(r"-?\d+", target) and int(target) <= max(map(len, rows), default=0):
        return None  # it is a column number; a larger one, such as a year, may be a name
    key, found = name_key(target), []
    for number, row in enumerate(rows):
        keys = [cell.casefold().lstrip("# ") for cell in row]
        if key.lstrip("# ") in keys and len(row) > 1:
            place = keys.index(key.lstrip("# "))
            above = [other for other in rows[:number] if _filled(other) >= _filled(row)]
            recurs = row[place] in _column(rows[number + 1 :], place, row)
            if len(above) < 2 and (not recurs or _is_header(row, rows[number + 1 :])):
                found.append(number)
    return max(found, key=lambda number: _filled(rows[number]), default=None)


def _is_header(row: Row, below: list[Row]) -> bool:
    names = row if row[0] else row[1:]
    if names == [str(place) for place in range(len(names))] and row not in below:
        return True  # as pandas names columns that have no names
    like_data = False
    for place, cell in enumerate(row):
        column = [text for text in _column(below, place, row) if not is_missing(text)]
        if is_number(cell) or cell in column:
            like_data = True
        elif not is_missing(cell) and 2 * sum(map(is_number, column)) > len(column):
            return True
    return not like_data
