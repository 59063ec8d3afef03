"""The preconditioned update and `WhitenedAdam` against tuned Adam, at equal epochs, untimed."""

import dataclasses
import functools
import math
import statistics
import warnings
from unittest import mock

import torch
from sklearn.datasets import load_breast_cancer, load_wine

import torch_vr
from benchmarks import convex
from benchmarks.harness import on_one_thread, remembered, run_sections, two_at_once, write_table
from benchmarks.training import cross_entropy, objective, stepper, swapped_in, tuned
from benchmarks.varied_problems import PROBLEMS, SET_ASIDE, squared_error
from torch_vr.optim._metric import metric
from torch_vr.optim._updates import adaptive_step, averaging, noise_budget, restraint

SEEDS = range(3)


def finite_sum(problem, batch_size, seed):
    torch.manual_seed(seed)
    generator = torch.Generator().manual_seed(seed)
    loader = torch_vr.TensorLoader(*problem.data, batch_size=batch_size, generator=generator)
    return torch_vr.FiniteSum(problem.make_model(), problem.loss, loader)


def score(problem, model):
    """The objective above its floor, always in batches of 64: some losses depend on the batch."""
    loader = torch_vr.TensorLoader(*problem.data, batch_size=64)
    value = objective(torch_vr.FiniteSum(model, problem.loss, loader), problem.weight_decay)
    return value - problem.floor if math.isfinite(value) else math.inf


def ours(problem, seed, batch_size=64):
    run = finite_sum(problem, batch_size, seed)
    take = swapped_in(run, weight_decay=problem.weight_decay, precondition=True)
    take(problem.passes * len(run.loader))
    return score(problem, run.model)


def whitened(problem, seed):
    run = finite_sum(problem, 64, seed)
    steps = problem.passes * len(run.loader)
    decay = {"weight_decay": problem.weight_decay, "decoupled_weight_decay": False}
    stepper(torch_vr.WhitenedAdam(run.model.parameters(), total_steps=steps, **decay), run)(steps)
    return score(problem, run.model)


def adam(problem, batch_size, seed, lr):
    run = finite_sum(problem, batch_size, seed)
    optimizer = torch.optim.Adam(
        run.model.parameters(), lr, weight_decay=problem.weight_decay, fused=True
    )
    steps = problem.passes * len(run.loader)
    stepper(optimizer, run)(steps, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps))
    return score(problem, run.model)


def best_setting(problem):
    """Return Adam's best batch size and step size on the first seed."""
    run = functools.cache(functools.partial(adam, problem))
    rates = {256: tuned(functools.partial(run, 256, 0), 0.03)}
    rates[64] = tuned(functools.partial(run, 64, 0), rates[256])
    return min(rates.items(), key=lambda setting: run(setting[0], 0, setting[1]))


def varied():
    rows, ratios = [], []
    for number, (name, make) in enumerate(PROBLEMS.items()):
        problem = make()
        size, lr = setting = remembered(f"{name}: Adam", functools.partial(best_setting, problem))
        theirs = statistics.median(adam(problem, size, seed, lr) for seed in SEEDS)
        found = [statistics.median(run(problem, s) for s in SEEDS) for run in (ours, whitened)]
        ratios.append([value / theirs for value in found])
        label = name + " †" * (number >= SET_ASIDE)
        rows.append([label, problem.passes, *setting, theirs, *(f"{r:.2f}" for r in ratios[-1])])
        print(*rows[-1], flush=True)
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    rows.append(["Geometric mean", *[""] * 4, *(f"{mean:.2f}" for mean in means)])
    header = ["Problem", "Epochs", "Adam's batch", "Adam's step", "Adam"]
    header += ["Preconditioned over Adam", "`WhitenedAdam` over Adam"]
    write_table("untuned-varied", header, rows)


# For each row of the ablation, the values that switch a part of the adaptive step off.
CHANGES = {
    "No limit on the first move": (adaptive_step, {"FIRST_MOVE": math.inf}),
    "`CAP_RATE` 0.5 → 0.1": (adaptive_step, {"CAP_RATE": 0.1}),
    "No `CAP_DRIFT`": (adaptive_step, {"CAP_DRIFT": 0}),
    "No `CAP_SLACK`": (adaptive_step, {"CAP_SLACK": 1e9}),
    "No `FEEDBACK`": (adaptive_step, {"FEEDBACK": 0}),
    "No `EARLY_EPOCHS`": (adaptive_step, {"EARLY_EPOCHS": 0}),
    "No `TYPICAL_BATCH`": (adaptive_step, {"TYPICAL_BATCH": 1}),
    "No cooling of the noise budget": (noise_budget, {"COOLING": 0}),
    "No `COOLING_FROM`": (noise_budget, {"COOLING_FROM": 0}),
    "No `FASTEST_FALL`": (noise_budget, {"FASTEST_FALL": 1e9}),
    "No averaging": (averaging, {"LEAST_LEAD": 1, "MOST_PULL": 0}),
    "No `MOST_PULL`: the lead never grows": (averaging, {"MOST_PULL": 0}),
    "No `FIRST_CHANGE`": (restraint, {"FIRST_CHANGE": 0}),
    "No limit on a layer's change": (restraint, {"MOST_CHANGE": 1e9}),
    "No `CAUTION`": (metric, {"CAUTION": 0}),
}
SMALL = [name for name in PROBLEMS if name.startswith(("Logistic", "Least squares", "Tanh"))]


def distance_to_ridge_solution(batch_size):
    """After 400 steps on 64 samples of least squares. It is cut off at 1e-12."""
    torch.manual_seed(0)
    x, y, model = (
        torch.randn(64, 4).double(),
        torch.randn(64, 2).double(),
        torch.nn.Linear(4, 2, False),
    )
    loader = torch_vr.TensorLoader(x, y, batch_size=batch_size)
    swapped_in(torch_vr.FiniteSum(model.double(), squared_error, loader), weight_decay=0.1)(400)
    exact = torch.linalg.solve(x.T @ x / 64 + 0.1 * torch.eye(4), x.T @ y / 64)
    return max(float((model.weight.detach().T - exact).norm().nan_to_num(1)), 1e-12)


def hinge(model, data):
    return (1 - (2 * data[1] - 1) * model(data[0])[:, 0]).relu().mean()


# The data, the number of outputs and the loss.
RAW = [(load_wine, 3, cross_entropy), (load_breast_cancer, 2, cross_entropy)]
RAW += [(load_breast_cancer, 1, hinge)]


def on_raw_features(load, outputs, loss, seed):
    """A linear classifier's objective after 40 epochs."""
    torch.manual_seed(seed)
    x, y = map(torch.tensor, load(return_X_y=True))
    loader = torch_vr.TensorLoader(x.float(), y, batch_size=32)
    run = torch_vr.FiniteSum(torch.nn.Linear(x.shape[1], outputs), loss, loader)
    swapped_in(run, weight_decay=1e-3)(40 * len(loader))
    return objective(run, 1e-3)


def ablation_figures(change):
    module, values = CHANGES.get(change, (averaging, {"POWER": averaging.POWER}))
    with mock.patch.multiple(module, **values), warnings.catch_warnings(action="ignore"):
        return [
            [ours(make(), 0) for make in PROBLEMS.values()],
            [ours(dataclasses.replace(PROBLEMS[name](), passes=6), 0, 4) for name in SMALL],
            [next(convex.after_swap_in("raw", [20], 0))],
            [on_raw_features(*case, seed) for case in RAW for seed in SEEDS],
            [distance_to_ridge_solution(size) for size in (4, 16, 32)],
        ]


def constants():
    unchanged, *others = two_at_once(ablation_figures, [None, *CHANGES])
    rows = []
    for change, figures in zip(CHANGES, others, strict=True):
        pairs = zip(figures, unchanged, strict=True)
        ratios = [[a / b for a, b in zip(*pair, strict=True)] for pair in pairs]
        rows.append([change, *map(statistics.geometric_mean, ratios), max(ratios[0])])
    header = [
        "Change",
        "Varied problems",
        "Batches of 4",
        "Raw pixels",
        "Raw features",
        "Least squares",
        "Worst varied",
    ]
    write_table("untuned-constants", header, rows)


def main():
    on_one_thread()
    warnings.filterwarnings("ignore", "the fitted coefficient")
    run_sections(varied, constants)


if __name__ == "__main__":
    main()
