"""The interface of a loss, which is a function of the scores z (samples × outputs)."""

import copy
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from numpy.typing import NDArray
from torch import Tensor

KernelLoss = tuple[Any, ...]  # `Loss.kernel_data`, followed by a tag for the class
DualState = tuple[NDArray, NDArray]  # the dual point, and `Loss.dual_state` of it


@dataclass(frozen=True, eq=False)
class Loss:
    """A convex loss of each sample's scores.

    A smooth loss defines `smoothness`, `value`, `derivative`, `conjugate`, `curvature`, `null_bias`
    and ``sample_derivative``. The rest has defaults, or is needed only by a `kinked` loss.

    The ``sample_`` formulas are static methods in plain Python, which are compiled into the
    kernels; `_kernels.formulas` describes them. Without an optional one, another method is used.
    """

    targets: Tensor
    coupled: ClassVar[bool] = False  # the loss depends only on differences between the outputs
    piecewise_quadratic: ClassVar[bool] = False
    vanishes_at_infinity: ClassVar[bool] = False  # if so, there may be no minimiser: see `ascent`
    sample_derivative: ClassVar[Any]
    sample_dual_step: ClassVar[Any] = None  # optional: enables dual ascent
    sample_curvature: ClassVar[Any] = None  # optional: enables Newton's method in kernels
    kernel_helpers: ClassVar[tuple[Any, ...]] = ()  # the functions that those formulas call

    @property
    def outputs(self) -> int:
        return self.targets.shape[1]

    @property
    def smoothness(self) -> float:
        """A bound on the second derivative, or its typical size if unbounded. ∞ if non-smooth."""
        raise NotImplementedError

    @property
    def kinked(self) -> bool:
        return math.isinf(self.smoothness)

    @property
    def of_residual(self) -> bool:
        """Whether it depends only on the residuals, scores − targets."""
        return False

    @property
    def robust(self) -> bool:
        """Whether its slope is bounded, so that an outlier has limited influence."""
        return False

    @property
    def quadratic(self) -> bool:
        """Whether the second derivative is constant."""
        return False

    def value(self, z: Tensor) -> Tensor:
        """Each sample's loss."""
        raise NotImplementedError

    def derivative(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def conjugate(self, u: Tensor) -> Tensor:
        """Each sample's ℓ*(u), for u in the domain."""
        raise NotImplementedError

    def mean_value(self, z: Tensor, weights: Tensor) -> Tensor | float:
        """The weighted sum of `value` over the samples."""
        return weights @ self.value(z)

    def mean_conjugate(self, u: Tensor, weights: Tensor) -> float:
        """The weighted sum of `conjugate` over the samples."""
        return float(weights @ self.conjugate(u))

    def curvature(self, z: Tensor, u: Tensor, damping: float) -> tuple[Tensor, Tensor | None]:
        """(a, b) such that a sample's Hessian is diag(a) − bbᵀ, given the derivative u.

        ``damping``, up to about 1, adds curvature to samples where the loss is nearly straight.
        """
        raise NotImplementedError

    def balance(self, u: Tensor, weights: Tensor) -> Tensor:
        """A feasible dual point near u whose weighted sum is 0, as an intercept requires."""
        # Shrinking the larger side moves towards 0, which lies in every conjugate's domain.
        above, below = u.clamp(min=0), u.clamp(max=0)
        up, down = weights @ above, -(weights @ below)
        common, tiny = torch.minimum(up, down), torch.finfo(u.dtype).tiny
        above.mul_(common / up.clamp(min=tiny))
        return above.addcmul_(below, common / down.clamp(min=tiny))

    def room(self, u: Tensor) -> tuple[Tensor, Tensor | None, float]:
        """(a, b, reach) such that u + (diag(a) − bbᵀ)·v is in the domain for all |v| ≤ reach."""
        return *self.curvature(u, u, 0.0), 0.45

    def ascent(self, change: Tensor) -> Tensor:
        """If `vanishes_at_infinity`: positive where a sample's loss grows along ``change``."""
        raise NotImplementedError

    def trimmed(self, z: Tensor, weights: Tensor, reach: float) -> "Loss | None":
        """If `robust`: the loss with its targets clipped to ``reach`` typical residuals from z.

        No derivative near z changes. Returns None if there is nothing to clip.
        """
        raise NotImplementedError

    def mean_target(self, weights: Tensor) -> Tensor:
        base = self.targets[weights.argmax()]  # subtracting it makes the mean of a constant exact
        return base + weights @ (self.targets - base)

    def null_bias(self, weights: Tensor) -> Tensor:
        """The constant scores that minimise the loss, exactly or approximately."""
        raise NotImplementedError

    def exact_bias(self, weights: Tensor) -> tuple[Tensor, Tensor] | None:
        """The best constant scores and their dual point, or None if `null_bias` is exact."""
        return None

    def smoothed(self, smoothing: float, centre: Tensor) -> "Loss":
        """If `kinked`: a smoothed loss, with smoothing·(u − centre)²/2 added to its conjugate."""
        raise NotImplementedError

    def kinks(self) -> tuple[Tensor, Tensor, Tensor]:
        """If `kinked` or `robust`: the score at each sample's kink, and the slopes on its sides."""
        raise NotImplementedError

    def project_dual(self, u: Tensor) -> Tensor:
        """If `kinked` or `robust`: the nearest point of the conjugate's domain."""
        raise NotImplementedError

    def dual_state(self, u: Tensor) -> Tensor:
        """What ``sample_dual_step`` keeps beside the dual point u, in the same shape."""
        return u

    def take(self, rows: Tensor | NDArray | slice, outputs: slice = slice(None)) -> "Loss":
        """The loss of some samples or, if they are not coupled, of some outputs."""
        part = copy.copy(self)
        tensors = {k: v[rows][:, outputs] for k, v in vars(self).items() if isinstance(v, Tensor)}
        vars(part).update({name: tensor.contiguous() for name, tensor in tensors.items()})
        return part

    def kernel_data(self) -> tuple[Any, ...]:
        """The arrays and numbers that the ``sample_`` formulas read, the targets first."""
        return (self.targets.contiguous().numpy(),)
