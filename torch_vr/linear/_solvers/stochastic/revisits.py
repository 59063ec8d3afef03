"""Extra steps of dual ascent between passes, on the samples that converge slowest."""

from collections.abc import Callable

import numpy as np

from torch_vr.linear._model.design import Design, SparseDesign

# Empirical. Budgets are in passes.
_MOVING_BUDGETS = (1.0, 2.5)  # while the gap falls fast, and once it does not
_MOST_MOVING_VISITS = 20
_LAGGING_BUDGET, _MOST_LAGGING_VISITS = 0.4, 2000  # at each level
_NARROWING = 4  # the ratio of the levels' sizes
_LEAST_SHARE = 0.1  # the fraction of the gap that a level's samples must account for
_STEP_OVERHEAD = 20  # in entries of a sparse row


class Revisits:
    """Schedules the extra steps. ``run`` takes them, and ``passes`` counts their cost."""

    def __init__(
        self, design: Design, rng: np.random.Generator, run: Callable[[np.ndarray], object]
    ) -> None:
        self._design, self._rng, self._run = design, rng, run
        self.slow, self.passes = False, 0.0

    def moving(self, rows: np.ndarray) -> None:
        """Revisit the samples whose dual variables moved. Most others stay at a bound."""
        self._visit(rows, _MOVING_BUDGETS[bool(self.slow)], _MOST_MOVING_VISITS)

    def lagging(self, rows: np.ndarray, gaps: np.ndarray) -> None:
        """If `slow`, revisit nested subsets with the largest ``gaps``, the smaller more often.

        Rows of large norm that are nearly duplicates, or heavily weighted, need thousands of steps.
        """
        total = gaps[rows].sum() if self.slow else 0.0
        while total > 0 and (count := len(rows) // _NARROWING) > 1:
            rows = rows[np.argpartition(gaps[rows], -count)[-count:]]
            if gaps[rows].sum() < _LEAST_SHARE * total:
                break
            self._visit(rows, _LAGGING_BUDGET, _MOST_LAGGING_VISITS)

    def _visit(self, rows: np.ndarray, budget: float, most: int) -> None:
        design = self._design
        share = len(rows) / design.samples
        if isinstance(design, SparseDesign):
            entries = (design.starts[rows + 1] - design.starts[rows] + _STEP_OVERHEAD).sum()
            share = entries / (len(design.values) + _STEP_OVERHEAD * design.samples)
        visits = min(int(budget / share), most) if share else 0
        if visits > 1:
            self.passes += visits * share
            self._run(np.tile(self._rng.permutation(rows), visits))
