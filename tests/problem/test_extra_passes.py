"""The passes that the library makes by itself are right, and leave no trace."""

import copy
import types

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader

import torch_vr
from tests.models import (
    assert_identical,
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
)
from tests.optim.registry import UNBIASED_METHODS
from torch_vr.linalg import hessian_eigenvalues


def contrastive(model, data):
    a, b = (F.normalize(model(x)) for x in data)
    return F.cross_entropy(5 * a @ b.T, torch.arange(len(a)))


def coupled_problem(kind, **options):
    x, y = regression_data(16, outputs=4)
    model = mlp(outputs=4, middle=[nn.BatchNorm1d(6)] * (kind == "batch norm"))
    loader = torch_vr.TensorLoader(
        x, x + y, batch_size=4, sampling=options.pop("sampling", "shuffle")
    )
    return torch_vr.FiniteSum(
        model, contrastive if kind == "in-batch loss" else squared_error, loader, **options
    )


def plain_gradient(problem, batch):
    return flat(torch.autograd.grad(problem.loss(batch), list(problem.model.parameters())))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["batch norm", "in-batch loss"])
def test_snapshots_of_a_coupled_loss_average_to_the_loops_gradient(kind):
    problem = coupled_problem(kind, full_batch_size=16)
    optimizer, snapshots = build(torch_vr.SVRG, problem, 0.0, refresh_every=1), []
    batches = [batch for _ in range(100) for batch in problem.loader]
    for batch in batches[:100]:
        take_step(optimizer, batch)
        snapshots.append(flat(param.grad for param in problem.model.parameters()))
    expected = sum(plain_gradient(problem, batch) for batch in batches) / 400
    errors = torch.stack(snapshots) - expected
    assert errors.mean(0).norm() < errors.norm(dim=1).mean() / 3
    spread = errors.square().sum(1).mean()
    assert spread / 10 < optimizer.variance(2).estimate < 10 * spread


def test_fixed_batches_are_the_full_pass_of_a_coupled_loss():
    problem = coupled_problem("batch norm", sampling="batches")
    expected = sum(plain_gradient(problem, batch) for batch in problem.loader) / 4
    torch.testing.assert_close(flat(problem.full_gradient()), expected)


def test_the_full_loss_is_not_on_the_batches_that_a_snapshot_was_trained_on():
    problem = coupled_problem("in-batch loss")
    at_the_snapshot = problem.full_loss()
    train(build(torch_vr.SVRG, problem, 0.0))
    assert problem.full_loss() == problem.full_loss() != at_the_snapshot


@pytest.mark.slow
@pytest.mark.parametrize("method", UNBIASED_METHODS)
@pytest.mark.parametrize("compiled", [False, True])
def test_another_network_in_the_loss_is_updated_once_a_batch(method, compiled):
    critic = mlp(2, 1, middle=[nn.BatchNorm1d(6)])
    twin, run = (
        copy.deepcopy(critic),
        torch.compile(critic, backend="eager") if compiled else critic,
    )
    problem = make_problem(loss=lambda m, d: run(m(d[0])).sigmoid().mean(), samples=8)
    optimizer = build(method, problem, "auto")
    for batch in [*problem.loader, *problem.loader]:
        twin(problem.model(batch.data[0]))
        take_step(optimizer, batch)
    problem.full_loss(), optimizer.variance(2)
    assert_identical(critic.state_dict(), twin.state_dict())


class Slotted:
    __slots__ = "x", "y"

    def __init__(self, x, y):
        self.x, self.y = x, y


@pytest.mark.parametrize("kind", [types.SimpleNamespace, Slotted])
@pytest.mark.parametrize("method", [torch_vr.SVRG, torch_vr.SAGA])
def test_a_model_may_change_its_batch_object(kind, method):
    x, y = regression_data(outputs=4)

    def collate(rows):
        return torch_vr.IndexedBatch(torch.tensor(rows), kind(x=x[rows], y=y[rows]))

    def loss(model, batch):
        batch.x = model(batch.x)
        return batch.y.sub_(batch.x).square().mean()

    wrapped = torch_vr.Indexed.collate(lambda rows: collate(rows).data)
    loader = DataLoader(torch_vr.Indexed(range(24)), 8, shuffle=True, collate_fn=wrapped)
    problem = torch_vr.FiniteSum(nn.Linear(4, 4).double(), loss, loader)
    start = {"table_start": "full"} if method is torch_vr.SAGA else {}
    expected = plain_gradient(problem, collate(list(range(24))))
    torch.testing.assert_close(
        estimate(build(method, problem, "auto", **start), collate([1, 2])), expected
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_model_that_sorts_its_batch_still_has_its_variance_reduced(seed):
    def sorting(model, data):
        order = data[0][:, seed % 4].round().argsort(stable=True, descending=seed > 2)
        return squared_error(model, [tensor[order] for tensor in data])

    optimizer = build(
        torch_vr.SAGA, make_problem(loss=sorting, batch_size=8), 0.3, table_start="full"
    )
    full = flat(optimizer.problem.full_gradient())
    for batch in optimizer.problem.loader:
        torch.testing.assert_close(estimate(optimizer, batch), full)


class Opaque(torch.autograd.Function):
    """The identity, with no second derivative."""

    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, grad: grad))


@pytest.mark.parametrize("pinned", [False, True])
def test_differences_give_the_hessian_beside_a_large_embedding(pinned):
    def hidden(model, data):
        scores = Opaque.apply(model(data[0]))
        return F.cross_entropy(scores @ torch.eye(3) if pinned else scores, data[1])  # to float32

    middle = nn.Tanh() if pinned else nn.ReLU()
    model = nn.Sequential(
        nn.Embedding(5000, 8), nn.Flatten(), nn.Linear(16, 8), middle, nn.Linear(8, 3)
    )
    data = torch.randint(5000, (32, 2)), torch.randint(3, (32,))
    exact, found = (
        hessian_eigenvalues(make_problem(model, batch_size=32, loss=loss, data=data)).eigenvalues
        for loss in (cross_entropy, hidden)
    )
    torch.testing.assert_close(found, exact, rtol=5e-3, atol=0)


@pytest.mark.parametrize("order", [["shift", "gain"], ["gain", "shift"]])
def test_a_complex_parameter_counts_as_two_real_ones(order):
    x, y = torch.randn(2, 16)
    starts = {"shift": torch.zeros(()), "gain": torch.ones((), dtype=torch.cfloat)}
    model = nn.ParameterDict([(name, nn.Parameter(starts[name])) for name in order])

    def loss(model, data):
        return ((model["gain"] * 10j * data[0]).real + model["shift"] - data[1]).square().mean()

    design = torch.stack([torch.ones(16), -10 * x], 1)
    found = hessian_eigenvalues(make_problem(model, batch_size=16, loss=loss, data=(x, y)))
    torch.testing.assert_close(
        found.eigenvalues[0], torch.linalg.eigvalsh(design.T @ design / 8)[-1], rtol=1e-3, atol=0
    )


def test_the_automatic_step_works_with_torchs_newer_precision_setting(monkeypatch):
    monkeypatch.setattr(torch.backends, "fp32_precision", "ieee")
    assert stationarity(train(build(torch_vr.SVRG, make_problem(), "auto"), 30).problem) < 1e-4


def test_an_rnn_in_evaluation_mode_is_kept_from_cudnn():
    class LikeCudnn(nn.GRU):
        def forward(self, x):
            assert self.training or not torch.backends.cudnn.enabled, "backward would fail"
            return super().forward(x[None])[0][0]

    problem = make_problem(LikeCudnn(4, 2).double().eval())
    assert flat(problem.full_gradient()).any() and torch.backends.cudnn.enabled


def test_a_replays_gradients_may_be_overwritten_by_the_next_pass():
    """CUDA graphs hand out the same memory in every run."""
    memory = torch.zeros(2, 4, dtype=torch.float64)

    class Graphed(torch.autograd.Function):
        forward = staticmethod(
            lambda ctx, weight: memory.fill_(torch.nan) is None or weight.clone()
        )
        backward = staticmethod(lambda ctx, grad: memory.copy_(grad))

    def loss(model, data):
        return (F.linear(data[0], Graphed.apply(model.weight)) - data[1]).square().mean()

    problem = make_problem(nn.Linear(4, 2, bias=False).double(), loss=loss)
    found = estimate(build(torch_vr.SVRG, problem), next(iter(problem.loader)))
    torch.testing.assert_close(found, flat(problem.full_gradient()))


class TwoReplicas(nn.DataParallel):
    def __init__(self, module):
        super().__init__(module)
        self.device_ids = [0, 1]

    def forward(self, x, y):
        return torch.stack(
            [self.module(*half) for half in zip(x.chunk(2), y.chunk(2), strict=True)]
        )


class WithLoss(nn.Linear):
    def forward(self, x, y):
        return squared_error(super().forward, (x, y))


@pytest.mark.parametrize("method", [torch_vr.SVRG, torch_vr.SAGA])
@pytest.mark.filterwarnings("ignore:a per-sample table cannot see into DataParallel")
def test_data_parallel_may_return_a_loss_for_each_device(method):
    problem = make_problem(WithLoss(4, 2).double(), loss=lambda model, data: model(*data))
    optimizer, wrapper = build(method, problem, 0.15), TwoReplicas(problem.model)
    for batch in (batch for _ in range(40) for batch in problem.loader):
        optimizer.zero_grad()
        optimizer.loss(batch, model=wrapper).backward()
        optimizer.step()
    assert stationarity(problem) < 1e-4
