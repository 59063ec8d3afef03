"""The numba kernels of the CPU path. They import numba, so the solvers load them lazily.

A dense matrix is a C-ordered array. A sparse one is a tuple (starts, indices, values). Its integers
are unsigned, so that numba skips the check for a negative index.
"""
