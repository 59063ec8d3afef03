"""From a table's columns to features and labels."""

import collections
import difflib
import re

import numpy as np

from torch_vr.comparison._data import limits
from torch_vr.comparison._data.column import SAMPLE, Column
from torch_vr.comparison._data.dataset import Notes, Request, Samples, counted, listed
from torch_vr.comparison._data.table import Table, import_pandas, name_key

# None and each file's numbers, or the number of categories and each file's codes.
Encoded = tuple[int | None, list[np.ndarray]]
MAX_CATEGORIES = 100
_NUMBERS, _CATEGORIES = "numeric", "categorical, one-hot"
_IDENTIFIERS = "left out, unless named in --numeric, as identifiers"
_SLIP = "correct or empty the cell, delete a row of units, or name the column after --ignore"
_IDENTIFIER = re.compile(r"(?i:unnamed: 0|index|(.*[_ .-])?id)|.*[a-z]I[dD]")
_COUNTER = re.compile(r"(?i).*(id|no\.?|nr\.?|num|number|key|#)|row|line|record|serial|obs|idx")
_FEWEST_COUNTED = 50  # fewer numbers that count up from 0 or 1 may well be a feature
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(?i)(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[t ]{_TIME})?|{_TIME}"
)


class _File:
    """A table's columns, the decimal mark that they agree on, and the ``rows`` with a label."""

    def __init__(self, table: Table, request: Request, notes: Notes) -> None:
        self.path, self.lines = table.path, table.lines
        columns = (Column(table, place, request, notes) for place in range(len(table.names)))
        self.columns = [column for column in columns if column.named or not column.is_empty()]
        self.target = self.find(request.target, "--target")
        marks = {column.mark for column in self.columns} - {None}
        self.mark = request.decimal or (marks.pop() if len(marks) == 1 else None)
        # Columns can share a name; the second of that name matches the second in another file.
        seen: collections.Counter[str] = collections.Counter()
        self.features = {}
        for column in self.columns:
            if column is not self.target:
                seen[key := name_key(column.name)] += 1
                self.features[key, seen[key]] = column

    def take_labels(self, as_text: bool, notes: Notes) -> None:
        labels = self.target.labels(self.mark, as_text)
        self.rows = labels != "" if labels.dtype == object else ~np.isnan(labels)
        self.labels = labels[self.rows]
        if not self.rows.any():
            raise ValueError(
                f"{self.path}: the column {self.target.name!r} has no values: use a file with "
                "labels, or another --target"
            )
        if not self.rows.all():
            notes.done.append(
                f"{self.path.name}: {counted((~self.rows).sum(), 'row')} without a target left "
                f"out, the first on line {self.lines[self.rows.argmin()]}"
            )

    def find(self, name: str | None, option: str) -> Column:
        """The column of that name, in any letter case, or of that number from 1 or from -1."""
        names = [column.name for column in self.columns]
        choice = f"{option}, one of {listed(names, 40)}"
        if name is None:
            raise ValueError(f"{self.path} is a table: name the column to predict with {choice}")
        found = [c for c in self.columns if c.named and c.name == name]
        found = found or [c for c in self.columns if name_key(c.name) == name_key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns called {name!r}: rename one")
        if found:
            return found[0]
        if re.fullmatch(r"-?\d+", name) and 0 < abs(place := int(name)) <= len(names):
            return self.columns[place - (place > 0)]
        close = difflib.get_close_matches(name, names, n=1)
        guess = f" (did you mean {close[0]!r}?)" if close else ""
        raise ValueError(f"{self.path} has no column {name!r}{guess}: name it with {choice}")


def encode_tables(tables: list[Table], request: Request, notes: Notes) -> list[Samples]:
    """Numbers stay numbers, and categories become indicators. The first table decides which."""
    train, *_ = files = [_File(table, request, notes) for table in tables]
    chosen = {train.find(name, "--numeric"): _NUMBERS for name in request.numeric or ()}
    chosen |= {train.find(name, "--categorical"): _CATEGORIES for name in request.categorical or ()}
    for file in files:
        file.take_labels(chosen.get(train.target) == _CATEGORIES, notes)
    chosen |= {train.find(name, "--ignore"): "left out" for name in request.ignore or ()}
    kinds: dict[str, list[str]] = collections.defaultdict(list)
    encoded: list[Encoded] = []
    # By name, so that the order of the columns does not change the model.
    for key, column in sorted(train.features.items()):
        kind = chosen.get(column) or _kind(column, train, notes)
        kinds[kind].append(column.name)
        if kind in (_NUMBERS, _CATEGORIES) and key not in files[-1].features:
            raise ValueError(
                f"{files[-1].path} lacks the column {column.name!r}: add it, or pass it to --ignore"
            )
        if kind == _NUMBERS:
            encoded.append((None, [f.features[key].numbers(f.mark, _SLIP)[f.rows] for f in files]))
        elif kind == _CATEGORIES:
            encoded.append(_categories(files, key, notes))
    summary = [f"{kind}: {listed(names)}" for kind, names in sorted(kinds.items())]
    if not encoded:
        raise ValueError(
            f"{train.path} has no column to learn from ({'; '.join(summary) or 'no other'}): "
            "add one, or keep one with --numeric or --categorical"
        )
    notes.done += [f"{file.path.name}: decimal commas" for file in files if file.mark == ","]
    notes.done += [f"target: {train.target.name!r}", *summary]
    return [Samples(_matrix(encoded, number), file.labels) for number, file in enumerate(files)]


def _kind(column: Column, file: _File, notes: Notes) -> str:
    if not column.numeric:
        (codes, texts), words = column.coded, column.words(SAMPLE)
        if 2 * sum(map(bool, map(_DATE.fullmatch, words))) > (words != "").sum():
            return "left out as dates"
        distinct = len({*words} - {""}) + len(texts[SAMPLE:])
        filled = len(codes) - np.bincount(codes)[:SAMPLE][words == ""].sum()
        return "left out as names or free text" if distinct > max(3, filled / 2) else _CATEGORIES
    values, name = column.numbers(file.mark, f"{_SLIP} or --categorical"), column.name
    if np.isnan(values).all():
        return "left out as empty"
    is_wide = values[0] % 1 == 0 and np.ptp(values) >= len(values) - 1
    if not (is_wide and (values == values.round()).all() and np.diff(np.sort(values)).all()):
        return _NUMBERS
    # Some rows may have been deleted since they were numbered, and the others sorted.
    steps, counts = np.diff(values), len(values) > 10 and np.ptp(values) < 1.2 * len(values)
    is_unnamed = not column.named and (steps == 1).all()
    if is_unnamed or _IDENTIFIER.fullmatch(name) or (counts and _COUNTER.fullmatch(name)):
        return _IDENTIFIERS
    if counts and len(file.features) > 1:
        if len(values) >= _FEWEST_COUNTED and values[0] in (0, 1) and (steps > 0).all():
            return _IDENTIFIERS
        notes.doubts.append(f"{name!r} looks like row numbers: name it in --ignore or --numeric")
    return _NUMBERS


def _categories(files: list[_File], key: tuple[str, int], notes: Notes) -> Encoded:
    """Number the most frequent categories of a column. The others get the code -1."""
    coded = [(f.features[key].words(), f.features[key].coded[0][f.rows]) for f in files]
    name, (words, codes) = files[0].features[key].name, coded[0]
    sizes, counts = np.bincount(codes), collections.Counter[str]()
    for code in import_pandas().unique(codes):  # in order, so that the earlier word wins a tie
        counts[words[code]] += sizes[code]
    places = {word: i for i, (word, _) in enumerate(counts.most_common(MAX_CATEGORIES))}
    if len(counts) > MAX_CATEGORIES:
        notes.done.append(f"{name!r}: kept the {MAX_CATEGORIES} most frequent of {len(counts):,}")
    if "" in counts:
        notes.done.append(f"{name!r}: {counted(counts[''], 'empty cell')}, a category of its own")
    words, codes = coded[-1]
    if unseen := sorted(set(words[np.bincount(codes).nonzero()]) - counts.keys() - {""}):
        notes.doubts.append(
            f"{name!r}: the held-out categories {listed(unseen)} are not in the training data, "
            "and count as none"
        )
    return len(places), [np.array([places.get(w, -1) for w in ws])[cs] for ws, cs in coded]


def _matrix(encoded: list[Encoded], file: int) -> np.ndarray:
    columns = [(width, parts[file]) for width, parts in encoded]
    samples, features = len(columns[0][1]), sum(width or 1 for width, _ in columns)
    advice = "leave out columns of many categories with --ignore"
    limits.check_limit(samples * features, limits.MAX_CELLS, "samples × features", advice)
    rows = [values if width is None else values == np.c_[:width] for width, values in columns]
    return np.vstack(rows, dtype=float).T
