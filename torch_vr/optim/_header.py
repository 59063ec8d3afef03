"""The version mark on the ``state_dict`` of a class that is no optimizer."""

from typing import Any

from torch_vr.optim._checkpoint import FORMAT_VERSION


def header(method: str) -> dict[str, Any]:
    """Return the entries that open the ``state_dict`` of the class named ``method``."""
    return {"format_version": FORMAT_VERSION, "method": method}


def check_header(state_dict: Any, method: str) -> None:
    """Raise unless ``state_dict`` was written by ``method``, in the format that is read here."""
    if not isinstance(state_dict, dict) or state_dict.get("method") != method:
        raise ValueError(f"this is not the state_dict of a torch_vr.{method}")
    if state_dict.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"the {method} was saved in format version {state_dict.get('format_version')}, "
            f"not {FORMAT_VERSION}: upgrade torch_vr"
        )
