"""Graph files: Gset, Biq Mac and plain edge lists."""

import os
import warnings
from collections.abc import Sequence
from typing import Any, Literal, TypedDict, Unpack, overload

from torch import Tensor

from torch_vr._core.checks import check_choice, check_count
from torch_vr._core.text import FilePath, errors_in
from torch_vr.maxcut._adjacency import take_counts, weight_matrix
from torch_vr.maxcut._columns import Columns
from torch_vr.maxcut._edges import EdgeReader


class _Options(TypedDict, total=False):
    columns: Sequence[int | str] | None
    header: bool | None
    first_vertex: int | None
    repeats: str
    size_limit: int
    hashtags: bool | None


@overload
def read_graph(
    path: FilePath, *, names: Literal[False] = ..., **options: Unpack[_Options]
) -> Tensor: ...
@overload
def read_graph(
    path: FilePath, *, names: Literal[True], **options: Unpack[_Options]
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
    hashtags: bool | None = None,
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
            file. With named vertices: whether the first line holds column names. So too if
            the first line is ``0,1`` or ``0,1,2``, which is how pandas names columns.
        first_vertex: 0 or 1, the number of the vertex in row 0. By default it is 0 if a vertex 0
            occurs, and otherwise 1.
        repeats: What to do with a pair that is listed again: ``"error"``, ``"sum"`` or keep the
            ``"first"``. Listing every edge in both directions with one weight is no error.
        size_limit: The maximum number of vertices, and of edges. The first line that declares or
            reaches more raises an error.
        hashtags: Whether a line such as ``#data,ann,5`` is an edge from the vertex "#data", and not
            a comment. By default it is judged by the other lines, with a warning if in doubt.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "path.txt")
        ...     _ = path.write_text("3 2\\n1 2 1\\n2 3 -4\\n")
        ...     torch_vr.maxcut.read_graph(path).to_dense().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, -4.0], [0.0, -4.0, 0.0]]
    """
    check_choice("header", header, (None, True, False))
    check_choice("hashtags", hashtags, (None, True, False))
    check_choice("first_vertex", first_vertex, (None, 0, 1))
    check_choice("repeats", repeats, ("error", "sum", "first"))
    check_choice("names", names, (True, False))
    columns, size_limit = _checked_columns(columns), check_count("size_limit", size_limit)
    with errors_in(path):
        reader = EdgeReader(hashtags, size_limit)
        edges, size = reader.read(path, columns, names, header), None
        if not reader.layout.named:
            edges, size = take_counts(edges, reader.widths, reader.layout.has_counts)
        elif first_vertex is not None:
            raise ValueError("first_vertex is for numbered vertices, but these are names")
        # Distinct names stay distinct in any code page, so a guess matters only if returned.
        if names and reader.is_legacy and not "".join(reader.names).isascii():
            warnings.warn(f"{path} is not UTF-8, so its names are read as cp1252", stacklevel=2)
        if doubt := reader.doubt(edges, has_counts=size is not None):
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
        W = weight_matrix(edges, size, first_vertex, repeats)
    return (W, list(reader.names.rows)) if names else W


def _checked_columns(columns: Any) -> Columns:
    if columns is None:
        return ()
    if not isinstance(columns, list | tuple) or len(columns) not in (2, 3):
        raise TypeError(f"columns must be (source, target) and perhaps a weight, got {columns!r}")
    for column in columns:
        if not isinstance(column, str):
            check_count("a position in columns", column, at_least=0)
    if len(set(columns)) < len(columns):
        raise ValueError(f"columns must differ from each other, got {columns!r}")
    return columns
