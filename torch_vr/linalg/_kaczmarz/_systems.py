"""A batch of linear systems in the course of being solved: iterates, errors and bookkeeping."""

import copy
import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import check_finite, to_numpy
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.vectors import divide, norms, reciprocal

# Narrowing a batch copies the matrices that remain; a memory-mapped batch must not be loaded.
_COPY_BYTES = 2**26
_MOST_STEPS_PER_CHECK = 10
_RESIDUAL_NOISE = 30  # in units of eps: a relative residual below it is rounding error
_RECORDS = ("active", "used", "limit", "plain", "balanced", "normal", "decided")


class OutOfRangeError(ArithmeticError):
    """Some matrix is so large or so small that the squares of its entries are not safe."""


def per_system(numbers: Tensor) -> np.ndarray:
    """One number for each system, shaped (matrices, sides, 1), as a (matrices, sides) array."""
    return to_numpy(numbers)[..., 0].astype(np.float64)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, with zero where the denominator is zero."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)


class Systems:
    """The systems A·x = b, one for each matrix and right-hand side ("side").

    The records are host arrays of shape (matrices, sides):

    - ``plain`` is ‖b − Ax‖/‖b‖ as last measured, and ``balanced`` the same with every row scaled
      to unit norm, so that rows of small norm count too;
    - ``normal`` is ‖Aᴴ(b − Ax)‖/‖Aᴴb‖, which only the extended method measures;
    - ``used`` counts the rows read, and the present stage may go on until ``limit``;
    - ``active`` marks the systems that the present stage still works on;
    - ``decided`` marks those whose projection on the range of A has been found.
    """

    def __init__(self, matrices: Matrices, b: Tensor, x: Tensor) -> None:
        self.matrices, self.b, self.x = matrices, b, x
        self.eps = torch.finfo(b.dtype).eps
        self.noise = _RESIDUAL_NOISE * self.eps
        self.b_norm = per_system(norms(b))
        self.plain = (self.b_norm > 0).astype(np.float64)
        self.balanced = self.plain.copy()
        self.normal = np.full(b.shape[:2], np.inf)
        self.used = np.zeros(b.shape[:2], np.int64)
        self.limit = self.used.copy()
        self.active = np.zeros(b.shape[:2], bool)
        self.decided = self.active.copy()

    @property
    def error(self) -> np.ndarray:
        return np.maximum(self.plain, self.balanced)

    @functools.cached_property
    def weights(self) -> Tensor:
        """The reciprocals of the row norms, and 0 for a zero row."""
        return self._checked_weights(self.matrices.row_norms())

    def _checked_weights(self, row_norms: Tensor) -> Tensor:
        """Every entry of A went into the norms, so checking them checks A without another pass."""
        largest, info = per_system(row_norms.amax(-1, keepdim=True)), torch.finfo(self.b.dtype)
        safe = (largest > info.tiny**0.25) & (largest < info.max ** (1 / 3))
        if not safe.all():
            check_finite("A", self.matrices.source)
            doubtful = self.matrices.select(torch.from_numpy(np.flatnonzero(~safe)))
            if doubtful.values.any():
                raise OutOfRangeError
        return reciprocal(row_norms)

    def mask(self, chosen: np.ndarray) -> Tensor:
        """A boolean record as a tensor that broadcasts against vectors."""
        return torch.from_numpy(chosen[..., None].copy()).to(self.b.device)

    def spend(self, chosen: np.ndarray, steps: int, cost: int) -> int:
        """Count up to ``steps`` steps of ``cost`` rows as used. Returns how many may be taken."""
        affordable = int((self.limit - self.used)[chosen].min()) // cost
        steps = min(steps, _MOST_STEPS_PER_CHECK, affordable)
        self.used[chosen] += steps * cost
        return steps

    def measure(self) -> Tensor:
        """Bring ``plain`` and ``balanced`` up to date in one pass, and return b − Ax."""
        if "weights" not in vars(self):  # the first pass finds them too
            products, row_norms = self.matrices.times_and_row_norms(self.x)
            self.weights = self._checked_weights(row_norms)
        else:
            products = self.matrices.times(self.x)
        residual = products.neg_().add_(self.b)
        self.plain = ratio(per_system(norms(residual)), self.b_norm)
        self.balanced = per_system(
            divide(norms(residual * self.weights), norms(self.b * self.weights))
        )
        return residual

    @functools.cached_property
    def normal_reference(self) -> np.ndarray:
        """‖Aᴴb‖, or ‖A‖‖b‖ where b is so nearly orthogonal to A that the first is noise."""
        reference = per_system(norms(self.matrices.adjoint_times(self.b)))
        bound = per_system(norms(reciprocal(self.weights))) * self.b_norm
        typical = bound / self.matrices.rows**0.5  # for a b that has nothing to do with A
        return np.where(reference > self.eps**0.5 * typical, reference, bound)

    def measure_normal(self) -> tuple[Tensor, Tensor]:
        """Bring ``normal`` up to date as well, and return r = b − Ax and Aᴴr."""
        residual = self.measure()
        slope = self.matrices.adjoint_times(residual)
        self.normal = ratio(per_system(norms(slope)), self.normal_reference)
        return residual, slope

    def with_right_sides(self, b: Tensor) -> "Systems":
        """Systems with the same matrices, budget and iterates, but other right-hand sides."""
        other = Systems(self.matrices, b, self.x.clone())
        other.used, other.weights = self.used, self.weights
        other.measure()
        return other

    def _remaining(self) -> tuple[np.ndarray, np.ndarray]:
        return np.flatnonzero(self.active.any(1)), np.flatnonzero(self.active.any(0))

    def worth_narrowing(self) -> bool:
        """Whether so few systems are active that the stage should start again on those alone."""
        matrices, sides = map(len, self._remaining())
        copied = matrices * self.matrices.rows * self.matrices.columns * self.b.dtype.itemsize
        affordable = matrices in (1, self.matrices.count) or copied <= _COPY_BYTES
        return affordable and 8 * matrices * sides <= self.active.size

    def run(self, stage: Callable[["Systems"], None]) -> None:
        """Run ``stage`` until no system is active. It may return early for `worth_narrowing`."""
        while self.active.any():
            if not self.worth_narrowing():
                stage(self)
                continue
            place = np.ix_(*self._remaining())
            index = tuple(torch.from_numpy(axis).to(self.b.device) for axis in place)
            part = copy.copy(self)
            vars(part).pop("normal_reference", None)
            if len(place[0]) < self.matrices.count:
                part.matrices = self.matrices.select(torch.from_numpy(place[0][:, 0]))
                part.weights = self.weights[index[0][:, 0]]
            part.b, part.x, part.b_norm = self.b[index], self.x[index], self.b_norm[place]
            for name in _RECORDS:
                setattr(part, name, getattr(self, name)[place])
            part.run(stage)
            self.x[index] = part.x
            for name in _RECORDS:
                getattr(self, name)[place] = getattr(part, name)
