"""Autocast, loss scaling and half-precision parameters."""

import copy

import pytest
import torch
from torch import nn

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
    stationarity,
    take_step,
    train,
    weights,
)
from tests.optim.registry import METHODS, UNBIASED_METHODS


def float_loss(model, data):
    return (model(data[0]).float() - data[1].float()).square().mean() / 2


@pytest.mark.parametrize("method", UNBIASED_METHODS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_reaches_the_optimum_within_its_rounding(method, dtype):
    problem = make_problem(nn.Linear(4, 2), loss=float_loss)
    optimizer = build(method, problem, 0.15)
    for _ in range(50):
        for batch in problem.loader:
            with torch.autocast("cpu", dtype):  # even backward and the step, which some loops do
                take_step(optimizer, batch)
    assert stationarity(problem) < torch.finfo(dtype).eps + 1e-4


def test_the_snapshot_is_not_read_from_the_autocast_cache():
    problem = make_problem(mlp().float(), loss=float_loss)
    optimizer, batch = build(torch_vr.SVRG, problem), batch_of(problem, [0, 1, 2])
    optimizer.refresh()
    problem.model[0].weight.data.add_(0.5)
    exact = estimate(optimizer, batch)
    with torch.autocast("cpu", torch.bfloat16):
        plain = problem.loss(batch)  # caches the live weights' casts
        assert torch.equal(optimizer.loss(batch), plain)
        torch.testing.assert_close(estimate(optimizer, batch), exact, rtol=0, atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clear", ["optimizer", "model"])
def test_a_changing_scale_and_skipped_steps_leave_the_plain_trajectory(method, clear):
    scaled = make_problem(mlp().float())
    plain = copy.deepcopy(scaled)
    optimizer, reference = build(method, scaled), build(method, plain)
    scaler, scales = torch.amp.GradScaler("cpu", 2.0**10, 4.0, growth_interval=2), set()
    for step, batch in enumerate([*scaled.loader, *scaled.loader, *scaled.loader]):
        (optimizer if clear == "optimizer" else scaled.model).zero_grad()
        scaler.scale(optimizer.loss(batch)).backward()
        skipped, before = step % 5 == 3, contents(optimizer)
        if skipped:
            scaled.model[2].bias.grad.fill_(float("inf"))
        else:
            take_step(reference, batch)
        scaler.step(optimizer)
        scaler.update()
        scales.add(scaler.get_scale())
        if skipped:
            assert_identical(contents(optimizer), before)
    assert len(scales) > 3
    torch.testing.assert_close(weights(scaled.model), weights(plain.model))


@pytest.mark.parametrize("method", UNBIASED_METHODS)
def test_float16_overflow_is_skipped_and_training_recovers(method):
    problem = make_problem(nn.Linear(4, 2), loss=float_loss)
    optimizer, scaler = build(method, problem, 0.15), torch.amp.GradScaler("cpu", 2.0**24)
    for _ in range(50):
        for batch in problem.loader:
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.float16):
                loss = optimizer.loss(batch)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
    assert scaler.get_scale() < 2.0**20
    assert stationarity(problem) < 1e-3


@pytest.mark.parametrize("method", UNBIASED_METHODS)
def test_bfloat16_parameters_have_float32_state_that_survives_loading(method):
    narrow = make_problem(nn.Linear(4, 2).bfloat16(), loss=float_loss)
    wide = make_problem(
        copy.deepcopy(narrow.model).float(), data=[t.float() for t in narrow.loader.tensors]
    )
    # Most of these steps are too small to change a bfloat16 weight.
    optimizer = train(build(method, narrow, 2e-4, momentum=0.5), 20)
    train(build(method, wide, 2e-4, momentum=0.5), 20)
    torch.testing.assert_close(
        weights(narrow.model).float(), weights(wide.model), rtol=0, atol=2e-3
    )
    fresh = build(method, narrow, momentum=0.5)
    fresh.load_state_dict(optimizer.state_dict())
    assert_identical(fresh.state_dict(), optimizer.state_dict())
    state = fresh.state_dict()["state"][0]
    kept = [v for key, v in state.items() if torch.is_tensor(v) and key != "snapshot.point"]
    assert {tensor.dtype for tensor in kept} == {torch.float32}


@pytest.mark.parametrize("method", UNBIASED_METHODS)
def test_state_follows_a_model_that_is_cast_during_training(method):
    problem = make_problem(
        nn.Linear(4, 2), loss=lambda m, d: (m(d[0].to(m.bias)) - d[1]).square().mean()
    )
    optimizer = train(build(method, problem), 2)
    before = estimate(optimizer, batch_of(problem, [0, 1]))
    problem.model.double()
    torch.testing.assert_close(estimate(optimizer, batch_of(problem, [0, 1])).float(), before)
    assert flat(train(optimizer, 150).problem.full_gradient()).norm() < 1e-8
