"""Data, losses and surroundings that are ordinary for users and easy to get wrong."""

import copy

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer, load_wine
from torch import nn
from torch.utils import data as loading

import torch_vr
from tests.models import (
    batch_of,
    build,
    cross_entropy,
    estimate,
    flat,
    make_problem,
    mlp,
    regression_data,
    squared_error,
    stationarity,
    take_step,
    train,
    weights,
)
from tests.optim.registry import METHODS, UNBIASED_METHODS
from tests.optim.table.layers import Net
from tests.support import device

DATASET = loading.TensorDataset(*regression_data())


@pytest.mark.parametrize("load", [load_wine, load_breast_cancer])
@pytest.mark.parametrize("seed", range(3))
def test_the_default_step_survives_a_saturated_start(load, seed):
    x, y = map(torch.tensor, load(return_X_y=True))
    torch.manual_seed(seed)
    model = nn.Linear(x.shape[1], int(y.max()) + 1)
    problem = make_problem(model, batch_size=32, loss=cross_entropy, data=(x.float(), y))
    before = problem.full_loss()
    train(build(torch_vr.SAGA, problem, "auto", weight_decay=1e-3), 10)
    assert problem.full_loss() < 0.75 * before


def test_the_default_step_survives_a_loss_that_steepens():
    x = torch.randn(64, 3)
    model, counts = nn.Linear(3, 1), torch.poisson((x[:, :1] + 4).exp())
    problem = make_problem(
        model, batch_size=16, loss=lambda m, d: F.poisson_nll_loss(m(d[0]), d[1]), data=(x, counts)
    )
    train(build(torch_vr.SVRG, problem, "auto"), 200)
    assert model.bias.item() == pytest.approx(4, abs=0.2)


def test_class_weights_survive_sorted_data():
    x, y = torch.randn(200, 3), (torch.arange(200) >= 180).long()

    def loss(model, data):
        return F.cross_entropy(model(data[0]), data[1], weight=torch.tensor([1.0, 9.0]))

    problem = make_problem(nn.Linear(3, 2), batch_size=50, loss=loss, data=(x, y))
    nn.init.zeros_(problem.model.weight), nn.init.zeros_(problem.model.bias)
    assert problem.full_gradient()[1].abs().max() < 0.1  # balanced; unweighted it is 0.4


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 4, "sampler": list(range(12))},
        {"batch_size": 4, "sampler": loading.RandomSampler(range(12))},
        {"batch_size": 4, "sampler": {*range(12)}},
        {"batch_sampler": [[0, 1, 2, 3, 4], list(range(5, 12))]},
    ],
)
def test_samples_that_the_sampler_leaves_out_are_not_trained_on(options):
    problem = torch_vr.FiniteSum(mlp(), squared_error, loading.DataLoader(DATASET, **options))
    torch.testing.assert_close(problem.full_loss(), squared_error(problem.model, DATASET[:12]))


def test_indices_must_be_positions_in_the_loaders_data_set():
    def saga(dataset):
        loader = loading.DataLoader(dataset, 4, shuffle=True)
        return build(
            torch_vr.SAGA, torch_vr.FiniteSum(nn.Linear(4, 2).double(), squared_error, loader), 0.2
        )

    own = [torch_vr.IndexedBatch(i, sample) for i, sample in enumerate(DATASET)]
    assert stationarity(train(saga(own), 40).problem) < 1e-4
    with pytest.raises(TypeError, match="outside any Subset"):
        saga(loading.Subset(torch_vr.Indexed(DATASET), range(5, 20)))


def test_an_evaluation_through_the_optimizers_loss_does_not_take_the_snapshot():
    def run(look):
        torch.manual_seed(0)
        optimizer = build(
            torch_vr.SVRG, make_problem(mlp(middle=[nn.BatchNorm1d(6), nn.Dropout()]))
        )
        for _ in range(3):
            model = train(optimizer).problem.model.eval()
            if look:
                optimizer.loss(batch_of(optimizer.problem, range(7))).item()
            model.train()
        return weights(model)

    assert torch.equal(run(True), run(False))


@pytest.mark.parametrize("method", UNBIASED_METHODS)
def test_measuring_works_in_inference_mode(method):
    optimizer = train(build(method, make_problem(mlp(middle=[nn.BatchNorm1d(6)]))), 2)
    problem = optimizer.problem

    def measure():
        return problem.full_loss(), problem.full_gradient(), optimizer.variance(3).estimate

    expected = measure()
    with torch.inference_mode():
        torch.testing.assert_close(measure(), expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("set_to_none", [True, False])
def test_gradients_that_the_model_threw_away_are_forgotten(method, set_to_none):
    problem = make_problem(mlp())
    skipping, plain = build(method, problem), build(method, copy.deepcopy(problem))
    for batch in [*problem.loader, *problem.loader]:
        skipping.loss(batch_of(problem, [0, 1])).backward()
        problem.model.zero_grad(set_to_none)
        skipping.loss(batch).backward()
        skipping.step()
        take_step(plain, batch)
    torch.testing.assert_close(weights(problem.model), weights(plain.problem.model))
    skipping.loss(batch).backward()
    problem.model.zero_grad(set_to_none)
    problem.loss(batch).backward()
    with pytest.raises(RuntimeError, match="did not come from"):
        skipping.step()


@pytest.mark.parametrize("method", [torch_vr.SAGA, torch_vr.SARAH])
def test_a_tensor_outside_the_model_gets_its_gradient(method):
    factor = torch.tensor(2.0, requires_grad=True)
    problem = make_problem(loss=lambda m, d: factor * squared_error(m, d))
    batch = batch_of(problem, [0, 1])
    build(method, problem).loss(batch).backward()
    torch.testing.assert_close(factor.grad, squared_error(problem.model, batch.data).float())


def test_uneven_micro_batches_count_by_their_scale():
    problem = make_problem(mlp())
    pieces, whole = (
        build(torch_vr.SARAH, p, refresh_every=9) for p in (problem, copy.deepcopy(problem))
    )
    for batch in problem.loader:
        take_step(whole, batch)
        pieces.zero_grad()
        for part in batch.indices.split(3):
            (pieces.loss(batch_of(problem, part)) * len(part) / 4).backward()
        pieces.step()
    torch.testing.assert_close(weights(problem.model), weights(whole.problem.model))


@pytest.mark.parametrize("seed", range(4))
def test_a_layer_that_sees_only_some_samples(seed):
    def routed(net, x):
        chosen = x[:, 0] > 0
        return net.main(x).index_put((chosen,), net.expert(x[chosen]), accumulate=True)

    torch.manual_seed(seed)
    data = torch.randn(24, 4).double(), torch.randn(24, 2).double()
    model = Net(routed, main=nn.Linear(4, 2), expert=nn.Linear(4, 2)).double()
    optimizer = build(torch_vr.SAGA, make_problem(model, data=data), table_start="full")
    full = flat(optimizer.problem.full_gradient())
    torch.testing.assert_close(estimate(optimizer, batch_of(optimizer.problem, [1, 2, 3])), full)


@pytest.mark.parametrize("method", [torch_vr.SVRG, torch_vr.SAGA])
@pytest.mark.parametrize("kind", ["gradient penalty", "script"])
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_other_losses_and_models_get_the_exact_gradient_at_the_start(method, kind):
    def penalised(model, data):
        x = data[0].requires_grad_()
        slopes = torch.autograd.grad(model(x).sum(), x, create_graph=True)[0]
        return squared_error(model, data) + slopes.square().mean()

    problem = (
        make_problem(torch.jit.script(mlp()))
        if kind == "script"
        else make_problem(mlp(), loss=penalised)
    )
    optimizer = build(
        method, problem, **({"table_start": "full"} if method is torch_vr.SAGA else {})
    )
    torch.testing.assert_close(problem.full_loss(), problem.loss(batch_of(problem, range(24))))
    torch.testing.assert_close(
        estimate(optimizer, batch_of(problem, [1, 2])), flat(problem.full_gradient())
    )


@pytest.mark.parametrize("method", METHODS)
def test_another_default_device_changes_nothing(method):
    model, data = mlp(middle=[nn.PReLU()]), regression_data()
    expected = train(build(method, make_problem(copy.deepcopy(model), data=data), "auto"), 2)
    with torch.device("meta"):
        train(build(method, make_problem(model, data=data), "auto"), 2)
    assert torch.equal(weights(model), weights(expected.problem.model))


def test_a_convolutions_table_on_a_device():
    model = nn.Sequential(
        nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 2, 2), nn.Flatten(), nn.Linear(6, 2)
    )
    models = model, copy.deepcopy(model).to(device("lazy"))
    for each in models:
        train(build(torch_vr.SAGA, make_problem(each, samples=8)), 2)
    torch.testing.assert_close(weights(models[1]).cpu(), weights(model))
