"""What each of WhitenedAdam's constants is worth, on the validation data."""

import contextlib
import functools
import statistics
from unittest import mock

from benchmarks import untuned
from benchmarks.real import runs
from benchmarks.real.methods import whitened_adam
from benchmarks.real.workload import WORKLOADS
from benchmarks.varied_problems import PROBLEMS, SET_ASIDE
from torch_vr import WhitenedAdam
from torch_vr.optim._whitened import length, optimizer, schedule, whitening

QUICK = "Protein", "Power plant", "Forecasting", "Ratings", "Citation", "Character LSTM"


def constant(module, name, value):
    return functools.partial(mock.patch.object, module, name, value)


def default(**options):
    return functools.partial(mock.patch.dict, WhitenedAdam.__init__.__kwdefaults__, options)


# Each change, and the slower workloads that are run for it as well.
CHANGES = {
    "No whitening": (default(whiten=False), "Character GPT"),
    "`RANK` 32 → 8": (constant(whitening, "RANK", 8), "Character GPT"),
    "`NEWEST` 0.3 → 1: no memory": (constant(whitening, "NEWEST", 1.0), "Character GPT"),
    "`FLOOR` 0.2 → 1e-6": (constant(whitening, "FLOOR", 1e-6),),
    "`LONGEST` 16 → no limit": (constant(whitening, "LONGEST", 1e9),),
    "`REFRESH_SHARE` 0.4 → 30 steps throughout": (constant(optimizer, "REFRESH_SHARE", 1e9),),
    "`REFRESH_EVERY` 30 → no limit": (constant(optimizer, "REFRESH_EVERY", 10**9), "Character GPT"),
    "`FRESH` 0.4 → 0.1": (constant(length, "FRESH", 0.1),),
    "`TRAINED` 0.006 → 0.4, as if fresh": (constant(length, "TRAINED", 0.4), "Fine-tuning a text"),
    "`UNWHITENED` 0.5 → 1": (constant(length, "UNWHITENED", 1), "LoRA on a text"),
    "`LARGEST` 0.1 → 1": (constant(length, "LARGEST", 1.0),),
    "`SMALLEST` 0.5 → 0": (constant(length, "SMALLEST", 0), "LoRA on a text"),
    "`GROWTH` 0.1 → 0": (constant(length, "GROWTH", 0),),
    "`WARM_UP` 30 → 1": (constant(schedule, "WARM_UP", 1),),
    "`LONG_RUN` 1,000 → no limit": (constant(schedule, "LONG_RUN", 10**9), "Tiny GPT"),
    "`betas` (0.9, 0.95) → Adam's (0.9, 0.999)": (default(betas=(0.9, 0.999)),),
}


def score(change, kind, name):
    """Return the first seed's result on a "real" workload or a "varied" problem."""

    def run():
        with CHANGES[change][0]() if change else contextlib.nullcontext():
            if kind == "varied":
                return untuned.whitened(PROBLEMS[name](), 0)
            workload = WORKLOADS[name]
            settings = runs.settings_of(workload, "WhitenedAdam")
            model, _ = runs.train(workload, whitened_adam, 0, workload.steps, **settings)
            return runs.held_out_error(workload.load(), model, "validation")

    return runs.recorded(runs.TRIAL, [name, f"{kind} ablation", change], run)


def row(change):
    quick, slow = ([n for n in WORKLOADS if n.startswith(s)] for s in (QUICK, CHANGES[change][1:]))
    real, varied = (
        {name: score(change, kind, name) / score(None, kind, name) for name in names}
        for kind, names in (("real", quick + slow), ("varied", list(PROBLEMS)[:SET_ASIDE]))
    )
    means = map(statistics.geometric_mean, (map(real.get, quick), varied.values()))
    worst = [max(ratios.items(), key=lambda item: item[1]) for ratios in (real, varied)]
    hits = "; ".join(f"{name}: {ratio:.2f}" for name, ratio in worst if ratio > 1)
    return [change, *(f"{mean:.3f}" for mean in means), hits]
