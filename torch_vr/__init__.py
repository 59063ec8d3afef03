"""Variance-reduced optimizers and randomized solvers for PyTorch."""

from torch_vr._convergence import ConvergenceWarning

__all__ = ["ConvergenceWarning"]
