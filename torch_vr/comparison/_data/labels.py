"""Tells classes from regression targets, and matches held-out labels to the training labels."""

from typing import Any

import numpy as np

from torch_vr.comparison._data import limits
from torch_vr.comparison._data.dataset import Notes, Samples, counted, listed

# Up to this many distinct integers are classes, unless most samples have a unique value.
_FEW_VALUES, _VERY_FEW_VALUES = 20, 5
# A regression target has rare values: at least this fraction of its distinct values occur only
# once.
_RARE_SHARE = 0.1
# To accept a renaming, this fraction of the held-out classes must have a mean input that is closest
# to that of the class they are matched with.
_AGREEMENT = 0.75
_HASHED_COLUMNS = 4096


def is_text(labels: np.ndarray) -> bool:
    """Whether the labels are text rather than numbers."""
    return labels.dtype.kind != "f"


def distinct(labels: np.ndarray) -> np.ndarray:
    """The labels that occur, in order. For text, a set is far quicker than sorting them all."""
    return np.unique(np.array([*set(labels)], labels.dtype) if is_text(labels) else labels)


def is_quantity(labels: np.ndarray, any_codes: bool) -> bool:
    """Whether the labels ask for regression. With ``any_codes``, classes can have any numbers."""
    if is_text(labels):
        return False
    values, counts = np.unique(labels, return_counts=True)
    if (values != values.round()).any() or len(values) > limits.MAX_CLASSES:
        return True
    if len(values) <= max(_VERY_FEW_VALUES, min(_FEW_VALUES, len(labels) // 2)):
        return False
    numbered = values[0] in (0, 1) and values[-1] <= 1.1 * len(values)
    return bool((counts == 1).mean() >= _RARE_SHARE) or not (numbered or any_codes)


def class_numbers(files: list[Samples], notes: Notes) -> list[np.ndarray]:
    """Number the classes from zero, alike in the training file and a held-out one."""
    classes = distinct(files[0].labels)
    if not 2 <= len(classes) <= limits.MAX_CLASSES:
        other = "" if is_text(classes) or len(classes) < 2 else ", or pass --task regression"
        raise ValueError(
            f"--data must have 2 to {limits.MAX_CLASSES:,} classes, got {len(classes):,} "
            f"({listed(classes, 3)}): check that these are the labels{other}"
        )
    numbers = np.searchsorted(classes, files[0].labels)
    if len(files) == 1:
        return [numbers]
    names, codes = np.unique(files[1].labels, return_inverse=True)
    places = _places(classes, names)
    unknown = places == len(classes)
    if unknown.any() and _are_renamed(classes, names, unknown, [numbers, codes], files):
        places = np.arange(len(classes))
    if (places < len(classes)).all():
        if list(classes[places]) != list(names):
            notes.done.append(f"held-out labels {listed(names)} read as {listed(classes[places])}")
    elif len(set(places[~unknown])) < len(classes) and unknown[codes].mean() > _RARE_SHARE:
        raise ValueError(
            f"the held-out labels ({listed(names)}) are not those of the training data "
            f"({listed(classes)}), and the samples do not show which is which: give both the "
            "same labels, or leave out --held-out"
        )
    else:
        strangers = counted(unknown[codes].sum(), "held-out sample")
        notes.doubts.append(
            f"the training data lacks the label of {strangers} ({listed(names[unknown])}), which "
            "no model can get right"
        )
    return [numbers, places[codes]]


def _places(classes: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Each name's class index, allowing other spellings. Unknown names share one extra class."""

    def loosely(label: object) -> str:
        return str(label).casefold().rstrip(".") if isinstance(label, str) else f"{label:.17g}"

    exact = {label: place for place, label in enumerate(classes)}
    loose = {loosely(label): place for label, place in exact.items()}
    loose = loose if len(loose) == len(exact) else {}
    return np.array([exact.get(name, loose.get(loosely(name), len(exact))) for name in names])


def _are_renamed(
    classes: np.ndarray,
    names: np.ndarray,
    unknown: np.ndarray,
    codes: list[np.ndarray],
    files: list[Samples],
) -> bool:
    """Whether the held-out labels are the classes in the same order, and not new ones."""
    if len(names) != len(classes):
        return False
    numeric = not is_text(classes) and not is_text(names)
    if numeric and {tuple(classes), tuple(names)} == {(-1, 1), (0, 1)}:
        return True
    if not (unknown.all() or (numeric and (len(names) == 2 or np.ptp(names - classes) == 0))):
        return False
    train, held_out = (_class_means(f.inputs, c) for f, c in zip(files, codes, strict=True))
    if isinstance(inputs := files[0].inputs, np.ndarray):
        spread = np.nanstd(inputs.reshape(len(inputs), -1), axis=0)
        train, held_out = np.nan_to_num(np.array([train, held_out]) / np.where(spread, spread, 1))
    lengths = np.linalg.norm(train, axis=1)
    nearest = (held_out @ train.T / np.where(lengths, lengths, 1)).argmax(1)
    return bool((nearest == np.arange(len(names))).mean() >= _AGREEMENT)


def _class_means(inputs: Any, codes: np.ndarray) -> np.ndarray:
    """Each class's mean input, minus the average of those means."""
    counts = np.bincount(codes)
    if not isinstance(inputs, np.ndarray):
        bins = codes[inputs.tocoo().row] * _HASHED_COLUMNS + inputs.indices % _HASHED_COLUMNS
        sums = np.bincount(bins, inputs.data, len(counts) * _HASHED_COLUMNS)
        means = sums.reshape(len(counts), -1) / counts[:, None]
    else:
        groups = (inputs[codes == code].reshape(count, -1) for code, count in enumerate(counts))
        means = np.stack(
            [np.nansum(g, 0, np.float64) / np.maximum(1, np.isfinite(g).sum(0)) for g in groups]
        )
    return means - means.mean(0)
