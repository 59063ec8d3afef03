"""Regularised linear models, fitted to a certified accuracy."""

import contextlib as _contextlib
import importlib as _importlib
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING, Any

from torch_vr._core import pickling as _pickling
from torch_vr.linear._result import FitResult

if TYPE_CHECKING:
    from torch_vr.linear._estimators import LinearClassifier, LinearRegressor
    from torch_vr.linear._fit import fit, path

__all__ = ["FitResult", "fit", "path"]
with _contextlib.suppress(ImportError, ValueError):
    if _find_spec("sklearn"):  # without it, ``import *`` must still work
        __all__ += ["LinearClassifier", "LinearRegressor"]

_pickling.publish(__name__, [FitResult])


def __getattr__(name: str) -> Any:
    """Import the solvers lazily. Only `FitResult` is loaded eagerly, for ``torch.load``."""
    if name in ("fit", "path"):
        return getattr(_importlib.import_module(f"{__name__}._fit"), name)
    if name in ("LinearClassifier", "LinearRegressor"):
        return getattr(_importlib.import_module(f"{__name__}._estimators"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
