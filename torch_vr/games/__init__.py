"""Two-player zero-sum games: equilibria with a certified gap."""

from torch_vr._core import pickling as _pickling
from torch_vr.games._gap import gap
from torch_vr.games._solve import Equilibrium, solve

__all__ = ["Equilibrium", "gap", "solve"]

_pickling.publish(__name__, (globals()[name] for name in __all__))
