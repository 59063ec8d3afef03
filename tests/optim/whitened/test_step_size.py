"""What WhitenedAdam chooses for each tensor, its schedule, and how the user overrides both."""

import functools
import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, strategies as st
from sklearn.datasets import load_digits
from torch import nn
from torch.optim import lr_scheduler

import torch_vr
from tests.optim.test_conformance import through_a_file

pytestmark = pytest.mark.filterwarnings("error:::torch_vr", "error:lr=")


def network():
    layers = nn.Linear(64, 96), nn.LayerNorm(96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(96, 10))


@functools.cache
def trained_weights():
    torch.manual_seed(0)
    model, (x, y) = network(), map(torch.tensor, load_digits(return_X_y=True))
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
    for rows in torch.randint(len(x), (150, 64)):
        optimizer.zero_grad()
        F.cross_entropy(model(x[rows].float() / 16), y[rows]).backward()
        optimizer.step()
    return model.state_dict()


def pretrained_names(optimizer):
    return {choice.name for choice in optimizer.choices() if choice.pretrained}


INITIALISATIONS = [
    nn.init.normal_,
    nn.init.uniform_,
    nn.init.xavier_uniform_,
    nn.init.orthogonal_,
    nn.init.eye_,
    nn.init.zeros_,
    functools.partial(nn.init.constant_, val=0.1),
    functools.partial(nn.init.trunc_normal_, std=0.02),
    functools.partial(nn.init.sparse_, sparsity=0.5),
    lambda weight: nn.Embedding(*weight.shape, padding_idx=0).weight.detach(),
]


@pytest.mark.parametrize("initialise", INITIALISATIONS)
@given(st.integers(1, 150), st.integers(1, 150), st.sampled_from([torch.float32, torch.bfloat16]))
def test_no_usual_initialisation_looks_trained(initialise, rows, columns, dtype):
    weight = nn.Parameter(initialise(torch.empty(rows, columns)).to(dtype))
    assert not pretrained_names(torch_vr.WhitenedAdam([weight]))


def test_a_trained_body_is_told_from_a_new_head_in_any_grouping():
    model = network()
    model.load_state_dict(trained_weights())
    model[5] = nn.Linear(96, 3)
    nn.init.zeros_(model[5].bias)
    named = dict(model.named_parameters())
    groups = [{"params": [(n, p) for n, p in named.items() if p.ndim == d]} for d in (1, 2)]
    for params in (named.items(), groups):
        assert pretrained_names(torch_vr.WhitenedAdam(params)) == {n for n in named if n < "5"}
    assert not pretrained_names(torch_vr.WhitenedAdam(network().parameters()))


def test_frozen_matrices_tell_about_the_biases_and_have_no_state():
    model = network()
    model.load_state_dict(trained_weights())
    for param in model.parameters():
        param.requires_grad_(param.ndim == 1)
    optimizer = torch_vr.WhitenedAdam(model.parameters())
    assert [choice.pretrained for choice in optimizer.choices()] == [True] * 5
    assert all(bool(optimizer.state[p]) == p.requires_grad for p in model.parameters())


def test_weights_that_are_loaded_after_the_constructor_count():
    model = network()
    optimizer = torch_vr.WhitenedAdam(model.named_parameters())
    assert not pretrained_names(optimizer)
    model.load_state_dict(trained_weights())
    model(torch.rand(2, 64)).sum().backward()
    optimizer.step()
    assert {"0.weight", "3.weight"} <= pretrained_names(optimizer)


def step_lengths(steps, scheduler=None, group=(), **options):
    """With a constant gradient and nothing to grow, the moves show the step size."""
    x = nn.Parameter(torch.zeros(3, dtype=torch.float64))
    optimizer = torch_vr.WhitenedAdam([{"params": [x], **dict(group)}], eps=1e-30, **options)
    after_step, lengths = scheduler(optimizer) if scheduler else int, []
    for _ in range(steps):
        x.data.zero_()
        x.grad = torch.ones_like(x)
        optimizer.step()
        after_step()
        lengths.append(-x[0].item())
    return torch.tensor(lengths)


def assert_steps(found, factor):
    peak = torch_vr.WhitenedAdam([nn.Parameter(torch.zeros(3))]).choices()[0].step_size
    expected = [peak * factor(t) for t in range(1, len(found) + 1)]
    torch.testing.assert_close(found, torch.tensor(expected), rtol=1e-5, atol=1e-9)


def test_its_own_schedules():
    assert_steps(step_lengths(90), lambda t: min(t / 30, 1, math.sqrt(30 / t)))
    assert_steps(step_lengths(90, total_steps=90), lambda t: min(t / 9, 1) * (91 - t) / 90)
    assert_steps(step_lengths(40, total_steps=4000), lambda t: min(t / 30, 1) * (4001 - t) / 8000)


@pytest.mark.parametrize("total_steps", [None, 300])
def test_under_a_scheduler_only_the_warm_up_remains(total_steps):
    found = step_lengths(90, lambda o: lr_scheduler.StepLR(o, 70).step, total_steps=total_steps)
    assert_steps(found, lambda t: min(t / 30, 1) * (0.1 if t > 70 else 1))


def test_its_decay_stops_once_something_else_changes_the_rate():
    def on_plateau(optimizer):
        return functools.partial(lr_scheduler.ReduceLROnPlateau(optimizer, patience=58).step, 1.0)

    found = step_lengths(90, on_plateau)
    assert_steps(found, lambda t: min(t / 30, 1, math.sqrt(30 / min(t, 60))) / (1 + 9 * (t > 60)))


def test_lr_multiplies_and_the_choices_can_be_overridden():
    usual = step_lengths(5)
    torch.testing.assert_close(step_lengths(5, lr=0.5), usual / 2)
    torch.testing.assert_close(step_lengths(5, group={"lr": 3.0}), usual * 3)
    torch.testing.assert_close(step_lengths(5, group={"pretrained": True}), usual * 0.015)
    torch.testing.assert_close(step_lengths(30, group={"step_size": 7.0})[-1], torch.tensor(7.0))


def test_training_past_total_steps_warns_once_and_never_goes_uphill():
    with pytest.warns(UserWarning, match="past total_steps=20") as caught:
        assert (step_lengths(40, total_steps=20) > 0).all()
    assert len(caught) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"lr": 1e-3},
        {"lr": 0.01},
        {"group": {"lr": 5e-5}},
        {"scheduler": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 3e-3, 100).step},
    ],
)
def test_a_rate_left_over_from_adam_warns_once(options):
    with pytest.warns(UserWarning, match="learning rate for Adam") as caught:
        step_lengths(40, **options)
    assert len(caught) == 1


def test_a_long_warm_up_to_one_is_no_such_rate():
    found = step_lengths(40, lambda o: lr_scheduler.LinearLR(o, 1e-6, total_iters=10**6).step)
    assert 0 < found[-1] < 1e-5


@pytest.mark.parametrize("how", ["added", "unfrozen"])
def test_a_late_tensor_has_its_own_warm_up_and_resumes(how):
    def make():
        params = [nn.Parameter(torch.zeros(3), how == "added" or not n) for n in range(2)]
        return params, torch_vr.WhitenedAdam(params[: 1 + (how == "unfrozen")], step_size=1.0)

    (early, late), optimizer = make()
    for _ in range(39):
        early.grad = torch.ones(3)
        optimizer.step()
    if how == "added":
        optimizer.add_param_group({"params": [late]})
    saved = through_a_file(optimizer.state_dict())
    late.requires_grad_().grad = torch.ones(3)
    optimizer.load_state_dict(saved)
    optimizer.step()
    torch.testing.assert_close(late.detach(), torch.full((3,), -math.sqrt(30 / 40) / 30))


def test_lazy_layers_are_examined_once_they_exist():
    model = nn.LazyLinear(2)
    optimizer = torch_vr.WhitenedAdam(model.parameters())
    assert optimizer.choices() == []
    model(torch.ones(1, 3)).sum().backward()
    optimizer.step()
    assert [(c.shape, c.whitened) for c in optimizer.choices()] == [((2, 3), True), ((2,), False)]


@pytest.mark.parametrize("scale", [20.0, 2e4])
def test_the_step_grows_for_targets_far_from_unit_scale(scale):
    x = torch.randn(256, 6)
    y = scale * (15 + x[:, :1].sin() + x[:, 1:2] * x[:, 2:3])
    model = nn.Sequential(nn.Linear(6, 32), nn.ReLU(), nn.Linear(32, 1))
    optimizer = torch_vr.WhitenedAdam(model.parameters(), total_steps=400)
    for rows in torch.randint(256, (400, 32)):
        optimizer.zero_grad()
        F.mse_loss(model(x[rows]), y[rows]).backward()
        optimizer.step()
    assert F.mse_loss(model(x), y) < y.var()  # the mean alone, 15 × scale, scores that


def test_a_finished_run_can_be_lengthened_at_another_rate():
    def lengthen(optimizer):
        def after_step():
            if optimizer.param_groups[0]["decay"] == 1 / 40:
                optimizer.param_groups[0].update(total_steps=100, lr=0.5)

        return after_step

    found = step_lengths(70, lengthen, total_steps=40)
    assert_steps(found, lambda t: min(t / 4, 1) * (41 - t) / 40 if t <= 40 else (101 - t) / 200)


def test_a_late_group_follows_the_scheduler_and_has_its_rate_checked():
    first, second = nn.Linear(2, 2), nn.Linear(2, 2)
    optimizer = torch_vr.WhitenedAdam(first.named_parameters())
    lr_scheduler.ConstantLR(optimizer, 1.0)
    first(torch.ones(2)).sum().backward()
    for step in range(40):
        optimizer.step()
        if step == 35:
            with pytest.warns(UserWarning, match="learning rate for Adam"):
                optimizer.add_param_group({"params": second.named_parameters(), "lr": 1e-4})
    assert [group["decay"] for group in optimizer.param_groups] == [1, 1]
    assert [choice.name for choice in optimizer.choices()] == ["weight", "bias"] * 2


def test_a_long_table_with_torchs_default_initialisation_gets_the_longest_step():
    tables = [nn.Embedding(rows, 6).weight for rows in (60, 600)]
    short, long = torch_vr.WhitenedAdam(tables).choices()
    assert short.whitened and not long.whitened and long.step_size == short.step_size
