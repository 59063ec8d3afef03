"""A fit's progress, on the terminal and in TensorBoard."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from torch_vr._core.tensorboard import TensorBoardWriter
from torch_vr.linear._model.problem import Point


class Monitor:
    """Reports the objective and the gap. The iteration count continues across outputs and fits."""

    def __init__(self, bar: Any = None, writer: TensorBoardWriter | None = None) -> None:
        self._bar, self._writer, self._iterations = bar, writer, 0

    def report(self, point: Point, count: int) -> None:
        self._iterations += count
        if self._bar is not None:
            figures = f"objective {point.objective:.8g}, error {point.error:.1e}"
            self._bar.set_postfix_str(figures, refresh=False)
            self._bar.update(count)
        if self._writer is not None:
            values = {"linear/objective": point.objective, "linear/gap": point.gap}
            self._writer.add_scalars(values, self._iterations)


@contextlib.contextmanager
def monitoring(progress: bool, log_dir: str | os.PathLike[str] | None) -> Iterator[Monitor]:
    """A monitor whose bar and log are closed however the fit ends."""
    with contextlib.ExitStack() as stack:
        bar = writer = None
        if log_dir is not None:
            writer = stack.enter_context(contextlib.closing(TensorBoardWriter(log_dir)))
        if progress:
            from tqdm.auto import tqdm

            bar = stack.enter_context(tqdm(desc="fit", unit=" iterations"))
        yield Monitor(bar, writer)
