"""What the first lines of a graph file say about the rest: titles, columns and kind of vertex."""

import functools

from torch_vr._core.cells import is_number
from torch_vr._core.delimited import Row
from torch_vr._core.layout import MAX_TITLES, Layout, counts_columns, find_layout, is_header
from torch_vr.maxcut._columns import (
    Columns,
    choose_columns,
    counts_rows,
    known_names,
    names_a_column,
    positions,
    vertex_columns,
)
from torch_vr.maxcut._fields import split_attributes, split_fields, without_comment

Lines = dict[int, str]  # by their numbers


class EdgeLayout:
    """How to turn a line into two vertices and perhaps a weight, judged by the first lines.

    Attributes:
        named: Whether vertices are names, and not numbers.
        separator: For lines that hold text. With None, each line is split as numbers.
        skipped: The number of the last line of titles or column names.
        heading: The line of column names, which joined files repeat.
        columns: The positions of the fields to use, or none to use them all in order.
        has_counts: Whether the first line of numbers counts the vertices and edges, if known.
        is_sure: Whether a name or the caller has said which column is the weight.
        may_be_heading: Whether the first edge between names could be a heading instead.
        doubts: A warning for each guess, by the argument that would settle it.
    """

    def __init__(self, head: Lines, columns: Columns, names: bool, header: bool | None) -> None:
        self.named, self.has_counts, self.is_sure = names, header, bool(columns)
        self.skipped, self.may_be_heading, self.heading, self._attribute = 0, False, "", "weight"
        self.separator: str | None = None
        self.columns: list[int] = []
        self.doubts: dict[str, str] = {}
        keys = {key: None for line in head.values() for key in split_attributes(line)[1] or ()}
        if keys and columns and isinstance(columns[-1], str):
            if columns[-1] not in keys:
                known = ", ".join(map(repr, keys))
                raise ValueError(f"the attributes are {known}, and not {columns[-1]!r}")
            self._attribute, columns = columns[-1], (*columns[:-1], 2)
        lines = {n: line for n, line in head.items() if without_comment(line).strip(' \t,;|"')}
        if any(map(_starts_with_numbers, lines.values())):  # then c starts a comment, as in DIMACS
            lines = {number: line for number, line in lines.items() if self.split(line, None)}
        if lines:
            self._infer(head, lines, columns, header)

    def split(self, line: str, separator: str | None) -> Row:
        """All the fields of a line. Of NetworkX's attributes, only the weight counts as one."""
        line, attributes = split_attributes(line)
        fields = split_fields(line, separator)
        if attributes is None or not fields:
            return fields
        if self._attribute not in attributes and not self.is_sure:
            for key in (key for key, value in attributes.items() if is_number(value)):
                self.doubts["columns"] = f"an edge gets 1 instead of its {key!r} column"
        return [*fields, attributes.get(self._attribute, "1")]

    def _infer(self, head: Lines, lines: Lines, columns: Columns, header: bool | None) -> None:
        table, numbers = self._find_table(list(lines.values()), columns), [0, *lines]
        start = table.start if table.is_known else _count_titles(table, self.named)
        first, *others = table.rows[start:]
        heading, is_first, by_name = first, True, any(isinstance(c, str) for c in columns)
        may_be_pandas = not (table.is_known or by_name or "{" in lines[numbers[start + 1]])
        if may_be_pandas and self._is_pandas_heading(table, start, numbers[start + 1]):
            usual = {"0": "source", "1": "target", "2": "weight" if first[-1] == "2" else "2"}
            heading, header = [usual.get(name, name) for name in first], True
        elif not table.is_known:
            self.skipped, heading = _commented_heading(head, min(lines), table, columns)
            is_first = not heading and (by_name or _is_heading(first, others))
            heading = first if is_first else heading
        if max(map(len, others), default=0) == len(heading) + 1 > 1 and counts_rows(others, 0):
            heading = ["", *heading]  # as R writes row numbers

        # A few words among numbers are errors, and not names.
        ends = positions(columns[:2], heading) or vertex_columns(heading) or [0, 1]
        cells = [row[at] for row in table.rows[start + is_first :] for at in ends if at < len(row)]
        self.named |= 2 * sum(map(is_number, cells)) < len(cells)
        if self.named and not self.skipped and header not in (None, is_first):
            heading, is_first = first if header else [], bool(header)
        self.may_be_heading = header is None and not (heading or any(map(is_number, first)))
        self.skipped = max(self.skipped, numbers[start + is_first])
        edges, is_known = table.rows[start + is_first :], bool(known_names(heading, columns))
        is_sentence = table.separator == " " and not names_a_column(heading)
        if not (is_known or self.named) and (is_sentence or len(heading) not in map(len, edges)):
            heading = []  # it is a title

        try:
            self.columns, doubt = choose_columns(heading, edges, columns)
        except ValueError as error:
            raise ValueError(f"line {self.skipped or min(lines)}: {error}") from None
        self.doubts |= {"columns": doubt} if doubt else {}
        self.is_sure |= len(heading) > 2
        self.heading = head[self.skipped] if heading else ""
        if is_known and self.has_counts is None and edges and len(edges[0]) >= len(self.columns):
            is_apart = table.separator.strip(" ") not in lines[numbers[start + is_first + 1]]
            self.has_counts = None if is_apart else False
        if not columns and self.columns == list(range(len(heading))):
            self.columns = []  # so that a further field is an error
        if self.named or (self.columns and table.separator != " "):
            self.separator = table.separator

    def _find_table(self, lines: list[str], columns: Columns) -> Layout:
        text = "\n".join(without_comment(split_attributes(line)[0]) for line in lines)
        if not all("\t" in line for line in lines[len(lines) // 2 :]):  # mixed with spaces
            text = text.replace("\t", " ")

        def split(line: str, mark: str) -> Row:
            is_apart = mark == " " or not (mark in line or self.named)
            as_numbers = is_apart and _starts_with_numbers(line)
            return self.split(line, None if as_numbers else mark) or [""]

        known = functools.partial(known_names, columns=columns)
        return find_layout(text, lambda mark: [split(line, mark) for line in lines], known)

    def _is_pandas_heading(self, table: Layout, start: int, line: int) -> bool:
        """Whether a row 0,1,2 names the columns. An edge would be written like the other rows."""
        first, is_csv = table.rows[start], table.separator != " "
        rows = [row for row in table.rows[start + 1 :] if len(row) == len(first) > 1]
        if self.has_counts is False or not (rows and counts_columns(first)):
            return False
        named, fractional = (not any(r[at].lstrip("-").isdigit() for r in rows) for at in (0, -1))
        is_names = is_csv and fractional
        has_floats = is_names and any(row[-1].endswith(".0") for row in rows)
        if self.has_counts or not first[0] or named or has_floats:
            self.has_counts = False
            return True
        # Very many lists without weights start with the edge 0,1.
        is_usual = len(first) == 2 and (table.separator == "\t" or any("0" in row for row in rows))
        if fractional or (is_csv and not is_usual):
            taken = "column names" if is_names else "an edge"
            self.doubts["header"] = f"line {line} is taken as {taken}"
        return is_names


def _starts_with_numbers(line: str) -> bool:
    return sum(map(is_number, split_fields(split_attributes(line)[0], None)[:2])) == 2


def _is_heading(row: Row, below: list[Row]) -> bool:
    """Only a word above numbers tells it from an edge. The next few rows may be titles too."""
    words, edges = [cell or "unnamed" for cell in row], below[MAX_TITLES:] or below[-1:]
    return not any(map(is_number, row[:2])) and bool(is_header(words, edges))


def _count_titles(table: Layout, named: bool) -> int:
    """A title has no vertices or weight, and differs from the rows or has a heading below it."""
    rows, last = table.rows, table.rows[-1]
    for at, row in enumerate(rows[:-1][:MAX_TITLES]):
        numbers = sum(map(is_number, row[:3]))
        is_title = at < table.start or (not numbers and _is_heading(rows[at + 1], rows[at + 2 :]))
        has_ends = numbers >= min(2, len(row)) and not (named and len(row) < len(last))
        has_weight = table.separator != " " and sum(map(is_number, row[2:3] + last[2:3])) == 2
        if has_ends or has_weight or not is_title:
            return at
    return min(MAX_TITLES, len(rows) - 1)


def _commented_heading(head: Lines, end: int, table: Layout, columns: Columns) -> tuple[int, Row]:
    """The number and fields of a comment that names the columns, as in SNAP's files."""
    for number in [number for number in head if number < end][-MAX_TITLES:]:
        for separator in (table.separator, " "):
            row = split_fields(head[number].lstrip("#% "), separator)
            if len(row) == len(table.rows[0]) and known_names(row, columns):
                return number, row
    return 0, []
