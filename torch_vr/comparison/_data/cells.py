"""What a table's cells mean: numbers as people write them, dates, and marks for "missing"."""

import math
import re
import unicodedata

import numpy as np

_MISSING = {"", "?", "na", "n/a", "nan", "null", "<na>", "#n/a", "#na", "#nv"}
# These can be real categories, so they count as missing only among numbers.
_MISSING_NUMBER = _MISSING | {"-", "--", "–", "—", ".", "none", "n.a.", "missing", "unknown"}
_SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"} | dict.fromkeys("$€£¥%"))
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?|[+-]?inf(?:inity)?"
    )
    for mark, group in (".,", ",.")
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:\d\d){{1,2}}"
    rf"|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})(?:[t ]{_TIME})?|{_TIME}"
)


def tidy(cell: str) -> str:
    """Normalise Unicode and whitespace, so that cells that look the same are equal."""
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def is_missing(text: str) -> bool:
    """Whether tidy text stands for no value."""
    return text.lower() in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(text.lower()))


def is_date(text: str) -> bool:
    """Whether tidy text is a date or a time of day."""
    return bool(_DATE.fullmatch(text.lower()))


def is_number(text: str) -> bool:
    """Whether tidy text is a number, with either decimal mark."""
    return any(value is not None and not math.isnan(value) for value in _readings(text))


def _readings(text: str) -> list[float | None]:
    """The value with a decimal point and with a decimal comma: NaN if missing, None for text."""
    text = text.lower()
    if text in _MISSING_NUMBER or _SPREADSHEET_ERROR.fullmatch(text):
        return [math.nan, math.nan]
    text = text.translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    digits = text.replace(" ", "").replace("'", "")
    plain = {".": digits.replace(",", ""), ",": digits.replace(".", "").replace(",", ".")}
    return [float(plain[mark]) if _NUMBERS[mark].fullmatch(text) else None for mark in ".,"]


def read_numbers(texts: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each decimal mark: the values, and which cells are neither a number nor missing."""
    joined = "\n".join(texts)
    # Fast path for plain numbers. One number whose point cannot be a thousands separator, such as
    # 1.5, shows that the point is the decimal mark.
    if "_" not in joined and re.search(r"\.(?:\d\d?|\d{4,})$|^-?0\.\d", joined, re.MULTILINE):
        try:
            values = np.where(texts == "", "nan", texts).astype(np.float64)
        except ValueError:
            pass
        else:
            return {".": (values, np.zeros(len(texts), bool))}
    readings = np.array([_readings(tidy(text)) for text in texts], object).T
    return {
        mark: (values.astype(np.float64), np.equal(values, None))  # type: ignore[call-overload]
        for mark, values in zip(".,", readings, strict=True)
    }
