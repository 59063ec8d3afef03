"""`swap_in` and `WhitenedAdam` against tuned Adam, at equal epochs. Nothing here is timed."""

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
    header += ["`swap_in` over Adam", "`WhitenedAdam` over Adam"]
    write_table("untuned-varied", header, rows)


def main():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", "the fitted coefficient")
    run_sections(varied)


if __name__ == "__main__":
    main()
