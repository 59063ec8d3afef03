"""The optimizers.

Users import them from `torch_vr`. The names outside ``__all__`` are for the comparison, and may
change.
"""

from torch_vr._core import pickling as _pickling
from torch_vr.optim._estimators.variance import Variance
from torch_vr.optim._gradient.accelerated import AcceleratedGradient
from torch_vr.optim._gradient.coordinate import CoordinateDescent
from torch_vr.optim._gradient.sgd import SGD
from torch_vr.optim._online.experts import (
    ExpertsOptimizer as ExpertsOptimizer,
    Hedge,
    MultiplicativeWeights,
)
from torch_vr.optim._online.majority import WeightedMajority
from torch_vr.optim._online.mirror import MirrorDescent
from torch_vr.optim._output import OUTPUT_RULES as OUTPUT_RULES, OutputRule
from torch_vr.optim._reduced.base import VarianceReduced as VarianceReduced
from torch_vr.optim._reduced.katyusha import Katyusha
from torch_vr.optim._reduced.saga import SAG, SAGA
from torch_vr.optim._reduced.sarah import PAGE, SARAH
from torch_vr.optim._reduced.svrg import SVRG, LooplessSVRG
from torch_vr.optim._reduced.swap_in import (
    has_several_layers as has_several_layers,
    swap_in as swap_in,
)
from torch_vr.optim._whitened.optimizer import WhitenedAdam

__all__ = [
    "PAGE",
    "SAG",
    "SAGA",
    "SARAH",
    "SGD",
    "SVRG",
    "AcceleratedGradient",
    "CoordinateDescent",
    "Hedge",
    "Katyusha",
    "LooplessSVRG",
    "MirrorDescent",
    "MultiplicativeWeights",
    "OutputRule",
    "WeightedMajority",
    "WhitenedAdam",
]

_pickling.publish(__name__, [Variance])
