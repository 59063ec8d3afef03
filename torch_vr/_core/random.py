"""Private random streams that follow the caller's generator, and weighted draws."""

import torch
from torch import Tensor


def draw_seed(generator: torch.Generator | None) -> int:
    """Draw a 62-bit seed from ``generator``, or from the stream that ``manual_seed`` sets."""
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(f"generator must be a torch.Generator, got {generator!r}")
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def host_generator(seed: int) -> torch.Generator:
    """Return a CPU generator, so that draws are the same whatever device they are sent to."""
    return torch.Generator().manual_seed(seed)


def pick(cumulative: Tensor, uniform: Tensor) -> Tensor:
    """Turn uniform draws into positions, each with a chance in proportion to its weight.

    ``cumulative`` is the running sum of the weights along the last axis. A weight of zero is never
    picked. Unlike ``torch.multinomial``, this has no limit of 2²⁴ categories.
    """
    points = (uniform * cumulative[..., -1:]).clamp_min_(torch.finfo(cumulative.dtype).tiny)
    return torch.searchsorted(cumulative, points).clamp_max_(cumulative.shape[-1] - 1)
