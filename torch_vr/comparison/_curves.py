"""A comparison's curves as a CSV file and as a picture."""

import csv
import dataclasses
from pathlib import Path
from typing import Any

from torch_vr.comparison._extras import import_extra
from torch_vr.comparison._results import RegressionMeasurement, Run

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#000000", "#e69f00", "#0072b2", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")
_DASHES = ("-", "--", ":", "-.")
_COSTS = {"gradient_evaluations": "gradient evaluations", "seconds": "training time (s)"}
_QUANTITIES = {
    "gap": "gap to the optimum",
    "objective": "objective",
    "accuracy": "held-out accuracy",
    "held_out_error": "held-out error",
    "score": "held-out score",
}


def write_csv(runs: dict[str, Run], path: Path) -> None:
    """Write one row for each measurement. What does not apply is empty."""
    fields = [field.name for field in dataclasses.fields(RegressionMeasurement)]
    fields += ["score"] * any(p.score is not None for run in runs.values() for p in run.history)
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["optimizer", *fields])
        for label, run in runs.items():
            # A spreadsheet would take such a label for a formula, unless an apostrophe comes first.
            label = f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label
            writer.writerows([label, *(getattr(point, f) for f in fields)] for point in run.history)


def draw(runs: dict[str, Run], title: str) -> Any:
    """Plot the gap (or the objective) and the held-out score, against gradients and time."""
    module = import_extra("matplotlib.figure", "matplotlib", "the plot")
    points = [point for run in runs.values() for point in run.history]
    fields = [f for f in _QUANTITIES if any(getattr(point, f) is not None for point in points)]
    fields = [f for f in fields if f != "objective" or "gap" not in fields] or ["objective"]
    if any(run.rank for run in runs.values()):
        fields.reverse()  # the held-out score first
    figure = module.Figure(figsize=(10, 1 + 3 * len(fields)), layout="constrained")
    grid = figure.subplots(len(fields), 2, squeeze=False, sharex="col", sharey="row")
    for field, row in zip(fields, grid, strict=True):
        for cost, axes in zip(_COSTS, row, strict=True):
            _draw_panel(axes, runs, cost, field)
    labels = [
        label if run.status == "finished" else f"{label} ({run.status})"
        for label, run in runs.items()
    ]
    columns = max(1, 100 // (8 + max(map(len, labels))))
    legend = figure.legend(
        grid[0, 0].lines, labels, loc="outside lower center", ncols=columns, frameon=False
    )
    for text in (*legend.get_texts(), figure.suptitle(title)):
        text.set_parse_math(False)
    return figure


def _draw_panel(axes: Any, runs: dict[str, Run], cost: str, field: str) -> None:
    curves = [[getattr(point, field) for point in run.history] for run in runs.values()]
    # Runs that diverged do not set the scale, or they would flatten the others.
    steady = [run for run in runs.values() if run.status != "diverged"] or runs.values()
    values = [getattr(point, field) for run in steady for point in run.history]
    if field != "accuracy" and values and max(values) > 10 * min(values) > 0:
        axes.set_yscale("log")
    lines = []
    for number, (run, curve) in enumerate(zip(runs.values(), curves, strict=True)):
        dash, colour = divmod(number, len(_COLOURS))
        style = {"color": _COLOURS[colour], "linestyle": _DASHES[dash % len(_DASHES)]}
        (line,) = axes.plot([getattr(point, cost) for point in run.history], curve, **style)
        lines.append(line)
        line.set_visible(run.status != "diverged")
    if any(line.get_visible() for line in lines):
        axes.relim(visible_only=True)
    for line in lines:
        line.set_visible(True)
    axes.set(xlabel=_COSTS[cost], ylabel=_QUANTITIES[field])
    if cost == "gradient_evaluations":
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params(axis="x", nbins=5, integer=cost == "gradient_evaluations")
    if field == "accuracy":
        axes.yaxis.set_major_formatter("{x:.1%}")
    axes.tick_params(labelbottom=True, labelleft=True)
    axes.grid(alpha=0.25)
