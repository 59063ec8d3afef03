"""Variance-reduced optimizers and randomized solvers for PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torch_vr import geometry, linear, prox, schedules
from torch_vr._core import pickling as _pickling
from torch_vr._core.convergence import ConvergenceWarning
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
    WhitenedAdam,
    swap_in,
)
from torch_vr.problem import (
    FiniteSum,
    FixedBatchSampler,
    Indexed,
    IndexedBatch,
    ShardSampler,
    TensorLoader,
)

if TYPE_CHECKING:
    from torch_vr import games, linalg, maxcut
    from torch_vr.comparison import compare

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
    "WhitenedAdam",
    "compare",
    "games",
    "geometry",
    "linalg",
    "linear",
    "maxcut",
    "prox",
    "schedules",
    "swap_in",
]

_pickling.publish(__name__, (globals().get(name) for name in __all__))


def __getattr__(name: str) -> Any:
    """Import the solvers and `compare` at their first use, to keep ``import torch_vr`` quick."""
    if name == "compare":
        return importlib.import_module("torch_vr.comparison").compare
    if name in ("games", "linalg", "maxcut"):
        return importlib.import_module(f"torch_vr.{name}")
    raise AttributeError(f"module 'torch_vr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
