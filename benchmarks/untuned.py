"""`swap_in` with its defaults against tuned Adam, at equal epochs. Nothing here is timed."""

import functools
import math
import statistics
import warnings

import torch

import torch_vr
from benchmarks.harness import remembered, run_sections, write_table
from benchmarks.training import objective, stepper, swapped_in, tuned
from benchmarks.varied_problems import PROBLEMS, SET_ASIDE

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


def ours(problem, seed):
    run = finite_sum(problem, 64, seed)
    swapped_in(run, weight_decay=problem.weight_decay)(problem.passes * len(run.loader))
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
        found = statistics.median(ours(problem, seed) for seed in SEEDS)
        ratios.append(found / theirs)
        label = name + " †" * (number >= SET_ASIDE)
        rows.append([label, problem.passes, *setting, theirs, found, f"{ratios[-1]:.2f}"])
        print(*rows[-1], flush=True)
    rows.append(["Geometric mean", *[""] * 5, f"{statistics.geometric_mean(ratios):.2f}"])
    header = ["Problem", "Epochs", "Adam's batch", "Adam's step", "Adam", "`swap_in`", "Ratio"]
    write_table("untuned-varied", header, rows)


def main():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", "the fitted coefficient")
    run_sections(varied)


if __name__ == "__main__":
    main()
