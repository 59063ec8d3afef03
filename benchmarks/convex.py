"""Softmax regression on Fashion-MNIST: the gap to the optimum at equal numbers of gradients."""

import functools
import statistics

import torch
import torch.nn.functional as F

import torch_vr
from benchmarks.harness import fashion_mnist, remembered, run_sections, write_table
from benchmarks.training import make_problem, stepper, swapped_in, tuned_with_batch_size

DECAY, SEEDS = 1e-4, range(3)
OPTIMA = {"normalised": 0.6716932405, "raw": 0.3969870172}
BASELINES = {"SGD": torch.optim.SGD, "Adam": torch.optim.Adam}


@functools.cache
def data(form):
    images, labels = fashion_mnist(unit_rows=form == "normalised")
    return images, labels, images.double()


def softmax(form, batch_size, seed):
    model = functools.partial(torch.nn.Linear, 784, 10, bias=False)
    return make_problem(model, data(form)[:2], seed, batch_size)


def gap(form, problem):
    weight, (_, labels, images) = problem.model.weight.detach().double(), data(form)
    value = F.cross_entropy(images @ weight.T, labels) + DECAY / 2 * weight.square().sum()
    return float(value.nan_to_num(torch.inf)) / OPTIMA[form] - 1


def with_defaults(form, method, budgets, seed):
    problem = softmax(form, 64, seed)
    optimizer = method(problem.model.parameters(), problem, weight_decay=DECAY)
    take = stepper(optimizer, problem)
    # Stop where a further step could exceed the budget, with a snapshot if it takes one.
    margin = 0 if method is torch_vr.SAGA else len(problem) + 128
    for epochs in budgets:
        while optimizer.gradient_evaluations + margin < epochs * len(problem):
            take(1)
        yield gap(form, problem)


def after_swap_in(form, budgets, seed, **options):
    problem = softmax(form, 256, seed)
    take = swapped_in(problem, weight_decay=DECAY, **options)
    for done, epochs in zip([0, *budgets], budgets, strict=False):
        take((epochs - done) * len(problem.loader))
        yield gap(form, problem)


@functools.cache
def baseline(form, name, epochs, seed, batch_size, lr):
    problem = softmax(form, batch_size, seed)
    optimizer = BASELINES[name](problem.model.parameters(), lr, weight_decay=DECAY, fused=True)
    steps = epochs * len(problem.loader)
    stepper(optimizer, problem)(steps, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps))
    return gap(form, problem)


def best_setting(form, name, epochs, start):
    """Return the batch size and the step size."""
    run = functools.partial(baseline, form, name, epochs, 0)
    search = functools.partial(tuned_with_batch_size, run, {64: start, 256: start})
    return remembered(f"softmax, {form}: {name}, {epochs} epochs", search)


def table(form, budgets, ours, starts):
    def row(name, gaps):
        medians = map(statistics.median, zip(*map(gaps, SEEDS), strict=True))
        return [name, *(f"{median:.1e}" for median in medians)]

    def tuned_gaps(name, seed):
        for epochs in budgets:
            yield baseline(
                form, name, epochs, seed, *best_setting(form, name, epochs, starts[name])
            )

    rows = [row(name, gaps) for name, gaps in ours.items()]
    rows += [row(f"{name}, tuned", functools.partial(tuned_gaps, name)) for name in starts]
    write_table(f"convex-{form}", ["Method", *(f"Gap at {n} epochs" for n in budgets)], rows)


def normalised():
    budgets = 20, 60
    ours = {
        f"`{method.__name__}`": functools.partial(with_defaults, "normalised", method, budgets)
        for method in (torch_vr.SAGA, torch_vr.SVRG, torch_vr.LooplessSVRG)
    }
    table("normalised", budgets, ours, {"SGD": 4.0, "Adam": 0.005})


def raw():
    budgets = 20, 100
    ours = {
        "`swap_in`": functools.partial(after_swap_in, "raw", budgets),
        "`swap_in`, no table": functools.partial(after_swap_in, "raw", budgets, coefficient=0),
    }
    table("raw", budgets, ours, {"Adam": 0.004})


def main():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    run_sections(normalised, raw)


if __name__ == "__main__":
    main()
