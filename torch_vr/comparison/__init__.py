"""Comparison runs: several optimizers on one problem, logged to TensorBoard."""

from torch_vr._core import pickling as _pickling
from torch_vr.comparison._compare import compare
from torch_vr.comparison._results import (
    Comparison,
    Measurement,
    RankedRun,
    RegressionMeasurement,
    Run,
    ScoredMeasurement,
)

__all__ = ["compare"]

_pickling.publish(
    __name__, (Comparison, Measurement, RankedRun, RegressionMeasurement, Run, ScoredMeasurement)
)
