"""The objective is the one that plain SGD would minimise in the loop, or a warning says so."""

import copy
import random

import pytest
import torch
from torch import nn
from torch.utils import data as loading

import torch_vr
from tests.models import build, flat, regression_data, squared_error, take_step, train, weights
from torch_vr import SAGA, SVRG, FiniteSum, Indexed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y = regression_data(32, features=2, outputs=1)
DATASET = loading.TensorDataset(X, Y)
HALF, REPEATS = list(range(0, 32, 2)), [*range(12), 0, 0, 0, 5]


class Shuffled(loading.Sampler):
    """Has a random stream and a count of its own, which full passes must not advance."""

    def __init__(self, indices):
        self.indices, self.stream, self.passes = list(indices), random.Random(0), 0

    def __len__(self):
        return len(self.indices)

    def __iter__(self):
        self.passes += 1
        self.stream.shuffle(self.indices)
        return iter(self.indices)


class Batches:
    def __iter__(self):
        return iter(torch.tensor(HALF)[torch.randperm(16)].view(4, 4).tolist())


class EvenOnly(loading.RandomSampler):
    def __iter__(self):
        return (index for index in super().__iter__() if not index % 2)


def halved(batch):
    return batch._replace(data=(batch.data[0] / 2, batch.data[1]))


class Halving(loading.DataLoader):
    def __iter__(self):
        return map(halved, super().__iter__())


class HalvingItsOwnWay(loading.DataLoader):
    def __iter__(self):
        return map(halved, loading.DataLoader(self.dataset, 4, shuffle=True))


class HalvingTensors(torch_vr.TensorLoader):
    def __iter__(self):
        return map(halved, super().__iter__())


def indexed(kind=loading.DataLoader, *arguments, **options):
    return kind(Indexed(DATASET), *arguments, **options)


# Each loader, with the samples and the factor on their inputs that its loop trains on.
LOADERS = {
    "batch sampler": (lambda: indexed(batch_sampler=Batches()), HALF, 1),
    "sampler": (lambda: indexed(batch_size=4, sampler=Shuffled(HALF)), HALF, 1),
    "drop_last": (lambda: indexed(batch_size=5, sampler=Shuffled(HALF), drop_last=True), HALF, 1),
    "sampler subclass": (lambda: indexed(batch_size=4, sampler=EvenOnly(DATASET)), HALF, 1),
    "oversampled": (lambda: indexed(batch_size=4, sampler=Shuffled(REPEATS)), REPEATS, 1),
    "oversampled subset": (
        lambda: indexed(batch_size=4, sampler=loading.SubsetRandomSampler(REPEATS)),
        REPEATS,
        1,
    ),
    "subclass": (lambda: indexed(Halving, 4, sampler=Shuffled(HALF)), HALF, 0.5),
    "subclass, own order": (lambda: indexed(HalvingItsOwnWay, 4), range(32), 0.5),
    "tensor subclass": (lambda: HalvingTensors(X, Y, batch_size=4), range(32), 0.5),
}


def problem_on(loader):
    return FiniteSum(nn.Linear(2, 1, bias=False).double(), squared_error, loader)


def least_squares(rows, factor=1):
    return torch.linalg.lstsq(factor * X[list(rows)], Y[list(rows)]).solution.flatten()


@pytest.mark.slow
@pytest.mark.parametrize("method", [SVRG, SAGA])
@pytest.mark.parametrize("name", LOADERS)
def test_the_optimum_is_that_of_the_loops_own_data(method, name):
    make, rows, factor = LOADERS[name]
    problem = problem_on(make())
    train(build(method, problem, 0.2 / factor**2), 70 if len(rows) < 32 else 40)
    assert len(problem) == len(rows)
    torch.testing.assert_close(
        weights(problem.model), least_squares(rows, factor), atol=1e-4, rtol=0
    )


def test_full_passes_leave_the_users_sampler_alone():
    sampler, twin = Shuffled(HALF), Shuffled(HALF)
    train(
        build(SVRG, problem_on(indexed(batch_size=4, sampler=sampler)), "auto", refresh_every=3), 2
    )
    for _ in range(2):
        list(twin)
    assert (sampler.passes, sampler.indices) == (2, twin.indices)


class Lopsided(loading.Sampler):
    def __iter__(self):
        return iter(torch.multinomial((torch.arange(32) < 8) * 8.0 + 1, 32, True).tolist())


@pytest.mark.parametrize("method", [SVRG, SAGA])
def test_a_sampler_that_draws_at_random_is_followed_and_reported_once(method):
    targets = torch.cat([X[:8, :1], -X[8:, :1]])
    loader = loading.DataLoader(Indexed(loading.TensorDataset(X, targets)), 8, sampler=Lopsided())
    with pytest.warns(UserWarning, match="other samples in each pass") as said:
        optimizer = train(build(method, problem_on(loader), 0.05), 20)
        mean = sum(weights(train(optimizer).problem.model) for _ in range(40)) / 40
    root = ((torch.arange(32) < 8) * 8.0 + 1).sqrt()[:, None]
    weighted, plain = (torch.linalg.lstsq(w * X, w * targets).solution[:, 0] for w in (root, 1))
    assert len(said) == 1
    assert (mean - weighted).norm() < (plain - weighted).norm() / 5


def test_batches_of_very_different_sizes_are_reported():
    batches = [[0, 1], [2, 3], [4, 5], list(range(6, 32))]
    with pytest.warns(UserWarning, match="from 2 to 26 samples"):
        problem_on(indexed(batch_sampler=batches))


def test_a_subclass_that_leaves_samples_out_has_them_out_of_full_passes():
    class Filtering(loading.DataLoader):
        def __iter__(self):
            return ((x[y[:, 0] < 1], y[y[:, 0] < 1]) for x, y in super().__iter__())

    problem, kept = problem_on(Filtering(DATASET, 8, shuffle=True)), Y[:, 0] < 1
    torch.testing.assert_close(problem.full_loss(), squared_error(problem.model, DATASET[kept]))


def test_full_passes_keep_the_loaders_settings(monkeypatch):
    seen, iterate = [], loading.DataLoader.__iter__
    monkeypatch.setattr(
        loading.DataLoader, "__iter__", lambda self: seen.append(self.pin_memory) or iterate(self)
    )
    with pytest.warns(UserWarning, match="pin_memory"):
        problem_on(loading.DataLoader(DATASET, 4, pin_memory=True)).full_loss()
    assert set(seen) == {True}


class Jittered(loading.TensorDataset):
    def __getitem__(self, index):
        return X[index] + 0.1 * torch.randn(2), Y[index]


DATA = {
    "indexed": lambda: indexed(batch_size=8, shuffle=True),
    "plain": lambda: loading.DataLoader(DATASET, 8, shuffle=True),
    "list": lambda: list(loading.DataLoader(DATASET, 8)),
    "augmented": lambda: loading.DataLoader(Jittered(X, Y), 8, shuffle=True),
}


@pytest.mark.parametrize("name", DATA)
def test_a_loop_that_changes_its_batches_gets_plain_sgd_and_one_warning(name):
    problem = problem_on(DATA[name]())
    optimizer, twin = build(SVRG, problem, 1e-5), copy.deepcopy(problem.model)
    reference = torch.optim.SGD(twin.parameters(), 1e-5)
    with pytest.warns(UserWarning, match="not what the loader") as said:
        for batch in [*problem.loader, *problem.loader]:
            x, y = getattr(batch, "data", batch)
            data = 255 * x, y
            take_step(optimizer, batch._replace(data=data) if name == "indexed" else data)
            reference.zero_grad()
            squared_error(twin, data).backward()
            reference.step()
    assert len(said) == 1
    torch.testing.assert_close(weights(problem.model), weights(twin))


@pytest.mark.parametrize("name", DATA)
def test_a_loop_that_leaves_its_batches_alone_is_not_reported(name):
    assert train(build(SVRG, problem_on(DATA[name]()))).gradient_evaluations == 3 * 32


def test_a_small_change_in_the_loop_is_noticed_without_indices():
    optimizer = build(SVRG, problem_on(DATA["plain"]()))
    x, y = next(iter(optimizer.problem.loader))
    with pytest.warns(UserWarning, match="not what the loader"):
        take_step(optimizer, (x.flip(1), y))


def test_a_collate_fn_that_sorts_is_reported():
    def by_target(samples):
        return loading.default_collate(sorted(samples, key=lambda sample: sample[1]))

    problem = problem_on(indexed(batch_size=8, shuffle=True, collate_fn=Indexed.collate(by_target)))
    with pytest.warns(UserWarning, match="collate_fn reorders"):
        build(SAGA, problem)
    assert flat(problem.full_gradient()).isfinite().all()
