"""WhitenedAdam's memory, and its kernel launches on the tests' stand-in GPU."""

import torch
import torchvision

import torch_vr
from benchmarks.real.models import GPT
from torch_vr.optim._whitened.optimizer import REFRESH_EVERY

MODELS = {
    "ResNet-18": (lambda: torchvision.models.resnet18(), lambda: torch.rand(2, 3, 16, 16)),
    "GPT, 4 layers of width 768": (lambda: GPT(100, 8, 768, 4), lambda: torch.randint(100, (1, 8))),
}


def row(name):
    """Count a whole iteration's launches, late in a run, with a refresh spread over its period."""
    from tests.devices import simgpu  # this changes the process for good

    def launches(call):
        simgpu.log.clear()
        call()
        return simgpu.log["launch"]

    model, inputs = (make().to("sim") for make in MODELS[name])
    passes = launches(lambda: model(inputs).square().mean().backward())
    adamw = torch.optim.AdamW(model.parameters(), foreach=True)
    ours = torch_vr.WhitenedAdam(model.parameters(), weight_decay=0.01)
    theirs, refresh = ([launches(o.step), launches(o.step)][1] for o in (adamw, ours))
    ours._shared["next_refresh"] = REFRESH_EVERY
    ordinary = launches(ours.step)
    held = [value for state in ours.state.values() for value in state.values()]
    held += [factor for factors in ours._factors.values() for factor in factors]
    size = sum(getattr(value, "nbytes", 0) for value in held)
    mean = passes + ordinary + (refresh - ordinary) / REFRESH_EVERY
    return [name, size / sum(p.nbytes for p in model.parameters()), passes + theirs, round(mean)]
