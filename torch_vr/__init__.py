"""Variance-reduced optimizers and randomized solvers for PyTorch."""

from torch_vr import games, geometry, linalg, maxcut, prox, schedules
from torch_vr._convergence import ConvergenceWarning
from torch_vr.comparison import compare
from torch_vr.optim import (
    PAGE,
    SAG,
    SAGA,
    SARAH,
    SGD,
    SVRG,
    AcceleratedGradient,
    CoordinateDescent,
    Hedge,
    Katyusha,
    LooplessSVRG,
    MirrorDescent,
    MultiplicativeWeights,
    OutputRule,
    WeightedMajority,
)
from torch_vr.problem import (
    FiniteSum,
    FixedBatchSampler,
    Indexed,
    IndexedBatch,
    ShardSampler,
    TensorLoader,
)

__all__ = [
    "PAGE",
    "SAG",
    "SAGA",
    "SARAH",
    "SGD",
    "SVRG",
    "AcceleratedGradient",
    "ConvergenceWarning",
    "CoordinateDescent",
    "FiniteSum",
    "FixedBatchSampler",
    "Hedge",
    "Indexed",
    "IndexedBatch",
    "Katyusha",
    "LooplessSVRG",
    "MirrorDescent",
    "MultiplicativeWeights",
    "OutputRule",
    "ShardSampler",
    "TensorLoader",
    "WeightedMajority",
    "compare",
    "games",
    "geometry",
    "linalg",
    "maxcut",
    "prox",
    "schedules",
]
