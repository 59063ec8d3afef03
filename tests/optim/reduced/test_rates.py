"""The variance-reduced methods' theorems, at their textbook steps, on sums with known constants.

Each test also runs plain SGD, which must break the bound. Runs start near the optimum for that:
the bounds shrink with the distance, and SGD's noise does not.
"""

import math

import pytest
import torch
from torch import nn

import torch_vr
from tests.models import batch_of, build, make_problem, take_step, weights

N = 8
SEEDS = range(3)


def plain_sgd(params, problem, lr, weight_decay, form="last", refresh_every=None, **_):
    """SVRG with no correction is SGD, and can still restart at its rounds' means."""
    options = {"form": form, "refresh_every": refresh_every, "weight_decay": weight_decay}
    return torch_vr.SVRG(params, problem, lr, coefficient=0, **options)


def assert_holds_but_not_for_sgd(holds, method):
    assert holds(method)
    assert not holds(plain_sgd)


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
        self.start = self.optimum + 0.01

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


@pytest.mark.slow
def test_svrg_shrinks_the_gap_by_a_quarter_each_round():
    f = Ridge(mu=0.5)
    length = math.ceil(36 * f.smoothness / f.mu)

    def holds(method):
        lr = 1 / (6 * f.smoothness)
        x = f.iterates(2 * length, method, lr, form="mean", refresh_every=length)
        gaps = [f.gap(f.start), f.mean_gap(x[:, length - 1]), f.mean_gap(x[:, -1])]
        return gaps[1] <= 0.75 * gaps[0] and gaps[2] <= 0.75 * gaps[1]

    assert_holds_but_not_for_sgd(holds, torch_vr.SVRG)


@pytest.mark.slow
def test_doubling_rounds_halve_the_bound_without_strong_convexity():
    f, first = Ridge(mu=0), 8
    bound = f.gap(f.start) + 9 * (f.start - f.optimum)[:3].square().sum() / first

    def holds(method):
        x = f.iterates(first * 30, method, 1 / 6, form="doubling", refresh_every=2 * first)
        rounds = x.split([first * 2**number for number in range(1, 5)], 1)
        return all(f.mean_gap(r.mean(1)) <= bound / 2**n for n, r in enumerate(rounds, 1))

    assert_holds_but_not_for_sgd(holds, torch_vr.SVRG)


@pytest.mark.slow
def test_loopless_svrg_contracts_its_lyapunov_function():
    f, steps = Ridge(mu=0.5), 200
    lr = 1 / (6 * f.smoothness)
    rate = max(1 - f.mu * lr, 1 - 1 / (2 * N))

    def lyapunov(x, snapshot):
        spread = (f.gradients(snapshot) - f.gradients(f.optimum)).square().sum()
        return (x - f.optimum).square().sum() + 4 * lr**2 * spread

    def final(method, seed):
        run = f.run(method, lr, seed)
        optimizer, x = [next(run) for _ in range(steps)][-1]
        return lyapunov(x, optimizer.state_dict()["state"][0]["snapshot.point"][0])

    def holds(method):
        mean = sum(final(method, seed) for seed in SEEDS) / len(SEEDS)
        return mean <= rate**steps * lyapunov(f.start, f.start)

    assert_holds_but_not_for_sgd(holds, torch_vr.LooplessSVRG)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "offset"), [("zero", 3.0), ("full", 0.01)])
def test_saga_on_a_convex_sum(start, offset):
    """A table of zeros is far from right near the optimum, so that run starts far away."""
    f, steps = Ridge(mu=0), 300
    f.start = f.optimum + offset
    radius = (f.start - f.optimum)[:3].square().sum()
    bound = 4 * N / steps * (2 * radius / N + f.gap(f.start))

    def holds(method):
        x = f.iterates(steps, method, 1 / 3, table_start=start)
        return f.mean_gap(x.mean(1)) <= bound and f.mean_gap(x[:, -1]) <= bound / 100

    assert_holds_but_not_for_sgd(holds, torch_vr.SAGA)


@pytest.mark.slow
def test_saga_converges_linearly():
    f, steps = Ridge(mu=0.5), 300
    rate = 1 - min(1 / (4 * N), f.mu / (3 * f.smoothness))
    start = (f.start - f.optimum).square().sum() + 2 * N / (3 * f.smoothness) * f.gap(f.start)

    def holds(method):
        last = f.iterates(steps, method, 1 / (3 * f.smoothness), table_start="full")[:, -1]
        return (last - f.optimum).square().sum(1).mean() <= rate**steps * start

    assert_holds_but_not_for_sgd(holds, torch_vr.SAGA)


@pytest.mark.slow
def test_sag_converges_linearly():
    f, steps = Ridge(mu=0.5), 400
    noise = f.gradients(f.optimum).square().sum(1).mean()
    radius = (f.start - f.optimum).square().sum()
    start = f.gap(f.start) + 4 * f.smoothness * radius / N + noise / (16 * f.smoothness)
    rate = 1 - min(f.mu / (16 * f.smoothness), 1 / (8 * N))

    def holds(method):
        last = f.iterates(steps, method, 1 / (16 * f.smoothness), table_start="zero")[:, -1]
        return f.mean_gap(last) <= rate**steps * start

    assert_holds_but_not_for_sgd(holds, torch_vr.SAG)


class Bumpy(Ridge):
    """fᵢ(x) = log(1 + (aᵢ·x − yᵢ)²)/2: not convex, and 1-smooth."""

    def __init__(self):
        super().__init__(mu=0)
        for _ in range(2000):
            self.optimum = self.optimum - self.gradient(self.optimum)
        self.start = self.optimum + 0.01

    def loss(self, model, data):
        return (model(data[0]) - data[1]).square().log1p().mean() / 2

    def value(self, x):
        return (self.a @ x - self.y[:, 0]).square().log1p().mean() / 2

    def gradient(self, x):
        residuals = x @ self.a.T - self.y[:, 0]
        return residuals / (1 + residuals.square()) @ self.a / N


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "lr"),
    [
        (torch_vr.SVRG, 1 / (4 * N ** (2 / 3))),
        (torch_vr.SARAH, 2 / (1 + math.sqrt(1 + 4 * N))),
        (torch_vr.PAGE, 1 / (1 + math.sqrt(N - 1))),
    ],
)
def test_a_drawn_iterate_is_nearly_stationary_on_a_non_convex_sum(method, lr):
    f, steps = Bumpy(), round(30 / lr)
    bound = 2 * f.gap(f.start) / (lr * steps)
    assert bound < f.gradient(f.start).square().sum()  # so standing still would fail

    def holds(method):
        return f.gradient(f.iterates(steps, method, lr)).square().sum(-1).mean() <= bound

    assert_holds_but_not_for_sgd(holds, method)


@pytest.mark.slow
def test_katyusha_needs_a_third_of_svrgs_gradients_when_ill_conditioned():
    f = Ridge(mu=1 / (100 * N))
    f.start = torch.full_like(f.start, 3.0)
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
