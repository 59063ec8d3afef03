"""Text files as people save them: compressed or not, in any Unicode form, with any line endings."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

MAX_LINE_LENGTH = 2**26

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"PAR1\x15": "parquet",
    b"\x89HDF": "hdf5",
    b"\x89PNG": "image",
    b"\xff\xd8\xff": "image",
}
_NO_TEXT = {
    "zip": "a zip archive: unpack it, and name what is inside",
    "tar": "a tar archive: unpack it, and name what is inside",
    "spreadsheet": "a spreadsheet: save the sheet as CSV",
    "npz": "a NumPy archive: load it with numpy.load or scipy.sparse.load_npz, and pass the array",
    "npy": "a NumPy array: load it with numpy.load, and pass the array",
    "torch": "a PyTorch file: load it with torch.load, and use the tensors from Python",
    "parquet": "a Parquet file: convert it with pandas.read_parquet(...).to_csv(..., index=False)",
    "hdf5": "an HDF5 file: load it with h5py, and save the data as CSV",
    "image": "a single image: name a file of text, or a folder where images are read",
}
_TAR_MARK = slice(257, 263)
# Python escapes a byte that is not valid UTF-8 as U+DC00 plus its value.
_ESCAPED_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CHUNK = 2**20


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if head[:2].count(0) == 1:  # UTF-16 with no mark: an ASCII character has one zero byte
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def archive_kind(path: str | os.PathLike[str]) -> str | None:
    """The binary format that the file's contents show, such as "npz" or "spreadsheet"."""
    with open(path, "rb") as raw:
        return _kind(raw)


def _kind(raw: io.BufferedReader) -> str | None:
    head = raw.peek(8)
    kind = next((kind for magic, kind in _SIGNATURES.items() if head.startswith(magic)), None)
    if kind != "zip":
        return kind
    try:
        with zipfile.ZipFile(raw) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError):
        return "npz" if b".npy" in head[:256] else kind  # truncated: judge by the first file name
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}.intersection(names):
        return "spreadsheet"
    if any(name.endswith("/data.pkl") for name in names):
        return "torch"
    return "npz" if all(name.endswith(".npy") for name in names) else kind


@contextlib.contextmanager
def _opened(path: str | os.PathLike[str], errors: str) -> Iterator[io.TextIOWrapper]:
    with open(path, "rb") as raw:
        head = raw.peek(8)
        if kind := _kind(raw):
            raise ValueError(f"{path} is {_NO_TEXT[kind]}")
        opener = next((o for magic, o in _DECOMPRESSORS.items() if head.startswith(magic)), None)
        try:
            stream = opener(raw) if opener else raw
            if (head := stream.peek(_TAR_MARK.stop))[_TAR_MARK] in (b"ustar\0", b"ustar "):
                raise ValueError(f"{path} is {_NO_TEXT['tar']}")
            encoding = _encoding(head)
            errors = errors if encoding == "utf-8-sig" else "replace"
            with io.TextIOWrapper(stream, encoding, errors=errors) as text:
                yield text
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(
                f"{path} is damaged or cut short ({error}): fetch or save it again"
            ) from error


def numbered_lines(path: str | os.PathLike[str]) -> Iterator[tuple[int, str]]:
    """Yield each line's number and its stripped text, without reading the whole file.

    Undecodable bytes become U+FFFD: harmless in a comment, and no number parses with one.
    """
    with _opened(path, "replace") as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
            if len(line) == MAX_LINE_LENGTH:
                raise ValueError(
                    f"{path}, line {number}: longer than {MAX_LINE_LENGTH:,} characters"
                )
            yield number, line.strip().lstrip("\ufeff")


def read_as_utf8(path: str | os.PathLike[str], max_bytes: int) -> tuple[bytes, bool]:
    """Return the text with plain line ends, and whether any byte had to be read as cp1252.

    Byte-order marks, NUL and Ctrl-Z are dropped wherever they stand.
    """
    content, legacy = io.BytesIO(), False
    with _opened(path, "surrogateescape") as text:
        while chunk := text.read(_CHUNK):
            for invisible in "\ufeff\0\x1a":
                chunk = chunk.replace(invisible, "")
            try:
                content.write(chunk.encode())
            except UnicodeEncodeError:
                content.write(chunk.translate(_ESCAPED_CP1252).encode())
                legacy = True
            if content.tell() > max_bytes:
                raise ValueError(
                    f"{path} passes the limit of {max_bytes:,} bytes: use a part of it"
                )
    return content.getvalue(), legacy
