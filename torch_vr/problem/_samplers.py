"""Samplers that keep a gradient table small: fixed shards and fixed batches."""

import math
from collections.abc import Iterator, Sized

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler, Sampler

from torch_vr._core.checks import check_count
from torch_vr._core.random import draw_seed, host_generator


def scramble(indices: Tensor, seed: int = 0) -> Tensor:
    """Shuffle ``indices``, in an order that depends only on ``seed``."""
    return indices[torch.randperm(len(indices), generator=host_generator(seed), device="cpu")]


def fixed_batches(indices: Tensor, count: int) -> list[Tensor]:
    """Split ``indices`` into ``count`` shuffled batches whose sizes differ by at most one."""
    return list(scramble(indices).tensor_split(count))


def shard_of(sampler: DistributedSampler[int]) -> Tensor:
    """Return the samples that a `ShardSampler` keeps on its rank."""
    samples = len(sampler.dataset)  # type: ignore[arg-type]
    return torch.arange(sampler.rank, samples, sampler.num_replicas, device="cpu")


class ShardSampler(DistributedSampler[int]):
    """A ``DistributedSampler`` that keeps each sample on the same rank in every epoch.

    Rank r of W holds the samples r, r + W, r + 2W, … and shuffles only those. `SAGA`'s table of
    per-sample gradients therefore needs only 1/W of its rows on each rank. A shard that is one
    sample short repeats a sample, so that all ranks take the same number of steps. The optimizers
    weight the ranks so that this does not change the optimum.

    Each epoch has a new order, whether or not you call ``set_epoch``. Call it when you resume from
    a checkpoint.

    Args:
        dataset: The whole data set, the same on every rank.
        num_replicas: The number of ranks; by default the world size.
        rank: This process's rank.
        shuffle: Whether each epoch has a new order.
        generator: Seeds the shuffling. It is used once, in the constructor.

    Examples:
        >>> sorted(torch_vr.ShardSampler(range(6), num_replicas=2, rank=1))
        [1, 3, 5]
    """

    def __init__(
        self,
        dataset: Sized,
        num_replicas: int | None = None,
        rank: int | None = None,
        shuffle: bool = True,
        *,
        generator: torch.Generator | None = None,
    ) -> None:
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            num_replicas, rank = (1 if num_replicas is None else num_replicas), rank or 0
        super().__init__(dataset, num_replicas, rank, shuffle, draw_seed(generator))  # type: ignore[arg-type]
        if len(dataset) < self.num_replicas:
            raise ValueError(f"{len(dataset)} samples cannot fill {self.num_replicas} shards")

    def __iter__(self) -> Iterator[int]:
        order = shard_of(self)
        if self.shuffle:
            generator = host_generator(self.seed + self.epoch * self.num_replicas + self.rank)
            order = order[torch.randperm(len(order), generator=generator, device="cpu")]
        self.epoch += 1
        yield from torch.cat([order, order[:1]])[: self.num_samples].tolist()


class FixedBatchSampler(Sampler[list[int]]):
    """A ``batch_sampler`` whose batches never change, while their order does.

    Use it in a ``DataLoader`` for ``SAGA(..., table_rows="batch")``, which stores one gradient per
    batch. The batches are the same in every run, and their sizes differ by at most one.

    Args:
        samples: The data set, or under DDP a `ShardSampler` of it.
        batch_size: The maximum number of samples per batch.
        generator: Shuffles the order of the batches in each epoch. Under Accelerate, seed it alike
            on all ranks, so that they divide one order among them.

    Attributes:
        batch_size: The size of every batch, or None if they differ.

    Examples:
        >>> sampler = torch_vr.FixedBatchSampler(range(10), batch_size=4)
        >>> sorted(sampler) == sorted(sampler), len(sampler)
        (True, 3)
    """

    def __init__(
        self, samples: Sized, batch_size: int, *, generator: torch.Generator | None = None
    ) -> None:
        check_count("batch_size", batch_size)
        self.sampler = samples if isinstance(samples, ShardSampler) else None
        self.generator = generator
        indices = (
            torch.arange(len(samples), device="cpu")
            if self.sampler is None
            else shard_of(self.sampler)
        )
        count = math.ceil(len(samples) / batch_size)
        if not 0 < count <= len(indices):
            raise ValueError(f"{len(indices)} samples cannot fill {max(count, 1)} batches")
        self._batches = fixed_batches(indices, count)
        # Accelerate drops any batch that is not of this size.
        self.batch_size = None if len(indices) % count else len(indices) // count

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[list[int]]:
        generator = host_generator(draw_seed(self.generator))
        for number in torch.randperm(len(self), generator=generator, device="cpu").tolist():
            yield self._batches[number].tolist()


def batches_of(sampler: FixedBatchSampler) -> list[Tensor]:
    """Return the sampler's batches, in an order that never changes."""
    return sampler._batches  # noqa: SLF001
