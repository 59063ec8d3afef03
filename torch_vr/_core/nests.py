"""Walks over the tensors in a nest of tuples, lists, dictionaries and dataclasses."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import torch
from torch import Tensor

# How deep to look into objects of other classes, such as a graph library's batches.
_OBJECT_DEPTH = 3


def map_tensors(function: Callable[[Tensor], Any], data: Any, object_depth: int = 0) -> Any:
    """Rebuild the containers of ``data`` with ``function`` applied to each tensor."""
    if isinstance(data, Tensor):
        return function(data)
    if isinstance(data, tuple | list):
        items = [map_tensors(function, item, object_depth) for item in data]
        return data._make(items) if hasattr(data, "_make") else type(data)(items)
    if isinstance(data, MutableMapping):
        rebuilt = copy.copy(data)
        for key, value in data.items():
            rebuilt[key] = map_tensors(function, value, object_depth)
        return rebuilt
    if dataclasses.is_dataclass(data) and not isinstance(data, type):
        names = [field.name for field in dataclasses.fields(data)]
    elif object_depth and not callable(data) and (names := _attributes(data)):
        object_depth -= 1
    else:
        return data
    try:
        record = copy.copy(data)
    except TypeError:  # a module, a lock or a file, which no model would assign to
        return data
    for name in names if record is not data else ():
        object.__setattr__(record, name, map_tensors(function, getattr(record, name), object_depth))
    return record


def _attributes(value: Any) -> list[str]:
    slots = (name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ()))
    named = [name for name in slots if not name.startswith("__") and hasattr(value, name)]
    return [*getattr(value, "__dict__", ()), *named]


def copy_of(data: Any, function: Callable[[Tensor], Tensor] | None = torch.clone) -> Any:
    """Copy a batch, so that a model may modify it. With no ``function``, tensors are shared."""
    return map_tensors(function or (lambda tensor: tensor), data, _OBJECT_DEPTH)


def tensors_of(data: Any, in_objects: bool = False) -> list[Tensor]:
    """Return the tensors of ``data``, in the order that `map_tensors` visits them."""
    if type(data) in (tuple, list) and all(isinstance(item, Tensor) for item in data):
        return list(data)
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, data, _OBJECT_DEPTH * in_objects)
    return found


def with_tensors(data: Any, tensors: Iterator[Tensor]) -> Any:
    """Invert `tensors_of`."""
    return map_tensors(lambda _: next(tensors), data)
