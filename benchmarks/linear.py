"""torch_vr.linear beside scikit-learn, cyanure and skglm.

``python -m benchmarks.linear [section ...]`` times the peers at the settings in
linear_settings.json. ``python -m benchmarks.linear search [section ...]`` finds any it lacks.
"""

import functools
import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import median_seconds, write_table
from benchmarks.linear_peers import SAGA, candidates, search
from benchmarks.linear_problems import SECTIONS, TOL, weights_of
from benchmarks.linear_scale import scale, startup

SETTINGS = Path(__file__).with_name("linear_settings.json")
SLOW_SECONDS = 3.0


def load_settings():
    return json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}


def find_settings(sections):
    """Search for the problems that the settings file lacks."""
    for section in sections:
        for name, build in SECTIONS[section].items():
            if name in load_settings():
                continue
            print(name, flush=True)
            problem = build()
            start = time.process_time()
            results = problem.solve(tol=1e-8)
            # A peer gets long enough to show whether the section's target is met.
            patience = max((20 if section == "dense" else 1.2) * (time.process_time() - start), 1.5)
            optimum = problem.objectives(weights_of(results))
            entry = {"optimum": optimum.tolist(), "peers": search(problem, optimum, patience)}
            SETTINGS.write_text(json.dumps(load_settings() | {name: entry}, indent=1) + "\n")


def contenders(peers):
    """Saga, and the solvers that came near the best. If none finished, the one that got closest."""
    finished = {name: found["seconds"] for name, found in peers.items() if found["error"] <= TOL}
    if finished:
        names = [name for name in finished if finished[name] <= 1.7 * min(finished.values())]
        # Some of cyanure's solvers fall back on others, and then give the very same result.
        distinct = {peers[name]["error"]: name for name in sorted(names, key=finished.get)[::-1]}
        names = sorted(distinct.values(), key=finished.get)[: 4 if finished[names[0]] < 1 else 2]
    else:
        names = [min(peers, key=lambda name: peers[name]["error"])]
    return names, [SAGA] if SAGA in peers and SAGA not in names else []


def time_peer(call, found, problem, optimum, contender):
    """The median seconds at the better number of threads, and whether that reached TOL."""
    times, weights = [], []
    slow = found["seconds"] > SLOW_SECONDS
    repeats = 5 if found["seconds"] < 0.5 else 1 if slow and not contender else 3

    def run():
        weights[:] = [call(found["effort"])]

    for threads in (None, 1) if contender and not slow else (None,):
        with threadpool_limits(threads):
            times.append(median_seconds({"peer": run}, repeats, warm_up=not slow)["peer"])
    # Threads change the rounding, and so the last digits of the error.
    return min(times), problem.error(weights[0], optimum) <= 2 * TOL


def compare(name, problem, settings):
    optimum, peers = np.array(settings["optimum"]), settings["peers"]
    results = problem.solve()
    error = problem.error(weights_of(results), optimum)
    assert all(result.converged for result in results) and error <= TOL, (name, error)
    repeats = 3 if problem.X.shape[1] * len(results[0].weight) > 1e6 else 7
    ours = median_seconds({"ours": problem.solve}, repeats, warm_up=False)["ours"]
    calls, (near, others) = candidates(problem), contenders(peers)
    timed = {
        peer: time_peer(calls[peer], peers[peer], problem, optimum, peer == near[0])
        for peer in near + others
    }
    print(name, ours, timed, flush=True)
    best = min(near, key=lambda peer: timed[peer][0])

    def cells(peer):
        if peer not in timed:
            return ["–", "–"]
        seconds, finished = timed[peer]
        return [f"{'' if finished else '> '}{value:.3g}" for value in (seconds, seconds / ours)]

    label = best if timed[best][1] else f"none finished; closest: {best}"
    return [name, results[-1].method, ours, label, *cells(best), *cells(SAGA)], timed[best][
        0
    ] / ours


def run_section(section):
    settings = load_settings()
    compared = [compare(name, build(), settings[name]) for name, build in SECTIONS[section].items()]
    rows = [row for row, _ in compared]
    if section == "binary":
        mean = statistics.geometric_mean(ratio for _, ratio in compared)
        rows.append(["geometric mean", "", "", "", "", mean, "", ""])
    header = ["Problem", "Method", "torch_vr, s", "Best peer", "Its time, s", "Speed-up"]
    write_table(f"linear_{section}", [*header, "scikit-learn saga, s", "Speed-up"], rows)


def main():
    warnings.simplefilter("ignore")  # the peers warn that they were cut short
    if sys.argv[1:2] == ["search"]:
        return find_settings(sys.argv[2:] or SECTIONS)
    sections = {name: functools.partial(run_section, name) for name in SECTIONS}
    sections |= {"scale": scale, "startup": startup}
    for name in sys.argv[1:] or sections:
        sections[name]()


if __name__ == "__main__":
    main()
