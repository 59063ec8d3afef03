"""Graph files: Gset, Biq Mac and plain edge lists."""

import dataclasses
import io
import itertools
import numbers
import os
import unicodedata
import warnings
from array import array
from collections.abc import Iterator, Sequence
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count
from torch_vr._core.text import numbered_lines, read_as_utf8
from torch_vr.maxcut._columns import CHOOSE, Columns, doubt_about_values
from torch_vr.maxcut._fields import WeightParser, parse_whole, shown
from torch_vr.maxcut._layout import Layout, LineError, find_layout

# The layout is inferred from this many edges, or this many characters if the lines are long.
_HEAD_EDGES, _HEAD_CHARACTERS = 100, 2**20
_BYTES_PER_EDGE = 100  # the size limit, for a file that must be read into memory whole


@overload
def read_graph(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = ...,
    names: Literal[False] = ...,
    header: bool | None = ...,
    first_vertex: int | None = ...,
    repeats: str = ...,
    size_limit: int = ...,
) -> Tensor: ...


@overload
def read_graph(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = ...,
    names: Literal[True],
    header: bool | None = ...,
    repeats: str = ...,
    size_limit: int = ...,
) -> tuple[Tensor, list[str]]: ...


def read_graph(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[int | str] | None = None,
    names: bool = False,
    header: bool | None = None,
    first_vertex: int | None = None,
    repeats: str = "error",
    size_limit: int = 10**8,
) -> Tensor | tuple[Tensor, list[str]]:
    """Read an edge list as a symmetric, sparse COO, float64 weight matrix on the CPU.

    Either every line is ``i j weight``, or every line is ``i j`` and all weights are 1. Gset and
    Biq Mac files start with a header, ``vertices edges``; Matrix Market and DIMACS headers are
    understood too. Fields are separated by whitespace, commas, semicolons or vertical bars.
    Vertices can be names, which are numbered in order of first appearance.

    The file may have comments, blank lines and column names, any line endings, any Unicode
    encoding, and gzip, bzip2 or xz compression. A malformed line raises ``ValueError`` with its
    line number. If it is unclear which column is the weight, you get a warning or an error.

    Args:
        path: The file.
        columns: The source, the target and, unless all weights are 1, the weight: each by its name
            or by its position from 0. In a NetworkX file, the weight may be an attribute's name.
        names: Treat every vertex as a name, even a number, and return ``(W, names)``, with the name
            of each row.
        header: Whether the first line of numbers holds the counts of vertices and edges. By default
            it does if it has fewer fields than the edge lines, or if its counts fit the rest of the
            file. With named vertices: whether the first line holds column names.
        first_vertex: 0 or 1, the number of the vertex in row 0. By default it is 0 if a vertex 0
            occurs, and otherwise 1.
        repeats: What to do with a pair that is listed again: ``"error"``, ``"sum"`` or keep the
            ``"first"``. Listing every edge in both directions with one weight is no error.
        size_limit: The maximum number of vertices, and of edges. The first line that declares or
            reaches more raises an error.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "path.txt")
        ...     _ = path.write_text("3 2\\n1 2 1\\n2 3 -4\\n")
        ...     torch_vr.maxcut.read_graph(path).to_dense().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, -4.0], [0.0, -4.0, 0.0]]
    """
    check_choice("header", header, (None, True, False))
    check_choice("first_vertex", first_vertex, (None, 0, 1))
    check_choice("repeats", repeats, ("error", "sum", "first"))
    check_choice("names", names, (True, False))
    columns, size_limit = _checked_columns(columns), check_count("size_limit", size_limit)
    rows = _Rows(os.fspath(path), size_limit, header)
    try:
        rows.read(numbered_lines(path), columns, names)
    except _LostLettersError:
        rows = _Rows(os.fspath(path), size_limit, header)
        rows.read(_legacy_lines(rows.path, size_limit, warn=names), columns, names)
    if rows.layout.named and first_vertex is not None:
        raise ValueError(f"first_vertex is for numbered vertices, but those of {path} are names")
    size = None if rows.layout.named else rows.take_header()
    if doubt := rows.doubt(has_header=size is not None):
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    ends, size = _numbered_from_zero(rows, size, first_vertex)
    keep = _rows_to_keep(rows, ends, repeats)
    ends, weights = ends[:, keep], rows.weights[keep]
    edges = ends[0] != ends[1]
    W = torch.sparse_coo_tensor(
        torch.from_numpy(np.concatenate([ends, ends[::-1, edges]], axis=1)),
        torch.from_numpy(np.concatenate([weights, weights[edges]])),
        (size, size),
        device="cpu",
        check_invariants=False,
    ).coalesce()
    return (W, list(rows.names)) if names else W


def _checked_columns(columns: Any) -> Columns | None:
    if columns is None:
        return None
    if not isinstance(columns, list | tuple) or len(columns) not in (2, 3):
        raise TypeError(
            f"columns must be (source, target, weight) or (source, target), got {columns!r}"
        )
    for column in columns:
        if not isinstance(column, str | numbers.Integral):
            raise TypeError(f"columns must hold names or positions, got {column!r}")
        if not isinstance(column, str):
            check_count("a position in columns", column, at_least=0)
    if len(set(columns)) < len(columns):
        raise ValueError(f"columns must differ from each other, got {columns!r}")
    return columns


class _LostLettersError(ValueError):
    """A name contains U+FFFD, the replacement for bytes that are not valid UTF-8."""


def _legacy_lines(path: str, size_limit: int, *, warn: bool) -> Iterator[tuple[int, str]]:
    """Read the lines as cp1252 where they are not UTF-8.

    Distinct names stay distinct in any code page, so a wrong guess matters only if the names are
    returned.
    """
    content, guessed = read_as_utf8(path, _BYTES_PER_EDGE * size_limit)
    if guessed and warn:
        warnings.warn(f"{path} is not UTF-8, so its names are read as cp1252", stacklevel=3)
    return enumerate((line.decode().strip() for line in io.BytesIO(content)), 1)


def _head(lines: Iterator[tuple[int, str]]) -> list[tuple[int, str]]:
    """The first lines that are not blank, taken from ``lines``."""
    head, edges, characters = [], 0, 0
    for number, line in lines:
        if line:
            head.append((number, line))
            edges += not line.startswith(("#", "%", "//", "c "))
            characters += len(line)
        if edges >= _HEAD_EDGES or (edges and characters >= _HEAD_CHARACTERS):
            break
        if not edges and characters >= _HEAD_CHARACTERS and line.startswith(("#", "%", "//")):
            del head[1:-1]
    return head


@dataclasses.dataclass
class _Rows:
    """The lines of edges. Whether the first is a header depends on the rest."""

    path: str
    size_limit: int
    header: bool | None
    first_width: int = 0
    width: int = 0
    layout: Layout = dataclasses.field(default_factory=Layout)
    names: dict[str, int] = dataclasses.field(default_factory=dict)

    def fault(self, line: int, message: object) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {message}")

    def read(self, lines: Iterator[tuple[int, str]], columns: Columns | None, names: bool) -> None:
        integers, weights, parse_weight = array("q"), array("d"), WeightParser()
        head = _head(lines)
        try:
            self.layout = layout = find_layout(head, columns, names, self.header)
        except LineError as error:
            raise self.fault(error.args[1], error.args[0]) from None
        if layout.is_table and self.header is None:
            self.header = False
        for number, line in itertools.chain(head, lines):
            try:
                if number == 1 and line.lower().startswith("%%matrixmarket"):
                    self._see_banner(line)
                if number <= layout.skipped or not (fields := layout.split(line)):
                    continue
                if not weights and line.startswith("p") and self.header is None:
                    self.header = True
                if layout.columns and (weights or not self._may_be_header(fields)):
                    fields = _chosen(fields, layout.columns)
                integers.extend((*self._ends(fields, len(weights)), number))
                weights.append(parse_weight(fields[2]) if len(fields) == 3 else 1.0)
                if (
                    len(weights) == 1
                    and self._may_be_header(fields)
                    and weights[0] > self.size_limit
                ):
                    raise self._too_large(weights[0])
            except _LostLettersError as error:
                raise _LostLettersError(*self.fault(number, error).args) from None
            except ValueError as error:
                raise self.fault(number, error) from None
        if not weights:
            raise ValueError(f"{self.path} has no header and no edge")
        table = np.frombuffer(integers, np.int64).reshape(-1, 3).T
        self.ends, self.lines, self.weights = table[:2], table[2], np.frombuffer(weights)

    def _may_be_header(self, first_fields: list[str]) -> bool:
        """Whether the first line may be a header of counts, to which ``columns`` does not apply."""
        if self.layout.named:
            return False
        return len(first_fields) == 2 if self.header is None else self.header

    def doubt(self, *, has_header: bool) -> str | None:
        """A warning about a guess that may be wrong, with the argument that would settle it."""
        layout, doubt = self.layout, self.layout.doubt
        if layout.may_be_heading and len(self.weights) > 1 and self.ends[:, 1:].min() > 1:
            return (
                f"line {self.lines[0]} is taken as an edge, but its names do not occur again: "
                "pass header=True if it names the columns, and otherwise header=False"
            )
        if not (doubt or layout.is_sure or has_header) and self.first_width == 3:
            doubt = doubt_about_values(None if layout.named else self.ends, self.weights)
        return doubt and f"{doubt}. To be sure, {CHOOSE}"

    def _row_of(self, name: str) -> int:
        if not name.isascii():  # spellings that look alike are one name
            name = unicodedata.normalize("NFC", name).replace("\u00a0", " ")
        if (row := self.names.get(name)) is not None:
            return row
        if not name or name.startswith("#N/A"):
            raise ValueError("a vertex has no name")
        if "\ufffd" in name:  # two names might differ only in the letters that were lost
            raise _LostLettersError(f"{shown([name])} has lost a letter: export it again as UTF-8")
        return self.names.setdefault(name, len(self.names))

    def _see_banner(self, line: str) -> None:
        words = set(line.lower().split())
        if "coordinate" not in words or words & {"complex", "skew-symmetric"}:
            raise ValueError("only real, symmetric Matrix Market coordinate files are graphs")
        self.header = self.header is not False

    def _ends(self, fields: list[str], position: int) -> tuple[int, int]:
        if len(fields) not in (2, 3):
            advice = f": {CHOOSE}" if len(fields) > 3 else ""
            raise ValueError(
                f"expected two vertices and perhaps a weight, got {shown(fields)}{advice}"
            )
        if position == 0:
            self.first_width = self.width = len(fields)
        elif position == 1 and not self.layout.named:
            self.width = len(fields)
        elif len(fields) != self.width:
            kind = "has no weight" if self.width == 3 else "has a weight"
            raise ValueError(f"{shown(fields)} {kind}, unlike the edges above it")
        vertex = self._row_of if self.layout.named else parse_whole
        i, j = vertex(fields[0]), vertex(fields[1])
        if i > self.size_limit or j > self.size_limit or position > self.size_limit:
            raise self._too_large(max(i, j, position))
        return i, j

    def _too_large(self, count: float) -> ValueError:
        return ValueError(
            f"{count:.12g} is over the limit of {self.size_limit:,} vertices or edges: "
            "raise size_limit if the graph is really so large, or pass names=True to renumber "
            "its vertices"
        )

    def take_header(self) -> int | None:
        """Remove the header, if there is one, and return its number of vertices."""
        size, count = map(int, self.ends[:, 0])
        square = size == count
        if self.first_width == 3:  # rows, columns, entries
            count = int(self.weights[0])
        found = len(self.weights) - 1
        header = (
            self._starts_with_header(size, count, square) if self.header is None else self.header
        )
        if not header:
            if self.width != self.first_width:
                raise self.fault(
                    self.lines[0 if self.width == 3 else 1],
                    "this edge has no weight, unlike the one beside it, and is no header",
                )
            return None
        if size == 0 or (self.first_width == 3 and not square):
            raise self.fault(
                self.lines[0], "a header must give the vertices, at least 1, and edges"
            )
        if count != found:
            raise self.fault(
                self.lines[0 if found < count else max(count, 0) + 1],
                f"the header promises {count:,} edges, but the file has {found:,}: "
                "it is cut short or joined to another, or, if it has no header, pass header=False",
            )
        self.ends, self.lines, self.weights = self.ends[:, 1:], self.lines[1:], self.weights[1:]
        return size

    def _starts_with_header(self, size: int, count: int, square: bool) -> bool:
        found = len(self.weights) - 1
        covers = size >= self.ends[:, 1:].max(initial=1)
        if self.first_width == 3:
            return covers and square and count == found > 0
        if self.width == 3:
            return covers or count == found
        # If the edge count exceeds the vertex count and several lines follow, this is a header even
        # if the count is wrong.
        return covers and (count == found or (count > size and found > 1))


def _chosen(fields: list[str], columns: list[int]) -> list[str]:
    if max(columns) >= len(fields):
        raise ValueError(f"{shown(fields)} has nothing in column {max(columns)}, counting from 0")
    if 0 not in columns and fields[0].lower().rstrip(":") in ("total", "sum", "grand total"):
        raise ValueError(f"{shown(fields)} is a row of totals, and no edge: remove it")
    return [fields[at] for at in columns]


def _numbered_from_zero(rows: _Rows, size: int | None, first: int | None) -> tuple[np.ndarray, int]:
    if first is None:
        first = int(rows.ends.min(initial=1))
    ends = rows.ends - first
    size = int(ends.max()) + 1 if size is None else size
    outside = (ends < 0) | (ends >= size)
    if outside.any():
        row = outside.any(0).argmax()
        vertex = rows.ends[outside[:, row].argmax(), row]
        message = f"vertex {vertex} is outside {first} to {size + first - 1}"
        if first == 0 and (zeros := (ends == 0).any(0)).any():
            message += f", where line {rows.lines[zeros.argmax()]} has a vertex 0"
        raise rows.fault(rows.lines[row], message)
    return ends, size


def _rows_to_keep(rows: _Rows, ends: np.ndarray, repeats: str) -> np.ndarray:
    keep = np.ones(ends.shape[1], bool)
    if repeats == "sum":
        return keep
    pairs = np.sort(ends, axis=0)
    order = np.lexsort(pairs)
    again = (pairs[:, order[1:]] == pairs[:, order[:-1]]).all(0)
    earlier, later = order[:-1][again], order[1:][again]
    keep[later] = False
    if repeats == "first" or not len(later):
        return keep
    mirrored = (ends[0, earlier] != ends[0, later]) & (rows.weights[earlier] == rows.weights[later])
    each_twice = keep[earlier].all() and 2 * len(later) == (ends[0] != ends[1]).sum()
    if mirrored.all() and each_twice:
        return keep
    culprit = np.where(mirrored & ~mirrored.all(), len(keep), later).argmin()
    raise rows.fault(
        rows.lines[later[culprit]],
        f"this pair is on line {rows.lines[earlier[culprit]]} too: "
        'pass repeats="sum" to add their weights, or repeats="first"',
    )
