"""The numbers on one line of a graph file. The caller adds the place to each ValueError."""

import csv
import math
import re

# A spreadsheet's #N/A or #REF! stands for a lost number, and is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|//|(?:^|\s)%|^c(?:\s|$)")
_DIMACS_TAG = re.compile(r"^(?:p\s+[a-z]+|[ea])\s+(?=\d)")
_NETWORKX_DATA = re.compile(r"\{(?:['\"]weight['\"]: *(?:np\.\w+\()?([^,()]+)\)?)?\}$")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_COLUMN_NAMES = (
    {"source", "src", "from", "u", "i"},
    {"target", "dst", "to", "v", "j"},
    {"weight", "weights", "w", "cost", "value"},
)


def split_fields(line: str) -> list[str]:
    """The fields before any comment, less the empty ones with which spreadsheets pad a row."""
    if line.replace(" ", "").replace("-", "").replace(".", "").isdigit():  # nearly every line
        return line.split()
    text = _COMMENT.split(line, maxsplit=1)[0].strip().rstrip("\x1a")
    text = _DIMACS_TAG.sub("", text.replace("\u2212", "-"))
    text = _NETWORKX_DATA.sub(lambda match: match[1] or "1", text)
    delimiter = next((mark for mark in ";|\t," if mark in text), " ")
    try:
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"it cannot be split into fields ({error})") from None
    if delimiter in " \t" or (delimiter == "," and len(fields[0].split()) > 1):
        return [field.strip("\"'") for field in text.split()]
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def is_heading(fields: list[str]) -> bool:
    """Whether a line above the data is a title or the columns' names, and not an edge."""
    numeric = [bool(re.fullmatch(r"[-+.,\d]+(e[-+]?\d+)?", field, re.I)) for field in fields]
    return not (numeric[0] or (any(numeric[:2]) and len(fields) <= 3))


def named_columns(heading: list[str]) -> list[int] | None:
    """Where the vertices and any weight stand, if the names put them out of the usual order."""
    names = [field.lower() for field in heading]
    source, target, weight = (
        [at for at, name in enumerate(names) if name in known][:1] for known in _COLUMN_NAMES
    )
    if source and target and (len(names) > 3 or max(source + target) > 1):
        return source + target + weight
    if len(names) > 1 and (names[0] in ("", "id", "index") or weight in ([0], [1])):
        raise ValueError(f"name the columns source, target and weight, not {shown(heading)}")
    return None


def _number(field: str) -> float:
    """NaN if it is no number. Python would read a name such as 1_0 as ten."""
    try:
        return math.nan if "_" in field else float(field)
    except ValueError:
        return math.nan


def parse_whole(field: str) -> int:
    """A vertex or a count, which ``numpy.savetxt`` writes as a float."""
    number = _number(field)
    if not (number >= 0 and number.is_integer()):
        raise ValueError(
            f"{shown([field])} is not a whole number of at least 0, as a vertex must be"
        )
    return int(number)


def parse_weight(field: str) -> float:
    if "," in field and _GROUPED.fullmatch(field):
        raise ValueError(f"the weight {field!r} is ambiguous: drop the comma, or make it a point")
    weight = _number(field.replace(",", "."))
    if not math.isfinite(weight):
        raise ValueError(f"the weight {shown([field])} is not a finite number")
    return weight


def shown(fields: list[str]) -> str:
    text = " ".join(fields[:9])
    return repr(text if len(text) <= 60 else text[:57] + "...")
