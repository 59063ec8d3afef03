"""The library's one writer of TensorBoard logs."""

import os
from collections.abc import Mapping
from typing import Any

_FLUSH_SECONDS = 5


class TensorBoardWriter:
    """One run's log in ``folder``. It reaches the disk every few seconds, and on `flush`."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self._writer: Any = SummaryWriter(os.fspath(folder), flush_secs=_FLUSH_SECONDS)

    def add_scalars(
        self, values: Mapping[str, float], step: int, wall_time: float | None = None
    ) -> None:
        """Log each value under its tag. ``wall_time`` is a Unix time, by default the present."""
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, step, wall_time)

    def add_hyperparameters(self, settings: Mapping[str, Any]) -> None:
        """Fill the run's row of the HParams tab with numbers and strings; None is left out."""
        from torch.utils.tensorboard.summary import hparams

        # add_hparams would open a second run, and fix the table's columns to the first run's.
        _, start, end = hparams(dict(settings), {})
        for summary in (start, end):
            self._writer.file_writer.add_summary(summary)

    def flush(self) -> None:
        """Write out what has been logged."""
        self._writer.flush()

    def close(self) -> None:
        """Write everything out, and end the writing thread."""
        self._writer.close()
