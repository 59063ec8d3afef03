"""Randomized linear algebra in the manner of ``torch.linalg``: batched and differentiable."""

from torch_vr._core import pickling as _pickling
from torch_vr.linalg._eigen import hessian_eigenvalues, power_method, spectral_norm, svd
from torch_vr.linalg._kaczmarz import kaczmarz
from torch_vr.linalg._results import KaczmarzResult, PowerResult, SpectralNormResult, SVDResult

__all__ = [
    "KaczmarzResult",
    "PowerResult",
    "SVDResult",
    "SpectralNormResult",
    "hessian_eigenvalues",
    "kaczmarz",
    "power_method",
    "spectral_norm",
    "svd",
]

_pickling.publish(__name__, (globals()[name] for name in __all__))
