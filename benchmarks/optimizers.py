"""The time and memory of an iteration, on Fashion-MNIST."""

import functools
import statistics
from pathlib import Path

import torch

import torch_vr
from benchmarks.harness import fashion_mnist, median_seconds, run_sections, write_table
from benchmarks.training import make_problem, mlp, stepper, swapped_in

VARIANTS = {
    "SAGA": (torch_vr.SAGA, {}),
    "SAGA, `fixed_inputs`": (torch_vr.SAGA, {"fixed_inputs": True}),
    "SAGA, bfloat16 rows": (torch_vr.SAGA, {"table_dtype": torch.bfloat16}),
    "SVRG, without its snapshots": (torch_vr.SVRG, {"refresh_every": 10**9}),
    "SAGA, preconditioner alone": (torch_vr.SAGA, {"precondition": True, "coefficient": 0}),
    "SAGA, preconditioned": (torch_vr.SAGA, {"precondition": True, "coefficient": "auto"}),
    "`swap_in`, preconditioned": (None, {"precondition": True}),
    "`swap_in`": (None, {}),
}


def iteration_rows(data, variants, repeats, batch_size=64):
    problem = make_problem(mlp, data, 0, batch_size)
    steppers = {
        "`torch.optim.SGD`": stepper(torch.optim.SGD(problem.model.parameters(), 0.05), problem)
    }
    problem = make_problem(mlp, data, 0, batch_size)
    adam = torch.optim.Adam(problem.model.parameters(), fused=True)
    steppers["`torch.optim.Adam`, fused"] = stepper(adam, problem)
    sizes = {}
    for name, (method, options) in variants.items():
        problem = make_problem(mlp, data, 0, batch_size)
        params, lr = list(problem.model.parameters()), "auto" if "precondition" in options else 0.05
        if method is torch_vr.SAGA and "precondition" not in options:
            sizes[name] = f"{method.table_bytes(params, problem, **options) / 1e6:.0f}"
        steppers[name] = (
            stepper(method(params, problem, lr, **options), problem)
            if method
            else swapped_in(problem, **options)
        )
        if method is not torch_vr.SVRG:
            steppers[name](len(problem.loader))  # the first pass only fills the table
    seconds = median_seconds({n: functools.partial(s, 50) for n, s in steppers.items()}, repeats)
    plain = seconds["`torch.optim.SGD`"]
    return [
        [name, f"{t * 2e4:.0f}", f"{t / plain:.2f}", sizes.get(name, "")]
        for name, t in seconds.items()
    ]


COLUMNS = ["Method", "µs per iteration", "Ratio to SGD", "Table, MB"]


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
    variants = {
        n: VARIANTS[n] for n in ("SAGA", "SAGA, `fixed_inputs`", "SVRG, without its snapshots")
    }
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
    torch.set_flush_denormal(True)  # Adam's averages for dead units would slow it down
    run_sections(iteration, scale, memory)


if __name__ == "__main__":
    main()
