"""From a file's edges to the weight matrix: the line of counts, the numbering and repeats."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Edges(NamedTuple):
    """The vertices, of shape (2, edges), and each edge's weight and line."""

    ends: np.ndarray
    weights: np.ndarray
    lines: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Edges":
        return Edges(*(part[..., rows] for part in self))


def take_counts(rows: Edges, widths: list[int], header: bool | None) -> tuple[Edges, int | None]:
    """Remove a first row that counts vertices and edges, and return its number of vertices.

    ``widths`` has the number of fields in the first row, and last that in the others.
    """
    edges, (size, count) = rows.take(slice(1, None)), map(int, rows.ends[:, 0])
    found, is_square = len(edges.lines), size == count
    if widths[0] == 3:  # rows, columns, entries
        count = int(rows.weights[0])
    if header is None:
        covers = size >= edges.ends.max(initial=1)
        if widths[0] == 3:
            header = covers and is_square and count == found > 0
        elif widths[-1] == 3:
            header = covers or count == found
        else:  # more edges than vertices, above several lines, are counts even if they are wrong
            header = covers and (count == found or (count > size and found > 1))
    if not header:
        if widths[0] != widths[-1]:
            raise ValueError(
                f"line {rows.lines[widths.index(2)]}: this edge has no weight, unlike the one "
                "beside it, and is no header"
            )
        return rows, None
    if size == 0 or (widths[0] == 3 and not is_square):
        raise ValueError(
            f"line {rows.lines[0]}: a header must give the vertices, at least 1, and edges"
        )
    if count != found:
        raise ValueError(
            f"line {rows.lines[0 if found < count else max(count, 0) + 1]}: the header promises "
            f"{count:,} edges, but the file has {found:,}: it is cut short or joined to another, "
            "or, if it has no header, pass header=False"
        )
    return edges, size


def weight_matrix(edges: Edges, size: int | None, first: int | None, repeats: str) -> Tensor:
    """The symmetric matrix, with the vertex ``first`` in row 0."""
    first = int(edges.ends.min(initial=1)) if first is None else first
    size = int(edges.ends.max()) + 1 - first if size is None else size
    outside = (edges.ends < first) | (edges.ends >= size + first)
    if outside.any():
        row = outside.any(0).argmax()
        vertex = edges.ends[outside[:, row].argmax(), row]
        message = f"vertex {vertex} is outside {first} to {size + first - 1}"
        if first == 0 and (zeros := (edges.ends == 0).any(0)).any():
            message += f", where line {edges.lines[zeros.argmax()]} has a vertex 0"
        raise ValueError(f"line {edges.lines[row]}: {message}")
    ends, weights, _ = edges if repeats == "sum" else _without_repeats(edges, size, repeats)
    mirrored = ends[0] != ends[1]
    return torch.sparse_coo_tensor(
        torch.from_numpy(np.concatenate([ends, ends[::-1].compress(mirrored, 1)], 1) - first),
        torch.from_numpy(np.concatenate([weights, weights[mirrored]])),
        (size, size),
        device="cpu",
        check_invariants=False,
    ).coalesce()


def _without_repeats(edges: Edges, size: int, repeats: str) -> Edges:
    ends, weights, lines = edges
    pairs = np.minimum(*ends) * size + np.maximum(*ends)
    if np.diff(np.sort(pairs)).all():
        return edges
    order = pairs.argsort(kind="stable")
    again = np.diff(pairs[order]) == 0
    earlier, later = order[:-1][again], order[1:][again]
    keep = np.ones(len(pairs), bool)
    keep[later] = False
    mirrored = (ends[0, earlier] != ends[0, later]) & (weights[earlier] == weights[later])
    each_twice = keep[earlier].all() and 2 * len(later) == (ends[0] != ends[1]).sum()
    if repeats == "first" or (mirrored.all() and each_twice):
        return edges.take(keep)
    culprit = np.where(mirrored & ~mirrored.all(), len(keep), later).argmin()
    raise ValueError(
        f"line {lines[later[culprit]]}: this pair is on line {lines[earlier[culprit]]} too: "
        'pass repeats="sum" to add their weights, or repeats="first"'
    )
