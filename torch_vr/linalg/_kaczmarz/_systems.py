"""The state of a batch of linear systems during a solve: iterates, errors and budgets."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.tensors import check_finite, to_numpy
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.vectors import divide, norms, reciprocal

# Narrowing a batch copies the matrices that remain; a memory-mapped batch must not be loaded.
_COPY_BYTES = 2**26
MOST_STEPS_PER_CHECK = 10
UNEVEN = 10  # the ratio of two norms beyond which scaling may pay
_RESIDUAL_NOISE = 30  # in units of eps: a relative residual below it is rounding error
# The cosine between a residual and the columns below which the residual cannot be reduced.
_ORTHOGONAL_IN_DOUBLE, _ORTHOGONAL_IN_SINGLE = 1e-6, 1e-3
_FINDINGS = ("plain", "balanced", "normal", "decided", "outside")
_RECORDS = ("active", "used", "limit", *_FINDINGS)


class OutOfRangeError(ArithmeticError):
    """Some matrix is so large or so small that the squares of its entries are not safe."""


def per_system(numbers: Tensor) -> np.ndarray:
    """One number for each system, shaped (matrices, sides, 1), as a (matrices, sides) array."""
    return to_numpy(numbers)[..., 0].astype(np.float64)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, with zero where the denominator is zero."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)


def uneven(weights: Tensor, factor: float = UNEVEN) -> bool:
    """Whether some matrix has weights, other than 0, that are more than ``factor`` apart."""
    heavy = weights * factor < weights.amax(-1, keepdim=True)
    return bool((heavy & (weights > 0)).any())


class Verdict(NamedTuple):
    """The fields of `KaczmarzResult` that judge x, as arrays of shape (matrices, sides)."""

    residual: np.ndarray
    converged: np.ndarray
    inconsistent: np.ndarray


class Systems:
    """The systems A·x = b, one for each matrix and right-hand side ("side").

    The records are host arrays of shape (matrices, sides):

    - ``plain`` is ‖b − Ax‖/‖b‖ as last measured, and ``balanced`` the same with every row scaled
      to unit norm, so that rows of small norm count too;
    - ``normal`` is ‖Aᴴ(b − Ax)‖/‖Aᴴb‖, which is measured only where ``plain`` will not do;
    - ``used`` counts the rows read, and the present stage may go on until ``limit``;
    - ``active`` marks the systems that the present stage still works on;
    - ``decided`` marks those whose x is the least-squares solution, as far as rounding allows;
    - ``outside`` marks those whose residual was found to be orthogonal to the range of A.

    With ``accept_rounding``, a residual above ``tol`` passes if rounding x would cause as much.
    """

    def __init__(
        self, matrices: Matrices, b: Tensor, x: Tensor, tol: float, accept_rounding: bool = False
    ) -> None:
        self.matrices, self.b, self.x, self.start = matrices, b, x, x.clone()
        self.tol, self.accept_rounding = tol, accept_rounding
        double = torch.finfo(b.dtype).bits == 64
        self.orthogonal_tol = max(tol, _ORTHOGONAL_IN_DOUBLE if double else _ORTHOGONAL_IN_SINGLE)
        self.eps = torch.finfo(b.dtype).eps
        self.noise = _RESIDUAL_NOISE * self.eps
        self.b_norm = per_system(norms(b))
        self.plain = (self.b_norm > 0).astype(np.float64)
        self.balanced = self.plain.copy()
        self.normal = np.full(b.shape[:2], np.inf)
        self.used = np.zeros(b.shape[:2], np.int64)
        self.limit = self.used.copy()
        self.active = np.zeros(b.shape[:2], bool)
        self.decided, self.outside = self.active.copy(), self.active.copy()

    @property
    def error(self) -> np.ndarray:
        return np.maximum(self.plain, self.balanced)

    @functools.cached_property
    def weights(self) -> Tensor:
        """The reciprocals of the row norms, and 0 for a zero row."""
        return self._checked_weights(self.matrices.row_norms())

    @functools.cached_property
    def column_weights(self) -> Tensor:
        """The reciprocals of the column norms, and 0 for a zero column."""
        return reciprocal(self.matrices.column_norms())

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

    def affords(self, passes: int) -> np.ndarray:
        """Which systems can make this many more passes over A within their limit."""
        return self.used + passes * self.matrices.rows <= self.limit

    def passes_left(self, chosen: np.ndarray) -> int:
        """The passes over A that all the chosen systems can afford."""
        return int((self.limit - self.used)[chosen].min()) // self.matrices.rows

    def spend(self, chosen: np.ndarray, steps: int, cost: int) -> int:
        """Count up to ``steps`` steps of ``cost`` rows as used. Returns how many may be taken."""
        affordable = int((self.limit - self.used)[chosen].min()) // cost
        steps = min(steps, MOST_STEPS_PER_CHECK, affordable)
        self.used[chosen] += steps * cost
        return steps

    def residual(self) -> Tensor:
        """b − Ax. The first pass over A finds the weights too, and so checks A."""
        if "weights" not in vars(self):
            products, row_norms = self.matrices.times_and_row_norms(self.x)
            self.weights = self._checked_weights(row_norms)
        elif self.x.any():
            products = self.matrices.times(self.x)
        else:
            return self.b.clone()
        return products.neg_().add_(self.b)

    def _record(self, residual: Tensor) -> Tensor:
        self.plain = ratio(per_system(norms(residual)), self.b_norm)
        self.balanced = per_system(
            divide(norms(residual * self.weights), norms(self.b * self.weights))
        )
        return residual

    def measure(self) -> Tensor:
        """Bring ``plain`` and ``balanced`` up to date in one pass, and return b − Ax."""
        return self._record(self.residual())

    @functools.cached_property
    def _first_slope(self) -> Tensor:
        return self.matrices.adjoint_times(self.b)

    @functools.cached_property
    def frobenius_norm(self) -> np.ndarray:
        """The Frobenius norm of each matrix, with shape (matrices, 1)."""
        return per_system(norms(reciprocal(self.weights)))

    @functools.cached_property
    def normal_reference(self) -> np.ndarray:
        """‖Aᴴb‖, or ‖A‖‖b‖ where b is so nearly orthogonal to A that the first is noise."""
        reference, bound = per_system(norms(self._first_slope)), self.frobenius_norm * self.b_norm
        typical = bound / self.matrices.rows**0.5  # for a b that has nothing to do with A
        return np.where(reference > self.eps**0.5 * typical, reference, bound)

    def measure_normal(self) -> tuple[Tensor, Tensor]:
        """Bring ``normal`` up to date as well, and return r = b − Ax and Aᴴr."""
        if self.x.any():
            residual, slope = self.matrices.round_trip(-self.x, self.b.clone())
        else:
            residual, slope = self.b.clone(), self._first_slope
        self._record(residual)
        if (self.error > self.tol).any():
            self.normal = ratio(per_system(norms(slope)), self.normal_reference)
        return residual, slope

    def verdict(self) -> Verdict:
        """Decide convergence and consistency from the last measured residuals."""
        tol = self.tol
        inconsistent = self.outside & (self.plain > max(tol, self.noise))
        # Rounding a large x also leaves a residual, but not one that is orthogonal to A.
        inconsistent &= self.normal <= np.maximum(tol, self.plain / 3)
        residual = np.where(inconsistent, self.normal, self.plain)
        small = residual <= tol
        if self.accept_rounding and (self.decided & ~small).any():
            size = self.frobenius_norm
            rounding = self.noise * (size * per_system(norms(self.x)) + self.b_norm)
            relative = ratio(rounding, self.b_norm)
            if inconsistent.any():
                of_normal = ratio(size * rounding, self.normal_reference)
                relative = np.where(inconsistent, of_normal, relative)
            small |= residual <= np.minimum(relative, tol**0.5)
        return Verdict(residual, (self.error <= tol) | (small & self.decided), inconsistent)

    def restart(self, chosen: np.ndarray) -> None:
        """Put the chosen systems back at their start. They must be measured again."""
        self.x = torch.where(self.mask(chosen), self.start, self.x)
        self.decided, self.outside = self.decided & ~chosen, self.outside & ~chosen

    def fork(self, active: np.ndarray) -> "Systems":
        """A copy with its own iterates and residuals, which shares this one's budget."""
        other = copy.copy(self)
        other.x, other.active, other.weights = self.x.clone(), active.copy(), self.weights
        for name in _FINDINGS:
            setattr(other, name, getattr(self, name).copy())
        return other

    def adopt(self, fork: "Systems", chosen: np.ndarray) -> None:
        """Copy a fork's iterates and residuals for the chosen systems."""
        self.x = torch.where(self.mask(chosen), fork.x, self.x)
        for name in _FINDINGS:
            setattr(self, name, np.where(chosen, getattr(fork, name), getattr(self, name)))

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
            for name in ("column_weights", "_first_slope", "frobenius_norm", "normal_reference"):
                vars(part).pop(name, None)
            if len(place[0]) < self.matrices.count:
                part.matrices = self.matrices.select(torch.from_numpy(place[0][:, 0]))
                part.weights = self.weights[index[0][:, 0]]
            part.b, part.x, part.b_norm = self.b[index], self.x[index], self.b_norm[place]
            part.start = self.start[index]
            for name in _RECORDS:
                setattr(part, name, getattr(self, name)[place])
            part.run(stage)
            self.x[index] = part.x
            for name in _RECORDS:
                getattr(self, name)[place] = getattr(part, name)
