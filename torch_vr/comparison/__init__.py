"""Comparison runs: several optimizers on one problem, logged to TensorBoard."""

from torch_vr.comparison._compare import compare

__all__ = ["compare"]
