"""The variance-reduced methods' theorems, at their textbook steps, on sums with known constants."""

import math

import pytest
import torch
from torch import nn

import torch_vr
from tests.models import batch_of, build, make_problem, take_step, weights

N = 8
SEEDS = range(4)


class Ridge:
    """fᵢ(x) = (aᵢ·x − yᵢ)²/2 + μ‖x‖²/2 with unit rows, flat along one axis but for μ."""

    def __init__(self, mu):
        generator = torch.Generator().manual_seed(0)
        rows = torch.randn(N, 4, generator=generator, dtype=torch.float64)
        rows[:, -1] = 0
        self.a = nn.functional.normalize(rows)
        self.y = torch.randn(N, 1, generator=generator, dtype=torch.float64)
        self.mu, self.smoothness = mu, 1 + mu
        hessian = self.a.T @ self.a / N + mu * torch.eye(4)
        self.optimum = torch.linalg.pinv(hessian) @ self.a.T @ self.y[:, 0] / N
        self.start = torch.full((4,), 3.0, dtype=torch.float64)

    def value(self, x):
        return (self.a @ x - self.y[:, 0]).square().mean() / 2 + self.mu * x.square().sum() / 2

    def gap(self, x):
        return self.value(x) - self.value(self.optimum)

    def gradients(self, x):
        return (self.a @ x - self.y[:, 0])[:, None] * self.a + self.mu * x

    def loss(self, model, data):
        return (model(data[0]) - data[1]).square().mean() / 2

    def run(self, method, lr, seed, **options):
        """Yield the optimizer and the iterate after each step on one uniformly drawn sample."""
        torch.manual_seed(seed)
        model = nn.Linear(4, 1, bias=False).double()
        model.weight.data.copy_(self.start)
        problem = make_problem(model, 0, 1, self.loss, (self.a, self.y), sampling="uniform")
        optimizer = build(method, problem, lr, weight_decay=self.mu, **options)
        while True:
            take_step(optimizer, batch_of(problem, torch.randint(N, (1,))))
            yield optimizer, weights(model)

    def iterates(self, steps, *arguments, **options):
        """Seeds × steps × coordinates."""
        runs = (self.run(*arguments, seed, **options) for seed in SEEDS)
        return torch.stack([torch.stack([next(run)[1] for _ in range(steps)]) for run in runs])

    def mean_gap(self, points):
        return sum(map(self.gap, points)) / len(points)


def test_svrg_shrinks_the_gap_by_a_quarter_each_round():
    f = Ridge(mu=0.5)
    length = math.ceil(36 * f.smoothness / f.mu)
    x = f.iterates(
        2 * length, torch_vr.SVRG, 1 / (6 * f.smoothness), form="mean", refresh_every=length
    )
    gaps = [f.gap(f.start), f.mean_gap(x[:, length - 1]), f.mean_gap(x[:, -1])]
    assert gaps[1] <= 0.75 * gaps[0]
    assert gaps[2] <= 0.75 * gaps[1]


def test_doubling_rounds_halve_the_bound_without_strong_convexity():
    f, first = Ridge(mu=0), 8
    x = f.iterates(first * 30, torch_vr.SVRG, 1 / 6, form="doubling", refresh_every=2 * first)
    radius = (f.start - f.optimum)[:3].square().sum()
    for rounds in range(1, 5):
        snapshots = x[:, first * (2**rounds - 2) : first * (2 ** (rounds + 1) - 2)].mean(1)
        assert f.mean_gap(snapshots) <= (f.gap(f.start) + 9 * radius / first) / 2**rounds


def test_loopless_svrg_contracts_its_lyapunov_function():
    f, steps = Ridge(mu=0.5), 200
    lr = 1 / (6 * f.smoothness)

    def lyapunov(x, snapshot):
        spread = (f.gradients(snapshot) - f.gradients(f.optimum)).square().sum()
        return (x - f.optimum).square().sum() + 4 * lr**2 * spread

    def final(seed):
        run = f.run(torch_vr.LooplessSVRG, lr, seed)
        optimizer, x = [next(run) for _ in range(steps)][-1]
        return lyapunov(x, optimizer.state_dict()["state"][0]["snapshot.point"][0])

    rate = max(1 - f.mu * lr, 1 - 1 / (2 * N))
    assert sum(map(final, SEEDS)) / len(SEEDS) <= rate**steps * lyapunov(f.start, f.start)


@pytest.mark.parametrize("start", ["zero", "full"])
def test_saga_on_a_convex_sum(start):
    f, steps = Ridge(mu=0), 150
    means = f.iterates(steps, torch_vr.SAGA, 1 / 3, table_start=start).mean(1)
    radius = (f.start - f.optimum)[:3].square().sum()
    assert f.mean_gap(means) <= 4 * N / steps * (2 * radius / N + f.gap(f.start))


def test_saga_converges_linearly():
    f, steps = Ridge(mu=0.5), 300
    last = f.iterates(steps, torch_vr.SAGA, 1 / (3 * f.smoothness), table_start="full")[:, -1]
    rate = 1 - min(1 / (4 * N), f.mu / (3 * f.smoothness))
    start = (f.start - f.optimum).square().sum() + 2 * N / (3 * f.smoothness) * f.gap(f.start)
    assert (last - f.optimum).square().sum(1).mean() <= rate**steps * start


def test_sag_converges_linearly():
    f, steps = Ridge(mu=0.5), 400
    last = f.iterates(steps, torch_vr.SAG, 1 / (16 * f.smoothness), table_start="zero")[:, -1]
    noise = f.gradients(f.optimum).square().sum(1).mean()
    radius = (f.start - f.optimum).square().sum()
    start = f.gap(f.start) + 4 * f.smoothness * radius / N + noise / (16 * f.smoothness)
    assert f.mean_gap(last) <= (1 - min(f.mu / (16 * f.smoothness), 1 / (8 * N))) ** steps * start


class Bumpy(Ridge):
    """fᵢ(x) = log(1 + (aᵢ·x − yᵢ)²)/2: not convex, at least 0, and 1-smooth."""

    def loss(self, model, data):
        return (model(data[0]) - data[1]).square().log1p().mean() / 2

    def squared_gradients(self, x):
        residuals = x @ self.a.T - self.y[:, 0]
        return (residuals / (1 + residuals.square()) @ self.a / N).square().sum(-1)


@pytest.mark.parametrize(
    ("method", "lr"),
    [
        (torch_vr.SVRG, 1 / (4 * N ** (2 / 3))),
        (torch_vr.SARAH, 2 / (1 + math.sqrt(1 + 4 * N))),
        (torch_vr.PAGE, 1 / (1 + math.sqrt(N - 1))),
    ],
)
def test_a_drawn_iterate_is_nearly_stationary_on_a_non_convex_sum(method, lr):
    f, steps = Bumpy(mu=0), round(60 / lr)
    room = (f.a @ f.start - f.y[:, 0]).square().log1p().mean() / 2
    bound = 2 * room / (lr * steps)
    assert bound < f.squared_gradients(f.start)  # so standing still would fail
    assert f.squared_gradients(f.iterates(steps, method, lr)).mean() <= bound


def test_katyusha_needs_a_third_of_svrgs_gradients_when_ill_conditioned():
    f = Ridge(mu=1 / (100 * N))
    target = 1e-6 * f.gap(f.start)
    cost = next(
        optimizer.gradient_evaluations
        for optimizer, x in f.run(torch_vr.Katyusha, "auto", 0)
        if f.gap(x) <= target or optimizer.gradient_evaluations > 10_000
    )
    assert cost <= 3 * (N + math.sqrt(N * f.smoothness / f.mu)) * math.log(1e6)
    for optimizer, x in f.run(torch_vr.SVRG, "auto", 0):
        if optimizer.gradient_evaluations >= 3 * cost:
            break
        assert f.gap(x) > target
