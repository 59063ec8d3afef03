"""Text files as people save them: compressed or not, in any Unicode form, with any line endings."""

import bz2
import contextlib
import gzip
import io
import json
import lzma
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

FilePath = str | os.PathLike[str]
MAX_LINE_LENGTH = 2**26

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
NPZ = "a NumPy archive: load it with numpy.load or scipy.sparse.load_npz, and pass the array"
NPY = "a NumPy array: load it with numpy.load, and pass the array"
_ZIP = "a zip archive: unpack it, and name what is inside"
_SPREADSHEET = "a spreadsheet: save the sheet as CSV"
_SIGNATURES: dict[bytes | tuple[bytes, ...], str] = {
    (b"PK\x03\x04", b"PK\x05\x06"): _ZIP,
    b"\x93NUMPY": NPY,
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"PAR1\x15": "a Parquet file: convert it by pandas.read_parquet(...).to_csv(..., index=False)",
    b"\x89HDF": "an HDF5 file: load it with h5py, and save the data as CSV",
    (b"\x89PNG", b"\xff\xd8\xff"): "a single image: name a file of text, or a folder of images",
}
_TAR_MARK = slice(257, 263)
# Python escapes a byte that is not valid UTF-8 as U+DC00 plus its value.
_ESCAPED_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_BLOCK = 2**20


def binary_format(raw: io.BufferedReader) -> str | None:
    """What the contents show the file to be, if not text, and what to do with it."""
    head = raw.peek(8)
    kind = next((kind for magic, kind in _SIGNATURES.items() if head.startswith(magic)), None)
    if kind != _ZIP:
        return kind
    try:
        with zipfile.ZipFile(raw) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError):
        return NPZ if b".npy" in head[:256] else kind  # truncated: judge by the first file name
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}.intersection(names):
        return _SPREADSHEET
    if any(name.endswith("/data.pkl") for name in names):
        return "a PyTorch file: load it with torch.load, and use the tensors from Python"
    return NPZ if all(name.endswith(".npy") for name in names) else kind


@contextlib.contextmanager
def decompressed(path: FilePath) -> Iterator[io.BufferedReader]:
    """Open a file as bytes, whether it is compressed or not and whatever its name says."""
    with open(path, "rb") as raw:
        head = raw.peek(8)
        if kind := binary_format(raw):
            raise ValueError(f"{path} is {kind}")
        opener = next((o for magic, o in _OPENERS.items() if head.startswith(magic)), None)
        try:
            stream = opener(raw) if opener else raw
            if stream.peek(_TAR_MARK.stop)[_TAR_MARK] in (b"ustar\0", b"ustar "):
                raise ValueError(f"{path} is a tar archive: unpack it, and name what is inside")
            yield stream
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(
                f"{path} is damaged or cut short ({error}): fetch or save it again"
            ) from error


class Block(NamedTuple):
    """Whole lines as UTF-8, the number of the first, and whether a byte was read as cp1252."""

    content: bytes
    start: int
    is_legacy: bool

    def lines(self) -> list[str]:
        return self.content.decode().rstrip().split("\n")


def read_blocks(
    path: FilePath, max_bytes: float = math.inf, max_lines: float = math.inf
) -> Iterator[Block]:
    """Yield the text with plain line ends, and without byte-order marks and Ctrl-Z."""
    with decompressed(path) as stream:
        encoding, size, lines = json.detect_encoding(stream.peek(4)), 0, 0
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        with io.TextIOWrapper(stream, encoding, errors) as file:
            while text := file.read(_BLOCK):
                rest = file.readline(MAX_LINE_LENGTH)
                text = (text + rest).replace("\ufeff", "").replace("\x1a", "")
                text += "" if text.endswith("\n") else "\n"
                try:
                    block = Block(text.encode(), lines + 1, False)
                except UnicodeEncodeError:
                    block = Block(text.translate(_ESCAPED_CP1252).encode(), lines + 1, True)
                size, lines = size + len(block.content), lines + text.count("\n")
                if len(rest) == MAX_LINE_LENGTH:
                    raise ValueError(f"{path}, line {lines}: longer than {len(rest):,} characters")
                if size > max_bytes or lines > max_lines:
                    limit = f"{max_bytes:,} bytes" if size > max_bytes else f"{max_lines:,} lines"
                    raise ValueError(f"{path} passes the limit of {limit}: use a part of it")
                yield block


@contextlib.contextmanager
def errors_in(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of a ValueError, such as "line 3: ..."."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith((f"{path} ", f"{path},")):
            raise
        raise ValueError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
