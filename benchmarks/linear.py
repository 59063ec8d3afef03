"""torch_vr.linear beside scikit-learn, glum, skglm and cyanure, all on one thread.

``python -m benchmarks.linear [section ...]`` times the peers at the settings in
linear_settings.json. ``python -m benchmarks.linear search [section ...]`` finds any it lacks.
"""

import functools
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.harness import (
    median_seconds,
    read_settings,
    read_table,
    run_sections,
    write_settings,
    write_table,
)
from benchmarks.linear_peers import BY_TOLERANCE, candidates
from benchmarks.linear_problems import SECTIONS, TOL, model_of
from benchmarks.linear_scale import scale, startup
from benchmarks.linear_search import search

SETTINGS = Path(__file__).with_name("linear_settings.json")
PATIENCE = 6  # a peer is stopped at this many times torch_vr's time,
LEAST_CAP, MOST_CAP = 0.1, 3.0  # but within these seconds


def search_problem(problem):
    optimum = problem.objectives(model_of(problem.solve(tol=1e-8)))
    start = time.process_time()
    problem.solve()
    cap = round(min(max(PATIENCE * (time.process_time() - start), LEAST_CAP), MOST_CAP), 3)
    return {"optimum": optimum.tolist(), "cap": cap, "peers": search(problem, optimum, cap)}


def find_settings(sections):
    """Search for whatever the settings file lacks."""
    for section in sections:
        for name, build in SECTIONS[section].items():
            if name not in read_settings(SETTINGS):
                entry = search_problem(build())
                print(name, contenders(entry["peers"]), flush=True)
                write_settings(SETTINGS, (read_settings(SETTINGS) | {name: entry}).items())


def contenders(peers):
    """The solvers that finished near the best."""
    seconds = {name: found["seconds"] for name, found in peers.items() if found["error"] <= TOL}
    best = min(seconds.values(), default=0)
    near = sorted((name for name in seconds if seconds[name] <= 1.5 * best), key=seconds.get)
    return near[: 3 if best < 0.02 else 2 if best < 0.1 else 1]


def compare(name, problem, settings):
    """A row of the table. It has no ratio if no peer finished in the search."""
    optimum, peers = np.array(settings["optimum"]), settings["peers"]
    results = problem.solve()
    error = problem.error(model_of(results), optimum)
    assert all(result.converged for result in results) and error <= TOL, (name, error)
    solvers, near = candidates(problem), contenders(peers)
    calls = {peer: functools.partial(solvers[peer], peers[peer]["effort"]) for peer in near}
    seconds = peers[near[0]]["seconds"] if near else settings["cap"] / PATIENCE
    for peer, call in calls.items():
        if seconds < 0.05 or peer.startswith("skglm"):  # which compiles
            call()
    repeats = 9 if seconds < 0.02 else 5 if seconds < 0.1 else 3
    times = median_seconds({"torch_vr": problem.solve} | calls, repeats, warm_up=False)
    ours = times.pop("torch_vr")
    best = min(times, key=times.get, default="none finished")
    cells = [_figure(1e3 * times[best]), _figure(times[best] / ours)] if times else ["–", "–"]
    return [name, results[-1].method, _figure(1e3 * ours), best.removesuffix(BY_TOLERANCE), *cells]


def _figure(value):
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def tabulate(section):
    settings = read_settings(SETTINGS)
    rows = [compare(name, build(), settings[name]) for name, build in SECTIONS[section].items()]
    header = ["Problem", "Method", "torch_vr, ms", "Best peer", "Its time, ms", "Speed-up"]
    write_table(f"linear-{section}", header, rows)


def summary():
    """The recorded tables in a line each."""
    cells = {section: read_table(f"linear-{section}") for section in SECTIONS}
    cells["all"] = [row for section in SECTIONS for row in cells[section]]
    for form in ("raw", "normalised"):
        cells[f"all {form}"] = [row for row in cells["all"] if row[0].endswith(form)]
    rows = []
    for name, found in cells.items():
        raced = [float(row[-1]) for row in found if row[-1] != "–"]
        mean, behind = statistics.geometric_mean(raced), sum(ratio < 1 for ratio in raced)
        rows.append([name, len(found), len(raced), mean, min(raced), behind])
    header = ["Section", "Problems", "A peer finished", "Speed-up there", "Least", "Behind on"]
    write_table("linear-summary", header, rows)


def as_section(name):
    def section():
        tabulate(name)

    section.__name__ = name
    return section


def main():
    warnings.simplefilter("ignore")  # the peers warn that they were cut short
    torch.set_num_threads(1)
    threadpool_limits(1)
    if sys.argv[1:2] == ["search"]:
        find_settings(sys.argv[2:] or SECTIONS)
    else:
        run_sections(*map(as_section, SECTIONS), summary, scale, startup)


if __name__ == "__main__":
    main()
