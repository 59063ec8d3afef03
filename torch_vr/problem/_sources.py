"""Reading a loader's data without touching the loader's own iterator or sampler."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils import data as torch_data

from torch_vr._core.nests import map_tensors
from torch_vr.problem._batches import Indexed, IndexedBatch, count_samples
from torch_vr.problem._samplers import (
    FixedBatchSampler,
    ShardSampler,
    batches_of,
    fixed_batches,
    shard_of,
)
from torch_vr.problem._tensor_loader import TensorLoader, draw_by_importance, gather_batch

Counted = tuple[Any, int]


class Source:
    """What the methods know about a loader. A batch comes with its number of samples.

    Attributes:
        members: The data set's indices that make up the sum.
        owned: The members that this rank's batches can hold.
        partition: The batches, where they never change.
        probabilities: Each sample's chance of being drawn, where it is not uniform.
        order: "shuffle", "uniform" (with replacement), "fixed" or "unknown".
        replicas: Among how many ranks the sampler divides one common data set.
        last_batch: The size of a pass's last batch.
        fetches: Whether it has `fetch`.
    """

    fetches = True

    def __init__(self, samples: int, batch_size: int, batches: int, indexed: bool) -> None:
        if not samples or not batches:
            raise ValueError(
                "the loader is empty: it has no samples, or drop_last leaves no whole batch"
            )
        self.members = self.owned = torch.arange(samples, device="cpu")
        self.batch_size, self.batches, self.indexed = min(batch_size, samples), batches, indexed
        self.partition: list[Tensor] | None = None
        self.probabilities: Tensor | None = None
        self.order = "unknown"
        self.replicas = 1
        self.last_batch = self.batch_size

    def _note_last_batch(self, samples_per_pass: int) -> None:
        rest = samples_per_pass - (self.batches - 1) * self.batch_size
        self.last_batch = max(1, min(self.batch_size, rest))

    def sweep(self, indices: Tensor, size: int) -> Iterator[Counted]:
        """Yield each of ``indices`` once, in batches of about ``size``."""
        chunks = list(indices.split(size)) if len(indices) else []
        if size > 1 and len(chunks) > 1 and len(chunks[-1]) == 1:  # BatchNorm refuses one sample
            chunks[-2:] = [torch.cat(chunks[-2:])]
        return zip(self.fetch(chunks, in_bulk=True), map(len, chunks), strict=True)

    def fetch(self, chunks: list[Tensor], in_bulk: bool = False) -> Iterator[Any]:
        """Yield one batch for each vector of indices."""
        raise NotImplementedError

    def draw(self, count: int, generator: torch.Generator, size: int = 0) -> Iterator[Any]:
        """Yield ``count`` random batches of this rank's samples, by default as the loader would."""
        if self.partition is not None and not size:
            numbers = torch.randint(
                len(self.partition), (count,), generator=generator, device="cpu"
            ).tolist()
            return self.fetch([self.partition[number] for number in numbers])
        size = min(size or self.batch_size, len(self.owned))
        if self.probabilities is not None:
            order = draw_by_importance(self.probabilities, count * size, generator)
        else:
            usable = len(self.owned) // size * size
            passes = range(math.ceil(count * size / usable))
            shuffles = [
                torch.randperm(len(self.owned), generator=generator, device="cpu") for _ in passes
            ]
            order = self.owned[torch.cat([shuffle[:usable] for shuffle in shuffles])]
        return self.fetch(list(order.split(size)[:count]))

    def repeat(self, size: int) -> Any:
        """Return a batch of ``size`` copies of one sample."""
        return next(self.fetch([self.owned[:1].repeat(size)]))


class _TensorSource(Source):
    def __init__(self, loader: TensorLoader) -> None:
        super().__init__(len(loader.tensors[0]), loader.batch_size, len(loader), indexed=True)
        self._loader = loader
        self.probabilities = loader.importance
        self.order = "uniform" if loader.sampling == "uniform" else "shuffle"
        if loader.sampling == "batches":
            self.partition = fixed_batches(self.members, len(loader))
        elif loader.sampling == "shuffle":
            self._note_last_batch(len(self.members))

    def fetch(self, chunks: list[Tensor], in_bulk: bool = False) -> Iterator[Any]:
        return (gather_batch(self._loader.tensors, indices) for indices in chunks)


def _fetch_options(loader: torch_data.DataLoader[Any]) -> dict[str, Any]:
    names = ("collate_fn", "num_workers", "worker_init_fn", "timeout")
    return {name: getattr(loader, name) for name in names}


class _DatasetSource(Source):
    """A ``DataLoader`` over a map-style data set."""

    def __init__(self, loader: torch_data.DataLoader[Any], batcher: Any) -> None:
        self._dataset = cast(Any, loader.dataset)
        self._options = _fetch_options(loader)
        self._start_method = getattr(loader.multiprocessing_context, "get_start_method", str)()
        self._batching = "sampler" if loader.batch_sampler is None else "batch_sampler"
        samples, batches = len(self._dataset), len(loader)
        batch_size = getattr(batcher, "batch_size", None) or math.ceil(samples / max(batches, 1))
        super().__init__(samples, batch_size, batches, samples > 0 and self._yields_indices())
        # Accelerate wraps the batch sampler in one that deals its batches out to the ranks.
        self.replicas = getattr(batcher, "num_processes", 1)
        batcher = getattr(batcher, "batch_sampler", batcher)
        self._read_sampler(getattr(batcher, "sampler", None))
        if isinstance(batcher, FixedBatchSampler):
            self.order, self.partition, self.last_batch = "shuffle", batches_of(batcher), batch_size
        elif isinstance(batcher, Sequence) or (self.order == "fixed" and self.replicas == 1):
            self.order, self.partition = (
                "fixed",
                [torch.as_tensor(batch, device="cpu") for batch in batcher],
            )
            if isinstance(batcher, Sequence):
                self._restrict(torch.cat(self.partition))

    def _yields_indices(self) -> bool:
        """Tell whether each sample comes with its own position, as from `Indexed`."""
        if isinstance(self._dataset, Indexed) or self._batching == "sampler":
            return isinstance(self._dataset, Indexed)
        ends = ((position, self._dataset[position]) for position in (0, len(self._dataset) - 1))
        return all(isinstance(item, IndexedBatch) and item.indices == at for at, item in ends)

    def _restrict(self, indices: Any) -> None:
        self.members = self.owned = torch.as_tensor(indices, device="cpu").unique()

    def _read_sampler(self, sampler: Any) -> None:
        if isinstance(sampler, torch_data.RandomSampler | torch_data.SequentialSampler):
            self._restrict(self.members[: len(sampler.data_source)])
        if isinstance(sampler, torch_data.SubsetRandomSampler):
            self._restrict(sampler.indices)
            self.order = "shuffle"
        elif isinstance(sampler, Sequence | Tensor | np.ndarray):
            self._restrict(sampler)
            self.order = "fixed"
        elif isinstance(sampler, torch_data.WeightedRandomSampler):
            self.order = "uniform" if sampler.replacement else "unknown"
            if sampler.replacement and len(sampler.weights.unique()) > 1:
                self.probabilities = sampler.weights / sampler.weights.sum()
        elif isinstance(sampler, torch_data.RandomSampler):
            self.order = "uniform" if sampler.replacement else "shuffle"
        elif isinstance(sampler, torch_data.SequentialSampler):
            self.order = "fixed"
        elif isinstance(sampler, torch_data.DistributedSampler):
            self.order = "shuffle" if sampler.shuffle else "fixed"
            self.replicas = sampler.num_replicas
            if isinstance(sampler, ShardSampler):
                self.owned = shard_of(sampler)
        elif isinstance(sampler, Sized) and len(sampler) < len(self.members):
            warnings.warn(
                f"the sampler yields {len(sampler)} of the data set's {len(self.members)} samples "
                "a pass, but the objective is the mean over all of them: if the rest is held out, "
                "give the loader a torch.utils.data.Subset",
                stacklevel=6,
            )
        if hasattr(sampler, "__len__"):
            self._note_last_batch(len(sampler))

    def fetch(self, chunks: list[Tensor], in_bulk: bool = False) -> Iterator[Any]:
        options: dict[str, Any] = self._options | {
            self._batching: [chunk.tolist() for chunk in chunks]
        }
        if self._batching == "sampler":
            options["batch_size"] = None
        if in_bulk and options["num_workers"]:
            options["multiprocessing_context"] = self._start_method or None
        else:
            options |= {"num_workers": 0, "timeout": 0}
        return iter(torch_data.DataLoader(self._dataset, **options))


class _StreamSource(Source):
    """Batches that can only be iterated: a list of them, or an ``IterableDataset``."""

    fetches = False

    def __init__(self, stream: Iterable[Any]) -> None:
        self._stream = stream
        counts, indexed = [], True
        for batch in stream:
            counts.append(self._count(batch))
            indexed &= isinstance(batch, IndexedBatch)
        super().__init__(sum(counts), max(counts, default=0), len(counts), indexed)
        if not any(True for _ in stream):
            raise ValueError(_ONE_SHOT)
        self.last_batch = min(counts)
        if isinstance(stream, Sequence) and indexed:
            self.order = "fixed"
            self.partition = [
                torch.as_tensor(batch.indices, device="cpu").reshape(-1) for batch in stream
            ]

    @staticmethod
    def _count(batch: Any) -> int:
        count = count_samples(batch)
        if count is None:
            raise TypeError(
                "cannot tell the size of a batch that holds no tensor: yield torch_vr.IndexedBatch"
            )
        return count

    def sweep(self, indices: Tensor, size: int) -> Iterator[Counted]:
        samples = 0
        for batch in self._stream:
            samples += (count := self._count(batch))
            yield batch, count
        if samples != len(self.members):
            raise ValueError(
                f"the loader yielded {len(self.members)} samples at first and {samples} now: a "
                "finite sum needs the same samples in every pass"
            )

    def draw(self, count: int, generator: torch.Generator, size: int = 0) -> Iterator[Any]:
        passes = itertools.chain.from_iterable(itertools.repeat(self._stream, count))
        for batch in itertools.islice(passes, count):
            yield self._select(batch, lambda rows: rows[: size or None])

    def repeat(self, size: int) -> Any:
        return self._select(next(iter(self._stream)), lambda rows: rows[[0] * size])

    def _select(self, batch: Any, choose: Callable[[Tensor], Tensor]) -> Any:
        length = (self._count(batch),)
        return map_tensors(lambda t: choose(t) if t.shape[:1] == length else t, batch)


_ONE_SHOT = (
    "the loader can be iterated only once, but full passes need the data again: "
    "pass a DataLoader, a TensorLoader or a list of batches, not an iterator"
)


def source_of(loader: Any) -> Source:
    """Inspect a loader. This may draw random numbers, if the loader has to be iterated."""
    if isinstance(loader, TensorLoader):
        return _TensorSource(loader)
    if isinstance(loader, Iterator):
        raise ValueError(_ONE_SHOT)
    is_dataset = isinstance(loader, torch_data.Dataset) and not isinstance(loader, Iterable)
    if is_dataset or isinstance(loader, Tensor) or not isinstance(loader, Iterable):
        raise TypeError(
            f"loader must yield batches, as a DataLoader does; got a {type(loader).__name__}"
        )
    if not isinstance(loader, torch_data.DataLoader):
        return _StreamSource(loader)
    if not isinstance(loader.dataset, torch_data.IterableDataset):
        batcher = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        if loader.batch_sampler is not None or isinstance(batcher, torch_data.BatchSampler):
            return _DatasetSource(loader, batcher)
    own = torch_data.DataLoader(loader.dataset, loader.batch_size, **_fetch_options(loader))
    return _StreamSource(own)
