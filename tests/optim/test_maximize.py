"""`maximize`, and saddle problems by mirror descent."""

import math

import pytest
import torch

import torch_vr
from tests.models import make_problem
from torch_vr import geometry, prox

OPTIMIZERS = [
    (torch_vr.SGD, {"momentum": 0.5, "weight_decay": 0.1, "prox": prox.L1(0.01)}),
    (torch_vr.AcceleratedGradient, {"weight_decay": 0.1, "restart": True}),
    (torch_vr.AcceleratedGradient, {"lr": 50.0, "backtracking": True}),
    (torch_vr.CoordinateDescent, {"weight_decay": 0.1}),
    (torch_vr.CoordinateDescent, {"weight_decay": 0.1, "order": "greedy"}),
    (torch_vr.MirrorDescent, {"weight_decay": 0.1}),
    (torch_vr.Hedge, {"lr": "auto"}),
    (torch_vr.MultiplicativeWeights, {}),
    (torch_vr.WhitenedAdam, {"weight_decay": 0.1}),
]


@pytest.mark.parametrize(("method", "options"), OPTIMIZERS)
@pytest.mark.parametrize("in_group", [False, True])
def test_it_takes_the_steps_of_the_negated_loss(method, options, in_group):
    def run(sign):
        def closure():
            optimizer.zero_grad()
            (loss := sign * (x - torch.tensor([0.6, 0.3, 0.1])).square().sum() / 2).backward()
            return loss.detach()

        x, setting = torch.full((3,), 1 / 3, requires_grad=True), {"maximize": sign < 0}
        group, keyword = (setting, {}) if in_group else ({}, setting)
        optimizer = method([{"params": [x]} | group], **{"lr": 0.4} | options | keyword)
        for _ in range(30):
            optimizer.step(closure)
        return torch.cat([x, sign * x.grad])

    assert torch.equal(run(-1), run(1))


def test_a_checkpoint_restores_it_either_way():
    up, down = (torch_vr.SGD([torch.ones(1)], maximize=value) for value in (True, False))
    saved = up.state_dict(), down.state_dict()
    down.load_state_dict(saved[0])
    up.load_state_dict(saved[1])
    assert down.param_groups[0]["maximize"] and not up.param_groups[0]["maximize"]
    # torch.distributed.checkpoint would look for the entry in checkpoints from before it existed.
    assert "maximize" not in saved[1]["param_groups"][0]


def test_it_is_refused_where_it_has_no_meaning():
    x, y, problem = torch.ones(1, requires_grad=True), torch.ones(1), make_problem()
    with pytest.raises(ValueError, match="leave out maximize"):
        torch_vr.CoordinateDescent([x], solvers=[lambda: 0.0], maximize=True)
    for method in (torch_vr.SVRG, torch_vr.Katyusha):
        with pytest.raises(ValueError, match="negate the loss"):
            method([{"params": problem.model.parameters(), "maximize": True}], problem, 0.1)
    groups = [{"params": [x]}, {"params": [y], "maximize": True}]
    with pytest.raises(ValueError, match="same in all groups"):
        torch_vr.AcceleratedGradient(groups, 1.0, backtracking=True).step(x.detach().sum)


@pytest.mark.parametrize("steps", [100, 1000])
def test_the_mean_iterate_of_a_saddle_problem_meets_its_bound(steps):
    """min over the unit ball, max over the simplex, of ⟨y, Ax + b⟩ + ‖x‖₁/4."""
    A, b = torch.randn(6, 4, dtype=torch.float64), torch.randn(6, dtype=torch.float64)
    x, y = A.new_zeros(4).requires_grad_(), A.new_full((6,), 1 / 6).requires_grad_()
    radii = math.sqrt(1 / 2), math.sqrt(math.log(6))
    slopes = float(A.norm(dim=1).max() + 1 / 2), float((A.norm(dim=1) + b.abs()).max())
    rates = [R / G * math.sqrt(2 / steps) for R, G in zip(radii, slopes, strict=True)]
    ball = {"params": [x], "geometry": geometry.Euclidean(prox.L2Ball(1.0)), "lr": rates[0]}
    optimizer = torch_vr.MirrorDescent([ball, {"params": [y], "maximize": True}], rates[1])
    average = torch_vr.OutputRule(optimizer, "uniform")
    for _ in range(steps):
        optimizer.zero_grad()
        (y @ (A @ x + b) + x.abs().sum() / 4).backward()
        optimizer.step()
    x, y = average.values()
    highest = (A @ x + b).max() + x.abs().sum() / 4
    lowest = y @ b - ((y @ A).abs() - 1 / 4).relu().norm()
    bound = sum(R * G for R, G in zip(radii, slopes, strict=True)) * math.sqrt(2 / steps)
    assert 0 <= highest - lowest <= bound
