"""The averaging that goes with the adaptive step, as in schedule-free SGD (Defazio et al., 2024).

The parameters are a blend of a *leading point*, which takes longer steps, and that point's running
average. This speeds up the directions of low curvature without adding noise in those of high
curvature. What is stored is the lead: a multiple of the leading point minus the parameters.
"""

from typing import Any

from torch import Tensor

from torch_vr._core.torch_internals import foreach
from torch_vr.optim._scalars import Scalar, add_times_, between
from torch_vr.optim._updates.chain import Move

# The average weights step t by about t to this power.
POWER = 2
# The ratio of the leading point's step to the parameters'. It is at least LEAST_LEAD, and grows
# once the noise is far below its budget. Beyond MOST_PULL over the newest step's weight, the run
# oscillates.
LEAST_LEAD, MOST_PULL = 3.3, 0.08


def average(move: Move, leads: list[Tensor], age: float, headroom: Scalar, usable: Any) -> None:
    """Pull the parameters towards the leading point, and then advance that point.

    Args:
        headroom: The noise budget over the noise that the recent steps have brought.
        usable: Whether the directions are finite.
    """
    weight = (POWER + 1) / (POWER + 1 + age)
    most = max(LEAST_LEAD, MOST_PULL / weight)
    blend = 1 - 1 / between(LEAST_LEAD * headroom / 2, LEAST_LEAD, most)
    foreach.add_(move.points, leads, alpha=weight * min(float(move.group["lr"]), 1.0))
    if usable is not False:
        directions = [direction.to_dense() for direction in move.directions]
        add_times_(leads, directions, -move.lr * blend / (1 - blend * (1 - weight)))
        foreach.mul_(leads, 1 - weight)
    for lead in leads if isinstance(usable, Tensor) else ():
        lead.nan_to_num_(0, 0, 0)
