"""Private random streams that follow the caller's generator."""

import torch


def draw_seed(generator: torch.Generator | None) -> int:
    """Draw a 62-bit seed from ``generator``, or from the stream that ``manual_seed`` sets."""
    if not isinstance(generator, torch.Generator | None):
        raise TypeError(f"generator must be a torch.Generator, got {generator!r}")
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def host_generator(seed: int) -> torch.Generator:
    """Return a CPU generator, so that draws are the same whatever device they are sent to."""
    return torch.Generator().manual_seed(seed)
