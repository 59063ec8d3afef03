"""Checkpoints of the conformance suite's runs, in format 1, still load."""

import torch
from torch import nn

import torch_vr
from tests.models import batch_of, build, make_problem, take_step, weights
from tests.optim.registry import ENTRIES
from tests.optim.test_conformance import Run
from tests.stored.samples import FOLDER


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


def test_a_stored_run_goes_on_as_it_did():
    stored = torch.load(FOLDER / "least_squares_1.pt", weights_only=True)
    assert len(stored) > 20
    for name, saved in stored.items():
        run = RUNS[name]()
        run.model.load_state_dict(saved["model"])
        run.optimizer.load_state_dict(saved["optimizer"])
        run.steps = 8
        torch.testing.assert_close(run.go(8), saved["later"], rtol=1e-6, atol=1e-9, msg=name)
