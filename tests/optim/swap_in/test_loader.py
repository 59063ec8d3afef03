"""The loader yields what it did, and every loss is filed under the right samples."""

import copy
import itertools
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

import torch_vr
from tests.models import assert_identical, regression_data, weights

pytestmark = pytest.mark.filterwarnings("error:::torch_vr", "error:training goes on")
X, Y = regression_data(30)
DATASET = TensorDataset(X, Y)
# With a constant step, a row filed under the wrong sample leaves noise for good.
PLAIN_SAGA = {"lr": 0.15, "precondition": False, "coefficient": 1}


class Doubling(DataLoader):
    def __iter__(self):
        return ((x, 2 * y) for x, y in super().__iter__())


class Stream(torch_data.IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


class OwnBatches:
    def __iter__(self):
        return (part.tolist() for part in torch.randperm(20).split(5))


def columns(samples):
    return [torch.stack(column) for column in zip(*samples, strict=True)]


# For each loader, the inputs and targets whose least-squares fit is the loop's optimum.
LOADERS = {
    "shuffled": (lambda: DataLoader(DATASET, 4, shuffle=True), X, Y),
    "drop_last": (lambda: DataLoader(DATASET, 4, shuffle=True, drop_last=True), X, Y),
    "collate_fn": (lambda: DataLoader(DATASET, 5, shuffle=True, collate_fn=columns), X, Y),
    "subset": (
        lambda: DataLoader(DATASET, 5, sampler=torch_data.SubsetRandomSampler(range(10, 30))),
        X[10:],
        Y[10:],
    ),
    "batch_sampler": (lambda: DataLoader(DATASET, batch_sampler=OwnBatches()), X[:20], Y[:20]),
    "subclass": (lambda: Doubling(DATASET, 5, shuffle=True), X, 2 * Y),
    "workers": (
        lambda: DataLoader(DATASET, 5, shuffle=True, num_workers=1, persistent_workers=True),
        X,
        Y,
    ),
}


def as_it_comes(loader):
    return loader


def one_ahead(loader):
    for batch, _ in itertools.pairwise(itertools.chain(loader, [None])):
        yield batch


def copied_ahead(loader):
    return one_ahead([part.clone() for part in batch] for batch in loader)


def leaving_early(loader):
    return itertools.islice(loader, 4)


def skipping(loader):
    return (batch for number, batch in enumerate(loader) if number != 2)


def after_a_peek(loader):
    next(iter(loader))
    return loader


def fit(loader, walk=as_it_comes, passes=55, **options):
    torch.manual_seed(0)
    model = nn.Linear(4, 2, bias=False).double()
    optimizer, loader = torch_vr.swap_in(model, loader, **options)
    for _ in range(passes):
        for x, y in walk(loader):
            optimizer.zero_grad()
            optimizer.correct(F.mse_loss(model(x), y)).backward()
            optimizer.step()
    return model.weight.detach().T


@pytest.mark.parametrize("name", LOADERS)
def test_it_yields_and_tells_what_it_did(name):
    plain = LOADERS[name][0]()
    loader = torch_vr.swap_in(nn.Linear(4, 2), plain)[1]
    runs = []
    for each in (plain, loader):
        torch.manual_seed(3)
        runs.append([[*each], [*each], torch.get_rng_state()])
    assert_identical(*runs)
    assert isinstance(loader, type(plain)) and loader.batch_size == plain.batch_size
    assert loader.dataset is DATASET and loader.sampler is plain.sampler
    assert name == "batch_sampler" or len(loader) == len(plain)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOADERS)
def test_the_exact_optimum_behind_any_loader(name):
    make, x, y = LOADERS[name]
    torch.testing.assert_close(
        fit(make(), **PLAIN_SAGA), torch.linalg.lstsq(x, y).solution, atol=1e-6, rtol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "walk", [one_ahead, copied_ahead, leaving_early, skipping, after_a_peek, list]
)
def test_the_exact_optimum_however_the_loop_walks(walk):
    found = fit(DataLoader(DATASET, 5, shuffle=True), walk, 60, **PLAIN_SAGA)
    torch.testing.assert_close(found, torch.linalg.lstsq(X, Y).solution, atol=1e-6, rtol=0)


@pytest.mark.parametrize("loader", [DataLoader(Stream(), 5), list(DataLoader(DATASET, 5))])
def test_batches_without_indices_train_with_one_warning(loader):
    with pytest.warns(UserWarning, match="no indices") as caught:
        found = fit(loader, passes=20)
    assert len(caught) == 1
    torch.testing.assert_close(found, torch.linalg.lstsq(X, Y).solution, atol=0.1, rtol=0)
    assert torch.equal(fit(loader, passes=20, coefficient=0), found)


def test_iterating_the_original_loader_is_reported():
    original = DataLoader(DATASET, 5)
    with pytest.warns(UserWarning, match="loader that swap_in returned"):
        fit(original, lambda _: original, passes=2)


def test_the_library_reads_no_data_and_runs_no_model():
    reads, calls = [], []

    class Counting(TensorDataset):
        def __getitem__(self, index):
            reads.append(index)
            return super().__getitem__(index)

    model = nn.Linear(4, 2).double()
    model.register_forward_hook(lambda *_: calls.append(1))
    optimizer, loader = torch_vr.swap_in(model, DataLoader(Counting(X, Y), 5, shuffle=True))
    for x, y in [*loader, *loader]:
        optimizer.correct(F.mse_loss(model(x), y)).backward()
        optimizer.step()
        optimizer.zero_grad()
    assert (len(reads), len(calls)) == (60, 12)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_of_the_whole_run_goes_on_alike(duplicate):
    def go(model, optimizer, loader):
        torch.manual_seed(1)
        for x, y in (batch for _ in range(3) for batch in loader):
            optimizer.zero_grad()
            optimizer.correct(F.mse_loss(model(x), y)).backward()
            optimizer.step()
        return weights(model)

    model = nn.Linear(4, 2).double()
    run = model, *torch_vr.swap_in(model, DataLoader(DATASET, 5, shuffle=True))
    go(*run)
    assert torch.equal(go(*duplicate(run)), go(*run))


def test_going_back_to_the_original_loader_is_reported():
    original, passes = DataLoader(DATASET, 5), itertools.count()
    with pytest.warns(UserWarning, match="loader that swap_in returned"):
        fit(original, lambda loader: original if next(passes) else loader, 8, **PLAIN_SAGA)


@pytest.mark.slow
def test_fetching_too_far_ahead_gives_plain_steps_and_a_warning():
    def loader():
        return DataLoader(TensorDataset(X.repeat(9, 1), Y.repeat(9, 1)), shuffle=True)

    with pytest.warns(UserWarning, match="256 batches ahead"):
        found = fit(loader(), list, 2, **PLAIN_SAGA)
    assert torch.equal(found, fit(loader(), passes=2, **PLAIN_SAGA | {"coefficient": 0}))


@pytest.mark.parametrize("workers", [0, 1])
def test_after_a_failed_batch_the_samples_are_still_told_right(workers):
    class Failing(TensorDataset):
        def __getitem__(self, index):
            return super().__getitem__(index if index < 30 else 99)

    class Batches:
        def __iter__(self):
            return iter([[30], *(part.tolist() for part in torch.randperm(30).split(5))])

    class Listener:
        on_loader = on_end = id

        def on_batch(self, origin, batch, indices):
            seen.append(torch.equal(batch[0], X[indices]))

    plain = DataLoader(Failing(X, Y), batch_sampler=Batches(), num_workers=workers)
    loader, seen = torch_vr.swap_in(nn.Linear(4, 2), plain, coefficient=0)[1], []
    loader.tracker.listeners.add(_listener := Listener())
    batches = iter(loader)
    with pytest.raises(IndexError):
        next(batches)
    assert len(list(batches)) == 6 and seen == [True] * 6


@pytest.mark.parametrize("workers", [0, 1])
def test_a_stateful_loader_resumes_with_the_rest_of_its_epoch(workers):
    def make():
        loader = StatefulDataLoader(range(32), 4, shuffle=True, num_workers=workers)
        return torch_vr.swap_in(nn.Linear(1, 1), loader)[1]

    first, second = make(), make()
    batches = iter(first)
    list(itertools.islice(batches, 3))
    second.load_state_dict(first.state_dict())
    assert_identical(list(second), list(batches))
