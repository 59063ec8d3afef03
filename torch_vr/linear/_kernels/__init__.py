"""The numba kernels of the CPU path. They import numba, so the solvers load them lazily.

A dense matrix is a C-ordered array. A sparse one is a tuple (starts, indices, values) whose
integers are unsigned, which spares every look-up the test for a negative index.
"""
