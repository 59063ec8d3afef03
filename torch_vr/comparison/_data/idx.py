"""The IDX files in which MNIST and Fashion-MNIST are published."""

import math
import struct
from io import BufferedIOBase
from pathlib import Path

import torch
from torch import Tensor

from torch_vr._core.text import decompressed, errors_in
from torch_vr.comparison._data.limits import MAX_CELLS, check_limit

_UNSIGNED_BYTE = 0x08
_CHUNK_BYTES = 2**22


def read_idx(path: Path, ndim: int) -> Tensor:
    """Read an array of ``ndim`` axes of unsigned bytes, compressed or not."""
    with errors_in(path), decompressed(path) as stream:
        shape, values = _read_shape(stream, ndim), bytearray()
        count = math.prod(shape)
        check_limit(count, MAX_CELLS, "values")
        # Read in chunks, so that a header with a false size cannot cause a large allocation.
        while chunk := stream.read(min(_CHUNK_BYTES, count - len(values))):
            values += chunk
        if len(values) < count:
            raise ValueError(f"it is cut short, with {len(values):,} of {count:,} values")
        if stream.read(1):
            raise ValueError(f"it goes on after the {count:,} values that its header declares")
    return torch.frombuffer(values, dtype=torch.uint8).reshape(shape)


def _read_shape(stream: BufferedIOBase, ndim: int) -> tuple[int, ...]:
    magic, sizes = stream.read(4), stream.read(4 * ndim)
    if len(magic) < 4 or magic[:2] != b"\0\0":
        raise ValueError(f"it is not an IDX file, plain or gzipped, and starts with {magic!r}")
    if magic[2] != _UNSIGNED_BYTE:
        raise ValueError(f"it holds IDX type {magic[2]:#04x}; only bytes (0x08) are read")
    if magic[3] != ndim:
        raise ValueError(f"it has {magic[3]} axes, not {ndim}: are images and labels swapped?")
    if len(sizes) < 4 * ndim:
        raise ValueError("it is cut short inside its header")
    if 0 in (shape := struct.unpack(f">{ndim}I", sizes)):
        raise ValueError(f"it is empty, with the shape {shape}")
    return shape
