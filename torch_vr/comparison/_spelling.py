"""Optimizers written as text, such as ``SAGA:base=Adam,lr=search``. Nothing is evaluated."""

import ast
import difflib
from typing import Any

import torch
from torch.optim import Optimizer

from torch_vr import geometry, optim


def _optimizers_of(module: Any) -> dict[str, type[Optimizer]]:
    found = {name: getattr(module, name) for name in module.__all__}
    return {
        name: kind
        for name, kind in found.items()
        if isinstance(kind, type) and issubclass(kind, Optimizer) and kind is not Optimizer
    }


def optimizer_class(name: str) -> type[Optimizer]:
    """The class of that name in torch_vr, or else in torch.optim; "torch." asks for the latter."""
    ours, theirs = _optimizers_of(optim), _optimizers_of(torch.optim)
    prefixed = {p + key: kind for key, kind in theirs.items() for p in ("torch.", "torch.optim.")}
    known = {key.lower(): kind for key, kind in (theirs | ours | prefixed).items()}
    if name.lower() in known:
        return known[name.lower()]
    close = difflib.get_close_matches(name.lower(), known, n=1)
    guess = f" (did you mean {known[close[0]].__name__}?)" if close else ""
    raise ValueError(
        f"no optimizer is called {name!r}{guess}: choose among {', '.join(ours)}, "
        "and those of torch.optim"
    )


def parse(text: str) -> tuple[type[Optimizer], dict[str, Any]]:
    """Split ``NAME[:key=value,...]`` into the class and its options."""
    name, _, written = text.partition(":")
    if name.strip().lower() == "preconditionedsaga":
        kind, options = parse(f"SAGA:{written}")
        return kind, {"precondition": True, "coefficient": "auto"} | options
    kind = optimizer_class(name.strip())
    try:
        call = ast.parse(f"options({written})", mode="eval").body
        if not isinstance(call, ast.Call) or call.args or not isinstance(call.func, ast.Name):
            raise ValueError("write them as key=value,key=value")
        return kind, _keywords(call)
    except (SyntaxError, ValueError, TypeError) as error:
        raise ValueError(f"cannot read the options of {text!r}: {error}") from error


def _keywords(call: ast.Call) -> dict[str, Any]:
    options = {keyword.arg: _value(keyword.value) for keyword in call.keywords if keyword.arg}
    if len(options) < len(call.keywords):
        raise ValueError("each option needs a name of its own")
    return options


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name | ast.Attribute):
        word = ast.unparse(node)
        dtype = vars(torch).get(word.removeprefix("torch."))
        words = {"true": True, "false": False, "none": None}
        return dtype if isinstance(dtype, torch.dtype) else words.get(word, word)
    if isinstance(node, ast.Call) and ast.unparse(node.func) in geometry.__all__:
        return getattr(geometry, ast.unparse(node.func))(*map(_value, node.args), **_keywords(node))
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)} is no number, word or geometry") from None
