"""Noticing a learning rate that was meant for Adam, where ``lr`` only multiplies the step."""

import warnings

from torch_vr.optim._checkpoint import Group

# By this step any scheduler has been attached, and a usual warm-up has left its lowest rates.
RATE_CHECK_STEP = 30
# A peak lr up to this was meant for Adam.
_ADAMS_RATE = 0.02


def warn_of_absolute_rates(groups: list[Group]) -> bool:
    """Warn if the rates are left over from Adam. Schedulers record their peak in the group."""
    keys = "lr", "initial_lr", "max_lr"
    peaks = [peak for g in groups if (peak := max(float(g.get(key, 0)) for key in keys))]
    # Small factors for some groups are layer-wise decay, unless they are very small.
    if not peaks or (max(peaks) > _ADAMS_RATE and min(peaks) > _ADAMS_RATE / 20):
        return False
    warnings.warn(
        f"lr={min(peaks):.3g} looks like a learning rate for Adam. Here lr multiplies a step size "
        "that is chosen for you, and should be near 1, or training will be very slow: leave lr "
        "out, and let any schedule peak at 1. If this is a long warm-up, all is well",
        stacklevel=2,
    )
    return True
