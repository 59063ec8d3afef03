"""The base classes of the proximal operators: validation, precision and device handling."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.precision import widened
from torch_vr._core.slices import from_rows, to_rows
from torch_vr._core.spec import Spec

Step = float | Tensor


class Operator(Spec):
    """Base of the built-in operators. Subclasses implement `_apply` and `_value`."""

    def __call__(self, x: Tensor, step: Step = 1.0) -> Tensor:
        """Return argmin h(u) + ‖u − x‖²/(2·step), as a new tensor like ``x``."""
        if not isinstance(step, Tensor) and not step >= 0:
            raise ValueError(f"step must be at least 0, got {step!r}")
        return self._apply(widened(x), step).to(x.dtype)

    def value(self, x: Tensor) -> Tensor:
        """Return h(x), summed over the slices, as a scalar tensor."""
        return self._value(widened(x)).to(x.dtype)

    def _apply(self, x: Tensor, step: Step) -> Tensor:
        raise NotImplementedError

    def _value(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _on_block(
        self, x: Tensor, select: Callable[[Tensor], Tensor]
    ) -> Callable[[Tensor, Step], Tensor] | None:
        """The operator on ``select(x)`` alone, or None if it is not elementwise."""
        return None

    def _ties(self, shape: torch.Size) -> Tensor:
        """For an operator that is not elementwise: a label per entry, shared by coupled entries."""
        entries = torch.arange(shape.numel(), device="cpu").reshape(shape)
        dim = vars(self).get("dim")
        rows = to_rows(entries, dim)
        return from_rows(rows[..., :1] * rows.shape[-1] + self._labels(rows), entries, dim)

    def _labels(self, rows: Tensor) -> Tensor:
        """Each entry's group within its slice, numbered from 0."""
        return torch.zeros_like(rows)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _like(self, name: str, x: Tensor) -> Tensor:
        """The tensor attribute ``name`` on x's device, copied there once and not at every step."""
        copies = vars(self).setdefault("_copies", {})
        key = name, x.device, x.dtype
        if key not in copies:
            held = getattr(self, name)
            # A copy made in inference mode would be refused by autograd later.
            with torch.inference_mode(False):
                copies[key] = (held.to(x.dtype) if held.is_floating_point() else held).to(x.device)
        return copies[key]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_copies"}

    def __eq__(self, other: object) -> bool:
        # The __eq__ that dataclasses generate cannot handle tensor fields.
        if type(other) is not type(self):
            return NotImplemented
        return self._settings() == other._settings()

    def __hash__(self) -> int:
        return hash(type(self))

    def _settings(self) -> list[Any]:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        return [value.tolist() if isinstance(value, Tensor) else value for value in values]


class Projection(Operator):
    """An operator whose h is the indicator of a convex set."""

    def value(self, x: Tensor) -> Tensor:
        """Return 0 if ``x`` is in the set, up to a relative tolerance of √eps, and ∞ if not."""
        wide = widened(x.detach())
        moved = (self._apply(wide, 1.0) - wide).abs()
        if x.numel() == 0:
            return x.new_zeros(())
        inside = moved <= math.sqrt(torch.finfo(x.dtype).eps) * self._magnitude(wide)
        return x.new_zeros(()).masked_fill(~inside.all(), math.inf)

    def _magnitude(self, x: Tensor) -> Tensor:
        """The size that the projection's rounding errors are relative to."""
        return x.abs().amax()


def on_entries(
    prox: Any, x: Tensor, select: Callable[[Tensor], Tensor]
) -> Callable[[Tensor, Step], Tensor] | None:
    """The prox on ``select(x)`` alone, if it is known to act entry by entry.

    Such a prox also takes a tensor with a step for each entry.
    """
    return prox._on_block(x, select) if isinstance(prox, Operator) else None  # noqa: SLF001


def tied_entries(prox: Operator, shape: torch.Size) -> Tensor:
    """A label for each entry, the same for entries that the prox couples."""
    return prox._ties(shape)  # noqa: SLF001


def constant(name: str, value: Any, *, infinite: bool = False) -> Tensor:
    """A private floating-point copy of ``value`` on the host."""
    try:
        dtype = None if hasattr(value, "dtype") else torch.float64
        tensor = torch.as_tensor(value, dtype=dtype, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor of real numbers, got {value!r}") from error
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    tensor = tensor.detach().to_dense().clone()
    if not tensor.is_floating_point():
        tensor = tensor.double()
    if tensor.isnan().any() or (not infinite and tensor.isinf().any()):
        raise ValueError(f"{name} must not hold NaN" + ("" if infinite else " or infinity"))
    return tensor
