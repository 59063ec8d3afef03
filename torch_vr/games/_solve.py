"""The loop that all methods share: choosing a method, computing the gap, and stopping."""

import dataclasses
import warnings

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count, check_number
from torch_vr._core.convergence import ConvergenceWarning
from torch_vr._core.precision import exact_products
from torch_vr._core.random import draw_seed
from torch_vr._core.tensors import TensorLike
from torch_vr._numerics.matrices import Matrices
from torch_vr.games._game import Checks, Game, as_game, checked_matrix, normalised
from torch_vr.games._interior_point import interior_point
from torch_vr.games._mirror import against_best_responses, stochastic
from torch_vr.games._primal_dual import primal_dual

_FAST = ("auto", "primal_dual", "interior_point")
_BEST_RESPONSE = ("hedge", "subgradient")
_STOCHASTIC = ("stochastic_l1", "stochastic_l2")

_NEWTON_AT_ONCE = 200  # Newton's method goes first if one player has at most this many actions
_NEWTON_ENTRIES = 25 * 10**6  # about 1 GB of dense work space
_MOST_IDLE_CHECKS = 10  # checks without progress, after which a gap near rounding error is final


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """What `solve` returns. Each tensor starts with the batch axes of ``A``.

    Attributes:
        row: The maximiser's probabilities.
        column: The minimiser's probabilities.
        value: rowᵀ·A·column, which is within ``gap`` of the game's value.
        gap: The `gap` of the returned strategies. Neither player can gain more by deviating.
        converged: Whether the gap is at most the tolerance.
        iterations: The number of steps that the game took.

    Examples:
        >>> pennies = torch.tensor([[1.0, -1.0], [-1.0, 1.0]])
        >>> equilibrium = torch_vr.games.solve(pennies)
        >>> equilibrium.row, equilibrium.converged
        (tensor([0.5000, 0.5000]), tensor(True))
    """

    row: Tensor
    column: Tensor
    value: Tensor
    gap: Tensor
    converged: Tensor
    iterations: Tensor


def solve(
    A: TensorLike,
    *,
    tol: float | None = None,
    method: str = "auto",
    max_iter: int | None = None,
    generator: torch.Generator | None = None,
) -> Equilibrium:
    """Find an equilibrium of a zero-sum game: max over row, min over column, of rowᵀ·A·column.

    It stops when the gap, max(A·column) − min(rowᵀ·A), is at most ``tol``. Neither player can gain
    more than the gap by changing strategy. The result is the best pair of strategies that was
    checked. A saddle point in pure strategies is found without iterating.

    Args:
        A: What the column player pays the row player: (..., m, n) dense, or (m, n) sparse. Integer
            and boolean payoffs give float64 results.
        tol: The gap to reach, in the units of the payoffs. The default is 1e-6 times the smallest
            gap of any pair of pure strategies, or 1e-2 times that for the four textbook methods. If
            rounding puts the default out of reach, a gap within the rounding error of the payoffs
            in play counts as converged.
        method: ``"primal_dual"`` is a first-order method for large or sparse games, with two
            matrix-vector products per step. ``"interior_point"`` takes tens of dense Newton steps,
            however badly the game is scaled. ``"auto"`` chooses by size, and switches from the
            first to the second if progress is slow. The four textbook methods reach a gap of
            O(1/√steps). ``"hedge"`` and ``"subgradient"`` play against best responses.
            ``"stochastic_l1"`` and ``"stochastic_l2"`` run mirror descent on one sampled row and
            column, at O(m + n) per step.
        max_iter: The step limit: by default 100,000, or 10,000,000 for the stochastic methods.
        generator: The random generator of the stochastic methods.

    Examples:
        >>> hider_and_chooser = torch.tensor([[1.0, 0.0], [0.0, 2.0]])
        >>> equilibrium = torch_vr.games.solve(hider_and_chooser)
        >>> equilibrium.value, equilibrium.row, equilibrium.column
        (tensor(0.6667), tensor([0.6667, 0.3333]), tensor([0.6667, 0.3333]))

    Reference:
        Lu and Yang, "Restarted Halpern PDHG for linear programming", 2024. Freund and Schapire,
        "Adaptive game playing using multiplicative weights", 1999. Nemirovski, Juditsky, Lan and
        Shapiro, "Robust stochastic approximation approach to stochastic programming", 2009.
    """
    check_choice("method", method, _FAST + _BEST_RESPONSE + _STOCHASTIC)
    if tol is not None:
        tol = check_number("tol", tol, at_least=0)
    if max_iter is None:
        max_iter = 10**7 if method in _STOCHASTIC else 10**5
    max_iter = check_count("max_iter", max_iter)
    A = checked_matrix(A)
    with exact_products(A.device):
        best = _Best(as_game(A), A.dtype, tol, 1e-6 if method in _FAST else 1e-2)
        if not best.is_done():
            for check in _checks(method, best.game.payoffs, max_iter, best.tol, generator):
                best.consider(*check)
                if best.is_done():
                    break
        if tol is None:
            best.accept_rounding()
        best.warn_unless_converged(method, max_iter)
        return best.result(A.shape[:-2])


def _checks(
    method: str, payoffs: Matrices, max_iter: int, tol: Tensor, generator: torch.Generator | None
) -> Checks:
    if method in _BEST_RESPONSE:
        return against_best_responses(payoffs, max_iter, tol, method == "subgradient")
    if method in _STOCHASTIC:
        return stochastic(payoffs, max_iter, tol, method == "stochastic_l2", draw_seed(generator))
    fast = {"auto": _auto, "primal_dual": primal_dual, "interior_point": interior_point}
    return fast[method](payoffs, max_iter)


def _auto(payoffs: Matrices, max_iter: int) -> Checks:
    """Take primal-dual steps until they have cost about an interior-point solve, then switch."""
    m, n = payoffs.rows, payoffs.columns
    if m * n > _NEWTON_ENTRIES or payoffs.values.dtype != torch.float64:
        first_order = max_iter
    elif min(m, n) <= _NEWTON_AT_ONCE:
        first_order = 0
    else:
        first_order = min(4 * m * n * min(m, n) // (payoffs.entry_count + 100 * (m + n)), max_iter)
    if first_order:
        yield from primal_dual(payoffs, first_order)
    if first_order < max_iter:
        yield from interior_point(payoffs, max_iter - first_order)


class _Best:
    """Each game's best pair so far, starting with the safest pure strategies. Gaps are scaled."""

    def __init__(self, game: Game, dtype: torch.dtype, tol: float | None, share: float) -> None:
        self.game, payoffs = game, game.payoffs
        secured, row = payoffs.row_extremes("amin").max(1, keepdim=True)
        conceded, column = payoffs.T.row_extremes("amax").min(1, keepdim=True)
        self.row = (torch.arange(payoffs.rows, device=row.device) == row).to(dtype)
        self.column = (torch.arange(payoffs.columns, device=row.device) == column).to(dtype)
        self.gap = (conceded - secured)[:, 0].abs()  # not −0
        self.tol = share * self.gap if tol is None else torch.full_like(self.gap, tol) / game.scale
        eps = torch.finfo(dtype).eps + 100 * torch.finfo(self.gap.dtype).eps
        # The largest payoffs may belong to actions that are never played, and then add no error.
        self.rounding = eps * (100 * self.gap).clamp(max=1)
        self.iterations, self.idle_checks = torch.zeros_like(row[:, 0]), torch.zeros_like(row[:, 0])

    def consider(self, steps: int, row: Tensor, column: Tensor) -> None:
        """Keep this pair where it is better, judged after rounding to the result's dtype."""
        row, column = (normalised(p, self.gap).to(self.row.dtype) for p in (row, column))
        gains = self.game.payoffs.matvec(normalised(column, self.gap))
        gap = gains.amax(1) - self.game.payoffs.T.matvec(normalised(row, self.gap)).amin(1)
        is_open = self._is_open()
        better = is_open & (gap < self.gap)
        self.iterations = self.iterations + steps * is_open
        self.idle_checks = (self.idle_checks + 1) * ~(better & (gap < 0.9 * self.gap))
        self.gap = torch.where(better, gap.clamp(min=0), self.gap)
        self.row = row.where(better[:, None], self.row)
        self.column = column.where(better[:, None], self.column)

    def _is_open(self) -> Tensor:
        """Not yet at the tolerance, and not stuck at the level of rounding."""
        return (self.gap > self.tol) & (
            (self.gap > self.rounding) | (self.idle_checks < _MOST_IDLE_CHECKS)
        )

    def is_done(self) -> bool:
        return not self._is_open().any()

    def accept_rounding(self) -> None:
        """Raise the default tolerance to the rounding error, which can exceed it near a saddle."""
        if (self.gap > self.tol).any():
            payoffs = self.game.payoffs
            sizes = payoffs.with_values(payoffs.values.abs())
            played = (self.row * sizes.matvec(normalised(self.column, self.gap))).sum(1)
            self.tol = self.tol.maximum(torch.finfo(self.row.dtype).eps * played)

    def warn_unless_converged(self, method: str, max_iter: int) -> None:
        is_open = self.gap > self.tol
        if not is_open.any():
            return
        worst = int(torch.where(is_open, self.gap / self.tol, 0).argmax())
        steps, scale = int(self.iterations[worst]), float(self.game.scale[worst])
        if steps < max_iter:
            wider = ", or pass A as float64" if self.row.dtype == torch.float32 else ""
            remedy = f"rounding allows no less at this scale of payoffs, so raise tol{wider}"
        else:
            remedy = "raise max_iter or tol" + (
                "" if method == "auto" else ', or use method="auto"'
            )
        which = f"in {int(is_open.sum())} of {len(is_open)} games, " if len(is_open) > 1 else ""
        warnings.warn(
            f"{which}the gap is {float(self.gap[worst]) * scale:.3g} after {steps} steps, above "
            f"tol={float(self.tol[worst]) * scale:.3g}: {remedy}",
            ConvergenceWarning,
            stacklevel=3,
        )

    def result(self, batch_shape: torch.Size) -> Equilibrium:
        game, dtype = self.game, self.row.dtype
        gains = game.payoffs.matvec(normalised(self.column, self.gap))
        value = game.offset + game.scale * (normalised(self.row, self.gap) * gains).sum(1)
        gap, converged = self.gap * game.scale, self.gap <= self.tol
        fields = self.row, self.column, value.to(dtype), gap.to(dtype), converged, self.iterations
        return Equilibrium(*(field.reshape(batch_shape + field.shape[1:]) for field in fields))
