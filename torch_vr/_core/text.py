"""Text files as people save them: compressed or not, in any Unicode form, with any line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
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


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if head[:2].count(0) == 1:  # UTF-16 with no mark: an ASCII character has one zero byte
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def numbered_lines(path: str | os.PathLike[str]) -> Iterator[tuple[int, str]]:
    """Yield each line's number and its stripped text, without reading the whole file.

    Undecodable bytes become U+FFFD: harmless in a comment, and no number parses with one.
    """
    with open(path, "rb") as raw:
        head = raw.peek(8)
        if head.startswith(b"PK\x03\x04"):
            raise ValueError(f"{path} is a zip archive or a spreadsheet: extract the text file")
        opener = next((o for magic, o in _DECOMPRESSORS.items() if head.startswith(magic)), None)
        try:
            stream = opener(raw) if opener else raw
            with io.TextIOWrapper(stream, _encoding(stream.peek(4)), errors="replace") as text:
                for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH), ""), 1):
                    if len(line) == MAX_LINE_LENGTH:
                        raise ValueError(
                            f"{path}, line {number}: longer than {MAX_LINE_LENGTH:,} characters"
                        )
                    yield number, line.strip().lstrip("\ufeff")
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"{path} is damaged or cut short: {error}") from error
