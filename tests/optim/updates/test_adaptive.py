"""precondition=True with lr="auto": exact optima, whatever the scale of the data and the loss."""

import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import Phase, given, settings, strategies as st
from torch import nn

import torch_vr
from tests.models import (
    build,
    cross_entropy,
    make_problem,
    mlp,
    regression_data,
    squared_error,
    state_tensors,
    stationarity,
    take_step,
    train,
    weights,
)
from tests.optim.registry import UNBIASED_METHODS
from tests.optim.table.layers import Net
from torch_vr._core.nests import tensors_of

each_method = pytest.mark.parametrize("method", UNBIASED_METHODS)


def untuned(problem, method=torch_vr.SAGA, **options):
    return build(method, problem, "auto", **{"precondition": True, "coefficient": "auto"} | options)


@pytest.mark.slow
@each_method
def test_badly_scaled_least_squares_converges_to_rounding_level(method):
    torch.manual_seed(0)
    x, y = regression_data(48)
    x = (x + 3 + x[:, :1]) * torch.tensor([1e3, 1.0, 1e-2, 30.0])
    problem = make_problem(data=(x, y), batch_size=8)
    train(untuned(problem, method), 135)
    padded = F.pad(x, (0, 1), value=1.0)
    exact = padded @ torch.linalg.lstsq(padded, y).solution
    torch.testing.assert_close(problem.model(x), exact, atol=1e-9, rtol=0)


@pytest.mark.slow
def test_weight_decay_leads_to_the_ridge_solution():
    torch.manual_seed(0)
    x, y = regression_data(outputs=1)
    x = x * torch.tensor([10.0, 1.0, 0.1, 1.0])
    problem = make_problem(nn.Linear(4, 1, bias=False).double(), data=(x, y))
    train(untuned(problem, weight_decay=0.5), 70)
    ridge = torch.linalg.solve(x.T @ x / 24 + 0.5 * torch.eye(4), x.T @ y[:, 0] / 24)
    torch.testing.assert_close(weights(problem.model), ridge, atol=1e-7, rtol=0)


@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(st.integers(-8, 8))
@pytest.mark.slow
def test_the_losss_scale_does_not_change_the_steps(exponent):
    def run(scale):
        torch.manual_seed(0)
        problem = make_problem(mlp(), loss=lambda model, data: scale * squared_error(model, data))
        return weights(train(untuned(problem), 5).problem.model)

    torch.testing.assert_close(run(10.0**exponent), run(1.0), atol=1e-6, rtol=0)


@pytest.mark.parametrize("offset", [-50.0, 1e3])
@pytest.mark.slow
def test_a_constant_in_the_loss_does_not_stop_convergence(offset):
    torch.manual_seed(0)
    problem = make_problem(loss=lambda model, data: squared_error(model, data) + offset)
    assert stationarity(train(untuned(problem), 50).problem) < 1e-4


def test_schedulers_scale_a_float():
    optimizer = train(untuned(make_problem(mlp())), 3)
    assert optimizer.param_groups[0]["lr"] == 1.0
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 0.0)
    before = weights(optimizer.problem.model)
    assert torch.equal(weights(train(optimizer).problem.model), before)


def test_the_metric_undoes_the_inputs_correlation():
    """One layer, one output, a full batch: the direction is then Newton's."""
    x, y = regression_data(512, outputs=1)
    x = (x + 0.9 * x[:, :1]) * torch.tensor([100.0, 1.0, 0.1, 5.0])
    problem = make_problem(nn.Linear(4, 1, bias=False).double(), batch_size=512, data=(x, y))
    before = weights(problem.model)
    train(build(torch_vr.SAGA, problem, 0.1, precondition=True, coefficient=0))
    newton = torch.linalg.lstsq(x, y).solution[:, 0] - before
    torch.testing.assert_close(
        x @ (weights(problem.model) - before),
        0.1 * x @ newton,
        atol=0.01 * (x @ newton).abs().max(),
        rtol=0,
    )


@pytest.mark.parametrize(
    ("layer", "inputs"),
    [
        (lambda: nn.Linear(4096, 256), lambda: torch.randn(8, 4096)),
        (lambda: nn.Embedding(50_000, 4), lambda: torch.randint(50_000, (8,))),
    ],
)
def test_the_state_is_linear_in_a_large_layers_size(layer, inputs):
    model, x = layer(), inputs()
    problem = make_problem(model, data=(x, model(x).detach() + 1))
    before, optimizer = problem.full_loss(), train(untuned(problem, coefficient=0), 2)
    shared = optimizer.state_dict()["param_groups"][0]["torch_vr"]["shared"]
    kept = [*state_tensors(optimizer), *tensors_of(shared)]
    assert sum(t.numel() for t in kept) < 4 * model.weight.numel()
    assert problem.full_loss() < before


@each_method
def test_a_prox_or_a_base_is_refused_with_the_reason(method):
    with pytest.raises(ValueError, match="another optimum"):
        untuned(make_problem(), method, prox=torch_vr.prox.L1(0.1))
    with pytest.raises(ValueError, match="metric of its own"):
        untuned(make_problem(), method, base=torch.optim.Adam)


@pytest.mark.slow
@each_method
def test_it_resumes_bit_for_bit_at_any_step(method):
    problem = make_problem(mlp(middle=[nn.LayerNorm(6)]))
    batches = [batch for _ in range(13) for batch in problem.loader]
    unbroken, resumed = (
        untuned(copy.deepcopy(problem), method, generator=torch.Generator()) for _ in range(2)
    )
    for number, batch in enumerate(batches):
        if number in (0, 1, 5, 19, 69):
            saved = copy.deepcopy(resumed.state_dict())
            resumed = untuned(resumed.problem, method, generator=torch.Generator())
            resumed.load_state_dict(saved)
        take_step(unbroken, batch)
        take_step(resumed, batch)
    assert torch.equal(weights(unbroken.problem.model), weights(resumed.problem.model))


@pytest.mark.slow
def test_a_batch_that_is_not_finite_leaves_no_trace_in_the_step():
    optimizer = train(untuned(problem := make_problem()), 2)
    before, (indices, (x, y)) = (
        copy.deepcopy(problem.model.state_dict()),
        next(iter(problem.loader)),
    )
    take_step(optimizer, torch_vr.IndexedBatch(indices, (x / 0, y)))
    problem.model.load_state_dict(before)
    assert stationarity(train(optimizer, 70).problem) < 1e-6


def test_the_coefficient_is_that_of_least_variance():
    """The gradient is a + noise, and the table holds a + older noise: α = var a/(var a + σ²)."""
    torch.manual_seed(0)

    def loss(model, data):
        return (model(data[0]) * (data[1] + torch.randn_like(data[1]))).mean()

    data = torch.ones(256, 1), 1.5 * torch.randn(256, 64)
    problem = make_problem(nn.Linear(1, 64, bias=False), batch_size=16, loss=loss, data=data)
    optimizer = train(build(torch_vr.SAGA, problem, 0.0, coefficient="auto"), 10)
    assert optimizer.coefficient == pytest.approx(2.25 / 3.25, abs=0.07)


@pytest.mark.parametrize("method", [torch_vr.SAGA, torch_vr.SVRG])
def test_under_heavy_dropout_the_estimate_is_no_noisier_than_sgds(method):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Dropout(0.6), nn.Linear(4, 2)).double()
    problem = make_problem(model, samples=128, batch_size=8)
    assert train(build(method, problem, coefficient="auto"), 8).variance(128).ratio < 1.05


@pytest.mark.slow
def test_a_table_that_does_not_pay_is_reported_once():
    def loss(model, data):
        return squared_error(model, (torch.randn_like(data[0]), torch.randn_like(data[1])))

    torch.manual_seed(0)
    with pytest.warns(UserWarning, match="not paying") as caught:
        train(untuned(make_problem(nn.Linear(4, 2).double(), 128, 8, loss)), 25)
    assert len(caught) == 1


def test_a_coefficient_of_0_is_sgd_and_has_no_table():
    problem = make_problem(mlp())
    twin = copy.deepcopy(problem)
    optimizer = train(build(torch_vr.SAGA, problem, coefficient=0), 2)
    plain = torch.optim.SGD(twin.model.parameters(), 0.05)
    for batch in [*twin.loader, *twin.loader]:
        plain.zero_grad()
        twin.loss(batch).backward()
        plain.step()
    torch.testing.assert_close(weights(problem.model), weights(twin.model))
    assert not state_tensors(optimizer)


@pytest.mark.slow
def test_attention_convolutions_and_embeddings_train_together():
    def forward(net, words):
        hidden = net.mix(net.words(words).mT).mT
        return net.head(net.attend(hidden, hidden, hidden)[0].mean(1))

    torch.manual_seed(0)
    parts = {"words": nn.Embedding(6, 8), "mix": nn.Conv1d(8, 8, 2), "head": nn.Linear(8, 2)}
    model = Net(forward, **parts, attend=nn.MultiheadAttention(8, 2, batch_first=True))
    words = torch.randint(6, (128, 4))
    data = words, (words[:, 0] > words[:, 3]).long()
    problem = make_problem(model, batch_size=16, loss=cross_entropy, data=data)
    assert train(untuned(problem, coefficient=0), 25).problem.full_loss() < 0.1


@pytest.mark.slow
def test_single_samples_whose_loss_is_near_0_do_not_stall_the_step():
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2)), torch.randn(100, 4)
    problem = make_problem(model, batch_size=1, loss=cross_entropy, data=(x, (x[:, 0] > 0).long()))
    assert train(untuned(problem), 4).problem.full_loss() < 0.15
