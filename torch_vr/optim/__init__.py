"""The optimizers. Import them from `torch_vr`."""

from torch_vr.optim._accelerated import AcceleratedGradient
from torch_vr.optim._coordinate import CoordinateDescent
from torch_vr.optim._experts import Hedge, MultiplicativeWeights
from torch_vr.optim._katyusha import Katyusha
from torch_vr.optim._majority import WeightedMajority
from torch_vr.optim._mirror import MirrorDescent
from torch_vr.optim._output import OutputRule
from torch_vr.optim._saga import SAG, SAGA
from torch_vr.optim._sarah import PAGE, SARAH
from torch_vr.optim._sgd import SGD
from torch_vr.optim._svrg import SVRG, LooplessSVRG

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
]
