"""Compiled loops for CPU tensors. Arrays have the package's (matrices, vectors, length) shape.

A kernel with ``first`` and ``last`` does that share of the work, so that threads can divide it.
numba's disk cache watches a kernel's own file alone: after editing products.py, touch lanczos.py.
"""

from torch_vr._core.jit import kernel

# Sums may be reordered, which vectorises them. NaN must survive: it is how bad input is found.
vectorised = kernel(fastmath={"reassoc", "contract"})
