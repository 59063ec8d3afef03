"""CSV and TSV files, as programs and spreadsheets save them, read into columns of text."""

import dataclasses
import difflib
import io
import re
from array import array
from pathlib import Path

import numpy as np

from torch_vr._core.text import read_as_utf8
from torch_vr.comparison._data import limits
from torch_vr.comparison._data.cells import tidy
from torch_vr.comparison._data.dataset import Notes, counted, listed
from torch_vr.comparison._data.layout import Layout, Row, find_layout, name_key, rows_of
from torch_vr.comparison._extras import import_extra

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Column:
    """Row i holds ``texts[codes[i]]``. If it is not ``named``, its name is its number."""

    name: str
    named: bool
    texts: np.ndarray
    codes: np.ndarray


@dataclasses.dataclass(frozen=True)
class Table:
    """The columns, the name that was given for the target, and each row's line in the file."""

    path: Path
    separator: str
    columns: list[Column]
    lines: np.ndarray
    target: str | None

    def find(self, name: str | None, option: str) -> Column:
        """The column of that name, in any letter case, or of that number from 1 or from -1."""
        names = [column.name for column in self.columns]
        if name is None:
            raise ValueError(
                f"{self.path} is a table: name the column to predict with {option}, one of "
                f"{listed(names, 40)}"
            )
        found = [c for c in self.columns if c.named and c.name == tidy(name)]
        found = found or [c for c in self.columns if name_key(c.name) == name_key(name)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{self.path} has {len(found)} columns called {name!r}: rename one")
        if re.fullmatch(r"-?\d+", name) and 0 < abs(place := int(name)) <= len(names):
            return self.columns[place - (place > 0)]
        close = difflib.get_close_matches(name, names, n=1)
        guess = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(
            f"{self.path} has no column {name!r}{guess}: give {option} one of {listed(names, 40)}"
        )


def read_table(path: Path, target: str | None, notes: Notes) -> Table:
    """Read the rows of data, without titles, blank rows, repeated headers and totals."""
    pandas = import_extra("pandas", "pandas", "reading a table")
    content, legacy = read_as_utf8(path, limits.MAX_FILE_BYTES)
    done = ["not UTF-8, so read as Windows-1252"] if legacy else []
    try:
        if not content.strip():
            raise ValueError("the file is empty: save the table again")
        layout = find_layout(content, target)
        kept, lines, width = _survey(content, layout, done)
        frame = pandas.read_csv(
            io.BytesIO(content),
            sep=layout.separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pandas.errors.ParserError as error:
        raise ValueError(f"{path}: {str(error).strip()}: close the quotation mark") from None
    except ValueError as error:
        raise ValueError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
    columns = []
    for place, name in enumerate(layout.names):
        codes, texts = pandas.factorize(frame.pop(place).to_numpy()[kept])
        if name or any(map(str.strip, texts)):
            columns.append(Column(name or str(place + 1), bool(name), texts, codes))
    notes.done.extend(f"{path.name}: {note}" for note in done)
    return Table(path, layout.separator, columns, lines, target)


def _survey(content: bytes, layout: Layout, done: list[str]) -> tuple[np.ndarray, np.ndarray, int]:
    """The numbers and lines of the rows of data, and the width of the widest row.

    This is a separate pass because pandas silently pads short rows, enforces no size limits and
    does not report line numbers.
    """
    names, first = layout.names, layout.start + (layout.header is not None)
    needed = max((i + 1 for i, name in enumerate(names) if name), default=len(names))
    kept, lines, width = array("q"), array("q"), len(names)
    titles, footnotes, last = 0, [], []
    for number, (line, row) in enumerate(rows_of(content, layout.separator)):
        width = max(width, len(row))
        limits.check_limit(line, limits.MAX_LINES, "lines")
        limits.check_limit(width, limits.MAX_COLUMNS, "columns", "save it as a LIBSVM file")
        limits.check_limit((number + 1) * width, limits.MAX_ENTRIES, "cells")
        if not any(map(str.strip, row)) or number < first:
            titles += number < layout.start and any(map(str.strip, row))
        elif len(row) == 1 < needed:
            footnotes += [] if row[0].startswith("#") else [line]
        elif footnotes or len(row) < needed or any(map(str.strip, row[len(names) :])):
            line, count = (footnotes[0], 1) if footnotes else (line, len(row))
            raise ValueError(
                f"line {line}: {counted(count, 'cell')}, where the table has {needed} columns: "
                f"give every row the same cells, and quote those that hold {layout.separator!r}"
            )
        elif not _repeats(row, layout.header):
            kept.append(number)
            lines.append(line)
            last = row
    if titles:
        done.append(f"skipped {counted(titles, 'row')} above the table")
    if layout.header is None:
        done.append("no header, so the columns go by their numbers from 1")
    if footnotes:
        done.append(f"skipped the text below the table, from line {footnotes[0]}")
    if _is_total(last, content):
        kept.pop()
        done.append(f"skipped line {lines.pop()}, a row of totals")
    if not kept:
        raise ValueError("the table has no rows of data: save it again")
    return np.asarray(kept), np.asarray(lines), width


def _repeats(row: Row, header: Row | None) -> bool:
    """Whether it is the header again, as in files that were joined."""
    if header is None or header[0].isdigit() or tidy(row[0]) != header[0]:
        return False
    return [tidy(cell) for cell in row] == header


def _is_total(row: Row, content: bytes) -> bool:
    """Whether a cell says "total" or the like, and is not one of many that do."""
    words = (cell.strip() for cell in row if _TOTAL.fullmatch(cell.strip()))
    return any(content.count(word.encode()) <= 2 for word in words)
