"""MAX-CUT beside its peers.

python -m benchmarks.maxcut [bound] [scs] [cuts] [biqmac] [small] [large] [bifurcation] [scale]
"""

import csv
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import torch

from benchmarks.harness import DATA, ROOT, median_seconds, run_sections, write_table
from torch_vr import maxcut
from torch_vr._core.tensors import csr_arrays

TIME_LIMIT = 5


def graphs():
    """Each graph's name, weights, best-known cut and published relaxation value, if any."""
    with open(DATA / "gset" / "best_known.tsv") as table:
        for row in csv.DictReader(table, delimiter="\t"):
            name = row["graph"]
            W = maxcut.read_graph(DATA / "gset" / (name + ".txt" * name.startswith("G")))
            yield name, W, int(row["best_known_cut"]), float(row["sdp_bound"] or "nan")


@numba.njit(fastmath=True)
def bare_sweeps(starts, neighbours, weights, vectors, sweeps):
    """The coordinate update and nothing else: no momentum, no value, no bound."""
    field = np.empty(vectors.shape[1], np.float32)
    for _ in range(sweeps):
        for i in range(len(vectors)):
            field[:] = 0
            for edge in range(starts[i], starts[i + 1]):
                j, weight = neighbours[edge], weights[edge]
                for k in range(len(field)):
                    field[k] -= weight * vectors[j, k]
            squares = np.float32(1e-30)
            for k in range(len(field)):
                squares += field[k] * field[k]
            factor = np.float32(1) / np.sqrt(squares)
            for k in range(len(field)):
                vectors[i, k] = field[k] * factor


def bound_row(name, W, published):
    arrays, vectors = csr_arrays(W.float()), torch.randn(len(W), 32).numpy()
    seconds = median_seconds(
        {
            "bare": lambda: bare_sweeps(*arrays, vectors.copy(), 100),
            "relax": lambda: maxcut.relax(W),
        }
    )
    relaxation = maxcut.relax(W)
    upper, lower = float(relaxation.upper_bound), float(relaxation.value)
    above = ["", ""] if np.isnan(published) else [f"{published}", f"{upper / published - 1:.4%}"]
    ratio = seconds["relax"] / seconds["bare"]
    return [name, f"{lower:.2f}", f"{upper:.2f}", *above, seconds["relax"], seconds["bare"], ratio]


def bound():
    rows = [bound_row(name, W, sdp) for name, W, _, sdp in graphs() if name.startswith("G")]
    header = "graph|value|bound|published|bound above it|relax, s|100 bare sweeps, s|ratio"
    write_table("maxcut-bound", header.split("|"), rows)


def scs_row(name, W):
    import cvxpy

    dense = W.to_dense().numpy()
    gram = cvxpy.Variable(dense.shape, PSD=True)
    objective = cvxpy.Maximize(cvxpy.sum(cvxpy.multiply(dense, 1 - gram)) / 4)

    def by_scs():
        return cvxpy.Problem(objective, [cvxpy.diag(gram) == 1]).solve(cvxpy.SCS, eps=1e-4)

    seconds = median_seconds({"scs": by_scs, "relax": lambda: maxcut.relax(W)}, repeats=3)
    rounded = maxcut.round_hyperplanes(W, gram=torch.from_numpy(gram.value)).cut
    values = f"{objective.value:.2f}", f"{maxcut.relax(W).upper_bound:.2f}", int(rounded)
    return [name, *values, *seconds.values(), f"{seconds['scs'] / seconds['relax']:.0f}×"]


def scs():
    rows = [scs_row(name, W) for name, W, *_ in graphs() if name in ("g05_100.0", "w01_100.0")]
    header = "graph|SCS's value|our bound|SCS's matrix, rounded|cvxpy + SCS, s|relax, s|speed-up"
    write_table("maxcut-scs", header.split("|"), rows)


def timed_cut(W, **options):
    start = time.perf_counter()
    cut = int(maxcut.solve(W, generator=torch.Generator().manual_seed(0), **options).cut)
    return cut, time.perf_counter() - start


def cuts():
    """No time limit: rounding alone, and the default."""
    maxcut.solve(1 - torch.eye(3), time_limit=1)
    rows = []
    for name, W, best, _ in graphs():
        rounded, annealed = timed_cut(W, local_search=False), timed_cut(W)
        rows.append([name, len(W), best, *rounded, *annealed, f"{annealed[0] / best:.2%}"])
    header = "graph|vertices|best known|rounding|s|default|s|of best known"
    write_table("maxcut-cuts", header.split("|"), rows)


def dwave_cut(W):
    """One long anneal, and ten short ones: each choice is sized to take the whole time limit."""
    import dimod
    from dwave.samplers import SimulatedAnnealingSampler

    (i, j), weights = W.indices().numpy(), W.values().numpy()
    couplings = i[i < j], j[i < j], weights[i < j]
    model = dimod.BinaryQuadraticModel.from_numpy_vectors(np.zeros(len(W)), couplings, 0, "SPIN")

    def anneal(reads, sweeps):
        start = time.perf_counter()
        found = SimulatedAnnealingSampler().sample(
            model, num_reads=reads, num_sweeps=sweeps, seed=0
        )
        cut = round((weights.sum() / 2 - found.first.energy) / 2)
        return cut, time.perf_counter() - start

    trial = 2 * 10**7 // len(W)
    overhead = anneal(1, 1)[1]
    sweeps = int(trial * (TIME_LIMIT - overhead) / (anneal(1, trial)[1] - overhead))
    return anneal(1, sweeps), anneal(10, sweeps // 10)


def bifurcation_cut(W):
    """The better of its ballistic and discrete forms, each with 16 agents for the whole limit."""
    import simulated_bifurcation

    couplings, total = W.to_dense().float(), float(W.values().sum())

    def run(mode, steps):
        start, options = time.perf_counter(), {"early_stopping": False, "verbose": False}
        _, energy = simulated_bifurcation.minimize(
            couplings, domain="spin", agents=16, max_steps=steps, mode=mode, **options
        )
        return round((total - float(energy)) / 4), time.perf_counter() - start

    trial = max(10, 3 * 10**8 // len(W) ** 2)
    overhead = run("discrete", 1)[1]
    steps = int(trial * (TIME_LIMIT - overhead) / (run("discrete", trial)[1] - overhead))
    return max(run(mode, steps) for mode in ("ballistic", "discrete"))


def bifurcation():
    """It keeps a dense matrix, so the largest graphs are left out."""
    maxcut.solve(1 - torch.eye(3), time_limit=1)
    rows = [
        [name, best, *timed_cut(W, time_limit=TIME_LIMIT), *bifurcation_cut(W)]
        for name, W, best, _ in graphs()
        if name.startswith("G") and len(W) <= 3000
    ]
    header = "graph|best known|solve|s|simulated-bifurcation|s"
    write_table("maxcut-bifurcation", header.split("|"), rows)


def against_dwave(table, wanted):
    maxcut.solve(1 - torch.eye(3), time_limit=1)
    rows, shares = [], []
    for name, W, best, _ in graphs():
        if name.startswith("G") and wanted(len(W)):
            ours, (long, short) = timed_cut(W, time_limit=TIME_LIMIT), dwave_cut(W)
            theirs = max(long, short)
            shares.append((ours[0] / best, theirs[0] / best))
            ours_share, their_share = (f"{share:.2%}" for share in shares[-1])
            rows.append(
                [name, best, ours[0], ours_share, ours[1], theirs[0], their_share, theirs[1]]
            )
    means = [f"{statistics.geometric_mean(column):.3%}" for column in zip(*shares, strict=True)]
    rows.append(["geometric mean", "", "", means[0], "", "", means[1], ""])
    header = "graph|best known|solve|share|s|dwave-samplers|share|s"
    write_table(table, header.split("|"), rows)


def small():
    against_dwave("maxcut-small", lambda size: size <= 1000)


def large():
    against_dwave("maxcut-large", lambda size: size > 1000)


def biqmac():
    rows = [
        [name, best, *timed_cut(W, time_limit=TIME_LIMIT)]
        for name, W, best, _ in graphs()
        if not name.startswith("G")
    ]
    write_table("maxcut-biqmac", ["graph", "optimum", "solve", "s"], rows)


def measure_size(size, time_limit):
    """Run in a process of its own, so that the peak is this graph's."""
    torch.set_num_threads(1)
    maxcut.solve(1 - torch.eye(3), time_limit=1)
    ends = torch.randint(size, (2, 3 * size), generator=torch.Generator().manual_seed(0))
    W = torch.sparse_coo_tensor(ends, torch.ones(3 * size), (size, size), check_invariants=False)
    W = (W + W.t()).coalesce()
    del ends
    start = time.perf_counter()
    solution = maxcut.solve(W, time_limit=time_limit)
    seconds = time.perf_counter() - start
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    share = f"{solution.cut / solution.upper_bound:.1%}"
    graph = f"{size:,}", f"{3 * size:,}", time_limit or "none"
    print(json.dumps([*graph, seconds, seconds / size / 3e-6, peak, share]))


def scale():
    rows = []
    for case in ((100_000, None), (500_000, None), (1_000_000, None), (1_000_000, 15)):
        code = f"from benchmarks.maxcut import measure_size; measure_size{case}"
        rows.append(json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT)))
    header = "vertices|edges|time limit|solve, s|µs per edge|process's peak, GB|cut over bound"
    write_table("maxcut-scale", header.split("|"), rows)


def main():
    torch.set_num_threads(1)
    run_sections(bound, scs, cuts, biqmac, small, large, bifurcation, scale)


if __name__ == "__main__":
    main()
