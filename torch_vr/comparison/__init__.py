"""Comparison runs: several optimizers on one problem, logged to TensorBoard."""
