"""The update against its plain reference, and its checkpoints against later changes."""

import copy

import pytest
import torch
from hypothesis import given, settings, strategies as st

import torch_vr
from tests.models import (
    build,
    flat,
    make_problem,
    mlp,
    regression_data,
    squared_error,
    train,
    weights,
)
from tests.optim.updates import reference


@settings(max_examples=5)
@given(st.integers(2, 6), st.integers(2, 4), st.integers(2, 7), st.integers(0, 99))
def test_the_metric_is_the_reference(features, outputs, width, seed):
    torch.manual_seed(seed)
    model, (x, y) = mlp(features, outputs, width), regression_data(300, features, outputs)
    x = (x + 0.5 * x[:, :1] + 1) * torch.rand(features).add(0.1)
    inner = model[0](x)
    output = model[2](hidden := inner.tanh())
    grads = torch.autograd.grad(((output - y).square() / 2).mean(), [inner, output])
    expected = list(reference.directions((x, grads[0]), (hidden.detach(), grads[1])))
    before = copy.deepcopy(model)
    problem = make_problem(model, batch_size=300, data=(x, y))
    train(build(torch_vr.SAGA, problem, 1.0, precondition=True, coefficient=0))
    for old, new, direction in zip(before[::2], model[::2], expected, strict=True):
        moved = torch.cat([old.weight - new.weight, (old.bias - new.bias)[:, None]], 1)
        torch.testing.assert_close(moved, direction, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("scale", [0.5, 1.02, 1.1, 5.0])  # of the solution; an inflation of 0 to 1
def test_weight_decay_damps_the_metric_as_in_the_reference(scale):
    x, y = regression_data(300, outputs=1)
    x, model = x * torch.tensor([1.0, 10.0, 0.1, 0.03]), torch.nn.Linear(4, 1, False).double()
    model.weight.data = scale * torch.linalg.lstsq(x, y).solution.T
    before, problem = weights(model), make_problem(model, batch_size=300, data=(x, y))
    options = {"precondition": True, "coefficient": 0, "weight_decay": 1e-3}
    train(build(torch_vr.SAGA, problem, "auto", **options))
    moved, expected = before - weights(model), reference.damped_direction(x, y[:, 0], before, 1e-3)
    torch.testing.assert_close(moved / moved.norm(), expected / expected.norm())


@pytest.mark.parametrize("lr", ["auto", 1.0])
def test_a_measured_step_is_shortened_to_a_layers_limit_and_a_given_one_is_not(lr):
    model, data = mlp(middle=[torch.nn.Linear(6, 6)]), regression_data(32)
    optimizer = build(
        torch_vr.SAGA, make_problem(model, batch_size=32, data=data), lr, coefficient=0
    )
    optimizer.param_groups[0]["lr"] = 30.0 if lr == "auto" else 1.0
    for change in 0.5, 0.25, 0.5 / 3:
        before, params = weights(model), list(model.parameters())
        grads = torch.autograd.grad(squared_error(model, data), params)
        layers = zip(params[::2], grads[::2], strict=True)
        longest = min(change * (p.norm() + len(p) ** 0.5 / 10) / g.norm() for p, g in layers)
        train(optimizer)
        step = longest.detach() if lr == "auto" else lr
        torch.testing.assert_close(before - weights(model), step * flat(grads))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_adaptive_step_is_the_reference(seed):
    torch.manual_seed(seed)
    model, data = mlp(), regression_data(256)
    twin = copy.deepcopy(model)
    optimizer, _ = torch_vr.swap_in(model, precondition=False)
    step = reference.Step(list(twin.parameters()))
    for rows in torch.randint(256, (260, 32)):
        batch = [tensor[rows] for tensor in data]
        optimizer.zero_grad()
        optimizer.correct(squared_error(model, batch)).backward()
        optimizer.step()
        loss = squared_error(twin, batch)
        step(loss.item(), torch.autograd.grad(loss, step.params))
    torch.testing.assert_close(weights(model), weights(twin), rtol=0, atol=1e-7)


def untuned():
    torch.manual_seed(0)
    return build(torch_vr.SAGA, make_problem(), "auto", precondition=True, coefficient="auto")


@pytest.mark.slow
@pytest.mark.parametrize("key", ["loss_level", "coefficient_fit", "adaptive_step"])
def test_a_statistic_that_a_checkpoint_lacks_takes_its_default(key):
    def shared(saved):
        return saved["param_groups"][0]["torch_vr"]["shared"]

    fresh, saved = shared(untuned().state_dict())[key], train(untuned(), 5).state_dict()
    for place in range(len(fresh)):
        partial, resumed = copy.deepcopy(saved), train(untuned())
        before, after = shared(saved)[key][:place], shared(saved)[key][place + 1 :]
        shared(partial)[key] = before + after
        resumed.load_state_dict(partial)
        assert shared(resumed.state_dict())[key] == (*before, fresh[place], *after)
        assert weights(train(resumed).problem.model).isfinite().all()
