"""Run the sections that the command line names, or all of them, and write their tables."""

import functools
import math
import statistics

from benchmarks.harness import on_one_thread, run_sections, two_at_once, write_table
from benchmarks.plots import draw_equal_time
from benchmarks.real import ablation, footprint, from_scratch, pretrained  # noqa: F401
from benchmarks.real.methods import METHODS, TUNED
from benchmarks.real.runs import (
    TRIAL,
    costs_in_turns,
    recorded,
    relative_costs,
    result,
    settings_of,
)
from benchmarks.real.workload import WORKLOADS

SEEDS, OURS = range(3), "WhitenedAdam"
RACERS = [OURS, "Muon", "SOAP"]


def label(name):
    return name + " †" * WORKLOADS[name].set_aside


def errors(name, method, steps=None):
    workload = WORKLOADS[name]
    settings = settings_of(workload, method)
    return [result(workload, method, seed, steps, **settings).test for seed in SEEDS]


def over_adamw(name, method, steps=None):
    return statistics.mean(errors(name, method, steps)) / statistics.mean(errors(name, "AdamW"))


def with_means(rows, first):
    """Add the geometric means of the columns from ``first`` on, and round those columns."""
    means = []
    for title, mark in (("Geometric mean", ""), ("Geometric mean of †", "†")):
        columns = zip(*(row[first:] for row in rows if row[0].endswith(mark)), strict=True)
        means.append(
            [f"**{title}**", *[""] * (first - 1), *map(statistics.geometric_mean, columns)]
        )
    return [[*row[:first], *(f"{value:.3f}" for value in row[first:])] for row in rows + means]


STEP_COLUMNS = [m for m in METHODS if m.startswith(OURS)] + [
    "Muon",
    "SOAP",
    "Prodigy",
    "Schedule-Free",
]


def steps_row(name):
    def spread(method):
        return max(errors(name, method)) - min(errors(name, method))

    adamw = statistics.mean(errors(name, "AdamW"))
    spreads = f"{spread('AdamW') / adamw:.1%}, {spread(OURS) / adamw:.1%}"
    return [label(name), adamw, spreads, *(over_adamw(name, method) for method in STEP_COLUMNS)]


def equal_steps():
    header = ["Workload", "AdamW's error", "Range of seeds: AdamW, ours", *STEP_COLUMNS]
    write_table("real-steps", header, with_means(two_at_once(steps_row, WORKLOADS), 3))
    rows = [
        [label(w.name), w.metric, w.steps, w.batch_size, settings_of(w, "AdamW")["weight_decay"]]
        + [settings_of(w, method)["lr"] for method in TUNED]
        for w in WORKLOADS.values()
    ]
    header = ["Workload", "Error", "Steps", "Batch", "Weight decay"]
    write_table("real-settings", header + [f"{method}'s rate" for method in TUNED], rows)


def steps_in_adamws_time(workload, method):
    """Round to a twentieth of AdamW's steps, so that recorded runs can be used again."""
    twentieths = min(20, max(1, round(20 / relative_costs(workload)[method])))
    return workload.steps * twentieths // 20


def time_to_adamws_error(workload):
    """Halve the run until it ends behind AdamW, and interpolate between the last two lengths."""
    ratio = functools.cache(functools.partial(over_adamw, workload.name, OURS))
    if ratio(steps := workload.steps) > 1:
        return "not reached"
    while ratio(steps // 2) <= 1 and steps > workload.steps // 8:
        steps //= 2
    share = (
        min(1, math.log(ratio(steps)) / math.log(ratio(steps) / ratio(steps // 2)))
        if ratio(steps // 2) > 1
        else 1
    )
    return f"{steps / 2**share / workload.steps * relative_costs(workload)[OURS]:.2f}"


def time_row(name):
    workload = WORKLOADS[name]
    costs = [relative_costs(workload)[method] for method in RACERS]
    ratios = [over_adamw(name, m, steps_in_adamws_time(workload, m)) for m in RACERS]
    return [label(name), time_to_adamws_error(workload), *ratios, *costs]


def equal_time():
    rows = with_means(two_at_once(time_row, WORKLOADS), 2)
    header = ["Workload", "Our time to AdamW's error", *(f"Error: {m}" for m in RACERS)]
    write_table("real-time", header + [f"Iteration: {m}" for m in RACERS], rows)
    draw_equal_time()


def swap_in_error(name):
    return over_adamw(name, "swap_in") / over_adamw(name, OURS)


def swap_in_time(workload):
    """Time up to 2,000 steps of a run that may try a table, and the first third of any other."""
    steps = min(workload.steps, 2000) if workload.steps > 1200 else max(workload.steps // 3, 30)
    compare = functools.partial(costs_in_turns, workload, [OURS, "swap_in"], steps)
    return recorded(TRIAL, [workload.name, "cost of swap_in"], compare)["swap_in"]


def swap_in():
    pairs = zip(WORKLOADS.values(), two_at_once(swap_in_error, WORKLOADS), strict=True)
    rows = [[label(workload.name), error, swap_in_time(workload)] for workload, error in pairs]
    write_table("real-swap-in", ["Workload", "Error", "Time"], with_means(rows, 1))


def constants():
    header = ["Change", "Quick workloads", "Varied problems", "Worst hit"]
    write_table("real-ablation", header, two_at_once(ablation.row, ablation.CHANGES))


def launches_and_memory():
    header = ["Model", "State over parameters", "Launches: AdamW", "Launches: WhitenedAdam"]
    write_table("real-footprint", header, two_at_once(footprint.row, footprint.MODELS))


def main():
    on_one_thread()
    run_sections(equal_steps, equal_time, swap_in, constants, launches_and_memory)
