"""The duality gap, which certifies how close two strategies are to an equilibrium."""

import numpy as np
import torch
from torch import Tensor

from torch_vr._core.precision import exact_products
from torch_vr._core.tensors import TensorLike, as_tensor, check_same_device
from torch_vr._numerics.batching import Batching
from torch_vr._numerics.matrices import Matrices
from torch_vr.games._game import as_game, checked_matrix, normalised

_SUM_TOLERANCE = 1e-3
_NEGATIVE_TOLERANCE = 1e-6  # a linear program's solution is feasible to about this


def gap(A: TensorLike, row: TensorLike, column: TensorLike) -> Tensor:
    """How far two strategies are from an equilibrium: max(A·column) − min(rowᵀ·A).

    The gap is zero only at an equilibrium. The value of the game lies between its two terms, and
    neither player can gain more than the gap by changing strategy. It is computed in float64, after
    renormalising each strategy to sum to 1.

    Args:
        A: What the column player pays the row player: (..., m, n) dense, or (m, n) sparse.
        row: The maximiser's probabilities, (..., m).
        column: The minimiser's probabilities, (..., n). All leading axes broadcast.

    Examples:
        >>> A, even = torch.tensor([[1.0, 0.0], [0.0, 2.0]]), torch.tensor([0.5, 0.5])
        >>> torch_vr.games.gap(A, even, even)
        tensor(0.5000)
    """
    A = checked_matrix(A)
    row, column = as_tensor("row", row), as_tensor("column", column)
    check_same_device(A=A, row=row, column=column)
    game = as_game(A)
    row = normalised(_checked_strategy("row", row, A.shape[-2]), game.scale)
    column = normalised(_checked_strategy("column", column, A.shape[-1]), game.scale)
    try:
        np.broadcast_shapes(A.shape[:-2], row.shape[:-1], column.shape[:-1])
    except ValueError:
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (A, row, column))
        raise ValueError(f"the leading axes of A, row and column do not match: {shapes}") from None

    def products(payoffs: Matrices, strategies: Tensor) -> Tensor:
        batch = torch.Size(np.broadcast_shapes(A.shape[:-2], strategies.shape[:-1]))
        batching = Batching(A.shape[:-2], batch, 1)
        return batching.unfold(payoffs.times(batching.fold(strategies[..., None])))[..., 0]

    with exact_products(A.device):
        gaps = products(game.payoffs, column).amax(-1) - products(game.payoffs.T, row).amin(-1)
    return (gaps.clamp(min=0) * game.scale.reshape(A.shape[:-2])).to(A.dtype)


def _checked_strategy(name: str, strategy: Tensor, length: int) -> Tensor:
    if strategy.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), got {tuple(strategy.shape)}")
    strategy = strategy.detach()
    if not strategy.is_meta:
        sums_to_one = ((strategy.sum(-1) - 1).abs() <= _SUM_TOLERANCE).all()
        if not (sums_to_one and (strategy >= -_NEGATIVE_TOLERANCE).all()):
            raise ValueError(f"{name} must hold probabilities: at least 0, with a sum of 1")
    return strategy.clamp(min=0)
