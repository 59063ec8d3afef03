"""The IDX files in which MNIST and Fashion-MNIST are published."""

import gzip
import math
import struct
import zlib
from io import BufferedIOBase
from pathlib import Path

import torch
from torch import Tensor

MAX_VALUES = 2**28
_UNSIGNED_BYTE = 0x08
_CHUNK_BYTES = 2**22


def read_idx(path: Path, ndim: int) -> Tensor:
    """Read an array of ``ndim`` axes of unsigned bytes, gzipped or not, whatever its name says."""
    with open(path, "rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        try:
            shape = _read_shape(stream, path, ndim)
            values = _read_values(stream, path, math.prod(shape))
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path} is damaged or cut short: {error}") from error
    return torch.frombuffer(values, dtype=torch.uint8).reshape(shape)


def _read_shape(stream: BufferedIOBase, path: Path, ndim: int) -> tuple[int, ...]:
    magic = stream.read(4)
    if len(magic) < 4 or magic[:2] != b"\0\0":
        raise ValueError(f"{path} is not an IDX file, plain or gzipped: it starts with {magic!r}")
    if magic[2] != _UNSIGNED_BYTE:
        raise ValueError(f"{path} holds IDX type {magic[2]:#04x}; only bytes (0x08) are read")
    if magic[3] != ndim:
        raise ValueError(f"{path} has {magic[3]} axes, not {ndim}: are images and labels swapped?")
    sizes = stream.read(4 * ndim)
    if len(sizes) < 4 * ndim:
        raise ValueError(f"{path} is cut short inside its header")
    shape = struct.unpack(f">{ndim}I", sizes)
    if 0 in shape:
        raise ValueError(f"{path} is empty: its shape is {shape}")
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(f"{path} declares the shape {shape}: the limit is {MAX_VALUES:,} values")
    return shape


def _read_values(stream: BufferedIOBase, path: Path, count: int) -> bytearray:
    # Read in chunks, so that a header with a false size cannot cause a large allocation.
    values = bytearray()
    while chunk := stream.read(min(_CHUNK_BYTES, count - len(values))):
        values += chunk
    if len(values) < count:
        raise ValueError(f"{path} is cut short: it has {len(values):,} of {count:,} values")
    if stream.read(1):
        raise ValueError(f"{path} goes on after the {count:,} values that its header declares")
    return values
