"""Randomized linear algebra in the manner of ``torch.linalg``: batched and differentiable."""

from torch_vr.linalg._power import hessian_eigenvalues, power_method, spectral_norm
from torch_vr.linalg._results import PowerResult, SpectralNormResult

__all__ = [
    "PowerResult",
    "SpectralNormResult",
    "hessian_eigenvalues",
    "power_method",
    "spectral_norm",
]
