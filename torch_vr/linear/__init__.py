"""Regularised linear models, fitted to a certified accuracy."""

from torch_vr.linear._fit import fit, path
from torch_vr.linear._result import FitResult

__all__ = ["FitResult", "fit", "path"]
