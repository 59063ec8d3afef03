"""Each optimizer's iterates against a few plain lines, or against torch's."""

import copy
import functools
import math

import pytest
import torch
from hypothesis import given, strategies as st
from torch import nn

import torch_vr
from tests.models import (
    batch_of,
    build,
    make_problem,
    mlp,
    regression_data,
    stationarity,
    take_step,
    train,
    weights,
)

X, Y = regression_data(8, outputs=1)
ALL = list(range(8))
BATCHES = torch.rand(14, 8, generator=torch.Generator().manual_seed(0)).argsort()[:, :2].tolist()
LR, DECAY, L1 = 0.1, 0.05, 0.2
START = torch.full((4,), 0.5, dtype=torch.float64)


def rows(x, batch):
    return (X[batch] @ x - Y[batch, 0])[:, None] * X[batch]


def gradient(x, batch):
    return rows(x, batch).mean(0)


def shrink(x, step):
    return x.sign() * (x.abs() - step * L1).clamp(min=0)


def descend(x, direction):
    return shrink(x - LR * (direction + DECAY * x), LR)


def run(method, **options):
    """The iterates, and whether a full pass came before each."""
    model = nn.Linear(4, 1, bias=False).double()
    nn.init.constant_(model.weight, 0.5)
    problem = make_problem(model, batch_size=2, data=(X, Y))
    optimizer = build(method, problem, LR, weight_decay=DECAY, prox=torch_vr.prox.L1(L1), **options)
    iterates, refreshed = [], []
    for batch in BATCHES:
        before = optimizer.gradient_evaluations
        take_step(optimizer, batch_of(problem, batch))
        iterates.append(weights(model))
        refreshed.append(optimizer.gradient_evaluations - before > 8)
    return iterates, refreshed


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (torch_vr.SVRG, {}),
        (torch_vr.SVRG, {"coefficient": 0.5}),
        (torch_vr.SVRG, {"coefficient": lambda step: max(0, 0.75 - step / 16)}),
        (torch_vr.LooplessSVRG, {}),
    ],
)
def test_svrg(method, options):
    iterates, refreshed = run(method, **options)
    alpha, x = options.get("coefficient", 1), START
    if method is torch_vr.SVRG and not callable(alpha):
        assert refreshed == [step % 4 == 0 for step in range(14)]
    for step, batch in enumerate(BATCHES):
        w = x if refreshed[step] else w  # noqa: F821
        correction = gradient(w, ALL) - gradient(w, batch)
        x = descend(
            x, gradient(x, batch) + (alpha(step) if callable(alpha) else alpha) * correction
        )
        assert_same(iterates[step], x)


@pytest.mark.parametrize("form", ["mean", "doubling"])
def test_svrg_with_snapshots_at_the_mean(form):
    x, w, length, round_ = START, START, 2, []
    for batch, actual in zip(
        BATCHES, run(torch_vr.SVRG, form=form, refresh_every=2)[0], strict=True
    ):
        x = descend(x, gradient(x, batch) - gradient(w, batch) + gradient(w, ALL))
        round_.append(x)
        if len(round_) == length:
            w, round_ = sum(round_) / length, []
            x, length = (w, length) if form == "mean" else (x, 2 * length)
        assert_same(actual, x)


@pytest.mark.parametrize("start", ["sgd", "zero", "full"])
@pytest.mark.parametrize("method", [torch_vr.SAGA, torch_vr.SAG])
def test_table_methods(method, start):
    x, table = START, rows(START, ALL) * (start == "full")
    for step, actual in enumerate(run(method, table_start=start)[0]):
        batch, filling = BATCHES[step], start == "sgd" and step < 4
        direction = gradient(x, batch) + (0 if filling else table.mean(0) - table[batch].mean(0))
        table[batch] = rows(x, batch)
        if method is torch_vr.SAG:
            direction = table.sum(0) / (2 * (step + 1) if filling else 8)
        x = descend(x, direction)
        assert_same(actual, x)


@pytest.mark.parametrize("method", [torch_vr.SARAH, torch_vr.PAGE])
def test_recursive_methods(method):
    x, previous, direction = START, START, 0
    for batch, actual, refreshed in zip(BATCHES, *run(method), strict=True):
        direction = direction + gradient(x, batch) - gradient(previous, batch)
        direction = gradient(x, ALL) if refreshed else direction
        previous, x = x, descend(x, direction)
        assert_same(actual, x)


def test_katyusha():
    iterates, refreshed = run(torch_vr.Katyusha)
    assert 1 < sum(refreshed) < 14
    sigma = DECAY * LR
    theta = min(math.sqrt(2 * sigma * 4 / 3), 0.5)
    eta = 0.5 / (1.5 * theta)
    x = z = w = START
    for batch, actual, refresh in zip(BATCHES, iterates, refreshed[1:], strict=False):
        g = gradient(x, batch) - gradient(w, batch) + gradient(w, ALL) + DECAY * x
        step = eta * LR / (1 + eta * sigma)
        moved = shrink((eta * sigma * x + z) / (1 + eta * sigma) - step * g, step)
        y, z = x + theta * (moved - z), moved
        w = y if refresh else w
        x = theta * z + 0.5 * w + (0.5 - theta) * y
        assert_same(actual, x)


@given(
    st.sampled_from([0, 0.9]),
    st.sampled_from([0, 0.3]),
    st.sampled_from([0, 0.1]),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64, torch.bfloat16, torch.complex64]),
)
def test_sgd_equals_torchs(momentum, dampening, weight_decay, nesterov, dtype):
    settings = 0.1, momentum, dampening, weight_decay, nesterov and momentum > 0 == dampening
    ours = [torch.randn(3, 2).to(dtype).requires_grad_() for _ in range(2)]
    theirs = copy.deepcopy(ours)
    optimizers = torch_vr.SGD(ours, *settings), torch.optim.SGD(theirs, *settings)
    for step in range(4):
        for number, (a, b) in enumerate(zip(ours, theirs, strict=True)):
            a.grad = torch.randn_like(a) if step >= number else None
            b.grad = copy.deepcopy(a.grad)
        for optimizer in optimizers:
            optimizer.step()
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@pytest.mark.parametrize("momentum", [0, 0.9])
def test_sgd_equals_torchs_on_sparse_gradients(momentum):
    ours = nn.Embedding(5, 2, sparse=True)
    theirs = copy.deepcopy(ours)
    for model, method in [(ours, torch_vr.SGD), (theirs, torch.optim.SGD)]:
        optimizer = method(model.parameters(), 0.1, momentum)
        for word in (1, 3, 1):
            optimizer.zero_grad()
            model(torch.tensor([word, 0])).square().sum().backward()
            optimizer.step()
    torch.testing.assert_close(ours.weight, theirs.weight)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "options"),
    [
        (torch.optim.AdamW, {"betas": (0.8, 0.9), "weight_decay": 0.1}),
        (torch.optim.NAdam, {}),
        (torch.optim.Adagrad, {}),
        (torch.optim.RMSprop, {"alpha": 0.5, "momentum": 0.5}),
        (torch.optim.Rprop, {}),
        (functools.partial(torch.optim.SGD, momentum=0.9), {}),
        (torch_vr.SGD, {"prox": torch_vr.prox.L1(0.1)}),
    ],
)
def test_a_base_steps_on_the_estimate_and_resumes(base, options):
    problem = make_problem(mlp())
    twin = copy.deepcopy(problem.model)
    optimizer = build(torch_vr.SAGA, problem, 0.01, base=base, **options)
    reference = base(twin.parameters(), 0.01, **options)
    for step, batch in enumerate([*problem.loader, *problem.loader]):
        if step in (0, 7):
            saved = optimizer.state_dict()
            optimizer = build(torch_vr.SAGA, problem, 0.5, base=base)
            optimizer.load_state_dict(saved)
        take_step(optimizer, batch)
        for mine, theirs in zip(problem.model.parameters(), twin.parameters(), strict=True):
            theirs.grad = mine.grad.clone()
        reference.step()
        assert torch.equal(weights(problem.model), weights(twin))


def test_a_base_without_weight_decay_is_given_it():
    optimizer = build(torch_vr.SVRG, make_problem(), 0.2, base=Bare, weight_decay=0.5)
    assert stationarity(train(optimizer, 20).problem, 0.5) < 1e-8


class Bare(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def step(self):
        for group in self.param_groups:
            for param in group["params"]:
                param.data -= group["lr"] * param.grad


def test_auto_with_a_base_or_momentum():
    def rate(**options):
        return build(torch_vr.SVRG, make_problem(), "auto", **options).param_groups[0]["lr"]

    assert rate(base=torch.optim.AdamW) == 1e-3
    assert rate(base=torch.optim.SGD) == rate(base=Bare) == rate()
    assert rate(momentum=0.9) == pytest.approx(rate() / 10)
