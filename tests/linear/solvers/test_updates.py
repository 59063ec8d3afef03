"""The kernels against a few plain lines of each update."""

import numpy as np
import pytest
import torch

from tests.linear.cases import data
from torch_vr.linear._inputs import make_problem
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._solvers.newton.sweeper import Sweeper, WorkingSet
from torch_vr.linear._solvers.stochastic.dual_ascent import DualAscent
from torch_vr.linear._solvers.stochastic.ridge_passes import _CURVATURE_SHARE
from torch_vr.linear._solvers.stochastic.sampling import Sampler
from torch_vr.linear._solvers.stochastic.single_sample import SingleSample


def problem_of(X, y, penalty):
    return make_problem(X, y, None, "squared", 1.0, False)[0].with_penalty(penalty)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", ["saga", "svrg"])
def test_gradient_passes(name, sparse):
    X, y, _, _ = data("squared")
    n, l1, l2 = len(X), 0.02, 0.5
    solver = SingleSample(name, np.random.default_rng(0))
    solver.begin(problem_of(X.to_sparse() if sparse else X, y, Penalty(l2, l1)), None)
    assert not solver._pull.any()
    chances, rates = torch.from_numpy(solver._sampler.chances), solver._rates[:-1]
    touched = (X != 0) | (not sparse)
    steps = rates / (chances @ touched.double())
    w, table = torch.zeros(8).double(), -y
    order = np.concatenate([solver._sampler.order() for _ in range(3)])
    for i in order:
        change = X[i] @ w - y[i] - table[i]
        moved = w - rates * change * X[i] / (n * chances[i]) - steps * (table @ X / n)
        shrunk = moved.sign() * (moved.abs() - steps * l1).clamp(min=0) / (1 + steps * l2)
        w = torch.where(touched[i], shrunk, w)
        table[i] += change * (name == "saga")
    solver._pass(order)
    torch.testing.assert_close(solver._coef[:-1, 0], w)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("l1", [0, 0.02])
def test_dual_passes(sparse, l1):
    X, y, _, _ = data("squared")
    n, l2, share = len(X), 0.05, 1 if l1 else _CURVATURE_SHARE * (1 + 1e-6)
    solver = DualAscent(np.random.default_rng(0), 1e-9)
    solver.begin(problem_of(X.to_sparse() if sparse else X, y, Penalty(l2, l1)), None)
    order, u = np.array([3, 3, 7, 1, 7, 0, 5, 2, 2, 79, 4]), torch.zeros(n).double()

    def weights():
        return torch.nn.functional.softshrink(-u @ X / n, l1) / l2

    for i in order:
        u[i] += (X[i] @ weights() - y[i] - u[i]) / (1 + share * X[i] @ X[i] / (n * l2))
    solver._passes.run(order, solver._state)
    torch.testing.assert_close(solver._dual[:, 0], u)
    torch.testing.assert_close(solver._passes.coef()[:-1, 0], weights())


def sweeper_of(X, y, penalty):
    n, d = X.shape
    entries, zeros = torch.arange(d), torch.zeros(d, dtype=torch.int64)
    columns = (X.T.contiguous().numpy(), np.zeros(d), np.empty(n))
    coordinates = (entries, zeros, -y @ X / n, X.new_zeros(d))
    hessian = (X.new_full((n, 1), 1 / n), None)
    return Sweeper(columns, WorkingSet(entries, zeros, entries), coordinates, hessian, penalty)


def test_coordinate_steps():
    X, y, _, _ = data("squared")
    sweeper, w, order = sweeper_of(X, y, Penalty(0.1, 0.05)), X.new_zeros(8), [2, 0, 2, 7, 1, 0]
    for j in order:
        curvature = X[:, j].square().mean()
        pull = curvature * w[j] - X[:, j] @ (X @ w - y) / len(y)
        w[j] = torch.nn.functional.softshrink(pull, 0.05) / (curvature + 0.1)
    sweeper.sweep(np.array(order))
    torch.testing.assert_close(sweeper.values, w)


@pytest.mark.parametrize("gamma", [0, 0.5, 1])
def test_coordinates_are_drawn_by_curvature_to_the_gamma(gamma):
    X, y, _, _ = data("squared")
    X, rng = X * torch.arange(1, 9), np.random.default_rng(0)
    sweeper = sweeper_of(X, y, Penalty())
    shares = np.bincount(np.concatenate([sweeper.draw(gamma, rng) for _ in range(1000)])) / 8000
    expected = X.square().mean(0) ** gamma
    np.testing.assert_allclose(shares, expected / expected.sum(), atol=0.015)


def test_samples_are_drawn_half_by_importance():
    importance, weights = torch.tensor([1.0, 1, 8, 5, 0]), torch.tensor([1.0, 1, 1, 0, 1])
    sampler = Sampler(importance, weights, np.random.default_rng(0))
    shares = np.bincount(np.concatenate([sampler.order() for _ in range(1000)])) / 4000
    np.testing.assert_allclose(shares, [0.175, 0.175, 0.525, 0, 0.125], atol=0.015)
