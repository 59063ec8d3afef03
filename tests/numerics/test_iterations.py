"""Conjugate gradients and Lanczos end, as in exact arithmetic, after as many steps as unknowns."""

import itertools

import torch
from torch.testing import assert_close

from torch_vr._numerics.conjugate import CGLS, ConjugateGradients
from torch_vr._numerics.lanczos import tridiagonalise
from torch_vr._numerics.vectors import norms


def doubles(*shape):
    return torch.randn(shape, dtype=torch.float64)


def test_conjugate_gradients_solve_only_the_moving_systems():
    A, b = doubles(9, 4), doubles(2, 4)
    M = A.T @ A
    solver = ConjugateGradients(lambda v: v @ M, 0 * b, b.clone(), lambda r: r / M.diagonal())
    for _ in range(4):
        solver.step(torch.tensor([[True], [False]]))
    assert_close(solver.x[0], torch.linalg.solve(M, b[0]))
    assert not solver.x[1].any() and torch.equal(solver.residual[1], b[1])


def test_no_step_is_taken_without_curvature():
    solver = ConjugateGradients(torch.neg, torch.zeros(3), torch.ones(3), least_curvature=0)
    solver.step()
    assert solver.length == 0 and not solver.x.any()


def test_cgls_finds_the_least_squares_solution():
    A, b = doubles(9, 4), doubles(9)
    solver = CGLS(A.mv, A.T.mv, A.new_zeros(4), b.clone(), A.T @ b)
    for _ in range(4):
        solver.step()
    assert_close(solver.x, torch.linalg.pinv(A) @ b)
    assert_close(solver.misfit, b - A @ solver.x)


def test_the_tridiagonal_matrix_has_the_same_eigenvalues():
    A, start = doubles(5, 5), doubles(1, 5)
    M = A + A.T
    steps = tridiagonalise(lambda v: v @ M, start / norms(start), 1e-12)
    alphas, betas = torch.cat(list(itertools.islice(steps, 5)), 1)
    lower = alphas.diag() + betas[:-1].diag(-1)
    assert_close(torch.linalg.eigvalsh(lower), torch.linalg.eigvalsh(M))
