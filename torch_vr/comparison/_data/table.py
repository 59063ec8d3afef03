"""CSV and TSV files, as programs and spreadsheets save them: their names and rows of data."""

import functools
import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_vr._core.cells import is_missing, is_number, shown_mark, telling_rows, tidy
from torch_vr._core.delimited import Row, Rows
from torch_vr._core.layout import TOTAL, Layout, counts_columns, find_layout, is_header
from torch_vr._core.text import errors_in, read_blocks
from torch_vr.comparison._data import limits
from torch_vr.comparison._data.dataset import Notes, counted
from torch_vr.comparison._extras import import_extra

_LAYOUT_ROWS, _FIRST_ROWS = 200, 8
_QUOTES = "pass --quotes text if quotation marks are part of the text"
import_pandas = functools.partial(import_extra, "pandas", "pandas", "reading a table")


class Table:
    """The rows ``kept``, parsed by pandas: as numbers where the first ones are, or else as text.

    Attributes:
        lines: Each row's line in the file.
        mark: The decimal mark with which numbers were parsed.
    """

    def __init__(self, path: Path, names: Row, rows: Rows, kept: np.ndarray) -> None:
        self.path, self.names, self.separator = path, names, rows.separator
        self.lines, self._rows, self._kept = rows.lines[:-1][kept], rows, kept
        numbers, padding = np.flatnonzero(kept), [""] * len(names)
        self._row = functools.cache(lambda row: rows[int(numbers[row])] + padding)
        first = [self._row(row) for row in range(min(len(numbers), _FIRST_ROWS))]
        self._first = [[row[place] for row in first] for place in range(len(names))]
        self.mark = "." if self.separator == "," else shown_mark(first[0] + first[-1]) or "."
        self._as_text = {
            place: object
            for place, cells in enumerate(self._first)
            if not all(is_number(cell) or is_missing(cell) for cell in cells)
        }
        words = ["", "NA", "N/A", "nan", "NaN", "NULL", "null", "?"]
        missing = {place: words for place in range(len(names)) if place not in self._as_text}
        na_values = missing if self._as_text else words  # options by column slow a wide table
        self._parsed = self._parse(self._as_text or None, na_values=na_values, decimal=self.mark)
        self._every_text = functools.cache(lambda: self._parse(object))

    def _parse(self, dtype: Any, **options: Any) -> list[np.ndarray]:
        rows, kept, pandas = self._rows, self._kept, import_pandas()
        runs = rows.starts[np.flatnonzero(np.diff(kept, prepend=False, append=False))]
        data = b"".join(memoryview(rows.content)[start:end] for start, end in runs.reshape(-1, 2))
        options |= {"sep": self.separator, "quoting": 0 if rows.quotes else 3, "dtype": dtype}
        options["names"] = range(max(len(self.names), rows.widths[kept].max()))
        with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
            frame = pandas.read_csv(
                io.BytesIO(data), skipinitialspace=True, keep_default_na=False, **options
            )
        return [column.to_numpy() for _, column in frame.items()]

    def texts(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Codes and distinct texts, such that row i holds ``texts[codes[i]]``."""
        columns = self._parsed if place in self._as_text else self._every_text()
        return import_pandas().factorize(columns[place])

    def numbers(self, place: int) -> tuple[np.ndarray | None, Row]:
        """The values, if they are plain numbers, and cells that tell whether they are right."""
        values, cells = self._parsed[place], self._first[place]
        if values.dtype.kind not in "iuf" or (np.abs(values) > 1e38).any():
            return None, []
        if values.dtype.kind == "f" and not shown_mark(cells):
            cells = cells + [self._row(row)[place] for row in telling_rows(values)]
        return values.astype(float, copy=False), cells


def name_key(name: str) -> str:
    """A column name, normalised so that different spellings compare equal."""
    return tidy(name).casefold().lstrip("# ")


def read_table(path: Path, target: str | None, notes: Notes, quotes: str | None = None) -> Table:
    """Read the rows of data, without titles, blank rows, repeated headers and totals."""
    blocks = list(read_blocks(path, limits.MAX_FILE_BYTES, limits.MAX_LINES))
    said = Notes(["not UTF-8, so read as Windows-1252"] * any(b.is_legacy for b in blocks))
    content = b"".join(block.content for block in blocks).replace(b"\0", b"")
    del blocks
    with errors_in(path):
        if not content or content.isspace():
            raise ValueError("the file is empty: save the table again")
        layout = _find_layout(content, target, quotes != "text")
        if layout.separator == " ":
            content = re.sub(rb"(?m)^ +| +$|(?<= ) +", b"", content)
        rows = Rows(content, layout.separator, quotes != "text")
        names = _names(layout, said)
        if rows.is_open:
            raise ValueError(f"line {rows.lines[-2]}: close the quotation mark, or {_QUOTES}")
        if quotes is None:
            _check_quoted_lines(rows, len(names), said)
        kept = _rows_of_data(rows, layout.start, names, said)
    notes.done.extend(f"{path.name}: {note}" for note in said.done)
    notes.doubts.extend(f"{path.name}, {doubt}" for doubt in said.doubts)
    return Table(path, names, rows, kept)


def _find_layout(content: bytes, target: str | None, quotes: bool) -> Layout:
    head = b"".join(itertools.islice(io.BytesIO(content), _LAYOUT_ROWS))

    def known(row: Row) -> list[int]:
        # A small number is a column's number. A larger one, such as a year, may be a name.
        if target is None or (re.fullmatch(r"-?\d+", target) and int(target) <= len(row)):
            return []
        return [place for place, cell in enumerate(row) if name_key(cell) == name_key(target)]

    return find_layout(head.decode(), lambda mark: list(Rows(head, mark, quotes)), known)


def _names(layout: Layout, notes: Notes) -> Row:
    """The columns' names, which are all empty if there is no header."""
    first, *below = layout.rows[layout.start :]
    if len(first) < 2:
        raise ValueError(
            "found no table with two columns or more: separate the cells with commas, semicolons "
            "or tabs"
        )
    if titles := sum(map(any, layout.rows[: layout.start])):
        notes.done.append(f"skipped {counted(titles, 'row')} above the table")
    is_known = layout.is_known or (counts_columns(first) and first not in below)
    if is_known or is_header(first, below) is not False:
        return [tidy(first[0]).lstrip("# "), *map(tidy, first[1:])]
    notes.done.append("no header, so the columns go by their numbers from 1")
    return [""] * len(first)


def _check_quoted_lines(rows: Rows, width: int, notes: Notes) -> None:
    """Object to a quoted cell whose lines look like rows, which a stray mark has swallowed."""
    spans = np.diff(rows.lines)
    alike = np.add.reduceat(rows.raw_widths == width, rows.lines[:-1] - 1, dtype=int)
    alike[rows.torn] = spans[rows.torn]
    if (suspects := spans * ((spans > 1) & (alike >= 0.6 * spans))).any():
        doubt = (
            f"line {rows.lines[suspects.argmax()]}: a quotation mark joins {suspects.max()} lines "
            f"that look like rows into one: {_QUOTES}, or --quotes cells if that is meant"
        )
        if suspects.max() > 3 or suspects[rows.torn].any():
            raise ValueError(doubt)
        notes.doubts.append(doubt)


def _rows_of_data(rows: Rows, start: int, names: Row, notes: Notes) -> np.ndarray:
    """Which rows hold data. Only those whose width or outer bytes are unusual are looked into."""
    limits.check_limit(rows.widths.max(), limits.MAX_COLUMNS, "columns", "save it as a LIBSVM file")
    limits.check_limit(len(rows.widths) * int(rows.widths.max()), limits.MAX_ENTRIES, "cells")
    needed = max((i + 1 for i, name in enumerate(names) if name), default=len(names))
    text, starts = np.frombuffer(rows.content, np.uint8), rows.starts
    outer = text.take([starts[:-1], starts[:-1] + 1, starts[1:] - 2], mode="clip")
    is_blank = np.isin(outer, list(f'\n\t "{rows.separator}'.encode())).all(0)
    header = [*map(tidy, rows[start])] if any(names) and not names[0].isdigit() else None
    is_header = (outer == outer[:, [start]]).all(0) & bool(header)  # again, as in joined files
    kept, footnotes, faults = np.arange(len(starts) - 1) >= start + any(names), [], []
    for number in np.flatnonzero(
        kept & (is_blank | is_header | (rows.widths != len(names)))
    ).tolist():
        row = rows[number]
        if len(row) == 1 < needed:
            footnotes += [number] if row[0] and not row[0].startswith("#") else []
        elif any(row) and (len(row) < needed or any(row[len(names) :])):
            faults.append(number)
            break
        kept[number] = any(row) and len(row) >= needed and [*map(tidy, row)] != header
    if faults := faults or [number for number in footnotes[:1] if kept[number:].any()]:
        line, cells = rows.lines[faults[0]], counted(len(rows[faults[0]]), "cell")
        raise ValueError(
            f"line {line}: {cells}, where the table has {needed} columns: give every row the same "
            f"cells, and quote those that hold {rows.separator!r}"
        )
    if footnotes:
        notes.done.append(f"skipped the text below the table, from line {rows.lines[footnotes[0]]}")
    for last in np.flatnonzero(kept)[-1:].tolist():
        # Where many cells say "total" or the like, it is a category.
        if any(rows.content.count(w.encode()) <= 2 for w in filter(TOTAL.fullmatch, rows[last])):
            kept[last] = False
            notes.done.append(f"skipped line {rows.lines[last]}, a row of totals")
    if not kept.any():
        raise ValueError("the table has no rows of data: save it again")
    return kept
