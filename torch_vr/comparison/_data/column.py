"""One column of a table: whether it holds numbers or words, and their values."""

import functools
import re

import numpy as np

from torch_vr._core.cells import CURRENCY, bare, is_missing, read_number, shown_mark, tidy
from torch_vr.comparison._data.dataset import Notes, Request
from torch_vr.comparison._data.table import Table

# In a numeric column, up to this many distinct words are treated as typos. With more, the column is
# read as text.
_FEW = 10
# A column of text is judged by this many distinct cells, without a look at the rest.
SAMPLE = 1000
# These can be real categories, so they count as missing only among numbers.
_NO_NUMBER = {"-", "--", "–", "—", ".", "na", "none", "n.a.", "missing", "unknown"}
_AMOUNT = re.compile(r"-?\d[\d.,' ]*[^\d_]{1,6}|[^\d_]{1,3} -?\d[\d.,' ]*")
_DECIMAL = "pass --decimal . or --decimal ,"


def _read(texts: np.ndarray) -> dict[str, np.ndarray]:
    """The values with each decimal mark, NaN where a cell is no number."""
    amounts = [bare(text) for text in texts]
    return {mark: np.array([read_number(amount, mark) for amount in amounts]) for mark in ".,"}


class Column:
    """A column of one file. If it has no name, it is called by its number.

    Attributes:
        numeric: Whether it is meant to hold numbers, even if a few cells do not.
        mark: The decimal mark, if its own numbers show it.
    """

    def __init__(self, table: Table, place: int, request: Request, notes: Notes) -> None:
        self._table, self._place, self._request, self._notes = table, place, request, notes
        self.name, self.named = table.names[place] or str(place + 1), bool(table.names[place])
        self._usual = "," if table.separator == ";" else "."
        self._parsed, self._telling = table.numbers(place)
        self.numeric = self._parsed is not None or self._holds_numbers()
        is_text = self._parsed is None and self.numeric
        self.mark = self._shown() if is_text else shown_mark(self._telling)

    @functools.cached_property
    def coded(self) -> tuple[np.ndarray, np.ndarray]:
        """Codes and distinct texts, such that row i holds ``texts[codes[i]]``."""
        return self._table.texts(self._place)

    @functools.cached_property
    def _readings(self) -> dict[str, np.ndarray]:
        return _read(self.coded[1])

    def is_empty(self) -> bool:
        return not any(self._telling) and not any(map(str.strip, self.coded[1]))

    def _shown(self) -> str | None:
        point, comma = (np.isnan(self._readings[mark][self.coded[0]]).sum() for mark in ".,")
        return None if point == comma else "." if point < comma else ","

    def _words_among(self, values: np.ndarray) -> np.ndarray:
        found = np.isnan(values)
        words = map(tidy, self.coded[1][found])
        found[found] = [not (is_missing(word) or word.lower() in _NO_NUMBER) for word in words]
        return found

    def _holds_numbers(self) -> bool:
        codes, texts = self.coded
        if len(texts) > SAMPLE and np.isnan(np.fmax(*_read(texts[:SAMPLE]).values())).mean() > 0.5:
            return False
        values, counts = self._readings[self._shown() or "."], np.bincount(codes)
        numbers, words = ~np.isnan(values), self._words_among(values)
        if not words.any():
            return True
        # A few repeated levels, such as 1, 2, 3 and "4 or more", are categories.
        levels = numbers.sum() <= _FEW and counts[words].min() > 1
        mostly = counts[numbers].sum() > counts[words].sum()
        return bool(mostly and words.sum() <= max(_FEW, numbers.sum() / 100) and not levels)

    def numbers(self, mark: str | None, advice: str) -> np.ndarray:
        """Each row's value, NaN where it is missing. ``mark`` is the file's decimal mark."""
        # Numbers that all have the parser's mark, or all lack it, hide no thousands separator.
        marked = {self._table.mark in cell for cell in self._telling if not is_missing(cell)}
        is_expected = (mark or self._usual) == self._table.mark and all(marked)
        if self._parsed is not None and (self.mark or is_expected or not any(marked)):
            return self._parsed
        values = self._readings[self._shown() or self._choose(mark)]
        words, large = self._words_among(values), abs(values) > np.finfo(np.float32).max
        self._refuse(words, f"is no number, but the column holds numbers: {advice}")
        self._refuse(large, f"is too large for float32: {advice}")
        return values[self.coded[0]]

    def _choose(self, mark: str | None) -> str:
        """The decimal mark, if the numbers do not show it. Some, like 1.250, may depend on it."""
        point, comma = self._readings.values()
        if not (differ := abs(point - comma) > 0).any() or self._request.decimal:
            return mark or "."
        texts, whole = self.coded[1][differ], abs(point[point == comma])
        written, other = ",." if "," in texts[0] else ".,"
        # Small numbers have no thousands separator. Decimals would be written either with no zero
        # at the end, or in every number.
        has_hundreds = 100 <= whole.max(initial=0) < 1000
        is_padded = whole.any() and any(re.search(r"0\D*$", text) for text in texts)
        if has_hundreds and is_padded and mark != written:
            return other
        if re.search(r"(?<!R)[$£¥₹]", texts[0]):
            chosen, is_sure = ".", mark != ","
        elif mark is not None or written == self._table.separator == ",":
            chosen, is_sure = mark or ".", (mark or ".") == other or not has_hundreds
        elif len(whole) and "," in (written, self._usual):
            raise ValueError(self._about(differ, f"can be read in two ways: {_DECIMAL}"))
        else:
            is_usual = written == self._usual and not CURRENCY.search(texts[0])
            chosen, is_sure = written, is_usual and not (has_hundreds or is_padded)
        value = self._readings[chosen][differ][0]
        self._doubt(differ & (not is_sure), f"is read as {value:g}: to be sure, {_DECIMAL}")
        return chosen

    def words(self, count: int | None = None) -> np.ndarray:
        """The first distinct texts, or all, made tidy and empty where they are missing."""
        words = [tidy(text) for text in self.coded[1][:count]]
        known = {word for word in words if not is_missing(word)}
        if self._request.missing is not None:
            known = set(words) - set(self._request.missing)
        elif all(len(word) == 2 and word.isupper() for word in known):
            known.add("NA")  # one of several codes, as for North America or Namibia
        return np.array([word if word in known else "" for word in words], object)

    def labels(self, mark: str | None, as_text: bool) -> np.ndarray:
        """Each row's target: a number or a word, and NaN or empty where it is missing."""
        if self.numeric and not as_text:
            advice = "correct or delete the row, or pass --categorical with the column's name"
            labels = self.numbers(mark, advice)
            if self._parsed is None:
                lost = np.array([text.isalpha() and not is_missing(text) for text in self.coded[1]])
                self._doubt(lost, "counts as missing: if it is a class, pass --categorical")
            return labels
        (codes, texts), words = self.coded, self.words()
        classes = set(words) - {""}
        if len(classes) > 2 * _FEW and not (as_text or self._request.task == "classification"):
            has_digits = np.mean([bool(re.search(r"\d", text)) for text in texts[:SAMPLE]]) > 0.5
            if has_digits and 2 * len(classes) > len(codes):
                advice = "remove any unit, or pass --categorical with the column's name"
                self._refuse(words != "", f"is no number, and one of too many classes: {advice}")
            if all(map(_AMOUNT.fullmatch, classes)):
                self._doubt(words != "", "is taken as a class: if it is an amount, remove the unit")
        if self._request.missing is None:
            lost = (words == "") & [text.isalpha() for text in texts]
            self._doubt(lost, "counts as missing: if it is a class, pass --missing ''")
        return words[codes]

    def _about(self, faulty: np.ndarray, complaint: str) -> str:
        """A message about the first row that holds one of the ``faulty`` distinct texts."""
        codes, texts = self.coded
        row = faulty[codes].argmax()
        place = f"{self._table.path}, line {self._table.lines[row]}, column {self.name!r}"
        return f"{place}: {texts[codes[row]][:40]!r} {complaint}"

    def _refuse(self, faulty: np.ndarray, complaint: str) -> None:
        if faulty.any():
            raise ValueError(self._about(faulty, complaint))

    def _doubt(self, faulty: np.ndarray, complaint: str) -> None:
        if faulty.any() and (doubt := self._about(faulty, complaint)) not in self._notes.doubts:
            self._notes.doubts.append(doubt)
