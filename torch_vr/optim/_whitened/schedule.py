"""The optimizer's own schedule, and when it gives way to the user's."""

import math
import warnings

from torch_vr.optim._checkpoint import Group

# The steps of the warm-up, or a tenth of a run that is known to be shorter than ten times this.
WARM_UP = 30
# In a run that is known to be longer than this, the peak falls as 1/√total_steps.
LONG_RUN = 1000

# What the schedule keeps in each parameter group.
START = {"decay": 1.0, "last_lr": None, "last_total_steps": None, "scheduled": False}


def inverse_root(step: int) -> float:
    """Return a factor that is 1 during the warm-up, and then falls as 1/√step."""
    return math.sqrt(WARM_UP / max(step, WARM_UP))


def factor(group: Group, count: int) -> float:
    """Return the factor on a tensor's step size in its step number ``count``, which starts at 1."""
    total = group["total_steps"]
    warm_up = min(1.0, count / (min(WARM_UP, total / 10) if total else WARM_UP))
    peak = math.sqrt(LONG_RUN / max(total or 0, LONG_RUN))
    return group["last_lr"] * peak * warm_up * group["decay"]


def advance(groups: list[Group], step: int) -> None:
    """Set each group's ``decay`` for this step, which starts at 1.

    It stays as it is once the user has a schedule, so that nothing decays twice. Torch's schedulers
    leave ``initial_lr`` in the group. ``ReduceLROnPlateau`` and plain assignments do not, so any
    change of ``lr`` counts as a schedule, unless ``total_steps`` changes with it.
    """
    for group in groups:
        if group["total_steps"] != group["last_total_steps"]:
            group["scheduled"] = False
        elif group["last_lr"] not in (None, float(group["lr"])):
            group["scheduled"] = True
        group.update(last_lr=float(group["lr"]), last_total_steps=group["total_steps"])
    scheduled = any(group["scheduled"] or "initial_lr" in group for group in groups)
    for group in groups:
        total = group["total_steps"]
        if not scheduled:
            group["decay"] = max(total + 1 - step, 1) / total if total else inverse_root(step)
        # A count that is slightly off does no harm.
        if total and step == total + 1 + total // 100 and group["decay"] <= 1 / total:
            warnings.warn(
                f"training has gone past total_steps={total}, and the step size has decayed to "
                "almost 0. To train on, raise total_steps in each of optimizer.param_groups",
                stacklevel=2,
            )
