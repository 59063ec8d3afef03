"""SAGA's table against a loop over single samples."""

import copy
import warnings

import pytest
import torch
from hypothesis import given, strategies as st
from torch import nn
from torch.utils.data import DataLoader

import torch_vr
from tests.models import batch_of, build, estimate, flat, make_problem, take_step, weights
from tests.optim.table.layers import BY_FALLBACK, BY_RULE, Net, floats

pytestmark = pytest.mark.filterwarnings("error:no gradient table", "ignore:Using padding='same'")

BATCHES = [[0, 1, 2, 3], [4, 5, 6, 7], [1, 6, 6, 3], [7, 2, 0], [5], [0, 4, 3, 2]]


def bent_loss(model, data):
    return (model(data[0]).flatten(1) * data[1] + 1).cos().mean()


def gradient(model, loss):
    model.zero_grad()
    loss.backward()
    return flat(
        torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in model.parameters()
    )


def assert_matches_plain_saga(problem, fetch, batches=BATCHES, **options):
    model, twin = problem.model, copy.deepcopy(problem.model)
    optimizer = build(torch_vr.SAGA, problem, 0.3, table_start="zero", **options)
    x = weights(twin)
    table = torch.zeros(len(problem), len(x), dtype=x.dtype)
    for indices in batches:
        take_step(optimizer, fetch(indices))
        losses = (problem.loss_fn(twin, fetch([i]).data) for i in indices)
        rows = torch.stack([gradient(twin, loss) for loss in losses])
        x = x - 0.3 * ((rows - table[indices]).mean(0) + table.mean(0))
        table[indices] = rows
        nn.utils.vector_to_parameters(x, twin.parameters())
        torch.testing.assert_close(weights(model), x, rtol=0, atol=1e-11)
    return optimizer


def check(model, inputs, loss=bent_loss, batch_size=4, **options):
    data = inputs(8), torch.randn(8, 1, dtype=torch.float64)
    problem = make_problem(model.double(), batch_size=batch_size, loss=loss, data=data)
    return assert_matches_plain_saga(problem, lambda i: batch_of(problem, i), **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_RULE)
def test_rules(name):
    make, inputs = BY_RULE[name]
    optimizer = check(make(), inputs)
    assert optimizer.gradient_evaluations == sum(map(len, BATCHES))  # no second pass was needed


@pytest.mark.parametrize("name", BY_FALLBACK)
def test_the_fall_back(name):
    make, inputs = BY_FALLBACK[name]
    check(make(), inputs)


@pytest.mark.parametrize("name", ["large linear", "called twice", "conv2d factors", "tied"])
def test_fixed_inputs(name):
    make, inputs = BY_RULE[name]
    check(make(), inputs, fixed_inputs=True)


@pytest.mark.parametrize("name", ["time first", "conv1d", "lstm"])
def test_a_loader_of_single_samples(name):
    make, inputs = (BY_RULE | BY_FALLBACK)[name]
    check(make(), inputs, batch_size=1, batches=[[0], [3], [0], [5], [3]])


@given(st.data())
def test_random_convolutions(data):
    def draw(low, high):
        return data.draw(st.integers(low, high))

    groups, kernel, dilation = draw(1, 2), draw(1, 3), draw(1, 2)
    channels = groups * draw(1, 4)
    layer = nn.Conv2d(
        channels, groups * draw(1, 6), kernel, draw(1, 2), draw(0, 2), dilation, groups
    )
    side = dilation * (kernel - 1) + draw(1, 3)
    check(layer, floats(channels, side, side + 1), batches=BATCHES[:3])


def test_a_penalty_in_the_loss_keeps_the_small_table():
    def penalised(model, data):
        return bent_loss(model, data) + 0.1 * model.weight.square().sum()

    problems = [
        make_problem(nn.Linear(8, 6).double(), loss=loss, data=(floats(8)(8), floats(1)(8)))
        for loss in (penalised, bent_loss)
    ]
    optimizer = build(torch_vr.SAGA, problems[0], table_start="full")
    full = flat(problems[0].full_gradient())
    torch.testing.assert_close(estimate(optimizer, batch_of(problems[0], [1, 2])), full)
    sizes = [torch_vr.SAGA.table_bytes(p.model.parameters(), p) for p in problems]
    assert sizes == [8 * (8 + 6) * 8] * 2


def test_a_loss_that_squeezes_its_batch():
    def squeezing(model, data):
        targets = (data[1][:, 0] > 0).double()
        return nn.functional.binary_cross_entropy_with_logits(model(data[0]).squeeze(), targets)

    model = Net(lambda n, x: x @ n.w, w=nn.Parameter(torch.randn(8, 1))).double()
    problem = make_problem(model, loss=squeezing, data=(floats(8)(8), floats(1)(8)))
    optimizer = build(torch_vr.SAGA, problem, table_start="full")
    full = flat(problem.full_gradient())
    torch.testing.assert_close(estimate(optimizer, batch_of(problem, [1, 2])), full)


def test_padded_sequences_of_any_length_with_the_batch_second():
    def pad(samples):
        return nn.utils.rnn.pad_sequence(samples)

    def loss(model, words):
        return (model(words) * (words > 0)[..., None]).sum(0).cos().mean()

    dataset = torch_vr.Indexed([torch.randint(1, 30, (1 + i % 3,)) for i in range(39)])
    dataset.dataset.append(torch.randint(1, 30, (6,)))  # longer than any in the trial batches
    collate = torch_vr.Indexed.collate(pad)
    model = nn.Sequential(nn.Embedding(30, 16, padding_idx=0), nn.PReLU(), nn.Linear(16, 16))
    loader = DataLoader(dataset, 4, shuffle=True, collate_fn=collate)
    problem = torch_vr.FiniteSum(model.double(), loss, loader)
    batches = [[0, 3], [1, 2, 4], [39, 0], [0, 3, 1], [39, 2]]
    trained = assert_matches_plain_saga(
        problem, lambda i: collate([dataset[k] for k in i]), batches
    )
    fresh = build(torch_vr.SAGA, problem, table_start="zero")
    fresh.load_state_dict(trained.state_dict())
    batch = collate([dataset[39], dataset[5]])
    assert torch.equal(estimate(fresh, batch), estimate(trained, batch))


def test_batch_statistics_in_training_mode_still_cancel():
    model = nn.Sequential(nn.Linear(8, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Linear(5, 3)).double()
    problem = make_problem(model, loss=bent_loss, data=(floats(8)(8), floats(1)(8)))
    optimizer = build(torch_vr.SAGA, problem, 0.0)
    batches = [batch_of(problem, indices) for indices in BATCHES[:2]]
    for batch in batches:
        take_step(optimizer, batch)
    mean = sum(gradient(model, problem.loss(batch)) for batch in batches) / 2
    torch.testing.assert_close(estimate(optimizer, batches[0]), mean)


def test_one_warning_names_the_parameters_without_a_table():
    def loss(model, data):
        return (model(data["x"]) * model.scale * len(data["names"][0])).square().mean()

    model = nn.Linear(8, 3).double()
    model.scale, model.spare = (nn.Parameter(torch.ones(3).double()) for _ in range(2))
    dataset = [{"x": x, "names": "ab"} for x in floats(8)(8)]  # strings cannot be split
    loader = DataLoader(torch_vr.Indexed(dataset), 4, shuffle=True)
    problem = torch_vr.FiniteSum(model, loss, loader)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer = build(torch_vr.SAGA, problem)
        for batch in [*loader, *loader]:
            plain = torch.autograd.grad(problem.loss(batch), model.scale)[0]
            take_step(optimizer, batch)
            assert torch.equal(model.scale.grad, plain)
    assert len(caught) == 1
    assert all(name in str(caught[0].message) for name in ("scale", "spare"))
    assert "weight" not in str(caught[0].message)


def test_a_call_that_the_plan_lacks_is_reported():
    model = Net(lambda n, x: n.a(n.a(x)) if n.twice else n.a(x), a=nn.Linear(8, 8), twice=False)
    problem = make_problem(model.double(), loss=bent_loss, data=(floats(8)(8), floats(1)(8)))
    optimizer = build(torch_vr.SAGA, problem)
    model.twice = True
    with pytest.warns(UserWarning, match=r"a\.weight"):
        take_step(optimizer, batch_of(problem, [0, 1]))


def test_a_layer_that_drops_out_of_sight_is_reported():
    model = Net(
        lambda n, x: x @ n.a.weight if n.hidden else n.a(x), a=nn.Linear(8, 8), hidden=False
    )
    problem = make_problem(model.double(), loss=bent_loss, data=(floats(8)(8), floats(1)(8)))
    optimizer = build(torch_vr.SAGA, problem)
    model.hidden = True
    with pytest.warns(UserWarning, match="not seen for a whole pass"):
        for batch in problem.loader:
            take_step(optimizer, batch)
