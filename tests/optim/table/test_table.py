"""The table's options, size and upkeep."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

import torch_vr
from tests.models import (
    assert_identical,
    batch_of,
    build,
    contents,
    cross_entropy,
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
from tests.support import device
from torch_vr import SAGA


def image_problem(where="meta", samples=60_000):
    model = nn.Sequential(nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10)).to(where)
    images = torch.zeros(1, 784, device=where).expand(samples, 784)
    labels = torch.zeros(1, dtype=torch.long, device=where).expand(samples)
    return make_problem(model, batch_size=64, loss=cross_entropy, data=(images, labels))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "bytes_a_sample"),
    [
        ({}, 4 * (784 + 100 + 100 + 10)),
        ({"fixed_inputs": True}, 4 * (100 + 100 + 10)),
        ({"table_dtype": torch.bfloat16}, 2 * (784 + 100 + 100 + 10)),
    ],
)
def test_the_size_is_known_beforehand(options, bytes_a_sample):
    problem = image_problem()
    size = SAGA.table_bytes(problem.model.parameters(), problem, **options)
    means = 4 * len(weights(problem.model))
    held = sum(tensor.nbytes for tensor in state_tensors(build(SAGA, problem, **options)))
    assert size == 60_000 * bytes_a_sample == held - means


@pytest.mark.slow
def test_a_table_that_cannot_fit_is_refused():
    problem = image_problem("cpu", samples=1000)
    with pytest.raises(MemoryError, match=r"3,976,000 bytes.*bfloat16.*SVRG"):
        build(SAGA, problem, table_max_bytes=1e6)
    model = nn.Linear(10**6, 4)
    data = torch.ones(1, 10**6).expand(10**6, -1), torch.ones(1, 4).expand(10**6, -1)
    with pytest.raises(MemoryError, match=r"4,000,016,000,000 bytes.*free memory"):
        build(SAGA, make_problem(model, data=data), lr="auto")


def test_the_first_pass_is_plain_sgd():
    ours, plain = make_problem(mlp()), make_problem(mlp())
    plain.model.load_state_dict(ours.model.state_dict())
    train(build(SAGA, ours))
    optimizer = torch.optim.SGD(plain.model.parameters(), 0.05)
    for batch in plain.loader:
        optimizer.zero_grad()
        plain.loss(batch).backward()
        optimizer.step()
    assert torch.equal(weights(ours.model), weights(plain.model))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"fixed_inputs": True}, {"table_dtype": torch.bfloat16}])
def test_the_mean_is_that_of_the_rows_despite_duplicates_and_rounding(options):
    steps = 10_000 if not options else 300
    problem = make_problem(nn.Linear(4, 2, bias=False), batch_size=12, sampling="uniform")
    optimizer = train(build(SAGA, problem, 0.01, **options), steps // 2)
    state = {key.partition("@")[0]: v for key, v in optimizer.state_dict()["state"][0].items()}
    inputs = (
        state["table.inputs.0"][:, 0] if "table.inputs.0" in state else problem.loader.tensors[0]
    )
    mean = state["table.grads.0"][:, 0].double().T @ inputs.double() / 24
    torch.testing.assert_close(state["table.mean"].double(), mean, rtol=0, atol=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"fixed_inputs": True}])
def test_a_drifted_mean_is_recomputed(options):
    optimizer = train(build(SAGA, make_problem(), 0.15, **options))
    optimizer.state_dict()["state"][0]["table.mean@rank0of1"] += 1
    assert stationarity(train(optimizer, 100).problem) < 1e-6


@pytest.mark.parametrize("kernels", [True, False])
def test_clipping_in_the_first_pass_does_not_reach_the_mean(kernels, request):
    if not kernels:
        request.getfixturevalue("tensor_path")
    problem = make_problem(nn.Linear(128, 64).double(), data=regression_data(24, 128, 64))
    optimizer = build(SAGA, problem, 0.0)
    for batch in problem.loader:
        optimizer.zero_grad()
        optimizer.loss(batch).backward()
        nn.utils.clip_grad_norm_(problem.model.parameters(), 1e-3)
        optimizer.step()
    torch.testing.assert_close(estimate(optimizer, batch), flat(problem.full_gradient()))


@pytest.mark.parametrize("options", [{}, {"fixed_inputs": True}, {"table_dtype": torch.bfloat16}])
def test_the_kernels_and_the_tensor_path_agree(options, request):
    def run():
        torch.manual_seed(0)
        return weights(train(build(SAGA, make_problem(mlp().float()), **options), 4).problem.model)

    with_kernels = run()
    request.getfixturevalue("tensor_path")
    torch.testing.assert_close(with_kernels, run(), atol=1e-4 if options else 1e-6, rtol=0)


def test_only_chosen_parameters_get_rows():
    problem = make_problem(mlp())
    body, head = problem.model[0], problem.model[2]
    optimizer = build(SAGA, problem, table_params=head.parameters(), table_start="full")
    batch = batch_of(problem, [1, 2])
    plain = torch.autograd.grad(problem.loss(batch), list(body.parameters()))
    expected = flat([*plain, *problem.full_gradient(head.parameters())])
    torch.testing.assert_close(estimate(optimizer, batch), expected)


@pytest.mark.slow
def test_a_host_table_serves_parameters_on_a_device():
    here = make_problem(mlp().float())
    there = make_problem(copy.deepcopy(here.model).to(device("lazy")))
    optimizer = train(build(SAGA, there, table_device="cpu"), 2)
    train(build(SAGA, here), 2)
    assert optimizer.state_dict()["state"][0]["table.grads.0@rank0of1"].is_cpu
    torch.testing.assert_close(weights(there.model).cpu(), weights(here.model))


@pytest.mark.parametrize("through", ["tensors", "sampler"])
def test_rows_for_fixed_batches_of_uneven_size(through):
    data = regression_data(23)
    loader = torch_vr.TensorLoader(*data, batch_size=5, sampling="batches")
    if through == "sampler":
        dataset = torch_vr.Indexed(TensorDataset(*data))
        loader = DataLoader(dataset, batch_sampler=torch_vr.FixedBatchSampler(dataset, 5))
    problem = torch_vr.FiniteSum(nn.Linear(4, 2).double(), squared_error, loader)
    assert SAGA.table_bytes(problem.model.parameters(), problem, table_rows="batch") == 5 * 10 * 8
    optimizer = train(build(SAGA, problem, 0.3, table_rows="batch"), 2)
    average = torch.stack([estimate(optimizer, batch) for batch in loader]).mean(0)
    torch.testing.assert_close(average, flat(problem.full_gradient()))
    assert stationarity(train(optimizer, 50).problem) < 1e-7
    with pytest.raises(ValueError, match="one of the fixed batches"):
        optimizer.loss(torch_vr.IndexedBatch(torch.arange(5), [t[:5] for t in data]))


def test_a_subset_has_rows_for_itself_alone():
    dataset = torch_vr.Indexed(TensorDataset(*regression_data(48)))
    loader = DataLoader(dataset, 4, sampler=SubsetRandomSampler(range(1, 48, 2)))
    problem = torch_vr.FiniteSum(nn.Linear(4, 2).double(), squared_error, loader)
    optimizer = train(build(SAGA, problem, 0.15), 90)
    assert stationarity(problem) < 1e-7
    with pytest.raises(IndexError, match="sample 2 has no row"):
        optimizer.loss(torch_vr.IndexedBatch([1, 2], dataset[[1, 2]].data))


def test_fixed_inputs_refuses_augmentation():
    def jittered(model, data):
        return squared_error(model, (data[0] + torch.randn_like(data[0]) / 10, data[1]))

    with pytest.raises(ValueError, match="augmentation"):
        build(SAGA, make_problem(loss=jittered), fixed_inputs=True)
    optimizer = build(SAGA, make_problem(), fixed_inputs=True)
    indices, (x, y) = batch_of(optimizer.problem, [0, 1])
    with pytest.raises(ValueError, match="differs from the data set"):
        optimizer.loss(torch_vr.IndexedBatch(indices, (x.flip(1), y)))


@pytest.mark.parametrize(
    ("indices", "error", "cause"),
    [
        ([0, 24], IndexError, "24 is out of range"),
        ([-1, 2], IndexError, "-1 is out of range"),
        ([0.0, 1.0], TypeError, "integers"),
        (None, TypeError, "Indexed"),
        ([0, 1, 2], ValueError, "3 indices"),
    ],
)
def test_bad_indices_change_nothing(indices, error, cause):
    optimizer = train(build(SAGA, make_problem()))
    data, before = batch_of(optimizer.problem, [0, 1]).data, contents(optimizer)
    with pytest.raises(error, match=cause):
        take_step(optimizer, data if indices is None else torch_vr.IndexedBatch(indices, data))
    assert_identical(contents(optimizer), before)


def test_the_loader_must_be_indexed_and_should_shuffle():
    dataset, model = TensorDataset(*regression_data()), mlp()
    with pytest.raises(TypeError, match="Indexed"):
        build(SAGA, torch_vr.FiniteSum(model, squared_error, DataLoader(dataset, 4, shuffle=True)))
    loader = DataLoader(torch_vr.Indexed(dataset), 4)
    with pytest.warns(torch_vr.ConvergenceWarning, match="fixed order"):
        build(SAGA, torch_vr.FiniteSum(model, squared_error, loader))
    with pytest.raises(ValueError, match="never change"):
        build(SAGA, make_problem(), table_rows="batch")


def test_a_checkpoint_of_other_table_options_is_refused():
    plain, fixed = (train(build(SAGA, make_problem(), fixed_inputs=f)) for f in (False, True))
    for target, source in [(plain, fixed), (fixed, plain)]:
        before = contents(target)
        with pytest.raises(ValueError, match=r"other .*options"):
            target.load_state_dict(source.state_dict())
        assert_identical(contents(target), before)
