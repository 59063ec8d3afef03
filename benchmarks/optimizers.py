"""Convergence on a convex problem, and the time and memory of an iteration, on Fashion-MNIST."""

import functools
import statistics
from pathlib import Path

import torch
import torch.nn.functional as F

import torch_vr
from benchmarks.harness import fashion_mnist, median_seconds, run_sections, write_table
from benchmarks.training import make_problem, mlp, stepper, swapped_in, tuned

OPTIMUM, DECAY = 0.6716932405, 1e-4
BASELINES = {
    "SGD, cosine decay": (torch.optim.SGD, 2.0),
    "Adam, cosine decay": (torch.optim.Adam, 0.005),
}


def convex():
    data = fashion_mnist(unit_rows=True)
    images = data[0].double()

    def softmax(seed):
        return make_problem(functools.partial(torch.nn.Linear, 784, 10, bias=False), data, seed)

    def gap(problem):
        weight = problem.model.weight.detach().double()
        value = F.cross_entropy(images @ weight.T, data[1]) + DECAY / 2 * weight.square().sum()
        return float(value) / OPTIMUM - 1

    def ours(method, passes, seed):
        problem = softmax(seed)
        optimizer = method(problem.model.parameters(), problem, weight_decay=DECAY)
        take = stepper(optimizer, problem)
        # Stop where a further step could exceed the budget, with a snapshot if it takes one.
        margin = 0 if method is torch_vr.SAGA else len(problem) + 128
        while optimizer.gradient_evaluations + margin < passes * len(problem):
            take(1)
        return gap(problem), optimizer.param_groups[0]["lr"]

    @functools.cache
    def baseline(method, lr):
        problem = softmax(0)
        optimizer = method(problem.model.parameters(), lr, weight_decay=DECAY)
        steps = 20 * len(problem.loader)
        stepper(optimizer, problem)(
            steps, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        )
        return gap(problem)

    rows = []
    for method, passes in [(torch_vr.SAGA, 20), (torch_vr.SVRG, 60), (torch_vr.LooplessSVRG, 60)]:
        worst, lr = max(ours(method, passes, seed) for seed in range(3))
        rows.append([f"{method.__name__}, defaults", passes, lr, f"{worst:.1e}"])
    for name, (method, start) in BASELINES.items():
        lr = tuned(functools.partial(baseline, method), start)
        rows.append([name, 20, lr, f"{baseline(method, lr):.1e}"])
    write_table(
        "optimizers-convex", ["Method", "Passes of gradients", "Step", "Relative gap"], rows
    )


VARIANTS = {
    "SAGA": (torch_vr.SAGA, {}),
    "SAGA, `fixed_inputs`": (torch_vr.SAGA, {"fixed_inputs": True}),
    "SAGA, bfloat16 rows": (torch_vr.SAGA, {"table_dtype": torch.bfloat16}),
    "SVRG, snapshots aside": (torch_vr.SVRG, {"refresh_every": 10**9}),
    "SAGA, preconditioner alone": (torch_vr.SAGA, {"precondition": True, "coefficient": 0}),
    "SAGA, preconditioned": (torch_vr.SAGA, {"precondition": True, "coefficient": "auto"}),
    "`swap_in`": (None, {}),
}


def iteration_rows(data, variants, repeats, batch_size=64):
    problem = make_problem(mlp, data, 0, batch_size)
    steppers = {
        "`torch.optim.SGD`": stepper(torch.optim.SGD(problem.model.parameters(), 0.05), problem)
    }
    sizes = {}
    for name, (method, options) in variants.items():
        problem = make_problem(mlp, data, 0, batch_size)
        params, lr = list(problem.model.parameters()), "auto" if "precondition" in options else 0.05
        if method is torch_vr.SAGA and "precondition" not in options:
            sizes[name] = f"{method.table_bytes(params, problem, **options) / 1e6:.0f}"
        steppers[name] = (
            stepper(method(params, problem, lr, **options), problem)
            if method
            else swapped_in(problem)
        )
        if method is not torch_vr.SVRG:
            steppers[name](len(problem.loader))  # the first pass only fills the table
    seconds = median_seconds({n: functools.partial(s, 50) for n, s in steppers.items()}, repeats)
    plain = seconds["`torch.optim.SGD`"]
    return [
        [name, f"{t * 2e4:.0f}", f"{t / plain:.2f}", sizes.get(name, "")]
        for name, t in seconds.items()
    ]


COLUMNS = ["Method", "µs an iteration", "Ratio to SGD", "Table, MB"]


def iteration():
    data, default = fashion_mnist(), torch.get_num_threads()
    torch.set_num_threads(1)
    rows = [[size, *row] for size in (64, 256) for row in iteration_rows(data, VARIANTS, 11, size)]
    torch.set_num_threads(default)
    write_table("optimizers-iteration", ["Batch", *COLUMNS], rows)


def resident_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 1e3


def scale():
    data = [torch.cat([tensor] * 10) for tensor in fashion_mnist()]
    variants = {n: VARIANTS[n] for n in ("SAGA", "SAGA, `fixed_inputs`", "SVRG, snapshots aside")}
    write_table("optimizers-scale", COLUMNS, iteration_rows(data, variants, 9))


def memory():
    data, rows = fashion_mnist(), []
    for method in (torch_vr.SAGA, torch_vr.SVRG, torch_vr.LooplessSVRG):
        problem = make_problem(mlp, data)
        take = stepper(method(problem.model.parameters(), problem), problem)
        sizes = [take(200) or resident_megabytes() for _ in range(55)]
        rows.append(
            [method.__name__, *(f"{statistics.median(s):.0f}" for s in (sizes[5:10], sizes[-5:]))]
        )
    write_table(
        "optimizers-memory",
        ["Method", "MB in steps 1,000 to 2,000", "MB in steps 10,000 to 11,000"],
        rows,
    )


def main():
    run_sections(convex, iteration, scale, memory)


if __name__ == "__main__":
    main()
