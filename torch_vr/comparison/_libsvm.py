"""LIBSVM (SVMlight) files: one sample a line, as ``label index:value index:value ...``."""

import dataclasses
import re
from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.text import numbered_lines

MAX_FILE_BYTES = 2**30
MAX_LINES = 2**23
MAX_ENTRIES = 2**26
MAX_CELLS = 2**28
MAX_FEATURES = 2**22

# Stricter than float(), which also takes "1_0", "nan" and the digits of other scripts.
_NUMBER = r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_LABEL = re.compile(_NUMBER)
_FEATURE = re.compile(rf"([0-9]{{1,18}}):({_NUMBER})")
_LARGEST = torch.finfo(torch.float32).max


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

    def dense(self, features: np.ndarray) -> Tensor:
        """The samples as float32 rows with one column for each of ``features``."""
        _check_cells(len(self.labels), len(features))
        matrix = np.zeros((len(self.labels), len(features)), np.float32)
        kept = np.isin(self.indices, features)
        matrix[self.rows[kept], np.searchsorted(features, self.indices[kept])] = self.values[kept]
        return torch.from_numpy(matrix)


def read_libsvm(path: Path, max_features: int | None = None) -> SparseSamples:
    """Parse a file, and stop at the first line that is malformed or passes a size limit.

    ``max_features`` is the most columns that the caller will make dense.
    """
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise ValueError(f"{path} has {size:,} bytes: the limit is {MAX_FILE_BYTES:,}")
    labels, lengths, indices, values = array("d"), array("q"), array("q"), array("f")
    seen: set[int] = set()
    for number, line in _sample_lines(path):
        try:
            label, entries = _parse_line(line)
            seen.update(entries)
            _check_limit(len(values) + len(entries), MAX_ENTRIES, "non-zero values")
            _check_limit(len(seen), MAX_FEATURES, "distinct features")
            _check_cells(len(labels) + 1, min(len(seen), max_features or MAX_FEATURES))
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
        labels.append(label)
        lengths.append(len(entries))
        indices.extend(entries)
        values.extend(entries.values())
    if not values:
        raise ValueError(f"{path} has no {'non-zero feature' if labels else 'samples'}")
    rows = np.repeat(np.arange(len(labels), dtype=np.int32), lengths)
    return SparseSamples(np.asarray(labels), rows, np.asarray(indices), np.asarray(values))


def _sample_lines(path: Path) -> Iterator[tuple[int, str]]:
    characters = 0
    for number, line in numbered_lines(path):
        characters += len(line)
        if number > MAX_LINES or characters > MAX_FILE_BYTES:
            raise ValueError(
                f"{path} passes the limit of {MAX_LINES:,} lines or {MAX_FILE_BYTES:,} characters"
            )
        # Old Windows tools end a file with Ctrl-Z.
        if sample := line.partition("#")[0].rstrip("\x1a").strip():
            yield number, sample


def _parse_line(line: str) -> tuple[float, dict[int, float]]:
    label, *tokens = line.split(maxsplit=MAX_FEATURES + 1)
    _check_limit(len(tokens), MAX_FEATURES, "features in a line")
    if not _LABEL.fullmatch(label):
        raise ValueError(f"expected a numeric label, got {label[:40]!r}{_label_hint(label)}")
    if tokens and tokens[0].startswith("qid:"):
        del tokens[0]  # a ranking query's number, which is no feature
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
        return " (is this a binary file?)"
    if "," in token or ";" in token:
        return " (CSV, several labels a sample and decimal commas are not read)"
    if ":" in token:
        return " (the label is missing)"
    return " (start a title or comment with #)"


def _feature_hint(token: str) -> str:
    if "," in token:
        return " (write decimals with a point, and separate features with spaces)"
    if token.lower().endswith(("nan", "inf", "infinity")):
        return " (values must be finite)"
    return ""


def _check_limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"the limit of {limit:,} {what} is passed")


def _check_cells(samples: int, features: int) -> None:
    if samples * features > MAX_CELLS:
        raise ValueError(
            f"{samples:,} samples × {features:,} features pass the limit of {MAX_CELLS:,} dense "
            "values: keep the most frequent features with --max-features"
        )
