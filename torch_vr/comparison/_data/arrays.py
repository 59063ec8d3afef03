"""NumPy's .npz archives. Nothing in them is unpickled."""

import math
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError

import numpy as np

from torch_vr._core.text import errors_in
from torch_vr.comparison._data import limits
from torch_vr.comparison._data.dataset import Notes, Samples, counted, listed

_INPUT_NAMES = {"x", "data", "inputs", "input", "features", "images"}
_LABEL_NAMES = {"y", "target", "targets", "labels", "label"}
# In order of preference as the held-out split.
_HELD_OUT_WORDS = ("test", "validation", "valid", "val")
_WORDS = "|".join(["training", "train", *_HELD_OUT_WORDS])
# As in train_images, testX, y_val and xtest, but not in "values".
_SPLIT_WORD = re.compile(rf"^({_WORDS})(?:[_\- ]|(?=[xy]$))|(?:[_\- ]|(?<=^[xy]))({_WORDS})$")
HOW_TO_SAVE = "save the samples with numpy.savez(file, X=inputs, y=labels)"
_MOST_CHANNELS = 4

Shapes = dict[str, tuple[int, ...]]


def read_arrays(
    paths: list[Path], target: str | None, ignore: Sequence[str], notes: Notes
) -> list[Samples]:
    """The training samples, then the held-out ones of the second archive or of the first."""
    files = _read_archive(paths[0], target, ignore, notes, slice(3 - len(paths)))
    if len(paths) > 1:
        files += _read_archive(paths[1], target, ignore, notes, slice(-1, None))
    if len(shapes := {file.inputs.shape[1:] for file in files}) > 1:
        raise ValueError(
            f"training and held-out samples differ in shape, {sorted(shapes)}: save both with the "
            "same features"
        )
    return files


def _read_archive(
    path: Path, target: str | None, ignore: Sequence[str], notes: Notes, splits: slice
) -> list[Samples]:
    try:
        with errors_in(path), zipfile.ZipFile(path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            shapes = {name: _header(archive, name)[0] for name in names if name not in ignore}
            files = []
            for pair in _pairs(shapes, target)[splits]:
                notes.done.append(f"{path.name}: inputs {pair[0]!r}, labels {pair[1]!r}")
                inputs, labels = (_load(archive, name) for name in pair)
                files.append(_samples(inputs, labels, pair, notes))
            return files
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TokenError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}): save it again") from error


def _header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    with archive.open(f"{name}.npy") as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return shape, dtype


def _load(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    shape, dtype = _header(archive, name)
    if dtype.kind not in "biufUS":
        raise ValueError(
            f"{name!r} has the dtype {dtype}, which is not read: save it with .astype(float), or "
            ".astype(str) for text labels"
        )
    limits.check_limit(math.prod(shape), limits.MAX_CELLS, f"values in {name!r}")
    limits.check_limit(math.prod(shape) * dtype.itemsize, limits.MAX_FILE_BYTES, "bytes")
    with archive.open(f"{name}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _pairs(shapes: Shapes, target: str | None) -> list[tuple[str, str]]:
    """The names of the inputs and the labels, for training and perhaps for a held-out split."""
    if {"format", "shape", "data"} <= shapes.keys():
        raise ValueError(
            "it holds a SciPy sparse matrix and no labels: write both as a LIBSVM file with "
            "sklearn.datasets.dump_svmlight_file"
        )
    if target is not None and _stem(target) not in map(_stem, shapes):
        raise ValueError(f"it has no array {target!r}: give --target one of {listed(shapes)}")
    splits: dict[str, Shapes] = {}
    for name, shape in shapes.items():
        match = _SPLIT_WORD.search(name.lower())
        word = (match[1] or match[2]) if match else "train"
        splits.setdefault(word if word in _HELD_OUT_WORDS else "train", {})[name] = shape
    chosen = [splits[word] for word in ("train", *_HELD_OUT_WORDS) if word in splits] or [{}]
    return [_pair(chosen[0], target), *(_pair(s, target) for s in chosen[1:2] if len(s) > 1)]


def _stem(name: str) -> str:
    return _SPLIT_WORD.sub("", name.lower())


def _pair(shapes: Shapes, target: str | None) -> tuple[str, str]:
    wanted = _LABEL_NAMES if target is None else {_stem(target)}
    labels = [target] if target in shapes else [name for name in shapes if _stem(name) in wanted]
    if not labels and target is None:
        labels = [name for name, shape in shapes.items() if shape and shape[1:] in ((), (1,))]
        labels = [name for name in labels if _stem(name) not in _INPUT_NAMES]
    found = ", ".join(f"{name!r} {shape}" for name, shape in shapes.items()) or "no array"
    if len(labels) != 1 or labels[0] is None:
        raise ValueError(
            f"cannot tell the labels among {found}: name them with --target, or {HOW_TO_SAVE}"
        )
    others = [name for name in shapes if name != labels[0] and shapes[name]]
    inputs = [name for name in others if _stem(name) in _INPUT_NAMES]
    inputs = inputs or [name for name in others if len(shapes[name]) > 1] or others
    if len(inputs) != 1:
        advice = "leave out the others with --ignore" if inputs else HOW_TO_SAVE
        raise ValueError(f"cannot tell the inputs among {found}: {advice}")
    return inputs[0], labels[0]


def _samples(
    inputs: np.ndarray, labels: np.ndarray, names: tuple[str, str], notes: Notes
) -> Samples:
    if inputs.shape[:1] != labels.shape[:1] or not inputs.size:
        raise ValueError(
            f"{names[0]!r} has the shape {inputs.shape} and {names[1]!r} {labels.shape}: save "
            "both with the same samples along the first axis"
        )
    if inputs.dtype.kind in "US":
        raise ValueError(f"{names[0]!r} holds text: save it as numbers, or as a CSV file")
    labels = _label_vector(labels, names[1], notes)
    for name, values in zip(names, (inputs, labels), strict=True):
        if values.dtype.kind == "f" and (large := abs(values) > np.finfo(np.float32).max).any():
            raise ValueError(
                f"{name!r} is infinite or too large for float32 at {np.argwhere(large)[0].tolist()}"
                ": correct the value, or make it NaN"
            )
    if (missing := np.isnan(labels) if labels.dtype.kind == "f" else labels == "").any():
        if missing.all():
            raise ValueError(f"{names[1]!r} has no values: name the labels with --target")
        notes.done.append(f"{counted(missing.sum(), 'sample')} without a label left out")
        inputs, labels = inputs[~missing], labels[~missing]
    if inputs.ndim in (3, 4):
        return Samples(_images(inputs, names[0], notes), labels)
    dtype = np.float32 if np.can_cast(inputs.dtype, np.float32) else np.float64
    return Samples(np.ascontiguousarray(inputs.reshape(len(inputs), -1), dtype), labels)


def _label_vector(labels: np.ndarray, name: str, notes: Notes) -> np.ndarray:
    text = labels.dtype.kind in "US"
    if labels.size != len(labels):
        binary = not text and labels.ndim == 2 and np.isin(labels, (0, 1)).all()
        if not binary or (labels.sum(1) != 1).any():
            raise ValueError(
                f"{name!r} has the shape {labels.shape}: save one label or target for each sample"
            )
        notes.done.append(f"{name!r} read as one-hot classes")
        labels = labels.argmax(1)
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "backslashreplace")
    return np.char.strip(labels.ravel()) if text else labels.ravel().astype(np.float64)


def _images(inputs: np.ndarray, name: str, notes: Notes) -> np.ndarray:
    """Channels first, and in [0, 1] if they were bytes."""
    if inputs.ndim == 3:
        inputs = inputs[:, None]
    elif inputs.shape[3] <= _MOST_CHANNELS and inputs.shape[1] not in (1, 3):
        inputs = inputs.transpose(0, 3, 1, 2)
    pixels = np.ascontiguousarray(inputs, np.float32)
    if np.isnan(pixels).any():
        raise ValueError(f"the images in {name!r} hold NaN: replace it, as numpy.nan_to_num does")
    as_bytes = inputs.dtype == np.uint8 or (pixels.min() >= 0 and 1 < pixels.max() <= 255)
    if as_bytes:
        pixels /= 255
    notes.done.append(
        f"{name!r} read as images of {' × '.join(map(str, pixels.shape[1:]))} (channels first)"
        f"{', divided by 255' if as_bytes else ''}"
    )
    return pixels
