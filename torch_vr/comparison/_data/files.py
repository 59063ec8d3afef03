"""A user's own data: which format it has, and which options go with that."""

from pathlib import Path

from torch_vr._core.text import NPY, NPZ, binary_format
from torch_vr.comparison._data import libsvm, limits
from torch_vr.comparison._data.arrays import HOW_TO_SAVE, read_arrays
from torch_vr.comparison._data.assembly import assemble
from torch_vr.comparison._data.dataset import Dataset, Notes, Request, Samples
from torch_vr.comparison._data.encoding import encode_tables
from torch_vr.comparison._data.images import read_image_folders
from torch_vr.comparison._data.index_base import index_shift
from torch_vr.comparison._data.table import read_table

_LIBSVM, _TABLE, _NPZ, _IMAGES = "a LIBSVM file", "a table", "an .npz file", "an image folder"
_TABLE_SUFFIXES = {".csv", ".tsv", ".tab"}
_FORMATS_OF_OPTION = {
    **dict.fromkeys(("held_out", "task"), (_LIBSVM, _TABLE, _NPZ, _IMAGES)),
    **dict.fromkeys(("target", "ignore"), (_TABLE, _NPZ)),
    **dict.fromkeys(("categorical", "numeric", "missing", "quotes", "decimal"), (_TABLE,)),
    **dict.fromkeys(("max_features", "index_shift"), (_LIBSVM,)),
    "image_size": (_IMAGES,),
}
_NARROWING = {
    _LIBSVM: "keep the most frequent features with --max-features",
    _TABLE: "leave out columns with --ignore",
    _NPZ: "save fewer features",
    _IMAGES: "pass a smaller --image-size",
}
# Dense rows are faster, unless the matrix has more cells and a lower density than this.
_MANY_CELLS, _LOW_DENSITY = 2**24, 0.01


def check_suits(request: Request, source: str) -> None:
    """Refuse the options that would have no effect on that format or data set."""
    for option, formats in _FORMATS_OF_OPTION.items():
        if getattr(request, option) is not None and source not in formats:
            raise ValueError(
                f"--{option.replace('_', '-')} is for {' or '.join(formats)}, not for {source}: "
                "leave it out"
            )
    if request.index_shift is not None and request.held_out is None:
        raise ValueError("--index-shift renumbers a held-out file: name one with --held-out")


def load_file(path: Path, request: Request, notes: Notes) -> Dataset:
    """Read a file or folder, with a held-out one of the same format or else a fifth of it."""
    source = _format_of(path, request)
    check_suits(request, source)
    paths = [path] if request.held_out is None else [path, request.held_out]
    if paths[1:] and (other := _format_of(paths[1], request)) != source:
        raise ValueError(
            f"{path} is {source} and {paths[1]} is {other}: save both in one format, or leave out "
            "--held-out"
        )
    if source == _TABLE:
        tables = [read_table(each, request.target, notes, request.quotes) for each in paths]
        files = encode_tables(tables, request, notes)
    elif source == _NPZ:
        files = read_arrays(paths, request.target, request.ignore or (), notes)
    elif source == _IMAGES:
        files = read_image_folders(paths, request.image_size, request.task == "regression", notes)
    else:
        files = _read_libsvm_files(paths, request, notes)
    name, narrowing = path.absolute().name, _NARROWING[source]
    return assemble(name, files, request.task, notes, libsvm=source == _LIBSVM, narrowing=narrowing)


def _format_of(path: Path, request: Request) -> str:
    """Detect the format, from the contents where possible, because a file name can mislead."""
    if path.is_dir():
        return _IMAGES
    if not path.exists():
        raise ValueError(f"there is no file or folder {str(path)!r}: check the path")
    if not path.is_file():
        return _LIBSVM if request.target is None else _TABLE  # a pipe can be read only once
    limits.check_limit(path.stat().st_size, limits.MAX_FILE_BYTES, f"bytes in {path}")
    with open(path, "rb") as raw:
        if (kind := binary_format(raw)) == NPY:
            raise ValueError(f"{path} holds a single array: {HOW_TO_SAVE}")
    if kind == NPZ:
        return _NPZ
    if libsvm.starts_as_libsvm(path):
        return _LIBSVM
    named_so = not _TABLE_SUFFIXES.isdisjoint(suffix.lower() for suffix in path.suffixes)
    return _TABLE if named_so or request.target is not None else _LIBSVM


def _read_libsvm_files(paths: list[Path], request: Request, notes: Notes) -> list[Samples]:
    """Read LIBSVM files, with one column for each feature that occurs in the training file."""
    files = [libsvm.read_libsvm(path) for path in paths]
    if len(files) > 1:
        shift = request.index_shift
        shift = index_shift(files[0], files[1], notes) if shift is None else shift
        files[1] = files[1]._replace(indices=files[1].indices + shift)
    features = files[0].features(request.max_features)
    cells = max(len(file.labels) for file in files) * len(features)
    wide = cells > _MANY_CELLS and len(files[0].values) < _LOW_DENSITY * cells
    if is_sparse := wide or cells > limits.MAX_CELLS:
        notes.done.append(f"{len(features):,} features, kept sparse")
    return [Samples(file.matrix(features, is_sparse), file.labels) for file in files]
