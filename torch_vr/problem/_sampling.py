"""Which samples a loader draws, and how: read from known samplers, observed for the others."""

import contextlib
import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from torch_vr.problem._isolation import random_streams_kept, seed_global_streams
from torch_vr.problem._samplers import (
    FixedBatchSampler,
    ShardSampler,
    batches_of,
    fixed_batches,
    shard_of,
)
from torch_vr.problem._tensor_loader import TensorLoader

# An unknown sampler is observed for 3 to 100 epochs, depending on how many fit in about
# _MOST_INDICES indices.
_FEWEST_PASSES, _MOST_PASSES, _MOST_INDICES = 3, 100, 2_000_000
_LONGEST_PASS = 20  # times the data set; a sampler with no length that yields more is endless
_LISTS = list, tuple, range, Tensor, np.ndarray


@dataclass
class Sampling:
    """What the methods know about a loader's draws.

    Attributes:
        members: The data set's indices that make up the objective, repeated if they count more than
            once.
        owned: The distinct samples that this rank's batches can hold.
        shares: How often each of ``owned`` is drawn relative to the average, unless all are alike.
        partition: The batches, where they never change.
        probabilities: Each sample's chance of being drawn, where importance weights may undo it.
        order: "shuffle", "uniform" (with replacement), "fixed" or "unknown".
        replicas: Among how many ranks the sampler divides one common data set.
        last_batch: The size of a pass's last batch.
        unknown: A batch sampler of another kind, which full passes follow.
        varies: Whether that sampler draws different samples in each epoch, so that a full pass is
            only a random estimate.
        caveat: How the objective differs from plain SGD's, if it does.
    """

    members: Tensor
    batch_size: int
    batches: int
    order: str = "unknown"
    owned: Tensor = field(init=False)
    shares: Tensor | None = None
    partition: list[Tensor] | None = None
    probabilities: Tensor | None = None
    replicas: int = 1
    last_batch: int = 0
    unknown: "ObservedSampler | None" = None
    varies: bool = False
    caveat: str | None = None

    def __post_init__(self) -> None:
        if not len(self.members) or not self.batches:
            raise ValueError(
                "the loader is empty: it has no samples, or drop_last leaves no whole batch"
            )
        self.last_batch = self.batch_size = min(self.batch_size, len(self.members))
        self.restrict(self.members)

    def restrict(self, indices: Any) -> None:
        """Restrict the objective to these indices, counting repeats."""
        self.members = torch.as_tensor(indices, device="cpu").long().sort().values
        self.owned, counts = self.members.unique_consecutive(return_counts=True)
        self.shares = None if counts.min() == counts.max() else counts / counts.double().mean()
        self.owned_draws = len(self.members)

    def note_sizes(self, sizes: Sequence[int]) -> None:
        """Record the batch sizes of one epoch."""
        self.last_batch = min(sizes)
        if sum(size < 0.8 * max(sizes) for size in sizes) > max(1, len(sizes) // 10):
            self.caveat = self.caveat or (
                f"the loader's batches hold from {min(sizes)} to {max(sizes)} samples. Plain SGD "
                "on their mean losses gives a sample of a small batch more weight, while full "
                "passes and tables weigh all samples alike"
            )

    def weighs_like(self, other: "Sampling") -> bool:
        """Whether both have the same ``shares``."""
        if self.shares is None or other.shares is None:
            return self.shares is other.shares
        return self.shares.equal(other.shares)

    def batches_like(self, other: "Sampling") -> bool:
        """Whether both have the same fixed batches, or neither has any."""
        mine, theirs = self.partition or [], other.partition or []
        return len(mine) == len(theirs) and all(map(torch.equal, mine, theirs))

    @property
    def is_known(self) -> bool:
        """Whether full passes may form their own batches."""
        return self.unknown is None

    def own_batches(self, seed: int) -> list[Tensor] | None:
        """Return one pass of the loader's own batches, unless those are simply random."""
        batches = self.partition if self.unknown is None else self.unknown.one_pass(seed)
        if batches is None or self.varies or self.replicas > 1:
            return batches
        dropped = self.owned[~torch.isin(self.owned, torch.cat(batches))]
        if len(dropped) == 1 and self.batch_size > 1:  # BatchNorm refuses one sample
            return [*batches[:-1], torch.cat([batches[-1], dropped])]
        return [*batches, *(dropped.split(self.batch_size) if len(dropped) else ())]


def iterates_like(value: Any, *kinds: type) -> bool:
    """Whether ``value`` is of one of these classes, or of a subclass that iterates the same."""
    method = getattr(type(value), "__iter__", None)
    return any(isinstance(value, kind) and method is kind.__iter__ for kind in kinds)  # type: ignore[attr-defined]


def from_accelerate(value: Any) -> bool:
    """Whether ``value`` is an Accelerate loader or sampler, which only distributes batches."""
    return type(value).__module__ == "accelerate.data_loader"


def private_copy(sampler: Any, dataset: Any) -> Any:
    """Return a sampler that can be iterated without advancing the user's."""
    with contextlib.suppress(TypeError, RuntimeError, copy.Error):
        return copy.deepcopy(sampler, {id(dataset): dataset})
    if isinstance(sampler, Iterator):
        raise ValueError(
            "the loader's sampler can be iterated only once: give it a list or a class"
        )
    return copy.copy(sampler)


@dataclass
class ObservedSampler:
    """A batch sampler of an unknown kind. Only copies of it are iterated."""

    batcher: Any
    dataset: Any

    def passes(self, seed: int, epochs: bool = False) -> Iterator[list[Tensor]]:
        """Yield pass after pass. With ``epochs``, ``set_epoch`` is called as a loop would."""
        batcher = private_copy(self.batcher, self.dataset)
        for number in itertools.count():
            for part in (batcher, getattr(batcher, "sampler", None)) if epochs else ():
                getattr(part, "set_epoch", int)(number)
            with random_streams_kept():
                seed_global_streams(seed + number, torch.device("cpu"))
                batches = self._read(batcher)
            yield batches

    def one_pass(self, seed: int) -> list[Tensor]:
        """Return the batches of a pass."""
        return next(self.passes(seed))

    def _read(self, batcher: Any) -> list[Tensor]:
        length, batches, drawn = None, [], 0
        with contextlib.suppress(TypeError, NotImplementedError):
            length = len(batcher)
        for indices in batcher:
            batches.append(torch.as_tensor(indices, device="cpu").reshape(-1))
            drawn += len(batches[-1])
            if drawn > _LONGEST_PASS * len(self.dataset) and len(batches) > (length or 0):
                return batches[: length or max(1, len(batches) // _LONGEST_PASS)]
        return batches


def _observe(observed: ObservedSampler) -> Sampling:
    """Find out what an unknown batch sampler draws. That reads no data."""
    passes, size = observed.passes(0, epochs=True), len(observed.dataset)
    seen = [next(passes) for _ in range(_FEWEST_PASSES)]
    sizes = [len(batch) for batch in seen[0]]
    draws = [torch.cat([torch.arange(0), *batches]).cpu().sort().values for batches in seen]
    sampling = Sampling(draws[0], max(sizes, default=0), len(sizes), unknown=observed)
    sampling.note_sizes(sizes)
    if all(torch.equal(draws[0], other) for other in draws):
        groups = [sorted(sorted(batch.tolist()) for batch in batches) for batches in seen]
        if all(groups[0] == other for other in groups):
            sampling.partition = seen[0]
            if all(torch.equal(torch.cat(seen[0]), torch.cat(other)) for other in seen):
                sampling.order = "fixed"
        return sampling
    more = min(_MOST_PASSES, _MOST_INDICES // len(draws[0])) - len(seen)
    draws += [torch.cat(next(passes)) for _ in range(more)]
    counts = torch.cat(draws).bincount(minlength=size)
    drawn = counts.nonzero()[:, 0]
    # A shuffle with drop_last leaves out less than a batch, and each sample only now and then.
    missed = len(draws) - counts[drawn].double()
    whole = all(len(drawn) - sampling.batch_size < len(d) == len(d.unique()) for d in draws)
    if whole and missed.max() <= missed.mean() + 6 * missed.mean().sqrt() + 1:
        sampling.restrict(drawn)
        return sampling
    sampling.owned = torch.arange(size, device="cpu")
    sampling.shares, sampling.varies = counts / counts.double().mean(), True
    sampling.caveat = (
        "the sampler draws other samples in each pass. A full pass follows it, and so is only "
        "a random estimate of the objective, and a table weighs the samples by how often they "
        f"came in {len(draws)} trial passes: expect the optimum only to within that noise"
    )
    return sampling


def _read_sampler(sampling: Sampling, sampler: Any) -> bool:
    """Describe a sampler of single indices, and tell whether it is of a known kind."""
    random_kind = torch_data.RandomSampler
    if iterates_like(sampler, random_kind) or (
        from_accelerate(sampler) and isinstance(sampler, random_kind)
    ):
        sampling.restrict(sampling.members[: len(sampler.data_source)])
        sampling.order = "uniform" if sampler.replacement else "shuffle"
    elif iterates_like(sampler, torch_data.SequentialSampler):
        sampling.restrict(sampling.members[: len(sampler.data_source)])
        sampling.order = "fixed"
    elif iterates_like(sampler, torch_data.SubsetRandomSampler):
        sampling.restrict(sampler.indices)
        sampling.order = "shuffle"
    elif iterates_like(sampler, *_LISTS):
        sampling.restrict(sampler)
        sampling.order = "fixed"
    elif iterates_like(sampler, torch_data.WeightedRandomSampler) and sampler.replacement:
        sampling.restrict(sampling.members[: len(sampler.weights)])
        sampling.order = "uniform"
        if len(sampler.weights.unique()) > 1:
            sampling.probabilities = sampler.weights / sampler.weights.sum()
    elif iterates_like(sampler, torch_data.DistributedSampler, ShardSampler):
        sampling.order = "shuffle" if sampler.shuffle else "fixed"
        sampling.replicas = sampler.num_replicas
        if isinstance(sampler, ShardSampler):
            sampling.owned = shard_of(sampler)
            sampling.owned_draws = len(sampling.owned)
    else:
        return False
    rest = len(sampler) - (sampling.batches - 1) * sampling.batch_size
    sampling.last_batch = max(1, min(sampling.batch_size, rest))
    return True


def of_batch_sampler(batcher: Any, dataset: Any) -> Sampling:
    """Describe the batches that ``batcher`` draws from a map-style data set."""
    inner, replicas = batcher, 1
    if from_accelerate(batcher):
        inner, replicas = batcher.batch_sampler, getattr(batcher, "num_processes", 1)
    everything = torch.arange(len(dataset), device="cpu")
    if iterates_like(inner, list, tuple):
        batches = [torch.as_tensor(batch, device="cpu") for batch in inner]
        drawn = torch.cat([everything[:0], *batches])
        sampling = Sampling(drawn, max(map(len, batches), default=0), len(batcher), "fixed")
        sampling.partition, sampling.replicas = batches, replicas
        sampling.note_sizes(list(map(len, batches)))
        return sampling
    batched = iterates_like(inner, torch_data.BatchSampler) and isinstance(inner.sampler, Sized)
    if batched or iterates_like(inner, FixedBatchSampler):
        size = getattr(batcher, "batch_size", None) or inner.batch_size or len(batches_of(inner)[0])
        sampling = Sampling(everything, size, len(batcher), replicas=replicas)
        if not batched:
            _read_sampler(sampling, inner.sampler)
            sampling.order, sampling.partition = "shuffle", batches_of(inner)
            sampling.last_batch = sampling.batch_size
            return sampling
        if _read_sampler(sampling, inner.sampler):
            if sampling.order == "fixed" and sampling.replicas == 1:
                sampling.partition = [torch.as_tensor(batch, device="cpu") for batch in inner]
            return sampling
    return _observe(ObservedSampler(batcher, dataset))


def of_tensor_loader(loader: TensorLoader) -> Sampling:
    """Describe a `TensorLoader`."""
    members = torch.arange(len(loader.tensors[0]), device="cpu")
    order = "uniform" if loader.sampling == "uniform" else "shuffle"
    sampling = Sampling(members, loader.batch_size, len(loader), order)
    sampling.probabilities = loader.importance
    if loader.sampling == "batches":
        sampling.partition = fixed_batches(members, len(loader))
    elif loader.sampling == "shuffle" and not loader.drop_last:
        sampling.last_batch = len(members) % sampling.batch_size or sampling.batch_size
    return sampling


def check_loader(loader: Any) -> None:
    """Raise if it is not iterable, or is the data itself."""
    if isinstance(loader, Tensor) or not isinstance(loader, Iterable):
        raise TypeError(
            f"loader must yield batches, as a DataLoader does; got a {type(loader).__name__}"
        )


def batcher_of(loader: torch_data.DataLoader[Any]) -> Any:
    """Return what yields the loader's lists of indices, or None if it has no such thing."""
    if isinstance(loader.dataset, torch_data.IterableDataset):
        return None
    if loader.batch_sampler is not None:
        return loader.batch_sampler
    return loader.sampler if isinstance(loader.sampler, torch_data.BatchSampler) else None
