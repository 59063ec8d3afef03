"""No solver reports an answer as converged that its dtype cannot hold."""

import warnings

import pytest
import torch

from torch_vr import ConvergenceWarning, games, linalg, linear, maxcut

torch.manual_seed(0)
A, B, SIGNS = torch.randn(300, 8), torch.randn(300), torch.randn(300).sign()
ONES, W = torch.ones(300, 300), 1 - torch.eye(30)

# Each takes the scales of its matrix and its vector. It has the answer's field, and the powers of
# the two scales that the answer is proportional to.
SOLVERS = {
    "kaczmarz": (lambda a, b: linalg.kaczmarz(a * A, b * B), "x", (-1, 1)),
    "kaczmarz, wide": (lambda a, b: linalg.kaczmarz(a * A.T, b * B[:8]), "x", (-1, 1)),
    "kaczmarz, damped": (lambda a, b: linalg.kaczmarz(a * A, b * B, damping=a), "x", (-1, 1)),
    "power_method": (lambda a, b: linalg.power_method(a * ONES), "eigenvalues", (1, 0)),
    "spectral_norm": (lambda a, b: linalg.spectral_norm(a * ONES), "value", (1, 0)),
    "svd": (lambda a, b: linalg.svd(a * ONES[:200], k=1), "S", (1, 0)),
    "games": (lambda a, b: games.solve(a * (A[:8] + 4)), "value", (1, 0)),
    "maxcut": (lambda a, b: maxcut.solve(a * W), "cut", (1, 0)),
    "relax": (lambda a, b: maxcut.relax(a * W), "upper_bound", (1, 0)),
    "qubo": (lambda a, b: maxcut.solve_qubo(-a * W), "value", (1, 0)),
    "least squares": (lambda a, b: linear.fit(a * A, b * B, loss="squared"), "weight", (-1, 1)),
    "logistic": (lambda a, b: linear.fit(a * A, SIGNS, loss="logistic"), "weight", (-1, 0)),
}
SCALES = [(1e-25, 1e25), (1e25, 1e-25), (1e37, 1e37), (1e-37, 1e-37), (1e-41, 1), (1e22, 1e-22)]


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_a_converged_answer_is_the_scaled_one(name):
    solve, field, powers = SOLVERS[name]
    plain = getattr(solve(1.0, 1.0), field).double()
    for a, b in SCALES:
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = solve(a, b)
        except ValueError as error:
            assert "overflow" in str(error) or "too small" in str(error), (a, b)
            continue
        if not result.converged:
            assert any(warning.category is ConvergenceWarning for warning in caught)
            continue
        answer = getattr(result, field).double() / (a ** powers[0] * b ** powers[1])
        assert (answer - plain).norm() <= 0.01 * plain.norm(), (a, b)


def test_only_the_system_out_of_range_fails_and_the_advice_works():
    matrices, sides = torch.stack([A, A * 1e-25]), torch.stack([B, B * 1e25])
    with pytest.warns(ConvergenceWarning, match="1 of 2 systems: x is too large.*use float64"):
        assert linalg.kaczmarz(matrices, sides).converged.tolist() == [True, False]
    assert linalg.kaczmarz(matrices.double(), sides.double()).converged.all()
