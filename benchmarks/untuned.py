"""`swap_in` with its defaults against tuned Adam, at equal passes. Nothing here is timed."""

import functools
import math
import statistics
import warnings

import torch

import torch_vr
from benchmarks.harness import fashion_mnist, run_sections, write_table
from benchmarks.training import cross_entropy, objective, stepper, swapped_in, tuned
from benchmarks.varied_problems import PROBLEMS, SET_ASIDE, Problem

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


def ours(problem, batch_size, seed, stops, **options):
    """Return the score after each of the numbers of passes in ``stops``."""
    run = finite_sum(problem, batch_size, seed)
    take, scores = swapped_in(run, weight_decay=problem.weight_decay, **options), []
    for done, stop in zip([0, *stops], stops, strict=False):
        take((stop - done) * len(run.loader))
        scores.append(score(problem, run.model))
    return scores


def adam(problem, batch_size, seed, lr):
    run = finite_sum(problem, batch_size, seed)
    optimizer = torch.optim.Adam(
        run.model.parameters(), lr, weight_decay=problem.weight_decay, fused=True
    )
    steps = problem.passes * len(run.loader)
    stepper(optimizer, run)(steps, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps))
    return score(problem, run.model)


def tuned_adam(problem, start):
    """Return the best batch size and step size on the first seed, and their median score."""
    run = functools.cache(functools.partial(adam, problem))
    rates = {256: tuned(functools.partial(run, 256, 0), start)}
    rates[64] = tuned(functools.partial(run, 64, 0), rates[256])
    size = min(rates, key=lambda size: run(size, 0, rates[size]))
    return size, rates[size], statistics.median(run(size, seed, rates[size]) for seed in SEEDS)


def varied():
    rows, ratios = [], []
    for number, (name, make) in enumerate(PROBLEMS.items()):
        problem = make()
        *setting, theirs = tuned_adam(problem, 0.03)
        found = statistics.median(ours(problem, 64, seed, [problem.passes])[0] for seed in SEEDS)
        ratios.append(found / theirs)
        label = name + " †" * (number >= SET_ASIDE)
        rows.append([label, problem.passes, *setting, theirs, found, f"{ratios[-1]:.2f}"])
        print(*rows[-1], flush=True)
    rows.append(["Geometric mean", *[""] * 5, f"{statistics.geometric_mean(ratios):.2f}"])
    header = ["Problem", "Passes", "Adam's batch", "Adam's step", "Adam", "`swap_in`", "Ratio"]
    write_table("untuned-varied", header, rows)


def softmax():
    optimum, model = 0.3969870172, functools.partial(torch.nn.Linear, 784, 10, bias=False)
    problem = Problem(model, cross_entropy, fashion_mnist(), 20, 1e-4, optimum)

    def row(name, *gaps):
        return [name, *(f"{gap / optimum:.1e}" for gap in gaps), *[""] * (2 - len(gaps))]

    run = functools.cache(functools.partial(adam, problem, 256, 0))
    gap = run(tuned(run, 0.004))
    both, alone = ours(problem, 256, 0, [20, 100]), ours(problem, 256, 0, [20], coefficient=0)
    rows = [
        row("`swap_in`", *both),
        row("`swap_in`, `coefficient=0`", *alone),
        row("Adam, tuned", gap),
    ]
    write_table("untuned-softmax", ["Method", "Gap at 20 passes", "At 100"], rows)


def main():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    warnings.filterwarnings("ignore", "the fitted coefficient")
    run_sections(varied, softmax)


if __name__ == "__main__":
    main()
