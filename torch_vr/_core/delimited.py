"""Delimited text, such as CSV: where its rows are, and which cells they have.

A quotation mark opens a quoted cell only at the start of a cell, as for spreadsheets and pandas.
Elsewhere, as in 12", it is text.
"""

import functools
import re
from collections.abc import Iterator
from typing import cast

import numpy as np

Row = list[str]


@functools.cache
def _cell_pattern(separator: str) -> re.Pattern[str]:
    mark = re.escape(separator)
    return re.compile(rf' *+(?:"((?:[^"]++|"")*+)"?)?([^{mark}]*+){mark}')


def split_cells(row: str, separator: str, quotes: bool = True) -> Row:
    """The cells of one row, without their quotation marks and the spaces around them."""
    if not (quotes and '"' in row):
        return row.split() if separator == " " else [cell.strip() for cell in row.split(separator)]
    cells = _cell_pattern(separator).findall(row + separator)
    return [(quoted.replace('""', '"') + rest).strip() for quoted, rest in cells]


class Rows:
    """The rows of text that ends with a line end, found in time that is linear in its length.

    Attributes:
        starts: Row i is ``content[starts[i]:starts[i + 1]]``, with its line end.
        lines: The line on which each row starts, counted from 1, and then the line after the last.
        widths: The number of cells in each row.
        raw_widths: The number of cells that each line would have if no cell were quoted.
        torn: The rows in which more text follows a cell's closing quotation mark.
        is_open: Whether the last row has a quoted cell that is never closed.
    """

    def __init__(self, content: bytes, separator: str, quotes: bool = True) -> None:
        self.content, self.separator, self.quotes = content, separator, quotes
        text = np.frombuffer(content, np.uint8)
        starts = np.r_[0, np.flatnonzero(text == ord("\n")) + 1]
        marks = np.flatnonzero(text == ord(separator))
        self.widths = self.raw_widths = np.diff(marks.searchsorted(starts)) + 1
        lines, torn, self.is_open = np.arange(len(starts)), starts[:0], False
        if quotes and b'"' in content:
            toggles = text == ord('"')
            toggles[_literal_quotes(content, separator)] = False
            inside = np.logical_xor.accumulate(toggles)
            lines = np.r_[0, np.flatnonzero(~inside[starts[1:-1] - 1]) + 1, len(starts) - 1]
            self.widths = np.diff(marks[~inside[marks]].searchsorted(starts[lines])) + 1
            closing, self.is_open = np.flatnonzero(toggles & ~inside), bool(inside[-1])
            torn = closing[~np.isin(text[closing + 1], list(f'\n" {separator}'.encode()))]
        self.starts, self.lines = starts[lines], lines + 1
        self.torn = np.searchsorted(self.starts, torn, "right") - 1

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self.widths)))

    def __getitem__(self, number: int) -> Row:
        row = self.content[self.starts[number] : self.starts[number + 1] - 1]
        return split_cells(row.decode(), self.separator, self.quotes)


def _literal_quotes(content: bytes, separator: str) -> list[int]:
    """The positions of the quotation marks that are neither in nor around a quoted cell."""
    before = re.escape(separator) + r"\n"
    # Whole runs of text and quoted cells match at once. The second form has spaces first.
    starts = rf'[^"]*+(?<![^{before}])|[^"]*(?<![^{before}]) ++'
    run, at, found = re.compile(rf'(?:(?:{starts})"(?:[^"]++|"")*+"?)*+'.encode()), 0, []
    while at := content.find(b'"', cast(re.Match[bytes], run.match(content, at)).end()) + 1:
        found.append(at - 1)
    return found
