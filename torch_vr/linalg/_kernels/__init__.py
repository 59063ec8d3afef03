"""Compiled loops for CPU tensors. Arrays have the package's (matrices, vectors, length) shape.

A kernel with ``first`` and ``last`` does that share of the work, so that threads can divide it.
A helper stays in its caller's file, since numba's disk cache notices no change in any other.
"""

from torch_vr._jit import kernel

# Sums may be reordered, which vectorises them. NaN must survive: it is how bad input is found.
vectorised = kernel(fastmath={"reassoc", "contract"})
