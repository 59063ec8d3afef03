"""One training run, and the record that saves repeating it."""

import functools
import itertools
import json
import math
import time
from pathlib import Path
from typing import NamedTuple

import torch
from schedulefree import AdamWScheduleFree
from torch.optim.swa_utils import update_bn

import torch_vr
from benchmarks.harness import ROOT
from benchmarks.real.methods import METHODS, OURS, TUNED, swapped_in
from benchmarks.training import endless, tuned

BASELINES = Path(__file__).with_name("baselines.jsonl")
# Our own results are kept only so that an interrupted trial can go on. Delete them to start anew.
TRIAL = ROOT / "runs" / "real.jsonl"
_HELD_OUT_BATCH = 250


class Result(NamedTuple):
    validation: float
    test: float
    seconds: float


class Batches(torch_vr.TensorLoader):
    """Full batches, in a new order for each epoch: the order in which the baselines were run."""

    def __init__(self, data, batch_size, seed):
        super().__init__(*data, batch_size=batch_size, drop_last=True, generator=torch.Generator())
        self.orders = torch.Generator().manual_seed(seed)

    def _plan(self, _):
        return super()._plan(self.orders)


@torch.no_grad()
def held_out_error(task, model, split):
    model.eval()
    data, error = task.splits[split], task.error or task.loss
    parts = zip(*(tensor.split(_HELD_OUT_BATCH) for tensor in data), strict=True)
    with torch.autocast("cpu", enabled=task.autocast):
        mean = sum(float(error(model, *part)) * len(part[0]) for part in parts) / len(data[0])
    return mean ** (0.5 if task.root else 1) if math.isfinite(mean) else math.inf


def training(workload, model, make, seed, steps, **settings):
    """Train the model, pausing after each step."""
    task = workload.load()
    loader, scheduler = Batches(task.splits["train"], workload.batch_size, seed), None
    if make is swapped_in:
        optimizer, loader = make(model, steps, loader=loader, **settings)
    else:
        optimizer, scheduler = make(model, steps, **settings)
    stream = (batch.data for batch in endless(loader))
    if isinstance(optimizer, AdamWScheduleFree):
        optimizer.train()
    for _ in range(steps):
        model.zero_grad()
        with torch.autocast("cpu", enabled=task.autocast):
            loss = task.loss(model, *next(stream))
        (optimizer.correct(loss) if make is swapped_in else loss).backward()
        optimizer.step()
        if scheduler is not None:
            scheduler.step()
        yield loss
    if isinstance(optimizer, AdamWScheduleFree):
        optimizer.eval()  # this moves the weights, so batch norm's statistics must follow
        update_bn(itertools.islice(stream, 20), model)


def new_model(workload, seed):
    task = workload.load()
    torch.manual_seed(seed)
    return task.make_model().train()


def train(workload, make, seed, steps, **settings):
    """Return the trained model, and the processor time that it took."""
    model, start = new_model(workload, seed), time.process_time()
    for _ in training(workload, model, make, seed, steps, **settings):
        pass
    return model, time.process_time() - start


def measure(workload, make, seed, steps, **settings):
    try:
        model, seconds = train(workload, make, seed, steps, **settings)
    except torch.linalg.LinAlgError:  # SOAP, once it has diverged
        return Result(math.inf, math.inf, math.nan)
    errors = (held_out_error(workload.load(), model, split) for split in ("validation", "test"))
    return Result(*(float(f"{value:.5g}") for value in (*errors, seconds)))


def recorded(path, key, compute):
    """Return the value that the file has for this key; if it has none, compute and add one."""
    for *other, value in map(json.loads, path.read_text().splitlines() if path.exists() else ()):
        if other == key:
            return value
    value = compute()
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as file:  # one short write, so that two processes can share the file
        file.write(json.dumps([*key, value]) + "\n")
    return value


def result(workload, method, seed=0, steps=None, **settings):
    key = [workload.name, method, seed, steps or workload.steps, settings]
    run = functools.partial(measure, workload, METHODS[method], *key[2:4], **settings)
    return Result(*recorded(TRIAL if method in OURS else BASELINES, key, run))


def costs_in_turns(workload, methods, steps):
    """Return each method's processor time for the first steps, over that of the first method.

    The machine's speed drifts, so the methods train side by side and take turns.
    """
    train(workload, METHODS[methods[0]], 0, 2, **settings_of(workload, methods[0]))  # to warm up
    runs, seconds = {}, dict.fromkeys(methods, 0.0)
    for method in methods:
        model, settings = new_model(workload, 0), settings_of(workload, method)
        runs[method] = training(workload, model, METHODS[method], 0, workload.steps, **settings)
    for _, method in itertools.product(range(10), methods):
        start = time.process_time()
        list(itertools.islice(runs[method], steps // 10))
        seconds[method] += time.process_time() - start
    return {method: seconds[method] / seconds[methods[0]] for method in methods}


def relative_costs(workload):
    """Return the time of each method's iteration over AdamW's.

    They run the first third of the workload, which has more than its share of set-up and of
    WhitenedAdam's refreshes.
    """
    methods, steps = [*TUNED, "WhitenedAdam"], min(max(workload.steps // 3, 30), 1000)
    compare = functools.partial(costs_in_turns, workload, methods, steps)
    return recorded(TRIAL, [workload.name, "relative costs"], compare)


def settings_of(workload, method):
    """Return a method's settings: AdamW's tuned weight decay and, if it has one, its tuned step."""

    def error(method, lr, weight_decay):
        return result(workload, method, lr=lr, weight_decay=weight_decay).validation

    decays = [0.0, 0.01, 0.1, 1.0, 10.0]
    lr, decay, before = workload.lr, workload.weight_decay, None
    while (lr, decay) != before:
        before = lr, decay
        lr = tuned(lambda lr, decay=decay: error("AdamW", lr, decay), lr)
        at = decays.index(decay)
        near = [decay, *decays[max(at - 1, 0) : at + 2]]
        decay = min(near, key=lambda decay, lr=lr: error("AdamW", lr, decay))
    if method not in TUNED:
        return {"weight_decay": decay}
    return {"lr": tuned(lambda lr: error(method, lr, decay), lr), "weight_decay": decay}
