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
from threadpoolctl import ThreadpoolController

from benchmarks.harness import median_seconds, run_sections, write_table
from benchmarks.linear_peers import SAGA, candidates, finish_favourite, forecast, search
from benchmarks.linear_problems import SECTIONS, TOL, weights_of
from benchmarks.linear_scale import scale, startup

SETTINGS = Path(__file__).with_name("linear_settings.json")
SLOW_SECONDS = 3.0


def load_settings():
    return json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}


def search_problem(problem, section):
    start = time.process_time()
    results = problem.solve(tol=1e-8)
    # A peer gets long enough to show whether the section's target is met.
    patience = max((20 if section == "dense" else 1.2) * (time.process_time() - start), 1.5)
    optimum = problem.objectives(weights_of(results))
    return {"optimum": optimum.tolist(), "peers": search(problem, optimum, patience)}


def find_settings(sections):
    """Search for whatever the settings file lacks."""
    for section in sections:
        for name, build in SECTIONS[section].items():
            print(name, flush=True)
            problem = build()
            entry = load_settings().get(name) or search_problem(problem, section)
            finish_favourite(problem, np.array(entry["optimum"]), entry["peers"])
            SETTINGS.write_text(json.dumps(load_settings() | {name: entry}, indent=1) + "\n")


def contenders(peers):
    """The solvers that came near the best."""
    seconds = {name: forecast(found) for name, found in peers.items()}
    best = min(seconds.values())
    near = sorted((name for name in peers if seconds[name] <= 1.7 * best), key=seconds.get)
    # Some of cyanure's solvers fall back on others, and then give the very same result.
    distinct = {peers[name]["error"]: name for name in reversed(near)}
    finished = [name for name in distinct.values() if peers[name]["error"] <= TOL]
    return sorted(finished, key=seconds.get)[: 4 if best < 1 else 2] or near[:1]


def race(problem, peers, names):
    """Median seconds of torch_vr and of each named peer, and the peers' weights."""
    solvers, weights, pools = candidates(problem), {}, ThreadpoolController()

    def run(name, threads):
        with pools.limit(limits=threads):
            weights[name] = solvers[name](peers[name]["effort"])

    quick = peers[names[0]]["seconds"] < 1
    once = [name for name in names[1:] if peers[name]["seconds"] > (1 if quick else SLOW_SECONDS)]
    once += [name for name in names if peers[name]["error"] > TOL]  # only a lower bound
    calls = {("torch_vr", None): problem.solve}
    for name in names:
        for threads in (None, 1) if quick and name == names[0] else (None,):
            calls[name, threads] = functools.partial(run, name, threads)
    times = {key: calls.pop(key) for key in list(calls) if key[0] in once}
    times = median_seconds(times, repeats=1, warm_up=False)
    repeats = 9 if peers[names[0]]["seconds"] < 0.2 else 3
    times |= median_seconds(calls, repeats, warm_up=quick)
    return {name: min(times[key] for key in times if key[0] == name) for name, _ in times}, weights


def compare(name, problem, settings):
    optimum, peers = np.array(settings["optimum"]), settings["peers"]
    results = problem.solve()
    error = problem.error(weights_of(results), optimum)
    assert all(result.converged for result in results) and error <= TOL, (name, error)
    near = contenders(peers)
    times, weights = race(problem, peers, near + [SAGA] * (SAGA in peers and SAGA not in near))
    ours, best = times["torch_vr"], min(near, key=times.get)
    # Threads change the rounding, and so the last digits of the error.
    timed = {
        peer: (times[peer], problem.error(w, optimum) <= 2 * TOL) for peer, w in weights.items()
    }

    def cells(peer):
        if peer not in timed:
            return ["–", "–"]
        seconds, finished = timed[peer]
        return [f"{'' if finished else '> '}{value:.3g}" for value in (seconds, seconds / ours)]

    label = best if timed[best][1] else f"none finished; most promising: {best}"
    return [name, results[-1].method, ours, label, *cells(best), *cells(SAGA)], timed[best][
        0
    ] / ours


def tabulate(section):
    settings = load_settings()
    compared = [compare(name, build(), settings[name]) for name, build in SECTIONS[section].items()]
    rows = [row for row, _ in compared]
    if section == "binary":
        mean = statistics.geometric_mean(ratio for _, ratio in compared)
        rows.append(["geometric mean", "", "", "", "", mean, "", ""])
    header = ["Problem", "Method", "torch_vr, s", "Best peer", "Its time, s", "Speed-up"]
    write_table(f"linear_{section}", [*header, "scikit-learn saga, s", "Speed-up"], rows)


def as_section(name):
    def section():
        tabulate(name)

    section.__name__ = name
    return section


def main():
    warnings.simplefilter("ignore")  # the peers warn that they were cut short
    if sys.argv[1:2] == ["search"]:
        find_settings(sys.argv[2:] or SECTIONS)
    else:
        run_sections(*map(as_section, SECTIONS), scale, startup)


if __name__ == "__main__":
    main()
