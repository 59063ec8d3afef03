"""TensorBoard logs, laid out so that the first card shows the rate of convergence."""

import itertools
import math
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_vr._core.tensorboard import TensorBoardWriter
from torch_vr.comparison._results import Measurement

# Cards open on a linear axis, which no log can change, so the logarithms are what is logged.
# They are sorted by name, hence the numbers.
_CARDS = {
    "gap": "1 log10 gap to the optimum",
    "objective": "2 objective",
    "gradient_norm": "3 log10 full-gradient norm",
    "variance": "4 log10 estimator variance",
    "accuracy": "5 held-out accuracy",
}


def new_folder(parent: Path, name: str) -> Path:
    """Make a folder for ``name``, with a number appended if need be; never reuse one."""
    stem = re.sub(r"[^\w.=+-]+", "_", name)[:100].strip("._") or "run"
    parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = parent / (stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


class Board:
    """One run's log."""

    def __init__(self, folder: Path) -> None:
        self._writer, self._opened = TensorBoardWriter(folder), time.time()

    def add(self, measurement: Measurement) -> None:
        """Log each quantity against both costs. The "relative" axis is training time too."""
        steps = {
            "by gradient evaluations": measurement.gradient_evaluations,
            "by training time (ms)": round(1000 * measurement.seconds),
        }
        for axis, step in steps.items():
            values = {f"{axis}/{card}": value for card, value in _card_values(measurement)}
            self._writer.add_scalars(values, step, self._opened + measurement.seconds)

    def close(self, settings: dict[str, Any]) -> None:
        """Log the hyper-parameters, and write everything out."""
        self._writer.add_hyperparameters(settings)
        self._writer.close()


def _card_values(measurement: Measurement) -> Iterator[tuple[str, float]]:
    for field, card in _CARDS.items():
        value = getattr(measurement, field)
        if value is not None and "log10" not in card:
            yield card, value
        elif value:  # a variance or a norm can be exactly zero
            yield card, math.log10(value)
