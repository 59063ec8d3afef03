"""NumPy arrays and SciPy sparse matrices give what the same numbers give as tensors."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torch_vr import games, linalg, maxcut

RING = np.roll(np.diag([1, 2, 3, 4, 5]), 1, 0)
W, SIDES, EVEN = RING + RING.T, np.array([1, -1, 1, -1, 1]), np.full(5, 0.2)
CALLS = {
    "kaczmarz": lambda A, other: linalg.kaczmarz(A, other(SIDES), x0=other(EVEN)).x,
    "power_method": lambda A, other: linalg.power_method(A, v0=other(EVEN)).eigenvalues,
    "spectral_norm": lambda A, _: linalg.spectral_norm(A).value,
    "games.solve": lambda A, _: games.solve(A).value,
    "gap": lambda A, other: games.gap(A, other(EVEN), other(EVEN)),
    "maxcut.solve": lambda A, _: maxcut.solve(A, sweeps=9).upper_bound,
    "relax": lambda A, _: maxcut.relax(A).value,
    "cut_value": lambda A, other: maxcut.cut_value(A, other(SIDES)),
    "random_cut": lambda A, _: maxcut.random_cut(A).cut,
    "round_hyperplanes": lambda A, other: maxcut.round_hyperplanes(A, other(1.0 * RING)).cut,
}


@pytest.mark.parametrize("kind", [np.array, sp.coo_matrix, lambda A: sp.csr_array(1.0 * A)])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_every_solver(call, kind):
    given = kind(W)
    found = call(given, np.copy)
    torch.manual_seed(0)
    wanted = call(torch.tensor(W).double(), lambda array: torch.tensor(array).double())
    torch.testing.assert_close(found, wanted, rtol=1e-5, atol=1e-8)
    assert (sp.coo_array(given).toarray() == W).all()
