"""The lines of a graph file as edges: in bulk where they are plain, and otherwise one by one."""

import itertools
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from torch_vr._core.cells import is_number, telling_rows
from torch_vr._core.delimited import Row
from torch_vr._core.layout import TOTAL
from torch_vr._core.text import Block, FilePath, read_blocks
from torch_vr.maxcut._adjacency import Edges
from torch_vr.maxcut._columns import CHOOSE, Columns, doubt_about_values
from torch_vr.maxcut._fields import UNGROUP, WeightParser, parse_whole, shown
from torch_vr.maxcut._layout import EdgeLayout, Lines

_HEAD_EDGES = 100  # the layout is inferred from this many
_HASHTAG = re.compile(r"^[#%][^\s,;|#%]+")
_SPECIAL = [*"#%\"'({", "//"]  # these start comments, quoted fields and attributes
_REMEDIES = {
    "columns": f"to be sure, {CHOOSE}",
    "header": "pass header=True if it names the columns, and otherwise header=False",
    "hashtags": "to be sure, pass hashtags=True or False",
    "weights": UNGROUP,
}


class _Names(dict[str, int]):
    """The row of each spelling of a name. ``rows`` has one spelling of each, in order."""

    def __init__(self) -> None:
        self.rows: dict[str, int] = {}

    def __missing__(self, spelling: str) -> int:
        name = unicodedata.normalize("NFC", spelling).replace("\u00a0", " ").strip()
        if not name or name.startswith("#N/A"):
            raise ValueError("a vertex has no name")
        if "\ufffd" in name:  # two names might differ only in the letters that were lost
            raise ValueError(f"{shown([name])} has lost a letter: export it again as UTF-8")
        return self.setdefault(spelling, self.rows.setdefault(name, len(self.rows)))


class EdgeReader:
    """Reads one file's rows, of which the first may be a line of counts.

    Attributes:
        widths: The number of fields in the first row and, for numbered vertices, in the second.
    """

    def __init__(self, hashtags: bool | None, size_limit: int) -> None:
        self._hashtags, self._limit, self._count = hashtags, size_limit, 0
        self._weight, self.names, self.is_legacy = WeightParser(), _Names(), False
        self.widths: list[int] = []

    def read(self, path: FilePath, columns: Columns, names: bool, header: bool | None) -> Edges:
        first = next(blocks := read_blocks(path), Block(b"", 1, False))
        head = self._head(first)
        self.layout = layout = EdgeLayout(head, columns, names, header)
        self._rows = [row for x in head.values() if (row := layout.split(x, layout.separator))]
        self._words = set().union(*self._rows)
        parts = [self._one_by_one(head.items())]
        for block in itertools.chain([first], blocks):
            start = max(block.start, max(head, default=0) + 1)
            lines = block.lines()[start - block.start :]
            self.is_legacy |= block.is_legacy
            try:
                parts.append(self._in_bulk(lines, start))
            except ValueError:
                parts.append(self._one_by_one(enumerate(map(self._stripped, lines), start)))
        if not self._count:
            raise ValueError("no header and no edge: if names start with #, pass hashtags=True")
        return Edges(*(np.concatenate(part, -1) for part in zip(*parts, strict=True)))

    def _stripped(self, line: str) -> str:
        return _as_edge(line.strip()) if self._hashtags else line.strip()

    def _head(self, block: Block) -> Lines:
        head, edges = {}, 0
        for number, line in enumerate(map(self._stripped, block.lines()), 1):
            if line:
                head[number] = line
                edges += not line.startswith(("#", "%", "//", "c "))
            if edges == _HEAD_EDGES:
                break
        return head

    def _in_bulk(self, lines: list[str], start: int) -> Edges:
        """Raises ValueError unless every line is plain and right."""
        layout, text = self.layout, "\n".join(lines)
        is_special = any(mark and mark in text for mark in (*_SPECIAL, layout.heading))
        if is_special or not (lines and 2 <= self._count <= self._limit - len(lines)):
            raise ValueError("not plain")
        separator = layout.separator or next((mark for mark in ";|," if mark in lines[0]), " ")
        kinds = [("ends", object if layout.named else float, (2,)), ("weight", float, ())]
        kinds, delimiter = kinds[: self.widths[-1] - 1], separator.strip(" ") or None
        table = np.loadtxt(lines, kinds, None, delimiter, usecols=layout.columns or None, ndmin=1)
        ends = table["ends"].ravel()
        ends = np.fromiter(map(self.names.__getitem__, ends), float) if layout.named else ends
        weights = table["weight"] if self.widths[-1] == 3 else np.ones(len(table))
        are_vertices = (ends == ends.round().clip(0, self._limit)).all()
        if len(table) != len(lines) or not (are_vertices and np.isfinite(weights).all()):
            raise ValueError("not right")
        for row in (*telling_rows(weights), -1):  # the last may be a row of totals
            self._edge(layout.split(lines[row].strip(), layout.separator))
        self._count += len(lines)
        return Edges(ends.astype(np.int64).reshape(-1, 2).T, weights, start + np.arange(len(lines)))

    def _one_by_one(self, lines: Iterable[tuple[int, str]]) -> Edges:
        found = []
        for number, line in lines:
            try:
                if fields := self._fields(number, line):
                    found.append((*self._edge(fields), number))
                    self._count += 1
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None
        table = np.array(found).reshape(-1, 4).T
        return Edges(table[:2].astype(np.int64), table[2], table[3].astype(np.int64))

    def _fields(self, number: int, line: str) -> Row:
        """The fields of a line, or none if it is no edge."""
        layout = self.layout
        if number == 1 and line.lower().startswith("%%matrixmarket"):
            words = set(line.lower().split())
            if "coordinate" not in words or words & {"complex", "skew-symmetric"}:
                raise ValueError("only real, symmetric Matrix Market coordinate files are graphs")
            layout.has_counts = layout.has_counts is not False
        if number <= layout.skipped or line == layout.heading:
            return []
        if not self._count and line.startswith("p") and layout.has_counts is None:  # DIMACS
            layout.has_counts = True
        if layout.named and self._hashtags is None and _HASHTAG.match(line):
            return self._hashtag_fields(number, line)
        return layout.split(line, layout.separator)

    def _hashtag_fields(self, number: int, line: str) -> Row:
        """Tell an edge from #data from a comment, and from an edge from data that is turned off."""
        layout, usual = self.layout, self._rows[-1] if self._rows else []
        fields = layout.split(_as_edge(line), layout.separator)
        if not 1 < len(fields) == len(usual) or is_number(fields[-1]) < is_number(usual[-1]):
            return []
        names = (fields[0], fields[0][1:], fields[1])
        has_tag, has_word, has_target = (n in self._words or n in self.names for n in names)
        is_edge = has_tag or (not has_word and (layout.separator != " " or has_target))
        taken = "an edge, and not as a comment" if is_edge else "a comment, and not as an edge"
        if not has_tag:
            layout.doubts.setdefault("hashtags", f"line {number} is taken as {taken}")
        return fields if is_edge else []

    def _edge(self, fields: Row) -> tuple[float, float, float]:
        layout = self.layout
        may_count = len(fields) == 2 if layout.has_counts is None else layout.has_counts
        may_count = may_count and not (self._count or layout.named)
        if layout.columns and not may_count:
            fields = _chosen(fields, layout.columns)
        if len(fields) not in (2, 3):
            got = shown(fields) + (f": {CHOOSE}" if len(fields) > 3 else "")
            raise ValueError(f"expected two vertices and perhaps a weight, got {got}")
        if self._count < (1 if layout.named else 2):
            self.widths.append(len(fields))
        elif len(fields) != self.widths[-1]:
            kind = "has no weight" if len(fields) == 2 else "has a weight"
            raise ValueError(f"{shown(fields)} {kind}, unlike the edges above it")
        i, j = map(self.names.__getitem__ if layout.named else parse_whole, fields[:2])
        weight = self._weight(fields[2]) if len(fields) == 3 else 1.0
        if (size := max(i, j, weight if may_count else self._count)) > self._limit:
            raise ValueError(
                f"{size:.12g} is over the limit of {self._limit:,} vertices or edges: raise "
                "size_limit if the graph is really so large, or pass names=True to renumber its "
                "vertices"
            )
        return i, j, weight

    def doubt(self, edges: Edges, *, has_counts: bool) -> str:
        """The guesses that may be wrong, each with the way to settle it."""
        layout, seen, (ends, weights, lines), doubts = self.layout, self._weight, edges, {}
        if layout.named and layout.may_be_heading and len(lines) > 1 and ends[:, 1:].min() > 1:
            doubts["header"] = f"line {lines[0]} is taken as an edge, but its names do not recur"
        if not (layout.is_sure or has_counts) and self.widths[0] == 3:
            doubts["columns"] = doubt_about_values(None if layout.named else ends, weights)
        if seen.maybe_grouped and seen.hundreds and not seen.with_point:
            doubts["weights"] = f"{seen.maybe_grouped}, beside {seen.hundreds}, is read as decimals"
        doubts |= layout.doubts
        return ". Also, ".join(f"{text}: {_REMEDIES[key]}" for key, text in doubts.items() if text)


def _as_edge(line: str) -> str:
    """Put a first field such as #data in quotation marks, so that it starts no comment."""
    return _HASHTAG.sub(r'"\g<0>"', line)


def _chosen(fields: Row, columns: list[int]) -> Row:
    if max(columns) >= len(fields):
        raise ValueError(f"{shown(fields)} has nothing in column {max(columns)}, counting from 0")
    if 0 not in columns and TOTAL.fullmatch(fields[0]):
        raise ValueError(f"{shown(fields)} is a row of totals, and no edge: remove it")
    return [fields[at] for at in columns]
