import copy
import random

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from torch import nn
from torch.utils import data as loading

import torch_vr
from tests.models import (
    assert_identical,
    batch_of,
    build,
    flat,
    make_problem,
    mlp,
    regression_data,
    squared_error,
)
from torch_vr import FiniteSum, Indexed, TensorLoader

DATA = regression_data(103)
DATASET = loading.TensorDataset(*DATA)


class Stream(loading.IterableDataset):
    def __iter__(self):
        return zip(*DATA, strict=True)


class Once:
    def __init__(self):
        self.batches = iter([DATA])

    def __iter__(self):
        return self.batches


def batched(sampler):
    return loading.BatchSampler(sampler, 10, drop_last=True)


LOADERS = {
    "tensors": lambda: TensorLoader(*DATA, batch_size=10),
    "tensors, drop_last": lambda: TensorLoader(*DATA, batch_size=10, drop_last=True),
    "tensors, uniform": lambda: TensorLoader(*DATA, batch_size=10, sampling="uniform"),
    "plain": lambda: loading.DataLoader(DATASET, 10),
    "drop_last": lambda: loading.DataLoader(Indexed(DATASET), 10, shuffle=True, drop_last=True),
    "replacement": lambda: loading.DataLoader(
        DATASET, 10, sampler=loading.RandomSampler(DATASET, True, 30)
    ),
    "weighted": lambda: loading.DataLoader(
        DATASET, 10, sampler=loading.WeightedRandomSampler(torch.rand(103), 50)
    ),
    "batch_sampler": lambda: loading.DataLoader(DATASET, batch_sampler=batched(range(103))),
    "sliced": lambda: loading.DataLoader(Indexed(DATASET), None, sampler=batched(range(103))),
    "stream, drop_last": lambda: loading.DataLoader(Stream(), 10, drop_last=True),
    "list": lambda: list(loading.DataLoader(DATASET, 10)),
}


def assert_exact(problem, data):
    loss = squared_error(problem.model, data)
    assert len(problem) == len(data[0])
    torch.testing.assert_close(problem.full_loss(), loss.detach(), rtol=1e-12, atol=0)
    expected = flat(torch.autograd.grad(loss, list(problem.model.parameters())))
    torch.testing.assert_close(flat(problem.full_gradient()), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", LOADERS)
def test_full_passes_count_each_sample_once(kind):
    assert_exact(FiniteSum(mlp(), squared_error, LOADERS[kind]()), DATA)


@given(st.integers(1, 40), st.integers(1, 50), st.none() | st.integers(1, 50))
def test_full_passes_are_exact_for_any_sizes(samples, batch_size, full_batch_size):
    data = regression_data(samples)
    loader = TensorLoader(*data, batch_size=batch_size)
    assert_exact(FiniteSum(mlp(), squared_error, loader, full_batch_size=full_batch_size), data)


def test_a_subset_sampler_keeps_held_out_samples_out():
    subset = list(range(5, 103, 3))
    loader = loading.DataLoader(DATASET, 10, sampler=loading.SubsetRandomSampler(subset))
    assert_exact(FiniteSum(mlp(), squared_error, loader), DATASET[subset])


def test_full_passes_leave_no_trace():
    def noisy(model, data):
        data[0].mul_(1 + random.random() + np.random.rand())
        return squared_error(model, data)

    model = mlp(middle=[nn.BatchNorm1d(6), nn.Dropout()])
    problem = make_problem(model, samples=21, loss=noisy)  # one sample is left over

    def everything():
        streams = torch.get_rng_state(), random.getstate(), np.random.get_state()[1].tolist()
        loader = problem.loader.generator.get_state(), problem.loader.tensors
        return copy.deepcopy([model.state_dict(), streams, np.random.get_state()[2], loader])

    before = everything()
    problem.full_loss(), problem.full_gradient(), problem.smoothness()
    assert_identical(everything(), before)
    assert all(param.grad is None for param in model.parameters())


@pytest.mark.slow
def test_a_full_pass_does_not_reset_persistent_workers():
    loader = loading.DataLoader(
        Indexed(DATASET), 40, shuffle=True, num_workers=1, persistent_workers=True
    )
    problem, seen = FiniteSum(mlp(), squared_error, loader), []
    for batch in loader:
        seen += batch.indices.tolist()
        assert_exact(problem, DATA)
    assert sorted(seen) == list(range(103))
    assert_exact(copy.deepcopy(problem), DATA)


def test_the_hessian_operator_and_smoothness_match_the_closed_form():
    x, y = regression_data(40, outputs=1)
    problem = make_problem(nn.Linear(4, 1, bias=False).double(), data=(x, y), batch_size=40)
    vector, hessian = torch.randn(4, dtype=torch.float64), x.T @ x / 40
    torch.testing.assert_close(problem.hessian_operator()(vector), hessian @ vector)
    assert problem.smoothness() == pytest.approx(
        torch.linalg.eigvalsh(hessian)[-1].item(), rel=0.05
    )


def test_smoothness_finds_an_outlier():
    x, y = regression_data(200, outputs=1)
    x[77] *= 100
    problem = make_problem(nn.Linear(4, 1, bias=False).double(), data=(x, y), batch_size=5)
    assert problem.smoothness() == pytest.approx(x[77].square().sum().item() / 5, rel=0.05)


def test_operations_without_a_second_derivative_get_differences():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, grad):
            return 2 * ctx.saved_tensors[0] * grad

    def loss(model, data):
        return Square.apply(model(data[0]) - data[1]).mean() / 2

    assert make_problem(loss=loss).smoothness() == pytest.approx(make_problem().smoothness(), 1e-4)


def test_importance_weights_keep_the_loss_unbiased():
    scores = torch.rand(24, dtype=torch.float64) + 0.1
    loader = TensorLoader(*regression_data(), batch_size=1, importance=scores)
    problem = FiniteSum(mlp(), squared_error, loader)
    losses = torch.stack([problem.loss(batch_of(problem, [i])) for i in range(24)])
    torch.testing.assert_close(losses @ scores / scores.sum(), problem.full_loss())


@pytest.mark.parametrize(
    ("loader", "error", "cause"),
    [
        (lambda: iter([DATA]), ValueError, "only once"),
        (lambda: (batch for batch in [DATA]), ValueError, "only once"),
        (
            Once,
            ValueError,
            "once",
        ),
        (list, ValueError, "empty"),
        (lambda: loading.DataLoader([]), ValueError, "empty"),
        (lambda: loading.DataLoader(DATASET, 200, drop_last=True), ValueError, "drop_last"),
        (lambda: DATASET, TypeError, "must yield batches"),
        (lambda: TensorLoader(*DATA, batch_size=4, importance=torch.ones(103)), ValueError, "none"),
    ],
)
def test_a_bad_loader_is_refused(loader, error, cause):
    with pytest.raises(error, match=cause):
        FiniteSum(mlp(), squared_error, loader())


@pytest.mark.parametrize(
    ("loss", "error"), [(lambda m, d: m(d[0]), ValueError), (lambda m, d: 1.0, TypeError)]
)
@pytest.mark.parametrize("method", [torch_vr.SVRG, torch_vr.SAGA])
def test_a_loss_must_be_a_scalar_tensor(method, loss, error):
    with pytest.raises(error, match="scalar"):
        build(method, make_problem(loss=loss), lr="auto")
