"""Stored checkpoints of each format version still load. As a script, it stores the current one."""

import copy
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_vr
from tests.models import batch_of, build, make_problem, take_step, weights
from tests.optim.registry import ENTRIES
from tests.optim.test_conformance import Run
from torch_vr.optim._checkpoint import FORMAT_VERSION

FOLDER = Path(__file__).parent / "checkpoints"


class LayeredRun:
    """A table with each kind of store, since its layout is part of the format."""

    steps = 0

    def __init__(self):
        torch.manual_seed(0)
        layers = nn.Embedding(9, 4), nn.Conv1d(2, 2, 2), nn.LayerNorm(3), nn.PReLU(), nn.Flatten()
        self.model = nn.Sequential(*layers, nn.Linear(6, 3)).double()
        data = torch.randint(9, (8, 2)), torch.randn(8, 3, dtype=torch.float64)
        self.problem = make_problem(self.model, data=data)
        self.optimizer = build(torch_vr.SAGA, self.problem, momentum=0.5)

    def go(self, steps):
        for _ in range(steps):
            self.steps += 1
            take_step(
                self.optimizer, batch_of(self.problem, (torch.arange(4) + 3 * self.steps) % 8)
            )
        return weights(self.model)


RUNS = {entry.name: lambda entry=entry: Run(entry) for entry in ENTRIES} | {"layers": LayeredRun}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_run_goes_on_as_it_did(version):
    stored = torch.load(FOLDER / f"format_{version}.pt", weights_only=True)
    assert len(stored) > 20
    for name, saved in stored.items():
        run = RUNS[name]()
        run.model.load_state_dict(saved["model"])
        run.optimizer.load_state_dict(saved["optimizer"])
        run.steps = 8
        torch.testing.assert_close(run.go(8), saved["later"], rtol=1e-6, atol=1e-9, msg=name)


def record(run):
    run.go(8)
    saved = {"model": run.model.state_dict(), "optimizer": run.optimizer.state_dict()}
    return copy.deepcopy(saved) | {"later": run.go(8)}


if __name__ == "__main__":
    with open(FOLDER / f"format_{FORMAT_VERSION}.pt", "xb") as file:  # never replaces a stored one
        torch.save({name: record(make()) for name, make in RUNS.items()}, file)
