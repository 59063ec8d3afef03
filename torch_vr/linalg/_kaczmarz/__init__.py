"""Linear systems and least squares, by projections on rows."""

from torch_vr.linalg._kaczmarz._solve import kaczmarz

__all__ = ["kaczmarz"]
