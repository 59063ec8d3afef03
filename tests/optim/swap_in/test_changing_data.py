"""The data may change between epochs, or between saving and resuming."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Subset, TensorDataset

import torch_vr
from tests.models import assert_identical, regression_data
from tests.optim.swap_in.test_loader import PLAIN_SAGA
from torch_vr.optim._estimators.table import kernels

pytestmark = pytest.mark.filterwarnings("error:::torch_vr")
X, Y = regression_data(40)
DATASET = TensorDataset(X, Y)


class Chosen:
    """A batch sampler of a kind that the library does not know."""

    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        order = torch.tensor(self.rows)[torch.randperm(len(self.rows))]
        return (part.tolist() for part in order.split(5))


LOADERS = {
    "data set": lambda rows: DataLoader(Subset(DATASET, rows), 5, shuffle=True),
    "sampler": lambda rows: DataLoader(DATASET, 5, sampler=torch_data.SubsetRandomSampler(rows)),
    "own sampler": lambda rows: DataLoader(DATASET, batch_sampler=Chosen(rows)),
}


def start(loader):
    model = nn.Linear(4, 2, bias=False).double()
    return model, *torch_vr.swap_in(model, loader, **PLAIN_SAGA)


def go(model, optimizer, loader, epochs):
    for x, y in (batch for _ in range(epochs) for batch in loader):
        optimizer.zero_grad()
        optimizer.correct(F.mse_loss(model(x), y)).backward()
        optimizer.step()
    return model.weight.detach().T


def assert_optimal(found, rows):
    expected = torch.linalg.lstsq(X[rows], Y[rows]).solution
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("later", [range(40), range(20, 40), range(15)], ids=str)
@pytest.mark.parametrize("name", LOADERS)
def test_training_reaches_the_optimum_of_the_new_samples(name, later):
    run = start(LOADERS[name](rows := list(range(20))))
    go(*run, 3)
    rows[:] = later
    assert_optimal(go(*run, 130), rows)


@pytest.mark.slow
@pytest.mark.parametrize("count", [20, 40])
def test_a_checkpoint_of_another_size_keeps_all_but_the_table(count):
    saved, resumed = (start(LOADERS["data set"](list(range(n)))) for n in (30, count))
    go(*saved, 3)
    saved[1].param_groups[0]["lr"] = 0.14
    with pytest.warns(UserWarning, match=f"30 rows, and this loader needs {count}"):
        resumed[1].load_state_dict(saved[1].state_dict())
    assert resumed[1].param_groups[0]["lr"] == 0.14
    assert_optimal(go(*resumed, 100), list(range(count)))


@pytest.mark.parametrize(
    ("slots", "features", "error"),
    [
        ([0, 3], 4, IndexError),
        ([-1, 0], 4, IndexError),
        ([0], 4, ValueError),
        ([0, 1], 3, ValueError),
    ],
)
def test_the_kernels_check_what_they_are_given(slots, features, error):
    table, inputs, grads = np.zeros((3, 6)), np.ones((2, features)), np.ones((2, 2))
    slots, total = np.array(slots), np.ones((2, 4))
    with pytest.raises(error, match="table"):
        kernels.read_rows(table, slots, inputs, 2)
    with pytest.raises(error, match="table"):
        new, old = (grads, inputs, total), (grads, total)
        kernels.write_rows(table, slots, new, old, 1.0, np.arange(2), (total, np.zeros(2)))
    assert not table.any()


def test_data_that_grows_before_loading_keeps_its_table():
    saved, resumed = start(LOADERS["data set"](range(40))), start(LOADERS["data set"](rows := [0]))
    go(*saved, 2)
    rows[:] = range(40)
    resumed[1].load_state_dict(saved[1].state_dict())
    assert_identical(resumed[1].state_dict(), saved[1].state_dict())


@pytest.mark.slow
def test_new_sampling_weights_keep_the_rows_and_move_the_optimum():
    sampler = torch_data.WeightedRandomSampler(torch.ones(40), 40)
    run = start(DataLoader(DATASET, 5, sampler=sampler))
    go(*run, 3)
    sampler.weights[:20] = 2
    for _ in range(110):
        sampler.weights *= 1 + 1e-12 * torch.rand(40).double()
        found = go(*run, 1)
    assert_optimal(found, [*range(40), *range(20)])
