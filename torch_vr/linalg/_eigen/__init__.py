"""The largest eigenvalues and singular values, from products alone."""

from torch_vr.linalg._eigen._solve import hessian_eigenvalues, power_method
from torch_vr.linalg._eigen._svd import spectral_norm, svd

__all__ = ["hessian_eigenvalues", "power_method", "spectral_norm", "svd"]
