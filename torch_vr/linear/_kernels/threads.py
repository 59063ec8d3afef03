"""How many threads a pass over the rows is worth."""

from collections.abc import Callable
from typing import Any

import torch

from torch_vr._core.threads import between_cuts

_THREAD_NANOSECONDS = 1.2e6  # the least work that repays waking a thread (empirical)


def over_rows(samples: int, cost: float, work: Callable[[int, int], Any]) -> list[Any]:
    """``work(start, stop)`` on equal ranges, in as many of torch's threads as ``cost`` repays."""
    count = max(1, min(torch.get_num_threads(), int(cost / _THREAD_NANOSECONDS)))
    return between_cuts(work, (samples * part // count for part in range(count + 1)))
