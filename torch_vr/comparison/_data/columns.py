"""From a table's columns of text to features and labels."""

import collections
import functools
import re
from collections.abc import Sequence

import numpy as np

from torch_vr.comparison._data import limits
from torch_vr.comparison._data.cells import is_date, is_missing, read_numbers, tidy
from torch_vr.comparison._data.dataset import Notes, Samples, counted, listed
from torch_vr.comparison._data.layout import name_key
from torch_vr.comparison._data.table import Column, Table

MAX_CATEGORIES = 100
# In a numeric column, up to this many distinct words are treated as typos. With more, the column is
# read as text.
_FEW = 10
_IDENTIFIER = re.compile(r"(?i:unnamed: 0|index|(.*[_ .-])?id)|.*[a-z]I[dD]")


class _Cells:
    """One column of one file, read as numbers or as words."""

    def __init__(self, table: Table, column: Column) -> None:
        self.table, self.column, self.name = table, column, column.name
        self._counts = np.bincount(column.codes)
        self._readings = read_numbers(column.texts)
        faults = {mark: self._counts[text].sum() for mark, (_, text) in self._readings.items()}
        self.marks = [mark for mark in faults if faults[mark] == min(faults.values())]

    @functools.cached_property
    def _words(self) -> np.ndarray:
        return np.array(["" if is_missing(w) else w for w in map(tidy, self.column.texts)], object)

    @property
    def words(self) -> np.ndarray:
        """Each row's text, empty where it is missing."""
        return self._words[self.column.codes]

    @property
    def numeric(self) -> bool:
        """Whether it is meant to hold numbers, even if a few cells do not."""
        values, text = self._readings[self.marks[0]]
        if not text.any():
            return True
        numbers = ~np.isnan(values)
        # A few repeated levels, such as 1, 2, 3 and "4 or more", are categories.
        levels = numbers.sum() <= _FEW and self._counts[text].min() > 1
        mostly = self._counts[numbers].sum() > self._counts[text].sum()
        return bool(mostly and text.sum() <= max(_FEW, numbers.sum() / 100) and not levels)

    @property
    def dates(self) -> bool:
        """Whether it mostly holds dates."""
        return 2 * sum(map(is_date, self._words)) > sum(map(bool, self._words))

    def numbers(self, mark: str | None, advice: str) -> np.ndarray:
        """Each row's value, NaN where it is missing. ``mark`` is the file's decimal mark."""
        values, text = self._readings[self._choose(mark)]
        self._refuse(text, f"is no number, but the column holds numbers: {advice}")
        self._refuse(abs(values) > np.finfo(np.float32).max, f"is too large for float32: {advice}")
        return values[self.column.codes]

    def _choose(self, mark: str | None) -> str:
        if len(self.marks) == 1 or mark is not None:
            return mark if mark in self.marks else self.marks[0]
        point, comma = (self._readings[each][0] for each in ".,")
        differ, separator = abs(point - comma) > 0, self.table.separator
        if not differ.any() or separator == ",":
            return "."
        written = "," if "," in self.column.texts[differ.argmax()] else "."
        # If every number has the mark, it is the decimal mark: a thousands separator would be
        # missing from small numbers.
        if (written == "." and separator != ";") or (differ | np.isnan(point)).all():
            return written
        self._refuse(differ, "can be read in two ways: pass --decimal . or --decimal ,")
        return written

    def _refuse(self, faulty: np.ndarray, complaint: str) -> None:
        if faulty.any():
            row = faulty[self.column.codes].argmax()
            cell = self.column.texts[self.column.codes[row]]
            raise ValueError(
                f"{self.table.path}, line {self.table.lines[row]}, column {self.name!r}: "
                f"{cell[:40]!r} {complaint}"
            )


class _File:
    """A table with its target, and the decimal mark that its columns agree on."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table = table
        self.cells = [_Cells(table, column) for column in table.columns]
        self.target = self.find(table.target, "--target")
        marks = {cells.marks[0] for cells in self.cells if len(cells.marks) == 1 and cells.numeric}
        self.mark = decimal or (marks.pop() if len(marks) == 1 else None)
        # Columns can share a name; the second of that name matches the second in another file.
        seen: collections.Counter[str] = collections.Counter()
        self.features = {}
        for cells in self.cells:
            if cells is not self.target:
                seen[key := name_key(cells.name)] += 1
                self.features[key, seen[key]] = cells

    def find(self, name: str | None, option: str) -> _Cells:
        column = self.table.find(name, option)
        return next(cells for cells in self.cells if cells.column is column)

    def labels(self, as_text: bool, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
        """The labels of the rows that have one, and which rows those are."""
        if self.target.numeric and not as_text:
            advice = "correct or delete the row, or pass --categorical with the column's name"
            labels = self.target.numbers(self.mark, advice)
            known = ~np.isnan(labels)
        else:
            labels = self.target.words
            known = labels != ""
        if not known.any():
            raise ValueError(
                f"{self.table.path}: the column {self.target.name!r} has no values: use a file "
                "with labels, or another --target"
            )
        if not known.all():
            notes.done.append(
                f"{self.table.path.name}: {counted((~known).sum(), 'row')} without a target left "
                f"out, the first on line {self.table.lines[known.argmin()]}"
            )
        return labels[known], known


def encode_tables(
    tables: list[Table],
    ignore: Sequence[str],
    categorical: Sequence[str],
    decimal: str | None,
    notes: Notes,
) -> list[Samples]:
    """Numbers stay numbers, and categories become indicators. The first table decides which."""
    files = [_File(table, decimal) for table in tables]
    train = files[0]
    ignored = [train.find(name, "--ignore") for name in ignore]
    forced = [train.find(name, "--categorical") for name in categorical]
    labels, rows = zip(*(file.labels(train.target in forced, notes) for file in files), strict=True)
    kinds: dict[str, list[str]] = collections.defaultdict(list)
    encoded = []
    # By name, so that the order of the columns does not change the model.
    for key, cells in sorted(train.features.items()):
        kind = "left out" if cells in ignored else _kind(cells, train.mark, cells in forced)
        kinds[kind].append(cells.name)
        if not kind.startswith("left out"):
            encoded.append(_encode(key, files, rows, kind == _NUMBERS, notes))
    summary = [f"{kind}: {listed(names)}" for kind, names in sorted(kinds.items())]
    if not encoded:
        raise ValueError(
            f"{tables[0].path} has no column to learn from ({'; '.join(summary) or 'no other'}): "
            "add one, or keep one with --categorical"
        )
    notes.done += [f"{f.table.path.name}: decimal commas" for f in files if f.mark == ","]
    notes.done += [f"target: {train.target.name!r}", *summary]
    return [
        Samples(_matrix([(width, parts[number]) for width, parts in encoded]), labels[number])
        for number in range(len(files))
    ]


_NUMBERS, _CATEGORIES = "numeric", "categorical, one-hot"
_SLIP = "correct or empty the cell, delete a row of units, or name the column after --ignore"


def _kind(cells: _Cells, mark: str | None, categorical: bool) -> str:
    if categorical:
        return _CATEGORIES
    if cells.numeric:
        values = cells.numbers(mark, f"{_SLIP} or --categorical")
        if np.isnan(values).all():
            return "left out as empty"
        named_so = _IDENTIFIER.fullmatch(cells.name) and (values == values.round()).all()
        counts_rows = not cells.column.named and (np.diff(values) == 1).all()
        unique = len(cells.column.texts) == len(values)
        return "left out as identifiers" if unique and (named_so or counts_rows) else _NUMBERS
    if cells.dates:
        return "left out as dates"
    words = cells.words[cells.words != ""]
    free = len(set(words)) > max(3, len(words) / 2)
    return "left out as names or free text" if free else _CATEGORIES


def _encode(
    key: tuple[str, int],
    files: list[_File],
    rows: Sequence[np.ndarray],
    numeric: bool,
    notes: Notes,
) -> tuple[int | None, list[np.ndarray]]:
    """Encode one column: (None, each file's numbers), or (category count, each file's codes).

    A code of -1 stands for a category that was not kept.
    """
    name = files[0].features[key].name
    if key not in files[-1].features:
        raise ValueError(
            f"{files[-1].table.path} lacks the column {name!r}: add it, or pass it to --ignore"
        )
    columns = [(file.features[key], file, kept) for file, kept in zip(files, rows, strict=True)]
    if numeric:
        return None, [cells.numbers(file.mark, _SLIP)[kept] for cells, file, kept in columns]
    words = [cells.words[kept] for cells, _, kept in columns]
    counts = collections.Counter(words[0])
    places = {word: i for i, (word, _) in enumerate(counts.most_common(MAX_CATEGORIES))}
    if len(counts) > MAX_CATEGORIES:
        notes.done.append(f"{name!r}: kept the {MAX_CATEGORIES} most frequent of {len(counts):,}")
    if "" in counts:
        notes.done.append(f"{name!r}: {counted(counts[''], 'empty cell')}, a category of its own")
    if unseen := sorted(set(words[-1]) - counts.keys() - {""}):
        notes.doubts.append(
            f"{name!r}: the held-out categories {listed(unseen)} are not in the training data, "
            "and count as none"
        )
    return len(places), [np.array([places.get(word, -1) for word in part]) for part in words]


def _matrix(columns: list[tuple[int | None, np.ndarray]]) -> np.ndarray:
    samples, features = len(columns[0][1]), sum(width or 1 for width, _ in columns)
    advice = "leave out columns of many categories with --ignore"
    limits.check_limit(samples * features, limits.MAX_CELLS, "samples × features", advice)
    matrix, start = np.zeros((samples, features), order="F"), 0
    for width, values in columns:
        block = values[:, None] if width is None else values[:, None] == np.arange(width)
        matrix[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return matrix
