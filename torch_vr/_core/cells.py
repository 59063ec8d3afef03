"""What a cell of delimited text means: a number as people write it, or no value."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

_MISSING = re.compile(r"(?!Na$)(?i:|\?|n/?a|nan|null|<na>|#n/?a|#nv|#[a-z/0]+[!?])")
# A currency's sign, with any letters for its country as in R$, or its usual code. rs12 is a gene's.
CURRENCY = re.compile(
    r"(?!rs\d)(?i:(?:\b[a-z]{1,2})?\$|[¢-¥฿\u20a0-\u20c0元円]|(?<![a-z])(?:usd|eur|gbp|jpy|cny|rmb"
    r"|inr|chf|cad|aud|nzd|brl|mxn|rub|krw|sek|nok|dkk|pln|czk|huf|zar|hkd|sgd|kr|rs|rp|zł|kč)"
    r"(?![a-z])\.?)"
)
# Digits may come in groups of three, or as in India of two before the last three.
_NUMBERS = {
    mark: re.compile(
        rf"(?i)[+-]?(?:(?:\d++(?:[{mark}]\d*+)?|[{mark}]\d++)(?:e[+-]?\d++)?|inf(?:inity)?"
        rf"|(?:[1-9]\d?\d?(?:[{group} ']\d{{3}})+|[1-9]\d?(?:,\d\d)+[{group}]\d{{3}})"
        rf"(?:[{mark}]\d*)?)"
    )
    for mark, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    """Normalise Unicode and whitespace, so that cells that look the same are equal."""
    return " ".join(unicodedata.normalize("NFKC", cell).split())


def is_missing(text: str) -> bool:
    """Whether tidy text stands for no value."""
    return bool(_MISSING.fullmatch(text))


def read_number(cell: str, mark: str) -> float:
    """The value if ``mark`` is the decimal mark, or NaN if the cell is then no number."""
    if not cell.isascii():
        cell = tidy(cell).replace("−", "-").replace("–", "-").replace("’", "'")
    if not _NUMBERS[mark].fullmatch(cell):
        return math.nan
    digits = cell.replace("," if mark == "." else ".", "").replace(" ", "").replace("'", "")
    return float(digits.replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether the cell is a finite number, with either decimal mark."""
    return math.isfinite(read_number(cell, ".")) or math.isfinite(read_number(cell, ","))


def bare(amount: str) -> str:
    """An amount without its currency or percent sign, and with an accountant's minus in front."""
    text = CURRENCY.sub("", tidy(amount).replace("%", ""), 1).strip()
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    text = text.replace("−", "-").replace("–", "-")
    return "-" + text[:-1] if text.endswith("-") else text.replace("- ", "-")


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way, unlike 1.250."""
    for cell in cells:
        if len(marks := [mark for mark in ".," if not math.isnan(read_number(cell, mark))]) == 1:
            return marks[0]
    return None


def telling_rows(values: np.ndarray) -> list[int]:
    """In a column that was parsed in bulk, the few rows whose text can show a misread mark.

    If 950 and 1.050 are read as decimals, the largest whole number has no mark and the first
    fraction has three digits. If 950 and 1.000 are, the smallest whole number has them.
    """
    sizes, floors = np.abs(values), np.floor(values)
    is_whole = (floors == values) & (sizes > 0)
    largest, smallest = np.where(is_whole, sizes, 0), np.where(is_whole, sizes, np.inf)
    return [int(largest.argmax()), int(smallest.argmin()), int((floors < values).argmax())]
