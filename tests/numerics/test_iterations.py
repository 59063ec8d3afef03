"""Conjugate gradients and Lanczos end, as in exact arithmetic, after as many steps as unknowns."""

import itertools

import pytest
import torch
from scipy.sparse.linalg import lsqr
from torch.testing import assert_close

from torch_vr._numerics.conjugate import ConjugateGradients
from torch_vr._numerics.lanczos import tridiagonalise
from torch_vr._numerics.lsqr import Goals, lsqr_for
from torch_vr._numerics.stacks import stack_of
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


@pytest.mark.parametrize("sparse", [False, True])
def test_lsqr_has_scipys_iterates_on_the_scaled_matrix(sparse):
    A, b, left, right = doubles(9, 4), doubles(1, 1, 9), doubles(1, 1, 9), doubles(1, 1, 4)
    matrices, scaled = stack_of(A.to_sparse() if sparse else A), left[0].T * A * right[0]
    start = left * b, (left * b) @ scaled, doubles(1, 1, 1).abs()
    solver = lsqr_for(matrices, left, right)(matrices, *start, left, right)
    taken = solver.advance(3, Goals(*0 * doubles(4, 1, 1, 1)), torch.tensor([[[True]]]))
    y, _, _, misfit, *_ = lsqr(scaled.numpy(), (left * b).flatten().numpy(), iter_lim=3)
    assert_close(solver.solution(), right * torch.from_numpy(y))
    assert (taken, solver.misfit.item()) == (3, pytest.approx(misfit))


def test_the_tridiagonal_matrix_has_the_same_eigenvalues():
    A, start = doubles(5, 5), doubles(1, 5)
    M = A + A.T
    steps = tridiagonalise(lambda v: v @ M, start / norms(start), 1e-12)
    alphas, betas = torch.cat(list(itertools.islice(steps, 5)), 1)
    lower = alphas.diag() + betas[:-1].diag(-1)
    assert_close(torch.linalg.eigvalsh(lower), torch.linalg.eigvalsh(M))
