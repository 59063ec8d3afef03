"""LIBSVM (SVMlight) files: one sample a line, as ``label index:value index:value ...``."""

import dataclasses
import itertools
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_vr._core.text import numbered_lines
from torch_vr.comparison._data import limits
from torch_vr.comparison._data.sparse import SparseRows

# Stricter than float(), which also takes "1_0", "nan" and the digits of other scripts.
_NUMBER = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_LABEL = re.compile(_NUMBER)
_FEATURE = re.compile(rf"([0-9]{{1,18}}):({_NUMBER})")
_LARGEST = float(np.finfo(np.float32).max)
_LINES_TO_TELL = 100


@dataclasses.dataclass(frozen=True)
class SparseSamples:
    """A file's labels, and its non-zero entries as (row, feature index, value)."""

    labels: np.ndarray
    rows: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def features(self, limit: int | None = None) -> np.ndarray:
        """The indices in use, ascending; with ``limit``, that many of the most frequent."""
        indices, counts = np.unique(self.indices, return_counts=True)
        return np.sort(indices[np.argsort(-counts, kind="stable")[:limit]])

    def sparse(self, features: np.ndarray) -> SparseRows:
        """The samples as compressed rows with one column for each of ``features``."""
        kept = np.isin(self.indices, features)
        offsets = np.searchsorted(self.rows[kept], np.arange(len(self.labels) + 1))
        columns = np.searchsorted(features, self.indices[kept])
        return SparseRows(offsets, columns, self.values[kept], len(features))

    def dense(self, features: np.ndarray) -> np.ndarray:
        """The same as a float32 array."""
        sparse = self.sparse(features)
        matrix = np.zeros((len(sparse), sparse.width), np.float32)
        matrix[sparse.rows, sparse.columns] = sparse.values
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
    limits.check_file_size(path)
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
        raise ValueError(
            f"{path} has no {'non-zero feature' if labels else 'samples'}: save it again"
        )
    rows = np.repeat(np.arange(len(labels), dtype=np.int32), lengths)
    return SparseSamples(np.asarray(labels), rows, np.asarray(indices), np.asarray(values))


def _sample_lines(path: Path) -> Iterator[tuple[int, str]]:
    characters = 0
    for number, line in numbered_lines(path):
        characters += len(line)
        if number > limits.MAX_LINES or characters > limits.MAX_FILE_BYTES:
            raise ValueError(
                f"{path} passes the limit of {limits.MAX_LINES:,} lines or "
                f"{limits.MAX_FILE_BYTES:,} characters: {limits.FEWER_SAMPLES}"
            )
        # Old Windows tools end a file with Ctrl-Z.
        if sample := line.partition("#")[0].rstrip("\x1a").strip():
            yield number, sample


def _parse_line(line: str) -> tuple[float, dict[int, float]]:
    label, *tokens = line.split(maxsplit=limits.MAX_FEATURES + 1)
    limits.check_limit(len(tokens), limits.MAX_FEATURES, "features in a line")
    if not _LABEL.fullmatch(label):
        raise ValueError(f"expected a numeric label, got {label[:40]!r}{_label_hint(label)}")
    if tokens and tokens[0].startswith("qid:"):
        del tokens[0]  # a ranking query's number, which is not a feature
    entries: dict[int, float] = {}
    for token in tokens:
        match = _FEATURE.fullmatch(token)
        if match is None:
            raise ValueError(f"expected index:value, got {token[:40]!r}{_feature_hint(token)}")
        index = int(match[1])
        if index in entries:
            raise ValueError(f"feature {index} is given twice")
        entries[index] = _in_range(match[2])
    return _in_range(label), {index: value for index, value in entries.items() if value}


def _in_range(text: str) -> float:
    if abs(value := float(text)) > _LARGEST:
        raise ValueError(f"{text[:40]} is too large for float32")
    return value


def _label_hint(token: str) -> str:
    if "\ufffd" in token or "\0" in token:
        return " (is this a binary file? Save it as CSV, .npz or LIBSVM text)"
    if "," in token or ";" in token:
        return " (for CSV, pass --target COLUMN; several labels and decimal commas are not read)"
    if ":" in token:
        return " (the label is missing)"
    return " (start a title or comment with #; for a table, pass --target COLUMN)"


def _feature_hint(token: str) -> str:
    if "," in token:
        return " (write decimals with a point, and separate features with spaces)"
    if token.lower().endswith(("nan", "inf", "infinity")):
        return " (values must be finite)"
    return "" if ":" in token else " (for a table, pass --target COLUMN)"
