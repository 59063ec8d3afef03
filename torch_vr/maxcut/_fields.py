"""The fields on one line of a graph file. The caller adds the line number to each ValueError."""

import ast
import math
import re

from torch_vr._core.cells import read_number
from torch_vr._core.delimited import Row, split_cells

UNGROUP = "save the file with decimal points, and without thousands separators"
# A spreadsheet's #N/A or #REF! marks a missing number, and does not start a comment.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"{_HASH}|//|(?:^|\s)%|^c(?:\s|$)")
_DIMACS_TAG = re.compile(r"^(?:p\s+[a-z]+|[ea])\s+(?=\d)")
# In text, a comment marker inside a field may be part of a name, as in C# or http://.
_TEXT_COMMENT = re.compile(rf"^(?:{_HASH}|//|%)|\s(?:#|//|%)(?:\s|$)")
_WORDS = re.compile(r"""\"([^"]*)"|'([^']*)'(?!\S)|(\([^()]*\)|\S+)""")
_ATTRIBUTES = re.compile(r"""[\s,;|]"?(\{(?:['"].*)?\})"?\s*(?:#[^{}]*)?$""")
_ONLY_WEIGHT = re.compile(r"\{'weight': ([-+.\de]+)\}")


def without_comment(line: str) -> str:
    comment = _TEXT_COMMENT.search(line)
    return line[: comment.start()] if comment and '"' not in line[: comment.start()] else line


def split_fields(line: str, separator: str | None) -> Row:
    """The fields before any comment, without the trailing empty ones that spreadsheets add.

    Names and notes need the file's one separator. A line of numbers shows its own.
    """
    if separator is not None:
        line = without_comment(line)
    else:
        line = _DIMACS_TAG.sub("", _COMMENT.split(line, maxsplit=1)[0].strip())
        separator = next((mark for mark in ";|\t," if mark in line), "\t")
        if separator == "\t" or (separator == "," and len(line.split(",")[0].split()) > 1):
            return [field.strip("\"'") for field in line.split()]
    if separator == " ":
        return ["".join(groups) for groups in _WORDS.findall(line)]
    fields = split_cells(line, separator)
    if len(fields) == 1 and line.count('"') == 1:  # a stray mark, which encloses nothing
        fields = split_cells(line, separator, quotes=False)
    while fields and not fields[-1]:
        fields.pop()
    return fields


def split_attributes(line: str) -> tuple[str, dict[str, str] | None]:
    """The line without the dictionary that NetworkX ends it with, and that dictionary as text."""
    if "{" not in line or line.startswith(("#", "%")) or not (match := _ATTRIBUTES.search(line)):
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


def parse_whole(field: str) -> float:
    """A vertex or a count, which ``numpy.savetxt`` writes as a float."""
    number = float(field) if field.isdecimal() else read_number(field, ".")
    if not (number >= 0 and number.is_integer()) or "," in field or " " in field:
        raise ValueError(
            f"{shown([field])} is not a whole number of at least 0, as a vertex must be: "
            "if the vertices are names, pass names=True"
        )
    return number


class WeightParser:
    """Reads one file's weights, and keeps an example of each way in which they are written."""

    def __init__(self) -> None:
        self.with_point = self.with_comma = self.maybe_grouped = self.hundreds = ""

    def __call__(self, field: str) -> float:
        point, comma = read_number(field, "."), read_number(field, ",")
        if not math.isfinite(weight := comma if math.isnan(point) else point):
            raise ValueError(f"the weight {shown([field])} is not a finite number")
        if math.isnan(comma):
            self.with_point = field
        elif math.isnan(point):
            self.with_comma = field
        elif point != comma:
            self.maybe_grouped = field
        elif 100 <= abs(weight) < 1000:
            self.hundreds = field
        if "," in self.maybe_grouped or (self.maybe_grouped and self.with_comma):
            beside = self.with_comma and f" beside {self.with_comma!r}"
            raise ValueError(f"the weight {self.maybe_grouped!r} is ambiguous{beside}: {UNGROUP}")
        return weight


def shown(fields: Row) -> str:
    text = " ".join(fields[:9])
    return repr(text if len(text) <= 60 else text[:57] + "...")
