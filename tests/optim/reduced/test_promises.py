"""What the variance-reduced optimizers promise, apart from their rates."""

import copy
import itertools
import random

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

import torch_vr
from tests.models import (
    assert_identical,
    batch_of,
    build,
    contents,
    estimate,
    flat,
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
from tests.optim.registry import METHODS, SNAPSHOT_METHODS, UNBIASED_METHODS
from tests.support import device

each_method = pytest.mark.parametrize("method", METHODS)
each_unbiased = pytest.mark.parametrize("method", UNBIASED_METHODS)


@pytest.mark.slow
@each_unbiased
@given(st.integers(0, 9), st.integers(1, 3))
def test_the_mean_over_all_batches_is_the_full_gradient(method, steps, batch_size):
    problem = make_problem(mlp(), samples=5, batch_size=batch_size, sampling="uniform")
    optimizer = build(method, problem, 0.3)
    for batch in itertools.islice(itertools.chain(*[problem.loader] * 5), steps):
        take_step(optimizer, batch)
    batches = itertools.combinations(range(5), batch_size)
    mean = torch.stack([estimate(optimizer, batch_of(problem, b)) for b in batches]).mean(0)
    torch.testing.assert_close(mean, flat(problem.full_gradient()), rtol=0, atol=1e-12)


def each_loss(model, data):
    return (model(data[0]) - data[1]).square().mean(1) / 2


@pytest.mark.slow
@each_unbiased
def test_importance_sampling_is_unbiased_and_converges(method):
    x, y = regression_data(6)
    x[0] *= 5
    scores = x.square().sum(1) + 1
    loader = torch_vr.TensorLoader(x, y, batch_size=2, importance=scores)
    problem = torch_vr.FiniteSum(nn.Linear(4, 2).double(), each_loss, loader, reduction="none")
    optimizer = train(build(method, problem, "auto", weight_decay=2.0), 3)
    chances = scores / scores.sum()
    mean = sum(
        chances[i] * chances[j] * estimate(optimizer, batch_of(problem, [i, j]))
        for i, j in itertools.product(range(6), repeat=2)
    )
    torch.testing.assert_close(mean, flat(problem.full_gradient()), rtol=0, atol=1e-12)
    assert stationarity(train(optimizer, 150).problem, 2.0) < 1e-5


def test_a_weighted_sampler_gets_weights_or_a_warning():
    dataset, scores = torch_vr.Indexed(TensorDataset(*regression_data())), torch.rand(24) + 0.1
    loader = DataLoader(dataset, 4, sampler=WeightedRandomSampler(scores, 24))
    with pytest.warns(UserWarning, match="sampler is weighted"):
        build(torch_vr.SVRG, torch_vr.FiniteSum(mlp(), squared_error, loader))
    problem, batch = (
        torch_vr.FiniteSum(mlp(), each_loss, loader, reduction="none"),
        next(iter(loader)),
    )
    expected = each_loss(problem.model, batch.data) * scores.mean() / scores[batch.indices]
    torch.testing.assert_close(problem.loss(batch), expected.mean())


@each_method
def test_the_loss_has_the_plain_value(method):
    optimizer = train(build(method, make_problem(mlp())), 2)
    batch = batch_of(optimizer.problem, [3, 4, 5])
    assert torch.equal(optimizer.loss(batch), squared_error(optimizer.problem.model, batch.data))


@pytest.mark.slow
@each_method
@pytest.mark.parametrize("sampling", ["shuffle", "uniform"])
def test_the_default_step_converges(method, sampling):
    problem = make_problem(samples=41, batch_size=10, sampling=sampling)
    optimizer = method(problem.model.parameters(), problem, weight_decay=0.1)
    assert type(optimizer.param_groups[0]["lr"]) is float
    assert stationarity(train(optimizer, 50).problem, 0.1) < 1e-5


def test_the_default_step_follows_the_scale_of_the_data():
    x, y = regression_data()
    problems = [make_problem(nn.Linear(4, 2, False).double(), data=(s * x, y)) for s in (1, 100)]
    small, large = (build(torch_vr.SAGA, p, "auto").param_groups[0]["lr"] for p in problems)
    assert small / large == pytest.approx(1e4)
    with pytest.raises(ValueError, match="pass a number as lr"):
        build(torch_vr.SVRG, make_problem(loss=lambda m, d: m(d[0]).abs().mean()), "auto")


@each_method
def test_building_an_optimizer_leaves_the_random_stream_and_the_model(method):
    problem = make_problem(mlp(middle=[nn.BatchNorm1d(6), nn.Dropout()]))
    before = copy.deepcopy([torch.get_rng_state(), problem.model.state_dict()])
    build(method, problem, "auto")
    assert_identical([torch.get_rng_state(), problem.model.state_dict()], before)


@pytest.mark.parametrize("method", [*SNAPSHOT_METHODS, torch_vr.SARAH])
@pytest.mark.filterwarnings("error")
def test_both_passes_see_the_same_noise_and_data(method):
    def meddling(model, data):
        x = data.pop("x").mul_(1 + random.random() + np.random.rand())
        return squared_error(model, (x, data["y"]))

    samples = [{"x": x, "y": y} for x, y in zip(*regression_data(), strict=True)]
    loader = DataLoader(samples, 4, shuffle=True)
    problem = torch_vr.FiniteSum(mlp(middle=[nn.Dropout()]), meddling, loader)
    optimizer = build(method, problem)
    full = flat(problem.full_gradient())
    optimizer.refresh()
    for batch in loader:
        torch.testing.assert_close(estimate(optimizer, batch), full, rtol=0, atol=1e-13)


def test_noise_that_cannot_be_replayed_is_reported():
    private = torch.Generator()

    def noisy(model, data):
        return squared_error(model, data) * (1 + torch.rand((), generator=private))

    with pytest.warns(RuntimeWarning, match="two values"):
        train(build(torch_vr.SVRG, make_problem(loss=noisy)))


@each_method
def test_buffers_and_the_random_stream_end_as_after_one_forward_pass(method):
    problem = make_problem(mlp(middle=[nn.BatchNorm1d(6), nn.Dropout(), nn.PReLU()]))
    optimizer = build(method, problem)
    for batch in [*problem.loader, *problem.loader]:
        twin, stream = copy.deepcopy(problem.model), torch.get_rng_state()
        take_step(optimizer, batch)
        after = torch.get_rng_state()
        torch.set_rng_state(stream)
        twin(batch.data[0])
        assert_identical(list(problem.model.buffers()), list(twin.buffers()))
        assert torch.equal(after, torch.get_rng_state())


@pytest.mark.slow
@each_method
def test_evaluating_and_measuring_between_steps_changes_nothing(method):
    def run(look):
        torch.manual_seed(0)
        problem = make_problem(mlp(middle=[nn.BatchNorm1d(6), nn.Dropout()]))
        optimizer, held_out = build(method, problem), batch_of(problem, range(7))
        for batch in [*problem.loader, *problem.loader, *problem.loader]:
            optimizer.zero_grad()
            optimizer.loss(batch).backward()
            if look:
                optimizer.variance(2), problem.full_loss()
            optimizer.step()
            if look:
                problem.model.eval()(held_out.data[0])
                with torch.no_grad():
                    optimizer.loss(held_out)
                problem.model.train()
        return optimizer.state_dict(), problem.model.state_dict()

    assert_identical(run(True), run(False))


@each_unbiased
def test_the_variance_diagnostic(method):
    problem = make_problem(samples=8, batch_size=2)
    optimizer = train(build(method, problem, 0.1), 2)
    take_step(optimizer, batch_of(problem, [0, 1]))
    batches = [batch_of(problem, pair) for pair in itertools.combinations(range(8), 2)]
    params = list(problem.model.parameters())
    reduced = torch.stack([estimate(optimizer, batch) for batch in batches])
    plain = torch.stack([flat(torch.autograd.grad(problem.loss(b), params)) for b in batches])
    measured = optimizer.variance(300)
    assert measured.estimate == pytest.approx(reduced.var(0, correction=0).sum().item(), rel=0.25)
    assert measured.plain == pytest.approx(plain.var(0, correction=0).sum().item(), rel=0.25)
    assert measured.ratio == measured.estimate / measured.plain


@each_method
def test_a_step_after_a_plain_backward_is_refused(method):
    optimizer = train(build(method, make_problem()))
    batch = batch_of(optimizer.problem, [0, 1])
    optimizer.loss(batch).backward()
    before = contents(optimizer)
    optimizer.zero_grad()
    optimizer.step()  # with no gradient, nothing happens
    optimizer.problem.loss(batch).backward()
    with pytest.raises(RuntimeError, match=r"optimizer\.loss\(batch\)\.backward"):
        optimizer.step()
    assert_identical(contents(optimizer), before)


@each_method
def test_an_exception_in_the_loss_leaves_the_live_parameters(method):
    def failing(model, data):
        if len(data[0]) == 5:
            raise KeyboardInterrupt
        return squared_error(model, data)

    optimizer = train(build(method, make_problem(mlp(), loss=failing)))
    take_step(optimizer, batch_of(optimizer.problem, [0, 1]))
    before = weights(optimizer.problem.model)
    with pytest.raises(KeyboardInterrupt):
        optimizer.loss(batch_of(optimizer.problem, range(5)))
    assert torch.equal(weights(optimizer.problem.model), before)


@pytest.mark.slow
@each_method
@pytest.mark.parametrize(("where", "bad_step"), [("cpu", 0), ("cpu", 6), ("cpu", 8), ("lazy", 3)])
@pytest.mark.filterwarnings("ignore:the full gradient is not finite")
def test_a_non_finite_batch_poisons_nothing(method, where, bad_step):
    factor = [1.0]
    model = nn.Linear(4, 2).to(device(where))
    samples = 24 if where == "cpu" else 12
    problem = make_problem(
        model, samples, loss=lambda m, d: squared_error(m, (factor[0] * d[0], d[1]))
    )
    optimizer = build(method, problem, 0.2, weight_decay=0.1)
    for step, batch in enumerate([*problem.loader, *problem.loader]):
        factor[0] = float("nan") if step == bad_step else 1.0
        kept = copy.deepcopy(model.state_dict())
        take_step(optimizer, batch)
        if step == bad_step:
            model.load_state_dict(kept)
    assert all(tensor.cpu().isfinite().all() for tensor in state_tensors(optimizer))
    if where == "cpu":
        assert stationarity(train(optimizer, 40).problem, 0.1) < 1e-4


def test_a_non_finite_sample_is_named_as_the_cause():
    problem = make_problem()
    problem.loader.tensors[0][5] = float("inf")
    with pytest.warns(RuntimeWarning), pytest.raises(FloatingPointError, match="a sample"):
        train(build(torch_vr.SVRG, problem))


@each_method
def test_a_checkpoint_of_another_sample_count_or_method_is_refused(method):
    optimizer = train(build(method, make_problem()))
    before = contents(optimizer)
    with pytest.raises(ValueError, match="20 samples"):
        optimizer.load_state_dict(build(method, make_problem(samples=20)).state_dict())
    with pytest.raises(ValueError, match="is of SGD"):
        optimizer.load_state_dict(torch_vr.SGD(optimizer.problem.model.parameters()).state_dict())
    damaged = build(method, make_problem()).state_dict()
    damaged["state"][1].clear()
    with pytest.raises(ValueError, match="lacks"):
        optimizer.load_state_dict(damaged)
    assert_identical(contents(optimizer), before)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (torch_vr.SVRG, {"weight_decay": -1}),
        (torch_vr.SVRG, {"refresh_every": 0}),
        (torch_vr.SVRG, {"form": "first"}),
        (torch_vr.SVRG, {"coefficient": -0.5}),
        (torch_vr.SVRG, {"momentum": 1.5}),
        (torch_vr.SVRG, {"betas": (0.9, 0.99)}),
        (torch_vr.SVRG, {"base": "adam"}),
        (torch_vr.SVRG, {"base": torch.optim.LBFGS}),
        (torch_vr.SVRG, {"prox": torch_vr.prox.L1}),
        (torch_vr.LooplessSVRG, {"refresh_probability": 0}),
        (torch_vr.PAGE, {"refresh_probability": 1.5}),
        (torch_vr.Katyusha, {"strong_convexity": -1}),
        (torch_vr.SAGA, {"table_dtype": torch.int8}),
        (torch_vr.SAGA, {"table_start": "empty"}),
        (torch_vr.SAGA, {"table_params": []}),
        (torch_vr.SAGA, {"table_params": ["weight"]}),
    ],
)
def test_a_bad_setting_is_named(method, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        build(method, make_problem(), **options)


@each_unbiased
def test_parameters_of_another_model_are_refused(method):
    with pytest.raises(ValueError, match="none of the optimizer's parameters"):
        train(method(mlp().parameters(), make_problem(), 0.1))


def test_a_snapshot_covers_parameters_that_another_optimizer_moves():
    problem = make_problem(mlp(), samples=8)
    head = list(problem.model[2].parameters())
    optimizer = torch_vr.SVRG(head, problem, 0.1)
    optimizer.refresh()
    problem.model[0].weight.data.mul_(2)
    losses = [optimizer.loss(batch) for batch in problem.loader]
    mean = torch.autograd.grad(sum(losses) / 2, head)
    torch.testing.assert_close(flat(mean), flat(problem.full_gradient(head)))


@pytest.mark.slow
def test_the_coin_refreshes_at_its_rate_and_follows_the_generator():
    def refreshes(seed):
        problem = make_problem()
        generator = torch.Generator().manual_seed(seed)
        optimizer = build(
            torch_vr.LooplessSVRG, problem, refresh_probability=0.25, generator=generator
        )
        return train(optimizer, 50).gradient_evaluations / 24 - 100

    assert refreshes(0) == refreshes(0) != refreshes(1)
    assert refreshes(2) == pytest.approx(75, abs=3 * (300 * 0.25 * 0.75) ** 0.5)
