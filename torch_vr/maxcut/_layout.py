"""What the first lines of a graph file say about the rest: titles, columns and kind of vertex."""

import dataclasses
from typing import NamedTuple

from torch_vr.maxcut._columns import (
    Columns,
    choose_columns,
    has_row_numbers,
    names_a_column,
    position,
    vertex_columns,
)
from torch_vr.maxcut._fields import (
    common_delimiter,
    is_heading,
    is_number,
    shown,
    split_attributes,
    split_fields,
    split_text,
)

_MAX_HEADINGS = 3  # more lines of words than this are edges between names


class LineError(ValueError):
    """An error in the file, with the line number as the second argument."""


class _Row(NamedTuple):
    number: int
    fields: list[str]


@dataclasses.dataclass
class Layout:
    """How to turn a line into two vertices and perhaps a weight.

    Attributes:
        named: Whether vertices are names, and not numbers.
        delimiter: The delimiter, for lines that hold text. With None, each line is split as
            numbers.
        skipped: The number of the last line of titles or column names.
        columns: The positions of the fields to use, or None to use them all in order.
        attribute: The key of the weight among NetworkX's attributes.
        is_table: Whether a heading names the vertices' columns, so that no line counts the edges.
        is_sure: Whether a name or the caller has said which column is the weight.
        may_be_heading: Whether the first edge between names could be a heading instead.
        doubt: A warning for the caller, if the layout involves a guess.
    """

    named: bool = False
    delimiter: str | None = None
    skipped: int = 0
    columns: list[int] | None = None
    attribute: str | None = "weight"
    is_table: bool = False
    is_sure: bool = False
    may_be_heading: bool = False
    doubt: str | None = None

    def split(self, line: str) -> list[str]:
        """All the fields of a line. Of NetworkX's attributes, only the weight counts as one."""
        attributes = None
        if "{" in line:
            line, attributes = split_attributes(line)
        fields = split_fields(line) if self.delimiter is None else split_text(line, self.delimiter)
        if attributes is None or not fields or self.attribute is None:
            return fields
        if self.attribute not in attributes and not self.is_sure:
            for key, value in attributes.items():
                if is_number(value):
                    self.doubt = (
                        f"an edge has no 'weight', and gets 1 instead of its {key!r} column"
                    )
        return [*fields, attributes.get(self.attribute, "1")]


def find_layout(
    head: list[tuple[int, str]], columns: Columns | None, names: bool, header: bool | None
) -> Layout:
    """The layout of a file that starts with these numbered lines."""
    layout = Layout(is_sure=columns is not None)
    keys = [key for _, line in head for key in split_attributes(line)[1] or ()]
    if keys and columns is not None and isinstance(columns[-1], str):
        if columns[-1] not in keys:
            known = ", ".join(map(repr, dict.fromkeys(keys)))
            raise LineError(f"the attributes are {known}, and not {columns[-1]!r}", head[0][0])
        layout.attribute, columns = columns[-1], (*columns[:-1], 2)
    delimiter = common_delimiter([split_attributes(line)[0] for _, line in head])
    as_text, as_numbers = (
        _rows(head, dataclasses.replace(layout, delimiter=mark)) for mark in (delimiter, None)
    )
    if not as_text:
        return layout
    heading = _known_heading(head, as_text, delimiter, columns)
    layout.named = names or _has_names(heading, as_text, as_numbers, columns)
    if heading is not None and not (layout.named and header is False):
        layout.skipped, layout.is_table = heading.number, True
    elif layout.named:
        heading = _heading_above_names(layout, as_text, header)
    else:
        heading = _heading_above_numbers(layout, as_text, as_numbers, delimiter)
    body = [row.fields for row in as_text if row.number > layout.skipped]
    width = max(map(len, body), default=0)
    if heading is not None and width == len(heading.fields) + 1 and has_row_numbers(body):
        heading = heading._replace(fields=["", *heading.fields])  # as R writes them
    if chosen := _columns(layout, heading or _Row(as_text[0].number, []), body, columns):
        in_order = chosen == list(range(len(chosen)))
        whole = columns is None and heading is not None and len(heading.fields) == len(chosen)
        layout.columns = None if in_order and whole else chosen
    if layout.named or (layout.columns and delimiter != " "):
        layout.delimiter = delimiter
    layout.is_table &= bool(body) and len(body[0]) >= len(chosen)
    return layout


def _rows(head: list[tuple[int, str]], layout: Layout) -> list[_Row]:
    rows = []
    for number, line in head:
        try:
            if fields := layout.split(line):
                rows.append(_Row(number, fields))
        except ValueError as error:
            raise LineError(error, number) from None
    return rows


def _known_heading(
    head: list[tuple[int, str]], rows: list[_Row], delimiter: str, columns: Columns | None
) -> _Row | None:
    """A line with the caller's names of columns, or the usual ones. SNAP puts it in a comment."""
    wanted = [column for column in columns or () if isinstance(column, str)]
    comments = [(number, line.lstrip("#% ")) for number, line in head if number < rows[0].number]
    commented = [
        _Row(number, fields)
        for number, line in comments[-_MAX_HEADINGS:]
        for fields in (split_text(line, delimiter), line.split())
        if len(fields) == len(rows[0].fields)
    ]
    for at, row in enumerate([*rows[: _MAX_HEADINGS + 1], *commented]):
        if wanted and all(position(name, row.fields) is not None for name in wanted):
            return row
        if (ends := vertex_columns(row.fields)) and not wanted:
            # Vertices may be called u and v, or node1 and node2, but then these occur again.
            later = {field for other in rows[at + 1 :] for field in other.fields}
            is_edge = any(row.fields[end] in later for end in ends)
            if not is_edge and not any(map(is_number, row.fields)):
                return row
    return None


def _has_names(
    heading: _Row | None, as_text: list[_Row], as_numbers: list[_Row], columns: Columns | None
) -> bool:
    """Whether most vertices are names. A few non-numbers among numbers are errors instead."""
    names = heading.fields if heading else []
    ends = [position(column, names) for column in columns[:2]] if columns else vertex_columns(names)
    if heading is None and (ends is None or ends == [0, 1]):
        rows = as_numbers[_count_titles(as_numbers) :]
        if not rows:
            return len(as_text[-1].fields) > 1
    else:
        rows = [row for row in as_text if row.number > (heading.number if heading else 0)]
        rows = rows if heading or len(rows) == 1 else rows[1:]
    cells = [cell for row in rows for at, cell in enumerate(row.fields) if at in (ends or (0, 1))]
    return 2 * sum(map(is_number, cells)) < len(cells)


def _count_titles(rows: list[_Row]) -> int:
    leading = rows[:_MAX_HEADINGS]
    return next((at for at, row in enumerate(leading) if not is_heading(row.fields)), len(leading))


def _heading_above_numbers(
    layout: Layout, as_text: list[_Row], as_numbers: list[_Row], delimiter: str
) -> _Row | None:
    """The last line of words, if it has a field for each column and is not just a title."""
    titles = as_numbers[: _count_titles(as_numbers)]
    titles = [
        row for row in titles if not any(map(is_number, row.fields[1:3])) or not layout.is_sure
    ]
    if not titles:
        return None
    layout.skipped = titles[-1].number
    last = next((row for row in as_text if row.number == layout.skipped), titles[-1])
    fits = len(last.fields) in {len(row.fields) for row in as_text if row.number > last.number}
    return last if fits and (delimiter != " " or names_a_column(last.fields)) else None


def _heading_above_names(layout: Layout, rows: list[_Row], header: bool | None) -> _Row | None:
    """Skip titles, which have a different field count. A word above numbers marks a heading."""
    width = len(rows[-1].fields)
    for _ in range(_MAX_HEADINGS):
        later = {field for row in rows[1:] for field in row.fields[:2]}
        if len(rows[0].fields) == width or (later & {*rows[0].fields} and len(rows[0].fields) > 1):
            break
        layout.skipped, rows = rows[0].number, rows[1:]
    first, last = rows[0].fields, rows[-1].fields
    if header is None:
        header = any(is_number(b) and not is_number(a) for a, b in zip(first, last, strict=False))
        header &= not any(map(is_number, first))
        layout.may_be_heading = not header and not any(map(is_number, first))
    if not header:
        return None
    layout.skipped = rows[0].number
    return rows[0]


def _columns(
    layout: Layout, heading: _Row, body: list[list[str]], columns: Columns | None
) -> list[int]:
    """The positions of the vertices and of any weight; none, if nothing says where they are."""
    if columns is not None:
        found = [position(column, heading.fields) for column in columns]
        if None in found:
            there = f"they are {shown(heading.fields)}" if heading.fields else "none has a name"
            message = f"no column is called {columns[found.index(None)]!r}: {there}"
            raise LineError(message, heading.number)
        return [at for at in found if at is not None]
    if len(heading.fields) < 2 or not body:
        return []
    try:
        chosen, layout.doubt = choose_columns(heading.fields, body)
    except ValueError as error:
        raise LineError(error, heading.number) from None
    layout.is_sure = len(heading.fields) > 2
    return chosen
