"""The guarantees of gradient descent and SGD. Each row of a parameter is one independent run."""

import math

import pytest
import torch

import torch_vr
from torch_vr import prox, schedules

RUNS, D = 200, 4
pytestmark = pytest.mark.usefixtures("float64")


def descend(optimizer, gradient, steps, schedule=None):
    (x,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        x.grad = gradient(x)
        optimizer.step()
        if schedule:
            schedule.step()


def signs(like):
    """Noise with mean 0 and norm 1 in each run."""
    return (2 * torch.randint_like(like, 2) - 1) / math.sqrt(D)


def distance(x):
    return x.norm(dim=-1).mean()


def noisy_subgradient(x):
    """Of ‖x‖, with a mean square norm of 2."""
    return torch.nn.functional.normalize(x, dim=-1) + signs(x)


def start():
    return torch.ones(RUNS, D)  # at distance 2 from the optimum


@pytest.mark.parametrize("strength", [0, 0.01])
@pytest.mark.parametrize("steps", [1, 10, 200])
def test_gradient_descent_and_proximal_gradient(steps, strength):
    curvature = 3 * torch.logspace(-3, 0, 20)
    optimum = (1 - strength / curvature).clamp(min=0)

    def objective(x):
        return curvature @ (x - 1).square() / 2 + strength * x.abs().sum()

    x = torch.zeros(20)
    descend(torch_vr.SGD([x], 1 / 3, prox=prox.L1(strength)), lambda x: curvature * (x - 1), steps)
    assert 0 <= objective(x) - objective(optimum) <= 3 * optimum.square().sum() / (2 * steps)


def test_subgradient_method_with_a_known_horizon():
    lr = schedules.subgradient_step(radius=2, gradient_bound=math.sqrt(2), steps=400)
    optimizer = torch_vr.SGD([start()], lr)
    mean = torch_vr.OutputRule(optimizer)
    descend(optimizer, noisy_subgradient, 400)
    assert distance(*mean.values()) <= 2 * math.sqrt(2) / math.sqrt(400)


@pytest.mark.parametrize(
    ("kind", "power"), [(schedules.InverseSqrt, 0.5), (schedules.InverseTime, 1)]
)
def test_subgradient_method_with_any_steps(kind, power):
    optimizer = torch_vr.SGD([start()], 0.8)
    mean = torch_vr.OutputRule(optimizer, "lr")
    descend(optimizer, noisy_subgradient, 400, kind(optimizer))
    rates = 0.8 / torch.arange(1, 401) ** power
    assert distance(*mean.values()) <= (4 + 2 * rates.square().sum()) / (2 * rates.sum())


def test_projected_sgd():
    diameter, bound = 2.0, math.sqrt(2)
    cost = torch.ones(D) / math.sqrt(D)  # least over the unit ball: −1
    optimizer = torch_vr.SGD([start() / 2], diameter / bound, prox=prox.L2Ball(1, dim=-1))
    mean = torch_vr.OutputRule(optimizer)
    descend(optimizer, lambda x: cost + signs(x), 400, schedules.InverseSqrt(optimizer))
    assert 0 <= (mean.values()[0] @ cost).mean() + 1 <= 3 * diameter * bound / (2 * math.sqrt(400))


@pytest.mark.parametrize("rule", ["linear", "best"])
def test_strongly_convex_sgd(rule):
    mu, steps = 0.5, 400
    squared_bound = (1 + 2 * mu) ** 2 + 1  # on the ball of radius 2

    def objective(x):
        return distance(x) + mu / 2 * x.square().sum(-1).mean()

    x = start()
    optimizer = torch_vr.SGD([x], weight_decay=mu, prox=prox.L2Ball(2, dim=-1))
    output = torch_vr.OutputRule(optimizer, rule)

    def gradient(x):
        if rule == "best":
            output.observe(objective(x))
        return noisy_subgradient(x)

    descend(optimizer, gradient, steps, schedules.StronglyConvex(optimizer, mu))
    assert objective(*output.values()) <= 2 * squared_bound / (mu * (steps + 1))


@pytest.mark.parametrize("batch", [1, 16])
def test_smooth_convex_sgd(batch):
    curvature, noise, steps = torch.tensor([2.0, 0.3, 0.03, 0.003]), 3.0, 300
    lr = schedules.smooth_step(smoothness=2, noise=noise, radius=2, steps=steps, batch_size=batch)
    optimizer = torch_vr.SGD([start()], lr)
    mean = torch_vr.OutputRule(optimizer, after_step=True)
    descend(
        optimizer, lambda x: curvature * x + noise * signs(x.expand(batch, -1, -1)).mean(0), 300
    )
    gap = (mean.values()[0].square() @ curvature).mean() / 2
    assert gap <= 2 * 4 / steps + 3 * noise * 2 / (2 * math.sqrt(batch * steps))


def test_nonconvex_sgd_at_a_drawn_iterate():
    """f = Σ(1 − cos x), with L = 1 and f* = 0."""
    gap, steps = D * (1 - math.cos(2)), 400
    lr = schedules.nonconvex_step(smoothness=1, noise=1, initial_gap=gap, steps=steps)
    optimizer = torch_vr.SGD([2 * start()], lr)
    draws = [torch_vr.OutputRule(optimizer, "drawn") for _ in range(100)]
    descend(optimizer, lambda x: x.sin() + signs(x), steps)
    squared_norm = torch.cat([draw.values()[0] for draw in draws]).sin().square().sum(-1).mean()
    assert squared_norm <= 2 * gap / steps + 3 * math.sqrt(2 * gap) / (2 * math.sqrt(steps))


@pytest.mark.parametrize("kind", [schedules.InverseSqrt, schedules.InverseTime])
def test_robbins_monro_drives_the_gradient_to_zero(kind):
    x = 2 * start()
    optimizer = torch_vr.SGD([x], 1.0)
    schedule, squared_norms = kind(optimizer), []
    for steps in (10, 90, 900):
        descend(optimizer, lambda x: x.sin() + signs(x), steps, schedule)
        squared_norms.append(x.sin().square().sum(-1).mean())
    assert squared_norms[2] < squared_norms[1] / 2 < squared_norms[0] / 4
    assert squared_norms[2] < 0.02
