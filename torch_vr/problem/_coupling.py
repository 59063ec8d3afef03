"""Whether a sample's loss depends on the rest of its batch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.random import host_generator
from torch_vr.problem._isolation import random_streams_kept
from torch_vr.problem._sources import Source

_ROUNDINGS = 8


def couples_samples(source: Source, loss_of: Callable[[Any], Tensor]) -> bool:
    """Test for BatchNorm, in-batch negatives, class weights and the like.

    Two batches swap their second halves. If the loss is a mean over independent samples, the sum of
    the two losses does not change. That also holds with dropout, whose masks depend only on the
    position in the batch.
    """
    sampling = source.sampling
    if not source.fetches or sampling.batch_size < 2 or sampling.batches < 2:
        return False
    one, other = source.draw_indices(2, host_generator(0), sampling.batch_size)
    half, losses = len(one) // 2, list[Tensor]()
    for first, second in [(one, one), (other, other), (one, other), (other, one)]:
        batch = torch.cat([first[:half], second[half:]])
        with random_streams_kept(source.devices()):
            losses.append(loss_of(next(source.fetch([batch]))))
    if losses[0].is_meta:
        return False
    values = torch.stack(losses).cpu().double()
    rounding = _ROUNDINGS * torch.finfo(losses[0].dtype).eps * values.abs().max()
    coarse = losses[0].itemsize < 4  # in half precision, rounding could hide the coupling
    return coarse or bool((values[:2].sum() - values[2:].sum()).abs() > rounding)
