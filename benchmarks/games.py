"""Zero-sum games beside their peers.

python -m benchmarks.games [speed] [kinds] [steps] [scale]
"""

import itertools
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks.harness import ROOT, median_seconds, run_sections, write_table
from torch_vr import ConvergenceWarning, games


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64)


def once(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def highs_value(A):
    """One linear program, whose duals are the other strategy, by HiGHS's interior-point method."""
    from scipy.optimize import linprog

    m, n = A.shape
    constraints = np.c_[A.numpy(), -np.ones(m)], np.zeros(m), [np.r_[np.ones(n), 0]], [1]
    bounds = [(0, None)] * n + [(None, None)]
    return linprog(np.r_[np.zeros(n), 1], *constraints, bounds, method="highs-ipm").fun


def speed():
    import nashpy

    A = uniform(1000, 1000)
    _, nashpy_seconds = once(nashpy.Game(A.numpy()).linear_program)
    value = highs_value(A)
    highs_seconds = median_seconds({"HiGHS": lambda: highs_value(A)}, 3, warm_up=False)["HiGHS"]
    rows = []
    for tol in (1e-4, 1e-6, 1e-10):
        seconds = median_seconds({tol: lambda tol=tol: games.solve(A, tol=tol)}, repeats=3)[tol]
        result = games.solve(A, tol=tol)
        ratios = (f"{peer / seconds:.3g}×" for peer in (highs_seconds, nashpy_seconds))
        error = abs(float(result.value) - value)
        rows.append([tol, int(result.iterations), error, seconds, *ratios])
    peers = f"speed-up on HiGHS ({highs_seconds:.1f} s)", f"on nashpy ({nashpy_seconds:.1f} s)"
    write_table(
        "games-speed", ["tol", "steps", "difference from HiGHS's value", "solve, s", *peers], rows
    )


def blotto(first, second, fields):
    def plans(total):
        every = itertools.product(range(total + 1), repeat=fields)
        return torch.tensor([plan for plan in every if sum(plan) == total])

    return (plans(first)[:, None] - plans(second)).sign().sum(2).double()


def kinds():
    scales = 10 ** (-3 * uniform(300, 1)) * 10 ** (-3 * uniform(300))
    cases = {
        "uniform": uniform(10, 10),
        "uniform, wide": uniform(50, 5000),
        "each action three times": uniform(100, 100).repeat(3, 3),
        "zeros and ones": (uniform(300, 300) < 0.1).double(),
        "Blotto, 12 against 10 on 4 fields": blotto(12, 10, 4),
        "rows and columns scaled by up to 1,000": (uniform(300, 300) - 0.5) * scales,
    }
    rows = []
    for name, A in cases.items():
        calls = {"ours": lambda A=A: games.solve(A, tol=1e-9), "HiGHS": lambda A=A: highs_value(A)}
        error = abs(float(calls["ours"]().value) - calls["HiGHS"]())
        seconds = median_seconds(calls, repeats=3, warm_up=False)
        rows.append([name, f"{A.shape[0]} × {A.shape[1]}", error, *seconds.values()])
    header = ["game", "size", "difference from HiGHS's value", "solve, s", "HiGHS, s"]
    write_table("games-kinds", header, rows)


def step_microseconds(A, method, count):
    """The difference of two runs, which leaves out the set-up and keeps the gap checks."""
    calls = {
        steps: lambda steps=steps: games.solve(A, method=method, tol=0, max_iter=steps)
        for steps in (1, count + 1)
    }
    calls[1]()
    seconds = median_seconds(calls, repeats=3, warm_up=False)
    return (seconds[count + 1] - seconds[1]) / count * 1e6


def steps():
    counts = {"stochastic_l1": 20_000, "stochastic_l2": 20_000, "hedge": 200, "subgradient": 200}
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for size in (300, 1000, 3000):
            A = uniform(size, size)
            costs = (round(step_microseconds(A, *method)) for method in counts.items())
            rows.append([f"{size} × {size}", *costs])
    write_table("games-steps", ["game", *(f"{method}, µs" for method in counts)], rows)


def sparse_game(size):
    ends = torch.randint(size, (2, 20 * size))
    return torch.sparse_coo_tensor(ends, uniform(20 * size), (size, size), check_invariants=False)


SIZES = {
    "1,000 × 1,000": (lambda: uniform(1000, 1000), 1e-4),
    "3,162 × 3,162": (lambda: uniform(3162, 3162), 1e-4),
    "10,000 × 10,000": (lambda: uniform(10_000, 10_000), 1e-4),
    "100,000 × 100,000, 20 entries a row": (lambda: sparse_game(100_000), 1e-7),
    "10,000 games of 10 × 10": (lambda: uniform(10_000, 10, 10), 1e-9),
}


def measure_size(name):
    """Run in a process of its own, so that the peak is this game's."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    games.solve(uniform(300, 300), tol=1e-2)
    make, tol = SIZES[name]
    A = make()
    result, seconds = once(lambda: games.solve(A, tol=tol))
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    print(json.dumps([name, tol, int(result.iterations.max()), seconds, peak]))


def scale():
    code = "import sys; from benchmarks.games import measure_size; measure_size(sys.argv[1])"
    outputs = (subprocess.check_output([sys.executable, "-c", code, n], cwd=ROOT) for n in SIZES)
    header = ["game", "tol", "steps", "solve, s", "process's peak, GB"]
    write_table("games-scale", header, list(map(json.loads, outputs)))


def main():
    torch.set_num_threads(1)
    run_sections(speed, kinds, steps, scale)


if __name__ == "__main__":
    main()
