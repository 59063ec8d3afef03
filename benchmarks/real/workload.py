"""What a workload is, and the pieces that several of them share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.harness import DATA

REAL = DATA / "real"


@dataclass
class Task:
    """A model with its data. Each split is a tuple of tensors with one row for each sample.

    ``loss(model, *batch)`` is trained on. ``error(model, *batch)`` is a mean over held-out samples,
    and by default the loss. With ``root`` the score is its square root.
    """

    make_model: Callable[[], nn.Module]
    splits: dict[str, tuple[torch.Tensor, ...]]
    loss: Callable
    error: Callable | None = None
    root: bool = False
    autocast: bool = False


@dataclass(frozen=True)
class Workload:
    """``lr`` and ``weight_decay`` are where AdamW's search starts. ``load`` returns the `Task`."""

    name: str
    load: Callable[[], Task]
    metric: str
    steps: int
    batch_size: int
    lr: float
    weight_decay: float = 0.1
    set_aside: bool = False


WORKLOADS: dict[str, Workload] = {}


def workload(name, *settings, **options):
    def register(load):
        WORKLOADS[name] = Workload(name, functools.cache(load), *settings, **options)

    return register


def read(name):
    return pd.read_csv(REAL / name, sep="\t" if ".tsv" in name else ",", quoting=3, na_filter=False)


def split(*tensors, validation, test):
    """Hold out the last rows. The files are shuffled, unless their order matters."""
    sizes = [len(tensors[0]) - validation - test, validation, test]
    parts = zip(*(tensor.split(sizes) for tensor in tensors), strict=True)
    return dict(zip(("train", "validation", "test"), parts, strict=True))


def squared_error(model, x, y):
    return F.mse_loss(model(x), y)


def cross_entropy(model, x, y):
    return F.cross_entropy(model(x), y)


def share_wrong(model, x, y):
    return (model(x).argmax(-1) != y).float().mean()


def classification(make_model, splits, **options):
    return Task(make_model, splits, cross_entropy, share_wrong, **options)
