"""Walks over the tensors in a nest of tuples, lists, dictionaries and dataclasses."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

from torch import Tensor


def map_tensors(function: Callable[[Tensor], Any], data: Any) -> Any:
    """Rebuild the containers of ``data`` with ``function`` applied to each tensor."""
    if isinstance(data, Tensor):
        return function(data)
    if isinstance(data, tuple | list):
        items = [map_tensors(function, item) for item in data]
        return data._make(items) if hasattr(data, "_make") else type(data)(items)
    if isinstance(data, MutableMapping):
        rebuilt = copy.copy(data)
        for key, value in data.items():
            rebuilt[key] = map_tensors(function, value)
        return rebuilt
    if dataclasses.is_dataclass(data) and not isinstance(data, type):
        record = copy.copy(data)
        for field in dataclasses.fields(data):
            object.__setattr__(record, field.name, map_tensors(function, getattr(data, field.name)))
        return record
    return data


def tensors_of(data: Any) -> list[Tensor]:
    """Return the tensors of ``data``, in the order that `map_tensors` visits them."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, data)
    return found


def with_tensors(data: Any, tensors: Iterator[Tensor]) -> Any:
    """Invert `tensors_of`."""
    return map_tensors(lambda _: next(tensors), data)
