"""Preconditioned conjugate gradients on a batch of systems, one step at a time.

The caller owns the loop and the stopping rule. A step reads nothing back from the device.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_vr._numerics.vectors import LinearMap, divide, inner


class ConjugateGradients:
    """Solves M·x = b for a definite, symmetric M. It updates ``x`` and ``residual`` in place.

    Args:
        times: v ↦ M·v.
        x: The start.
        residual: b − M·x at the start.
        precondition: An approximation P to the inverse of M. It must return a new tensor.
        dot: The inner product, which defines what one system is: by default, the last axis.
        least_curvature: If given, no step is taken along a direction d unless ⟨d, M·d⟩ is above
            this multiple of ⟨d, d⟩.

    Attributes:
        squared: ⟨r, P·r⟩ for the present residual r.
        length: The length of the last step, which is zero for a system that did not move.
    """

    length: Tensor

    def __init__(
        self,
        times: LinearMap,
        x: Tensor,
        residual: Tensor,
        precondition: LinearMap = torch.clone,
        *,
        dot: Callable[[Tensor, Tensor], Tensor] = inner,
        least_curvature: float | None = None,
    ) -> None:
        self.times, self.x, self.residual = times, x, residual
        self.precondition, self.dot, self.least_curvature = precondition, dot, least_curvature
        self.direction = precondition(residual)
        self.squared = dot(residual, self.direction)

    def step(self, moving: Tensor | None = None) -> None:
        """One product with M. Only the systems in the mask ``moving`` move: by default, all."""
        image = self.times(self.direction)
        length = self._exact_length(image)
        self.length = length if moving is None else length.where(moving, 0)
        self.x.addcmul_(self.direction, self.length)
        self.residual.addcmul_(image, self.length, value=-1)
        preconditioned = self.precondition(self.residual)
        previous, self.squared = self.squared, self.dot(self.residual, preconditioned)
        momentum = divide(self.squared if moving is None else self.squared * moving, previous)
        self.direction = preconditioned.addcmul_(self.direction, momentum)

    def _exact_length(self, image: Tensor) -> Tensor:
        curvature, least = self.dot(self.direction, image), self.least_curvature
        if least is None:
            return divide(self.squared, curvature)
        floor = least * self.dot(self.direction, self.direction) if least else 0
        return (self.squared / curvature).where(curvature > floor, 0)
