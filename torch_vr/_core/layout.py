"""Where a table is in delimited text: its separator, titles and header, by its first rows."""

import collections
import re
from collections.abc import Callable
from typing import NamedTuple

from torch_vr._core.cells import bare, is_missing, is_number
from torch_vr._core.delimited import Row

# In order of preference: commas and spaces also occur within numbers. A space is any whitespace.
SEPARATORS = "\t;|, "
TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|average|mean):?")
MAX_TITLES = 3  # more lines of words than this, of a row's width, are data
Known = Callable[[Row], list[int]]


class Layout(NamedTuple):
    """The first rows. Titles end at ``start``, and the caller may know that row's names."""

    separator: str
    rows: list[Row]
    start: int
    is_known: bool


def find_layout(text: str, split: Callable[[str], list[Row]], known: Known) -> Layout:
    """The header is the row with known names. Without one, the table starts below its titles.

    Args:
        text: The first lines.
        split: Cuts them into rows, given a separator.
        known: The positions of the names that the caller looks for, if a row has them.
    """
    layouts = []
    for separator in _separators(text):
        rows = split(separator)
        titles = _titles(rows)
        if (start := _row_of_names(rows, titles, known)) is not None:
            return Layout(separator, rows, start, True)
        layouts.append(Layout(separator, rows, [*titles, False].index(False) % len(rows), False))
    return layouts[0]


def _separators(text: str) -> list[str]:
    """The possible separators. The likeliest gives the most lines one number of cells."""
    masked = re.sub(r'"[^"]*"|\([^()\n]*\)', "_", text)
    lines = [line for line in masked.split("\n") if line.strip(SEPARATORS)]
    later = lines[len(lines) // 2 :]  # titles come first
    weights = {" ": 0.5, ",": 0.25 if all(_has_decimal_commas(x) for x in later if "," in x) else 1}

    def score(lines: list[str], mark: str) -> float:
        widths = collections.Counter(len(line.split(mark.strip(" ") or None)) for line in lines)
        return weights.get(mark, 1) * max((n for size, n in widths.items() if size > 1), default=0)

    scores = {mark: (score(later, mark), score(lines, mark)) for mark in SEPARATORS}
    ranked = sorted(SEPARATORS, key=scores.__getitem__, reverse=True)
    # Any text has spaces, so they must cut it more evenly than the likeliest separator does.
    by_spaces = 2 * scores[" "][0] > scores[ranked[0]][0]
    return [mark for mark in ranked if (by_spaces if mark == " " else any(scores[mark]))] or [" "]


def _has_decimal_commas(line: str) -> bool:
    """Whether something else separates the cells, and commas occur only within numbers."""
    cells = (cell for cell in re.split(r"[\s;|]", line) if "," in cell)
    is_separated = re.search(r"[\t;|]", line) or len(line.split()) > 2
    return bool(is_separated) and all(is_number(bare(c)) and c == c.strip(",") for c in cells)


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _titles(rows: list[Row]) -> list[bool]:
    """Which rows are half empty or of another width than the later ones, and are unlike data."""
    later = [row for row in rows if any(row)]
    later = later[-(len(later) // 2) :]
    widths, most = set(map(len, later)), max(map(_filled, later), default=0)
    is_odd = [len(row) not in widths or 2 * _filled(row) <= most for row in rows]
    data = set().union(*(row for row, odd in zip(rows, is_odd, strict=True) if not odd))

    def is_like_data(row: Row) -> bool:
        words = [cell for cell in row if cell and not is_number(cell)]
        return _filled(row) > 1 and not data.isdisjoint(words or filter(None, row))

    return [odd and not is_like_data(row) for row, odd in zip(rows, is_odd, strict=True)]


def _row_of_names(rows: list[Row], titles: list[bool], known: Known) -> int | None:
    """The fullest row near the top with the known names, where these are not values too."""
    found, filled = [], list(map(_filled, rows))
    for number, row in enumerate(rows):
        above = [rows[i] for i in range(number) if filled[i] >= filled[number] and not titles[i]]
        is_deep = len(above) > MAX_TITLES or sum(any(map(is_number, r)) for r in above) > 1
        if is_deep or len(row) < 2 or not (places := known(row)):
            continue
        below = [other for other in rows[number + 1 :] if len(other) > 1 and other != row]
        values = {other[at] for other in below for at in places if at < len(other)}
        is_split = below or not any(map(any, rows[number + 1 :]))
        if is_split and (values.isdisjoint(row[at] for at in places) or is_header(row, below)):
            found.append(number)
    return max(found, key=filled.__getitem__, default=None)


def is_header(row: Row, below: list[Row]) -> bool | None:
    """True if it has a word above numbers, False if it looks like data, and None if neither."""
    like_data = False
    for place, cell in enumerate(row):
        if is_number(bare(cell)):
            like_data = True
            continue
        column = [other[place] for other in below if place < len(other) and other != row]
        column = [text for text in column if not is_missing(text)]
        if cell in column:
            like_data = True
        elif not is_missing(cell) and 2 * sum(is_number(bare(c)) for c in column) > len(column):
            return True
    return False if like_data else None


def counts_columns(row: Row) -> bool:
    """Whether it is 0,1,2 or ,0,1,2, which is how pandas names columns that have no names."""
    names = row if row[0] else row[1:]
    return names == [str(place) for place in range(len(names))]
