"""Graph files: Gset, Biq Mac and plain edge lists."""

import dataclasses
import os
from array import array

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count
from torch_vr._core.text import numbered_lines
from torch_vr.maxcut._fields import (
    is_heading,
    named_columns,
    parse_weight,
    parse_whole,
    shown,
    split_fields,
)

_MAX_HEADINGS = 3  # more lines of words than this are edges between names


def read_graph(
    path: str | os.PathLike[str],
    *,
    header: bool | None = None,
    first_vertex: int | None = None,
    repeats: str = "error",
    size_limit: int = 10**8,
) -> Tensor:
    """Read an edge list as a symmetric, sparse COO, float64 weight matrix on the CPU.

    Each line is ``i j weight``, or each is ``i j`` for weight 1. Gset and Biq Mac files start with
    a header, ``vertices edges``; those of Matrix Market and DIMACS are understood too. Fields are
    separated by whitespace, commas or semicolons. Comments, blank lines, column names, any line
    ends, any Unicode encoding, and gzip, bzip2 or xz compression are fine. A fault raises
    ``ValueError`` with its line.

    Args:
        path: The file.
        header: Whether the first line of numbers is a header. By default it is one if it has fewer
            fields than the edges, or if it counts them and no vertex exceeds it.
        first_vertex: 0 or 1, the number of the vertex in row 0. By default it is 0 if a vertex 0
            occurs, and otherwise 1.
        repeats: What to do with a pair that is listed again: ``"error"``, ``"sum"`` or keep the
            ``"first"``. Listing every edge in both directions with one weight is no error.
        size_limit: The most vertices, and the most edges. More are refused at the line that
            claims or reaches them.

    Example:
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
    rows = _Rows(os.fspath(path), check_count("size_limit", size_limit), header)
    rows.read()
    size = rows.take_header()
    ends, size = _numbered_from_zero(rows, size, first_vertex)
    keep = _rows_to_keep(rows, ends, repeats)
    ends, weights = ends[:, keep], rows.weights[keep]
    edges = ends[0] != ends[1]
    return torch.sparse_coo_tensor(
        torch.from_numpy(np.concatenate([ends, ends[::-1, edges]], axis=1)),
        torch.from_numpy(np.concatenate([weights, weights[edges]])),
        (size, size),
        device="cpu",
        check_invariants=False,
    ).coalesce()


@dataclasses.dataclass
class _Rows:
    """The lines of numbers. Whether the first is a header depends on the rest."""

    path: str
    size_limit: int
    header: bool | None
    first_width: int = 0
    width: int = 0

    def fault(self, line: int, message: object) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {message}")

    def read(self) -> None:
        integers, weights, headings = array("q"), array("d"), 0
        columns = None
        for number, line in numbered_lines(self.path):
            try:
                if number == 1 and line.lower().startswith("%%matrixmarket"):
                    self._see_banner(line)
                if not (fields := split_fields(line)):
                    continue
                if columns:
                    fields = [fields[at] if at < len(fields) else "" for at in columns]
                elif not weights and headings < _MAX_HEADINGS and is_heading(fields):
                    headings, columns = headings + 1, named_columns(fields)
                    continue
                if not weights and line.startswith("p") and self.header is None:
                    self.header = True
                integers.extend((*self._ends(fields, len(weights)), number))
                weights.append(parse_weight(fields[2]) if len(fields) == 3 else 1.0)
                if len(weights) == 1 and self.header and weights[0] > self.size_limit:
                    raise self._too_large(weights[0])
            except ValueError as error:
                raise self.fault(number, error) from None
        if not weights:
            raise ValueError(f"{self.path} has no header and no edge between numbered vertices")
        table = np.frombuffer(integers, np.int64).reshape(-1, 3).T
        self.ends, self.lines, self.weights = table[:2], table[2], np.frombuffer(weights)

    def _see_banner(self, line: str) -> None:
        words = set(line.lower().split())
        if "coordinate" not in words or words & {"complex", "skew-symmetric"}:
            raise ValueError("only real, symmetric Matrix Market coordinate files are graphs")
        self.header = self.header is not False

    def _ends(self, fields: list[str], position: int) -> tuple[int, int]:
        if len(fields) not in (2, 3):
            raise ValueError(f"expected two vertices and perhaps a weight, got {shown(fields)}")
        if position == 0:
            self.first_width = len(fields)
        elif position == 1:
            self.width = len(fields)
        elif len(fields) != self.width:
            kind = "has no weight" if self.width == 3 else "has a weight"
            raise ValueError(f"{shown(fields)} {kind}, unlike the edges above it")
        i, j = parse_whole(fields[0]), parse_whole(fields[1])
        if i > self.size_limit or j > self.size_limit or position > self.size_limit:
            raise self._too_large(max(i, j, position))
        return i, j

    def _too_large(self, count: float) -> ValueError:
        return ValueError(
            f"{count:.12g} is over the limit of {self.size_limit:,} vertices or edges: "
            "raise size_limit if the graph is really so large"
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
            if self.width not in (0, self.first_width):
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
        # A count beyond every vertex, in a file of some length, is a header even if it is wrong.
        return covers and (count == found or (count > size and found > 1))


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
