"""Regularised linear models, fitted to a certified accuracy."""

from torch_vr._core import pickling as _pickling
from torch_vr.linear._fit import fit, path
from torch_vr.linear._result import FitResult

__all__ = ["FitResult", "fit", "path"]

_pickling.publish(__name__, (globals()[name] for name in __all__))
