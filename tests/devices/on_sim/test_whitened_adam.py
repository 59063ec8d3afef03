"""WhitenedAdam on the stand-in GPU: few launches, and waits only in a refresh."""

import pytest
import torch
import torchvision
from torch import nn

import torch_vr
from tests.devices import simgpu
from tests.devices.on_sim.test_optimizers import waits
from torch_vr.optim._whitened.optimizer import REFRESH_EVERY


def transformer():
    blocks = (nn.TransformerEncoderLayer(48, 2, 96, 0.0) for _ in range(4))
    return nn.Sequential(nn.Linear(8, 48), *blocks, nn.Linear(48, 10))


NETWORKS = {
    "resnet18": (lambda: torchvision.models.resnet18(num_classes=10), (4, 3, 16, 16)),
    "transformer": (transformer, (5, 4, 8)),
}


def counted(call):
    simgpu.log.clear()
    call()
    return simgpu.log["launch"], waits()


@pytest.mark.parametrize("name", NETWORKS)
def test_an_iteration_takes_at_most_twice_adamws_launches(name, no_float64):
    make, shape = NETWORKS[name]
    model, x = make().to("sim"), torch.rand(shape).to("sim")
    passes, _ = counted(lambda: model(x).square().mean().backward())
    adamw = torch.optim.AdamW(model.parameters(), foreach=True)
    optimizer = torch_vr.WhitenedAdam(model.parameters(), weight_decay=0.01)
    adamw.step()
    optimizer.step()
    (theirs, _), (refresh, _) = counted(adamw.step), counted(optimizer.step)
    optimizer._shared["next_refresh"] = 99
    ordinary, waited = counted(optimizer.step)
    assert not waited and refresh > ordinary
    assert passes + ordinary + (refresh - ordinary) / REFRESH_EVERY <= 2 * (passes + theirs)


def test_late_in_a_run_it_waits_only_to_refresh():
    model = nn.Linear(3, 2).to("sim")
    model(torch.ones(1, 3).to("sim")).sum().backward()
    optimizer = torch_vr.WhitenedAdam(model.parameters())
    waited = [counted(optimizer.step)[1] > 0 for _ in range(6 * REFRESH_EVERY)]
    assert sum(waited[-2 * REFRESH_EVERY :]) == 2
