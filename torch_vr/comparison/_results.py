"""What a comparison returns, and its table."""

import dataclasses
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
    held_out_error = cast(float | None, None)  # a field of the subclass alone


@dataclasses.dataclass(frozen=True)
class RegressionMeasurement(Measurement):
    """A measurement with a held-out error. As a subclass, it keeps `Measurement` unchanged."""

    held_out_error: float | None = None


@dataclasses.dataclass
class Run:
    """One optimizer's outcome.

    Attributes:
        status: "finished", "diverged" or "failed".
        error: The exception that ended a failed run, as text.
        lr: The initial learning rate.
        search: The final objective at each step size that was tried.
        history: The finite measurements, from the start on.
    """

    status: str = "finished"
    error: str | None = None
    lr: float | None = None
    search: dict[float, float] = dataclasses.field(default_factory=dict)
    history: list[Measurement] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The runs by label, the optimum if known, and the folder of the logs. Prints as a table."""

    runs: dict[str, Run]
    optimum: float | None
    logdir: Path

    def __str__(self) -> str:
        rows = [_cells(label, run) for label, run in self.runs.items()]
        titles = [title for title in _TITLES if any(title in row for row in rows)]
        lines = [titles, *([row.get(title, "-") for title in titles] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
            for line in lines
        ]
        text.append("")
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
    "gradients": ("gradient_evaluations", ","),
    "seconds": ("seconds", ".2f"),
}
_TITLES = ("optimizer", "lr", "tried", *_MEASURED, "status")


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
    return cells


def _tensorboard() -> str:
    """The command as the user has to type it: the environment need not be activated."""
    beside_python = shutil.which("tensorboard", path=Path(sys.executable).parent)
    return "tensorboard" if beside_python in (None, shutil.which("tensorboard")) else beside_python
