"""Optimizers that step on a plain ``.grad``: SGD, acceleration and coordinate descent."""
