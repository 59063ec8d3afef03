"""A training run with dropout and BatchNorm. As a script, it saves mid-pass and is killed."""

import os
import signal
import sys

import torch
from torch import nn

from tests.models import build, make_problem, mlp, take_step
from tests.optim.registry import METHODS

PASSES, KILLED_AT = 4, (1, 2)


def start(method):
    torch.manual_seed(0)
    model = mlp(middle=[nn.BatchNorm1d(6), nn.Dropout(0.2)]).float()
    optimizer = build(method, make_problem(model, generator=None), "auto", weight_decay=0.01)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6 * PASSES)
    loader = optimizer.problem.loader
    return {"model": model, "optimizer": optimizer, "scheduler": scheduler, "loader": loader}


def go(parts, first_pass=0, until=None):
    for number in range(first_pass, PASSES):
        for step, batch in enumerate(parts["loader"]):
            take_step(parts["optimizer"], batch)
            parts["scheduler"].step()
            if (number, step) == until:
                return


if __name__ == "__main__":
    for method in METHODS:
        parts = start(method)
        go(parts, until=KILLED_AT)
        saved = {name: part.state_dict() for name, part in parts.items()}
        torch.save(saved | {"rng": torch.get_rng_state()}, f"{sys.argv[1]}/{method.__name__}.pt")
    os.kill(os.getpid(), signal.SIGKILL)
