"""The fields on one line of a graph file. The caller adds the line number to each ValueError."""

import ast
import csv
import math
import re

# A spreadsheet's #N/A or #REF! marks a missing number, and does not start a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|//|(?:^|\s)%|^c(?:\s|$)")
_DIMACS_TAG = re.compile(r"^(?:p\s+[a-z]+|[ea])\s+(?=\d)")
# In text, a comment marker inside a field may be part of a name, as in C# or http://.
_TEXT_COMMENT = re.compile(r"^(?:#(?!N/A|[A-Z/0]+[!?])|//|%)|\s(?:#|//|%)(?:\s|$)")
_WORDS = re.compile(r"""\"([^"]*)"|'([^']*)'(?!\S)|(\([^()]*\)|\S+)""")
_ATTRIBUTES = re.compile(r"""[\s,;|]"?(\{(?:['"].*)?\})"?\s*(?:#[^{}]*)?$""")
_ONLY_WEIGHT = re.compile(r"\{'weight': ([-+.\de]+)\}")
_DELIMITERS = "\t;|,"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def split_fields(line: str) -> list[str]:
    """The fields before any comment, without the trailing empty ones that spreadsheets add."""
    if line.replace(" ", "").replace("-", "").replace(".", "").isdigit():  # nearly every line
        return line.split()
    text = _COMMENT.split(line, maxsplit=1)[0].strip().rstrip("\x1a")
    text = _DIMACS_TAG.sub("", text.replace("\u2212", "-"))
    delimiter = next((mark for mark in ";|\t," if mark in text), " ")
    fields = _delimited(text, delimiter)
    if delimiter in " \t" or (delimiter == "," and fields and len(fields[0].split()) > 1):
        return [field.strip("\"'") for field in text.split()]
    return fields


def _delimited(text: str, delimiter: str) -> list[str]:
    try:
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"it cannot be split into fields ({error})") from None
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def split_text(line: str, delimiter: str) -> list[str]:
    """`split_fields` for lines that hold names or notes, and so need the file's one delimiter."""
    if (comment := _TEXT_COMMENT.search(line)) and '"' not in line[: comment.start()]:
        line = line[: comment.start()]
    line = line.rstrip("\x1a")
    if delimiter == " ":
        return ["".join(groups) for groups in _WORDS.findall(line)]
    return _delimited(line, delimiter)


def common_delimiter(lines: list[str]) -> str:
    """The delimiter of the later half of the lines. A space stands for any whitespace."""
    lines = [line for line in lines if split_text(line, " ")]
    lines = lines[len(lines) // 2 :]
    for mark in _DELIMITERS:
        bare = [re.sub(r'"[^"]*"|\([^()]*\)', "_", line) for line in lines]
        # If whitespace separates the fields, a comma in the last number is a decimal comma.
        if mark == "," and all(re.fullmatch(r"(?:[^\s,]+\s+){2,}\S*\d", line) for line in bare):
            break
        if lines and all(mark in line for line in bare):
            return mark
    return " "


def split_attributes(line: str) -> tuple[str, dict[str, str] | None]:
    """The line without the dictionary that NetworkX ends it with, and that dictionary as text."""
    if line.startswith(("#", "%")) or not (match := _ATTRIBUTES.search(line)):
        return line, None
    rest, text = line[: match.start()], match[1]
    if only := _ONLY_WEIGHT.fullmatch(text):  # nearly every line
        return rest, {"weight": only[1]}
    try:
        tree = ast.parse(text, mode="eval").body  # parsed, and never run
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return line, None
    if not isinstance(tree, ast.Dict):
        return line, None
    pairs = zip(tree.keys, tree.values, strict=True)
    return rest, {_literal(key): _literal(value) for key, value in pairs if key is not None}


def _literal(node: ast.expr) -> str:
    if isinstance(node, ast.Call) and len(node.args) == 1:  # np.float64(2.5)
        node = node.args[0]
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def is_number(field: str) -> bool:
    """Whether the field is a number, with a decimal point or comma."""
    return math.isfinite(_number(field.replace(",", ".").replace("\u2212", "-")))


def is_heading(fields: list[str]) -> bool:
    """Whether a line above the data is a title or the columns' names, and not an edge."""
    numeric = [bool(re.fullmatch(r"[-+.,\d]+(e[-+]?\d+)?", field, re.I)) for field in fields]
    return not (numeric[0] or (any(numeric[:2]) and len(fields) <= 3))


def _number(field: str) -> float:
    """Parse a float, or return NaN. Underscores are rejected: float() reads the name 1_0 as 10."""
    try:
        return math.nan if "_" in field else float(field)
    except ValueError:
        return math.nan


def parse_whole(field: str) -> int:
    """A vertex or a count, which ``numpy.savetxt`` writes as a float."""
    number = _number(field)
    if not (number >= 0 and number.is_integer()):
        raise ValueError(
            f"{shown([field])} is not a whole number of at least 0, as a vertex must be: "
            "if the vertices are names, pass names=True"
        )
    return int(number)


class WeightParser:
    """Reads one file's weights. If it has decimal commas, 1.250 is ambiguous and is rejected."""

    def __init__(self) -> None:
        self.with_comma = self.maybe_grouped = ""

    def __call__(self, field: str) -> float:
        weight = _parse_weight(field)
        if "," in field:
            self.with_comma = field
        elif field[-4:-3] == "." and _GROUPED.fullmatch(field.replace(".", ",")):
            self.maybe_grouped = field
        if self.with_comma and self.maybe_grouped:
            raise ValueError(
                f"the weight {self.maybe_grouped!r} is ambiguous beside {self.with_comma!r}: "
                "save the file without thousands separators"
            )
        return weight


def _parse_weight(field: str) -> float:
    if "," in field and _GROUPED.fullmatch(field):
        raise ValueError(f"the weight {field!r} is ambiguous: drop the comma, or make it a point")
    weight = _number(field.replace(",", ".").replace("\u2212", "-"))
    if not math.isfinite(weight):
        raise ValueError(f"the weight {shown([field])} is not a finite number")
    return weight


def shown(fields: list[str]) -> str:
    text = " ".join(fields[:9])
    return repr(text if len(text) <= 60 else text[:57] + "...")
