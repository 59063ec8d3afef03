"""What a comparison returns, and its table."""

import dataclasses
import math
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import cast


@dataclasses.dataclass(frozen=True)
class Measurement:
    """One point of a run's curves. What does not apply is None."""

    gradient_evaluations: int
    seconds: float
    objective: float
    gap: float | None
    gradient_norm: float
    variance: float | None
    accuracy: float | None
    held_out_error = cast(float | None, None)  # a field of a subclass alone
    score = cast(float | None, None)  # likewise


@dataclasses.dataclass(frozen=True)
class RegressionMeasurement(Measurement):
    """A measurement with a held-out error. As a subclass, it keeps `Measurement` unchanged."""

    held_out_error: float | None = None


@dataclasses.dataclass(frozen=True)
class ScoredMeasurement(Measurement):
    """A measurement with the caller's own held-out score, of which higher is better."""

    score: float | None = None


@dataclasses.dataclass
class Run:
    """One optimizer's outcome.

    Attributes:
        status: "finished", "diverged" or "failed".
        error: The exception that ended a failed run, as text.
        lr: The initial learning rate.
        search: The final objective at each step size that was tried or, for a network with held-out
            data, the final held-out score.
        history: The finite measurements, from the start on.
    """

    status: str = "finished"
    error: str | None = None
    lr: float | None = None
    search: dict[float, float] = dataclasses.field(default_factory=dict)
    history: list[Measurement] = dataclasses.field(default_factory=list)
    rank = cast(int | None, None)  # these are fields of the subclass alone
    best_score = final_score = seconds_to_adamw = cast(float | None, None)


@dataclasses.dataclass
class RankedRun(Run):
    """A run of a network with held-out data. Its scores are None unless it has finished.

    Attributes:
        rank: Its place by the final score, from 1. Runs that did not finish share the last.
        best_score, final_score: Its best held-out score, and its last.
        seconds_to_adamw: When it was first measured to be as good as tuned AdamW is at its end.
    """

    rank: int | None = None
    best_score: float | None = None
    final_score: float | None = None
    seconds_to_adamw: float | None = None


def rank_runs(runs: dict[str, Run], field: str, sign: int, adamw: str | None) -> None:
    """Fill in the runs' scores and ranks. ``sign`` times a ``field`` is to be minimised."""
    finished = [run for run in runs.values() if run.status == "finished"]

    def cost(point: Measurement) -> float:
        value = sign * float(getattr(point, field))
        return math.inf if math.isnan(value) else value

    finished.sort(key=lambda run: (cost(run.history[-1]), run.history[-1].objective))
    has_goal = adamw in runs and runs[adamw].status == "finished"
    goal = cost(runs[adamw].history[-1]) if adamw and has_goal else -math.inf
    for rank, run in enumerate(finished, 1):
        run.rank, run.final_score = rank, getattr(run.history[-1], field)
        run.best_score = getattr(min(run.history, key=cost), field)
        run.seconds_to_adamw = next((p.seconds for p in run.history if cost(p) <= goal), None)
    for run in runs.values():
        run.rank = run.rank if run.status == "finished" else len(finished) + 1


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The runs by label, the optimum if known, and the folder of the logs. Prints as a table."""

    runs: dict[str, Run]
    optimum: float | None
    logdir: Path

    def __str__(self) -> str:
        ranked = sorted(self.runs.items(), key=lambda item: item[1].rank or math.inf)
        rows = [_cells(label, run) for label, run in ranked]
        titles = [title for title in _TITLES if any(title in row for row in rows)]
        lines = [titles, *([row.get(title, "-") for title in titles] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        ]
        text.append("")
        if "best" in titles:
            text.append(
                "Ranked by the final held-out score. Step sizes were tried and chosen by it too."
            )
        text += [f"{label} failed: {run.error}" for label, run in self.runs.items() if run.error]
        if self.optimum is not None:
            text.append(f"Optimum: {self.optimum:.12g}")
        quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
        text.append(f"See the curves: {quoted([_tensorboard(), '--logdir', str(self.logdir)])}")
        return "\n".join(text)


_MEASURED = {
    "objective": ("objective", ".6g"),
    "gap": ("gap", ".1e"),
    "grad norm": ("gradient_norm", ".1e"),
    "variance": ("variance", ".1e"),
    "accuracy": ("accuracy", ".2%"),
    "held-out error": ("held_out_error", ".5g"),
    "score": ("score", ".5g"),
    "gradients": ("gradient_evaluations", ","),
    "seconds": ("seconds", ".2f"),
}
_HELD_OUT = ("accuracy", "held-out error", "score")
_TITLES = (
    "optimizer",
    "lr",
    "tried",
    *list(_MEASURED)[:-2],
    "best",
    "s to AdamW's",
    "gradients",
    "seconds",
    "status",
)


def _cells(label: str, run: Run) -> dict[str, str]:
    cells = {"optimizer": label}
    if run.lr is not None:
        cells["lr"] = f"{run.lr:.3g}"
    if run.search:
        cells["tried"] = str(len(run.search))
    if run.status != "finished":
        return cells | {"status": run.status}
    for title, (field, style) in _MEASURED.items():
        if (value := getattr(run.history[-1], field)) is not None:
            cells[title] = format(value, style)
            if title in _HELD_OUT and run.best_score is not None:
                cells["best"] = format(run.best_score, style)
    if run.seconds_to_adamw is not None:
        cells["s to AdamW's"] = f"{run.seconds_to_adamw:.2f}"
    hidden = ("grad norm", "variance") if run.rank else ()
    return {title: cell for title, cell in cells.items() if title not in hidden}


def _tensorboard() -> str:
    """The command as the user has to type it: the environment need not be activated."""
    beside_python = shutil.which("tensorboard", path=Path(sys.executable).parent)
    return "tensorboard" if beside_python in (None, shutil.which("tensorboard")) else beside_python
