"""Each loss's formulas agree with each other, and a loss needs only the required ones."""

import pytest
import torch

from tests.linear.cases import (
    KINDS,
    KINKED,
    PENALTIES,
    QUANTILE,
    assert_certified,
    data,
    fit_case,
    losses,
)
from torch_vr.linear._inputs import make_problem
from torch_vr.linear._model.losses.logistic import Binary


def loss_and_scores(kind):
    X, y, _, name = data(kind)
    loss = make_problem(X, y, None, name, 1.0, True, QUANTILE if kind == "quantile" else 0.5)[
        0
    ].loss
    return loss, torch.randn(len(X), loss.outputs, dtype=torch.float64)


@pytest.mark.parametrize("kind", KINDS + KINKED)
def test_value_derivative_and_conjugate(kind):
    loss, z = loss_and_scores(kind)
    y, u = data(kind)[1], loss.derivative(z)
    torch.testing.assert_close(loss.value(z), losses(kind, z, y))
    torch.testing.assert_close(u, torch.func.grad(lambda z: losses(kind, z, y).sum())(z))
    torch.testing.assert_close(loss.value(z) + loss.conjugate(u), (u * z).sum(1))
    assert loss.kinked == (kind in KINKED)


@pytest.mark.parametrize("kind", KINDS + KINKED)
def test_weighted_sums(kind, either_path):
    loss, z = loss_and_scores(kind)
    weights = torch.rand(len(z), dtype=z.dtype)
    for scores in (z, z[0].expand_as(z)):
        u, values = loss.derivative(scores), losses(kind, scores, data(kind)[1])
        conjugates = (u * scores).sum(1) - values
        assert float(loss.mean_value(scores, weights)) == pytest.approx(float(weights @ values))
        assert loss.mean_conjugate(u, weights) == pytest.approx(float(weights @ conjugates))


@pytest.mark.parametrize("kind", KINDS)
def test_curvature(kind):
    loss, z = loss_and_scores(kind)
    v = 1e-7 * torch.randn_like(z)
    a, b = loss.curvature(z, loss.derivative(z), 0.0)
    product = a * v if b is None else a * v - b * (b * v).sum(1, keepdim=True)
    expected = loss.derivative(z + v) - loss.derivative(z)
    torch.testing.assert_close(product, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_derivative(kind):
    loss, z = loss_and_scores(kind)
    out = torch.empty_like(z)
    for i in range(len(z)):
        loss.sample_derivative((*loss.kernel_data(), None), i, z[i].numpy(), out[i].numpy())
    torch.testing.assert_close(out, loss.derivative(z))


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernels_curvature(kind):
    loss, z = loss_and_scores(kind)
    other = int(loss.coupled)
    u, terms = loss.derivative(z), (*loss.kernel_data(), None)
    found = [loss.sample_curvature(terms, i, u.numpy(), 0, other) for i in range(len(z))]
    z[:, other] += 1e-7
    expected = (loss.derivative(z) - u)[:, 0].abs() / 1e-7
    torch.testing.assert_close(z.new_tensor(found), expected, rtol=1e-5, atol=1e-7)


def test_a_loss_without_a_dual_step_is_fitted_by_saga(monkeypatch):
    monkeypatch.setattr(Binary, "sample_dual_step", None)
    result = fit_case("logistic", method="sdca", **PENALTIES["ridge"])
    assert_certified("logistic", result, PENALTIES["ridge"])
    assert result.method == "saga"
