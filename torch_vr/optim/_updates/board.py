"""A run's step length, coefficient and variance ratio, for TensorBoard."""

import os
import weakref
from typing import Any

from torch_vr._core.tensorboard import TensorBoardWriter
from torch_vr.optim._updates.chain import CHECK_EVERY, Part, Update


class Board(Part):
    """Logs to TensorBoard every ten steps.

    On a device, logging synchronises. It is then done only in steps that synchronise anyway, or
    that may.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._writer: TensorBoardWriter | None = TensorBoardWriter(folder)
        weakref.finalize(self, self._writer.close)

    def apply(self, update: Update) -> None:
        step, period = update.step, 10 if update.step.params[0].is_cpu else CHECK_EVERY
        due = not step.number % period or (update.has_waited and period > 10)
        if due and update.moves and self._writer is not None:
            values = {
                "torch_vr/step length": update.moves[0].lr,
                "torch_vr/coefficient": step.coefficient * step.is_corrected,
                "torch_vr/variance ratio": update.variance_ratio(),
            }
            self._writer.add_scalars({tag: float(v) for tag, v in values.items()}, step.number)

    def close(self) -> None:
        """Flush the log and stop logging."""
        if self._writer is not None:
            self._writer.close()
        self._writer = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_writer": None}
