"""A run's step length, coefficient and variance ratio, for TensorBoard."""

import os
import weakref
from typing import Any

from torch.optim import Optimizer

from torch_vr._core.tensorboard import TensorBoardWriter
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._updates.chain import Move, Part
from torch_vr.optim._updates.coefficient_fit import CoefficientFit
from torch_vr.optim._updates.metric import Metric

# Steps between log entries on the CPU, and on a device when there is no preconditioner.
_HOST_PERIOD, _DEVICE_PERIOD = 10, 100


class Board(Part):
    """Logs to TensorBoard every few steps.

    On a device, logging synchronises. It is therefore done only in steps that refresh the
    preconditioner, which synchronise anyway, or rarely if there is no preconditioner.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        estimator: Estimator,
        fit: CoefficientFit,
        metric: Metric | None,
    ) -> None:
        self._estimator, self._fit, self._metric = estimator, fit, metric
        self._writer = TensorBoardWriter(folder) if estimator.evaluator.ranks.rank == 0 else None
        if self._writer is not None:
            weakref.finalize(self, self._writer.close)

    def apply(self, moves: list[Move], optimizer: Optimizer) -> None:
        step = self._estimator.pending.summary.number
        due = not step % _HOST_PERIOD
        if moves and not moves[0].params[0].is_cpu:
            due = self._metric.is_fresh if self._metric else not step % _DEVICE_PERIOD
        if due and moves and self._writer is not None:
            values = {
                "step length": moves[0].lr,
                "coefficient": self._estimator.pending.summary.coefficient,
                "variance ratio": self._fit.variance_ratio(),
            }
            self._writer.add_scalars({f"torch_vr/{k}": float(v) for k, v in values.items()}, step)

    def close(self) -> None:
        """Flush the log and stop logging."""
        if self._writer is not None:
            self._writer.close()
        self._writer = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_writer": None}
