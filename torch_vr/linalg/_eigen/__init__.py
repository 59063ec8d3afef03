"""The largest eigenvalues and singular values, from products alone."""

from torch_vr.linalg._eigen._solve import hessian_eigenvalues, power_method, spectral_norm

__all__ = ["hessian_eigenvalues", "power_method", "spectral_norm"]
