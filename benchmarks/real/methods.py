"""The optimizers that are compared. Each maker returns an optimizer and its scheduler, or None."""

import functools
import math

import torch
from prodigyopt import Prodigy
from pytorch_optimizer import SOAP
from schedulefree import AdamWScheduleFree
from torch import nn

import torch_vr


def groups_of(model, weight_decay):
    """The usual two groups: biases and gains are not decayed."""
    params = [param for param in model.parameters() if param.requires_grad]
    return [
        {"params": [param for param in params if param.ndim > 1], "weight_decay": weight_decay},
        {"params": [param for param in params if param.ndim < 2], "weight_decay": 0.0},
    ]


def warm_up_steps(steps):
    return max(steps // 20, 8)


def with_cosine(optimizer, steps):
    def share(step):
        return min((step + 1) / warm_up_steps(steps), (1 + math.cos(math.pi * step / steps)) / 2)

    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, share)


def adamw(model, steps, weight_decay, lr):
    return with_cosine(torch.optim.AdamW(groups_of(model, weight_decay), lr, fused=True), steps)


class Muon(torch.optim.Optimizer):
    """Torch's Muon on the weights of all layers but the last, and AdamW on everything else.

    Muon's step is scaled to the size of AdamW's, so that one step size serves both.
    """

    def __init__(self, model, weight_decay, lr):
        decayed, plain = groups_of(model, weight_decay)
        super().__init__(decayed["params"], {"lr": lr})
        tables = {m.weight for m in model.modules() if isinstance(m, nn.Embedding)}
        head = model.head if hasattr(model, "head") else list(model.children())[-1]
        left_out = tables | set(head.parameters())
        self.matrices = {p: p.detach().flatten(1) for p in decayed["params"] if p not in left_out}
        decayed["params"] = [param for param in decayed["params"] if param in left_out]
        self.parts = [torch.optim.AdamW([decayed, plain], lr, fused=True)]
        if matrices := list(self.matrices.values()):
            options = {"weight_decay": weight_decay, "adjust_lr_fn": "match_rms_adamw"}
            self.parts.append(torch.optim.Muon(matrices, lr, **options))

    def step(self):
        for param, matrix in self.matrices.items():
            matrix.grad = param.grad.flatten(1)
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = self.param_groups[0]["lr"]
            part.step()
        for param, matrix in self.matrices.items():
            if not param.is_contiguous():  # then the matrix is a copy
                param.detach().copy_(matrix.view(param.shape))


def muon(model, steps, weight_decay, lr):
    return with_cosine(Muon(model, weight_decay, lr), steps)


def soap(model, steps, weight_decay, lr):
    """Axes longer than 1,024 are not rotated: those would take most of a run's time."""
    groups = groups_of(model, weight_decay)
    return with_cosine(SOAP(groups, lr, max_precondition_dim=1024), steps)


def prodigy(model, steps, weight_decay):
    return with_cosine(Prodigy(groups_of(model, weight_decay)), steps)


def schedule_free(model, steps, weight_decay):
    groups = groups_of(model, weight_decay)
    return AdamWScheduleFree(groups, warmup_steps=warm_up_steps(steps)), None


def whitened_adam(model, steps, weight_decay, knows_length=True):
    groups = groups_of(model, weight_decay)
    return torch_vr.WhitenedAdam(groups, total_steps=steps if knows_length else None), None


def swapped_in(model, steps, weight_decay, loader):
    """Unlike the others, this needs the loader, and returns the one to iterate."""
    groups = groups_of(model, weight_decay)
    options = {"params": groups, "decoupled_weight_decay": True, "total_steps": steps}
    return torch_vr.swap_in(model, loader, **options)


TUNED = {"AdamW": adamw, "Muon": muon, "SOAP": soap}
UNTUNED = {"Prodigy": prodigy, "Schedule-Free": schedule_free}
OURS = {
    "WhitenedAdam": whitened_adam,
    "WhitenedAdam, length unknown": functools.partial(whitened_adam, knows_length=False),
    "swap_in": swapped_in,
}
METHODS = TUNED | UNTUNED | OURS
