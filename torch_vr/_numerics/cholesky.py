"""Solving with a Cholesky factor."""

import torch
from torch import Tensor


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """As ``torch.cholesky_solve``, which would copy the lower ``factor`` at every call."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)
