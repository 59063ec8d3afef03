"""LIBSVM (SVMlight) files: one sample a line, as ``label index:value index:value ...``."""

import itertools
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_vr._core.text import read_blocks
from torch_vr.comparison._data import limits
from torch_vr.comparison._extras import import_extra

# Stricter than float(), which also takes "1_0", "nan" and the digits of other scripts.
_NUMBER = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_LABEL = re.compile(_NUMBER)
_FEATURE = re.compile(rf"([0-9]{{1,18}}):({_NUMBER})")
_LARGEST = float(np.finfo(np.float32).max)
_LINES_TO_TELL = 100
# The advice for a malformed token is that of the first pattern which occurs in it.
_LABEL_HINTS = {
    r"[\0-\x1f\ufffd]": "if this is a binary file, save it as CSV, .npz or LIBSVM text",
    "[,;]": "for CSV, pass --target COLUMN; several labels and decimal commas are not read",
    ":": "the label is missing",
    "": "start a title or comment with #; for a table, pass --target COLUMN",
}
_FEATURE_HINTS = {
    ",": "write decimals with a point, and separate features with spaces",
    "(?i)(nan|inf|infinity)$": "values must be finite",
    "": "for a table, pass --target COLUMN",
}


class SparseSamples(NamedTuple):
    """A file's labels, and its non-zero entries as (row, feature index, value)."""

    labels: np.ndarray
    rows: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def features(self, limit: int | None = None) -> np.ndarray:
        """The indices in use, ascending; with ``limit``, that many of the most frequent."""
        indices, counts = np.unique(self.indices, return_counts=True)
        return np.sort(indices[np.argsort(-counts, kind="stable")[:limit]])

    def matrix(self, features: np.ndarray, is_sparse: bool = False) -> Any:
        """A float32 array or SciPy CSR matrix, with one column for each of ``features``."""
        kept, shape = np.isin(self.indices, features), (len(self.labels), len(features))
        places = self.rows[kept], np.searchsorted(features, self.indices[kept])
        if is_sparse:
            sparse = import_extra("scipy.sparse", "scipy", "keeping a wide file sparse")
            return sparse.csr_array((self.values[kept], places), shape)
        matrix = np.zeros(shape, np.float32)
        matrix[places] = self.values[kept]
        return matrix


def starts_as_libsvm(path: Path) -> bool:
    """Whether the first line that holds more than a label is a sample."""
    for _, line in itertools.islice(_sample_lines(path), _LINES_TO_TELL):
        label, *tokens = line.split(maxsplit=2)
        if tokens or not _LABEL.fullmatch(label):
            feature = tokens and (_FEATURE.fullmatch(tokens[0]) or tokens[0].startswith("qid:"))
            return bool(feature and _LABEL.fullmatch(label))
    return False


def read_libsvm(path: Path) -> SparseSamples:
    """Parse a file, and stop at the first line that is malformed or passes a size limit."""
    labels, lengths, indices, values = array("d"), array("q"), array("q"), array("f")
    seen: set[int] = set()
    for number, line in _sample_lines(path):
        try:
            label, entries = _parse_line(line)
            seen.update(entries)
            limits.check_limit(len(values) + len(entries), limits.MAX_ENTRIES, "non-zero values")
            limits.check_limit(len(seen), limits.MAX_FEATURES, "distinct features")
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        labels.append(label)
        lengths.append(len(entries))
        indices.extend(entries)
        values.extend(entries.values())
    if not values:
        lacking = "non-zero feature" if labels else "samples"
        raise ValueError(f"{path} has no {lacking}: save it again")
    rows = np.repeat(np.arange(len(labels), dtype=np.int32), lengths)
    return SparseSamples(np.asarray(labels), rows, np.asarray(indices), np.asarray(values))


def _sample_lines(path: Path) -> Iterator[tuple[int, str]]:
    for block in read_blocks(path, limits.MAX_FILE_BYTES, limits.MAX_LINES):
        for number, line in enumerate(block.lines(), block.start):
            if sample := line.partition("#")[0].strip():
                yield number, sample


def _parse_line(line: str) -> tuple[float, dict[int, float]]:
    label, *tokens = line.split(maxsplit=limits.MAX_FEATURES + 1)
    limits.check_limit(len(tokens), limits.MAX_FEATURES, "features in a line")
    if not _LABEL.fullmatch(label):
        raise _malformed(label, "a numeric label", _LABEL_HINTS)
    if tokens and tokens[0].startswith("qid:"):
        del tokens[0]  # a ranking query's number, which is not a feature
    entries: dict[int, float] = {}
    for token in tokens:
        if (match := _FEATURE.fullmatch(token)) is None:
            raise _malformed(token, "index:value", _FEATURE_HINTS)
        if (index := int(match[1])) in entries:
            raise ValueError(f"feature {index} is given twice")
        entries[index] = _in_range(match[2])
    return _in_range(label), {index: value for index, value in entries.items() if value}


def _in_range(text: str) -> float:
    if abs(value := float(text)) > _LARGEST:
        raise ValueError(f"{text[:40]} is too large for float32")
    return value


def _malformed(token: str, expected: str, hints: dict[str, str]) -> ValueError:
    hint = next(hint for pattern, hint in hints.items() if re.search(pattern, token))
    return ValueError(f"expected {expected}, got {token[:40]!r} ({hint})")
