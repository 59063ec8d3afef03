"""TensorBoard logs, whose first chart shows the rate of convergence, or a network's score."""

import contextlib
import itertools
import math
import re
import time
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

from torch_vr._core.tensorboard import TensorBoardWriter
from torch_vr.comparison._results import Measurement

# TensorBoard opens charts ("cards") on a linear axis, and a log file cannot change that, so we log
# the logarithms. It sorts cards by name, hence the numbers, and clips titles at about 25
# characters.
_CARDS = {
    "gap": "1 log10 gap",
    "objective": "2 objective",
    "gradient_norm": "3 log10 |grad|",
    "variance": "4 log10 variance",
    "accuracy": "5 accuracy",
    "held_out_error": "5 held-out error",
    "score": "5 score",
}


def numbered_folder(parent: Path, name: str) -> Path:
    """Create the folder ``name-N``, with N above all existing numbers.

    The name is kept short because TensorBoard can show it in front of every run's name.
    """
    stem = _file_name(name)
    pattern = re.compile(rf"{re.escape(stem)}-(\d+)")
    taken = (pattern.fullmatch(path.name) for path in parent.glob(f"{stem}-*"))
    first = max((int(match[1]) for match in taken if match), default=0) + 1
    return _first_free(parent, (f"{stem}-{number}" for number in itertools.count(first)))


def run_folder(parent: Path, label: str, reserved: Container[str]) -> Path:
    """Make a folder for a run, with a number appended if need be."""
    stem = _file_name(label)
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return _first_free(parent, (name for name in names if name.lower() not in reserved))


def _file_name(name: str) -> str:
    return re.sub(r"[^\w.=+-]+", "_", name)[:100].strip("._") or "run"


def _first_free(parent: Path, names: Iterator[str]) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    while True:
        with contextlib.suppress(FileExistsError):
            (folder := parent / next(names)).mkdir()
            return folder


class Board:
    """One run's log. If the runs are ``ranked``, the held-out score comes first."""

    def __init__(self, folder: Path, ranked: bool) -> None:
        self._cards = {
            f: card.replace("5 ", "0 ") if ranked else card for f, card in _CARDS.items()
        }
        self._writer, self._opened = TensorBoardWriter(folder), time.time()

    def add(self, measurement: Measurement) -> None:
        """Log each quantity against gradient evaluations and against training time.

        The timestamps are set so that TensorBoard's "relative" axis also shows training time.
        """
        steps = {
            "grads": measurement.gradient_evaluations,
            "ms": round(1000 * measurement.seconds),
        }
        for axis, step in steps.items():
            values = {
                f"{axis}/{card}": value for card, value in _card_values(self._cards, measurement)
            }
            self._writer.add_scalars(values, step, self._opened + measurement.seconds)

    def close(self, settings: dict[str, Any]) -> None:
        """Log the hyper-parameters, and write everything out."""
        self._writer.add_hyperparameters(settings)
        self._writer.close()


def _card_values(cards: dict[str, str], measurement: Measurement) -> Iterator[tuple[str, float]]:
    for field, card in cards.items():
        value = getattr(measurement, field)
        if value is not None and "log10" not in card:
            yield card, value
        elif value:  # a variance or a norm can be exactly zero
            yield card, math.log10(value)
