"""MAX-CUT: find a large cut of a weighted graph, with a certified upper bound on the maximum."""

from torch_vr._core import pickling as _pickling
from torch_vr.maxcut._cuts import Rounding, cut_value, random_cut, round_hyperplanes
from torch_vr.maxcut._qubo import QuboSolution, solve_qubo
from torch_vr.maxcut._read import read_graph
from torch_vr.maxcut._relax import Relaxation, relax
from torch_vr.maxcut._solve import Solution, solve

__all__ = [
    "QuboSolution",
    "Relaxation",
    "Rounding",
    "Solution",
    "cut_value",
    "random_cut",
    "read_graph",
    "relax",
    "round_hyperplanes",
    "solve",
    "solve_qubo",
]

_pickling.publish(__name__, (globals()[name] for name in __all__))
