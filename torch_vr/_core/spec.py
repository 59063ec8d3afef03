"""Settings objects (proxes, geometries) as plain data that ``weights_only`` loading accepts."""

import dataclasses
from typing import Any

from torch import Tensor

_KIND = "torch_vr.kind"
_CUSTOM = "custom"
_CLASSES: dict[str, type] = {}


class Spec:
    """Base of dataclasses that a checkpoint rebuilds from their constructor's fields.

    The class name and the field names are part of the checkpoint format.
    """

    def __init_subclass__(cls) -> None:
        # A user's subclass may not exist where the checkpoint is opened.
        if cls.__module__.startswith("torch_vr."):
            _CLASSES[cls.__name__] = cls


def encode(value: Any) -> Any:
    """Turn a parameter group's setting into plain data; the user's own code becomes a marker."""
    if _CLASSES.get(type(value).__name__) is type(value) and dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.init)
        return {_KIND: type(value).__name__} | {
            name: encode(getattr(value, name)) for name in fields
        }
    if type(value) in (list, tuple):
        return type(value)(encode(item) for item in value)
    if callable(value) or isinstance(value, Spec):
        return {_KIND: _CUSTOM}
    if getattr(value, "ndim", None) == 0 and not isinstance(value, Tensor):
        return value.item()  # a NumPy scalar, as schedules written with NumPy leave in "lr"
    return value


def decode(name: str, saved: Any, current: Any) -> Any:
    """Invert `encode`. ``current`` is the live setting, used for the user's own functions."""
    if type(saved) in (list, tuple):
        same_length = isinstance(current, list | tuple) and len(current) == len(saved)
        pairs = zip(saved, current if same_length else [None] * len(saved), strict=True)
        return type(saved)(decode(name, item, live) for item, live in pairs)
    if isinstance(saved, Tensor):
        return saved.clone()
    if not isinstance(saved, dict) or _KIND not in saved:
        return saved
    kind = saved[_KIND]
    if kind == _CUSTOM:
        if encode(current) != {_KIND: _CUSTOM}:
            raise ValueError(
                f"the checkpoint was saved with your own {name}, and code is not stored: "
                f"build the optimizer with the same {name} before loading"
            )
        return current
    if kind not in _CLASSES:
        raise ValueError(f"the checkpoint's {name} is a {kind}, which this torch_vr does not have")
    fields = {key: value for key, value in saved.items() if key != _KIND}
    return _CLASSES[kind](
        **{key: decode(name, value, getattr(current, key, None)) for key, value in fields.items()}
    )
