"""Two-player zero-sum games: equilibria with a certified gap."""

from torch_vr.games._gap import gap
from torch_vr.games._solve import Equilibrium, solve

__all__ = ["Equilibrium", "gap", "solve"]
