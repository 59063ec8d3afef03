"""A sparse sign sketch: a few random mixtures of a tall matrix's rows that keep its geometry.

For s sketched rows and n columns, ‖SAx‖ is within about a factor 1 ± √(n/s) of ‖Ax‖ for every x.
Each row goes, with random signs, into one row of each of several blocks (Kane and Nelson, 2014).
With one block the sketch would lose rank whenever two rows that matter met. The rows are first
dealt at random into groups, each with blocks of its own, which are small enough for the cache.
"""

from typing import Any

import torch
from torch import Tensor

from torch_vr._numerics.matrices import Matrices

BLOCKS = 4
GROUP_ROWS = 256  # with fewer rows in a group, two rows would too often get the same combination


class Sketch:
    """A random map from ``rows`` rows to about ``size``. It is drawn on the host."""

    def __init__(self, rows: int, size: int, generator: torch.Generator) -> None:
        groups = max(size // GROUP_ROWS, 1)
        height = -(-size // (groups * BLOCKS))
        self.size = groups * BLOCKS * height
        options: dict[str, Any] = {"dtype": torch.int32, "device": "cpu"}
        draws = torch.randint(2 * height, (rows, BLOCKS), generator=generator, **options)
        self.signs = (draws & 1).to(torch.int8).mul_(2).sub_(1)
        self.targets = draws.bitwise_right_shift_(1).add_(torch.arange(BLOCKS, **options) * height)
        group = torch.randint(groups, (rows, 1), generator=generator, **options)
        self.targets.add_(group, alpha=BLOCKS * height)

    def apply(self, matrices: Matrices, weights: Tensor | None = None) -> Tensor:
        """S·diag(weights)·A as a dense tensor, in the device's most precise dtype."""
        device, dtype = matrices.source.device, matrices.source.dtype.to_real()
        factors = self.signs.to(device, dtype).mul_(BLOCKS**-0.5)[None]
        factors = factors if weights is None else factors * weights.mT
        factors = factors.expand(matrices.count, -1, -1)
        return matrices.scatter_rows(self.targets.to(device), factors, self.size)
