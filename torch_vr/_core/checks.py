"""Argument checks whose errors name the argument and the value."""

import math
import numbers
from collections.abc import Collection
from typing import Any


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return ``value`` as a float, provided that it is a finite number within the bounds."""
    scalar = getattr(value, "ndim", None) == 0 or isinstance(value, numbers.Real)
    if not scalar or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    for holds, wanted in (
        (math.isfinite(number), "finite"),
        (above is None or number > above, f"above {above}"),
        (at_least is None or number >= at_least, f"at least {at_least}"),
        (below is None or number < below, f"below {below}"),
        (at_most is None or number <= at_most, f"at most {at_most}"),
    ):
        if not holds:
            raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return number


def check_count(name: str, value: Any, *, at_least: int = 1) -> int:
    """Return ``value`` as an int, provided that it is an integer of at least ``at_least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
