"""Problems on which a preconditioner that was measured a few steps ago can mislead."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_vr

pytestmark = pytest.mark.filterwarnings("ignore:the fitted coefficient")


def network(inputs, activation):
    return nn.Sequential(
        nn.Linear(inputs, 24), activation(), nn.Linear(24, 24), activation(), nn.Linear(24, 1)
    )


def squared_error(model, x, y):
    return F.mse_loss(model(x), y)


def fit(model, data, epochs, loss_fn=squared_error, before_step=lambda: None):
    """Return each epoch's mean loss."""
    loader = torch_vr.TensorLoader(*data, batch_size=32)
    optimizer, loader = torch_vr.swap_in(model, loader, precondition=True)
    losses = []
    for batch in (batch for _ in range(epochs) for batch in loader):
        optimizer.zero_grad()
        losses.append(optimizer.correct(loss_fn(model, *batch.data)))
        losses[-1].backward()
        before_step()
        optimizer.step()
    return torch.stack(losses).detach().view(epochs, -1).mean(1)


@pytest.mark.slow
@pytest.mark.parametrize(("activation", "scale"), [(nn.Tanh, 20.0), (nn.ReLU, 2e4)])
@pytest.mark.parametrize("seed", [4, 7])
def test_large_targets_do_not_blow_the_loss_up(activation, scale, seed):
    torch.manual_seed(seed)
    x = torch.randn(512, 6)
    y = scale * (15 + x[:, :1].sin() + x[:, 1:2] * x[:, 2:3])
    losses = fit(network(6, activation), (x, y), 12)
    assert losses[-1] < 1.5 * y.var() and (losses < 3 * losses.cummin(0).values).all()


def test_the_first_step_leaves_every_layer_near_its_start():
    torch.manual_seed(0)
    x, model = torch.randn(32, 6), network(6, nn.Tanh)
    model[0].weight.data *= 1e-4  # the next layer's inputs hardly vary
    model[0].bias.data *= 1e-4
    start = model[2].weight.detach().clone()
    fit(model, (x, x[:, :1]), 1)
    assert 0 < (model[2].weight - start).norm() < 1.2 * start.norm()


@pytest.mark.slow
def test_a_loss_on_the_models_derivatives_solves_its_equation():
    def residual(model, x):
        x = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        ends = model(torch.tensor([[-1.0], [1.0]]))
        return (bend + torch.pi**2 * (torch.pi * x).sin()).square().mean() + ends.square().mean()

    torch.manual_seed(1)
    x, model = torch.linspace(-1, 1, 256)[:, None], network(1, nn.Tanh)
    assert fit(model, [x], 30, residual)[-1] < 3e-3
    torch.testing.assert_close(model(x), (torch.pi * x).sin(), atol=0.02, rtol=0)


@pytest.mark.slow
def test_weights_whose_gradient_is_masked_stay_and_the_others_reach_their_optimum():
    torch.manual_seed(0)
    x = torch.randn(64, 4, dtype=torch.float64) @ (torch.eye(4).double() + 0.5)
    y, model = torch.randn(64, 2, dtype=torch.float64), nn.Linear(4, 2).double()
    free = torch.tensor([[True, False, True, True], [False] * 4])
    start = model.weight.detach().clone()
    fit(model, (x, y), 250, before_step=lambda: model.weight.grad.mul_(free))
    assert model.weight[~free].equal(start[~free])
    columns, rest = F.pad(x[:, free[0]], (0, 1), value=1.0), y[:, :1] - x[:, 1:2] * start[0, 1]
    exact = torch.linalg.lstsq(columns, rest).solution[:3, 0]
    torch.testing.assert_close(model.weight[0, free[0]], exact, atol=1e-5, rtol=0)


def test_freezing_one_layer_and_thawing_its_twin_keeps_training_and_the_masks():
    torch.manual_seed(0)
    x, model = torch.randn(64, 4), nn.Sequential(*(nn.Linear(4, 4) for _ in range(3)))
    start, free = model[2].weight.detach().clone(), torch.rand(4, 4) < 0.7
    model[2].weight.register_hook(lambda gradient: gradient * free)
    model[1].requires_grad_(False)
    loader = torch_vr.TensorLoader(x, batch_size=16)
    optimizer, loader = torch_vr.swap_in(model, loader, precondition=True)
    for step, batch in enumerate(batch for _ in range(25) for batch in loader):
        model[0].requires_grad_(step < 5)
        model[1].requires_grad_(step >= 5)
        optimizer.zero_grad()
        optimizer.correct(loss := squared_error(model, batch.data[0], batch.data[0])).backward()
        optimizer.step()
    assert loss < 0.3 and model[2].weight[~free].equal(start[~free])
