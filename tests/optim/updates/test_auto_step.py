"""lr="auto" without the preconditioner, where the curvature at the start misleads."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_vr
from tests.models import build, cross_entropy, make_problem, squared_error, stationarity, train


@pytest.mark.slow
def test_many_classes_that_start_flat_do_not_get_too_long_a_step():
    torch.manual_seed(1)
    labels = torch.arange(320) % 80
    x = F.normalize(torch.randn(80, 12)[labels] + torch.randn(320, 12) / 2).double()
    model = nn.Linear(12, 80, bias=False).double().requires_grad_(False)
    model.weight.zero_().requires_grad_()
    problem = make_problem(model, batch_size=16, loss=cross_entropy, data=(x, labels))
    train(build(torch_vr.SAGA, problem, "auto", weight_decay=1e-3), 30)
    assert stationarity(problem, 1e-3) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "weight_decay"), [(2, 1e-3), (2, 1e-2), (4, 1e-3)])
def test_separable_classes_with_weight_decay_reach_their_optimum(classes, weight_decay):
    torch.manual_seed(0)
    labels, model = torch.arange(40) % classes, nn.Linear(classes, classes, bias=False).double()
    data = F.one_hot(labels).double(), labels
    problem = make_problem(model, batch_size=16, loss=cross_entropy, data=data)
    train(build(torch_vr.SAGA, problem, "auto", weight_decay=weight_decay), 150)
    assert stationarity(problem, weight_decay) < 1e-4


@pytest.mark.slow
def test_batch_norm_does_not_get_too_short_a_step():
    torch.manual_seed(1)
    blocks = [(nn.Linear(32, 32), nn.BatchNorm1d(32), nn.ReLU()) for _ in range(10)]
    model, x = nn.Sequential(*sum(blocks, ()), nn.Linear(32, 3)), torch.randn(192, 32)
    problem = make_problem(model, batch_size=48, loss=cross_entropy, data=(x, x[:, :3].argmax(1)))
    twin = copy.deepcopy(problem)
    train(build(torch_vr.SAGA, twin, 0.05, coefficient=0), 12)
    assert (
        train(build(torch_vr.SAGA, problem, "auto"), 12).problem.full_loss() < 3 * twin.full_loss()
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [torch_vr.SAGA, torch_vr.SVRG])
def test_a_loss_that_turns_sharp_is_reported_and_recovers(method):
    sharpness = [1.0]
    problem = make_problem(loss=lambda model, data: sharpness[0] * squared_error(model, data))
    optimizer = train(build(method, problem, "auto"), 4)
    sharpness[0] = 30.0
    with pytest.warns(torch_vr.ConvergenceWarning, match="went back") as caught:
        train(optimizer, 80)
    assert len(caught) == 1 and stationarity(problem) < 1e-3


@pytest.mark.parametrize("batches", [6, 600])
def test_building_runs_the_loss_for_at_most_a_pass_or_200_steps(batches):
    calls = []

    def loss(model, data):
        calls.append(1)
        return squared_error(model, data)

    model = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2)).double()
    build(torch_vr.SVRG, make_problem(model, 4 * batches, loss=loss), "auto")
    assert len(calls) <= max(200, batches)
