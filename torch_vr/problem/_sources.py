"""Reading a loader's data as the loop gets it, without touching its iterator or sampler."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.utils import data as torch_data

from torch_vr._core.nests import copy_of, map_tensors, tensors_of
from torch_vr._core.random import draw_seed
from torch_vr._core.torch_internals import without_workers
from torch_vr.problem._batches import Indexed, IndexedBatch, count_samples, indices_of
from torch_vr.problem._lightning import as_lightning_passes_it
from torch_vr.problem._sampling import (
    Sampling,
    batcher_of,
    check_loader,
    from_accelerate,
    iterates_like,
    of_batch_sampler,
    of_tensor_loader,
    private_copy,
)
from torch_vr.problem._tensor_loader import TensorLoader, draw_by_importance, gather_batch

Counted = tuple[Any, int]
_ONE_SHOT = (
    "the loader can be iterated only once, but full passes need the data again: "
    "pass a DataLoader, a TensorLoader or a list of batches, not an iterator"
)


class Source:
    """Reads batches.

    Attributes:
        indexed: Whether they are `IndexedBatch`.
        fetches: Whether it has `fetch`.
    """

    fetches = True

    def __init__(self, sampling: Sampling, indexed: bool, model: nn.Module) -> None:
        self.sampling, self.indexed, self._model = sampling, indexed, model

    def devices(self) -> set[torch.device]:
        """Return the model's devices."""
        return {param.device for param in self._model.parameters()}

    @staticmethod
    def split(indices: Tensor, size: int) -> list[Tensor]:
        """Cut ``indices`` into batches of about ``size``."""
        chunks = list(indices.split(size)) if len(indices) else []
        if size > 1 and len(chunks) > 1 and len(chunks[-1]) == 1:  # BatchNorm refuses one sample
            chunks[-2:] = [torch.cat(chunks[-2:])]
        return chunks

    def read_all(self, chunks: list[Tensor]) -> Iterator[Counted]:
        """Yield the batches of a full pass, each with its number of samples."""
        return zip(self.fetch(chunks, in_bulk=True), map(len, chunks), strict=True)

    def fetch(self, chunks: list[Tensor], in_bulk: bool = False) -> Iterator[Any]:
        """Yield one batch for each vector of indices."""
        return as_lightning_passes_it(self._model, self._load(chunks, in_bulk))

    def _load(self, chunks: list[Tensor], in_bulk: bool) -> Iterator[Any]:
        raise NotImplementedError

    def draw_indices(self, count: int, generator: torch.Generator, size: int = 0) -> list[Tensor]:
        """Return ``count`` random batches of this rank's samples, by default like the loop's."""
        sampling, pool = self.sampling, self.sampling.partition
        if sampling.unknown is not None:
            pool = sampling.unknown.one_pass(draw_seed(generator))
        if pool is not None and not size:
            numbers = torch.randint(len(pool), (count,), generator=generator, device="cpu")
            return [pool[number] for number in numbers.tolist()]
        own = sampling.members if sampling.owned_draws == len(sampling.members) else sampling.owned
        size = min(size or sampling.batch_size, len(own))
        if sampling.probabilities is not None:
            order = draw_by_importance(sampling.probabilities, count * size, generator)
        else:
            usable = len(own) // size * size
            passes = range(math.ceil(count * size / usable))
            shuffles = [torch.randperm(len(own), generator=generator, device="cpu") for _ in passes]
            order = own[torch.cat([shuffle[:usable] for shuffle in shuffles])]
        return list(order.split(size)[:count])

    def draw(self, count: int, generator: torch.Generator, size: int = 0) -> Iterator[Any]:
        """Yield the batches of `draw_indices`."""
        return self.fetch(self.draw_indices(count, generator, size))

    def repeat(self, size: int) -> Any:
        """Return a batch of ``size`` copies of one sample."""
        own = self.sampling.members if self.sampling.varies else self.sampling.owned
        return next(self.fetch([own[:1].repeat(size)]))


class _TensorSource(Source):
    def __init__(self, loader: TensorLoader, model: nn.Module) -> None:
        super().__init__(of_tensor_loader(loader), True, model)
        self._loader = loader

    def _load(self, chunks: list[Tensor], in_bulk: bool) -> Iterator[Any]:
        return (gather_batch(self._loader.tensors, indices) for indices in chunks)


class _PassOverError(Exception):
    """An endlessly repeating loader has begun its second epoch."""


class _OnePass:
    """A batch sampler with given batches."""

    def __init__(self, chunks: list[Tensor]) -> None:
        self._chunks, self.started = chunks, False

    def __len__(self) -> int:
        return len(self._chunks)

    def __iter__(self) -> Iterator[list[int]]:
        if self.started:
            raise _PassOverError
        self.started = True
        yield from (chunk.tolist() for chunk in self._chunks)


def _detached(loader: Any) -> Any:
    """Return a loader like this one, which shares only its data set and functions."""
    if from_accelerate(loader):  # its own iteration reports the end of the data to the Accelerator
        loader = getattr(loader, "base_dataloader", loader)
    twin = copy.copy(without_workers(loader))
    vars(twin).update(persistent_workers=False, generator=None)
    return twin


class _DatasetSource(Source):
    """A ``DataLoader`` over a map-style data set: a copy of it is given the batches to load."""

    def __init__(self, loader: torch_data.DataLoader[Any], model: nn.Module) -> None:
        self._loader, self._dataset = _detached(loader), cast(Any, loader.dataset)
        self._batching = "sampler" if loader.batch_sampler is None else "batch_sampler"
        self._plain = iterates_like(self._loader, torch_data.DataLoader)
        sampling = of_batch_sampler(batcher_of(loader), self._dataset)
        super().__init__(sampling, self._yields_indices(), model)

    def _yields_indices(self) -> bool:
        """Tell whether each sample comes with its own position, as from `Indexed`."""
        if isinstance(self._dataset, Indexed) or self._batching == "sampler":
            return isinstance(self._dataset, Indexed)
        ends = ((position, self._dataset[position]) for position in (0, len(self._dataset) - 1))
        return all(isinstance(item, IndexedBatch) and item.indices == at for at, item in ends)

    def _iterate(self, batches: _OnePass, in_bulk: bool) -> Iterator[Any]:
        twin = copy.copy(self._loader)
        vars(twin)[self._batching] = batches
        if not in_bulk:
            vars(twin).update(num_workers=0, timeout=0)
        with contextlib.suppress(_PassOverError):
            yield from twin

    def _load(self, chunks: list[Tensor], in_bulk: bool) -> Iterator[Any]:
        return self._iterate(_OnePass(chunks), in_bulk)

    def follows_its_sampler(self) -> bool:
        """Whether the loader, which may be of a subclass, turns a list of indices into a batch."""
        if self._plain:
            return True
        chunk = self.draw_indices(1, torch.Generator().manual_seed(0))[0]
        sampler, batches = _OnePass([chunk]), []
        with contextlib.suppress(AttributeError, TypeError):  # it may need its own batch sampler
            batches = list(itertools.islice(self._iterate(sampler, False), 2))
        if not sampler.started or len(batches) != 1:
            return False
        shapes = [t.shape[:1] for t in tensors_of(batches[0]) if t.ndim]
        self._counts_by_axis = len(set(shapes)) == 1 and shapes[0][0] <= len(chunk)
        return True

    def read_all(self, chunks: list[Tensor]) -> Iterator[Counted]:
        if self._plain:
            return super().read_all(chunks)
        # A subclass may leave samples out, which shows if a batch's first axis counts them.
        sizes = [len(chunk) for chunk in chunks]
        planned = itertools.chain(sizes, itertools.repeat(self.sampling.batch_size))
        return (
            (batch, (self._counts_by_axis and count_samples(batch)) or size)
            for batch, size in zip(self.fetch(chunks, in_bulk=True), planned, strict=False)
        )


class _StreamSource(Source):
    """Batches that can only be iterated: a list, an ``IterableDataset``, or any other loader."""

    fetches = False

    def __init__(self, stream: Iterable[Any], model: nn.Module) -> None:
        self._stream, counts, indices = stream, [], []
        for batch in self._one_pass():
            counts.append(self._count(batch))
            if isinstance(batch, IndexedBatch):
                indices.append(indices_of(batch, "counting").cpu())
        indexed = len(indices) == len(counts) > 0
        members = torch.arange(sum(counts), device="cpu")
        sampling = Sampling(members, max(counts, default=0), len(counts))
        if not any(True for _ in self._one_pass()):
            raise ValueError(_ONE_SHOT)
        sampling.note_sizes(counts)
        if indexed and isinstance(stream, Sequence):
            sampling.restrict(torch.cat(indices))
            sampling.order, sampling.partition = "fixed", indices
        elif indexed:
            self._cover(sampling, torch.cat(indices))
        super().__init__(sampling, indexed, model)

    def _cover(self, sampling: Sampling, indices: Tensor) -> None:
        """Record which samples occur. If they change between epochs, assume that any can."""
        if torch.equal(indices.sort().values, sampling.members):
            return
        again = torch.cat([indices_of(batch, "counting").cpu() for batch in self._one_pass()])
        if torch.equal(indices.sort().values, again.sort().values):
            return sampling.restrict(indices)
        data = getattr(self._stream, "tensors", [getattr(self._stream, "dataset", ())])[0]
        size = len(data) if isinstance(data, Sized) else 0
        sampling.owned = torch.arange(
            max(size, int(torch.cat([indices, again]).max()) + 1), device="cpu"
        )

    def _one_pass(self) -> Iterator[Any]:
        stream: Any = self._stream
        if isinstance(stream, Sequence):
            return (copy_of(batch, None) for batch in stream)
        if isinstance(stream, torch_data.DataLoader):
            stream, names = copy.copy(stream), ("sampler", "batch_sampler")
            samplers = private_copy([getattr(stream, name) for name in names], stream.dataset)
            vars(stream).update(zip(names, samplers, strict=True))
            if iterates_like(stream.batch_sampler, torch_data.BatchSampler):
                vars(stream)["drop_last"] = stream.batch_sampler.drop_last = False
        elif isinstance(stream, TensorLoader):
            stream = copy.copy(stream)
            stream.generator, stream.drop_last = None, False
            stream.load_state_dict(stream.state_dict() | {"seed": None})
        return iter(stream)

    @staticmethod
    def _count(batch: Any) -> int:
        count = count_samples(batch)
        if count is None:
            raise TypeError(
                "cannot tell the size of a batch that holds no tensor: yield torch_vr.IndexedBatch"
            )
        return count

    def _batches(self) -> Iterator[Any]:
        return as_lightning_passes_it(self._model, self._one_pass())

    def read_all(self, chunks: list[Tensor]) -> Iterator[Counted]:
        samples, expected = 0, len(self.sampling.members)
        for batch in self._batches():
            samples += (count := self._count(batch))
            yield batch, count
        if samples != expected:
            raise ValueError(
                f"the loader yielded {expected} samples at first and {samples} now: a "
                "finite sum needs the same samples in every pass"
            )

    def draw(self, count: int, generator: torch.Generator, size: int = 0) -> Iterator[Any]:
        passes = itertools.chain.from_iterable(self._batches() for _ in range(count))
        for batch in itertools.islice(passes, count):
            yield self._select(batch, lambda rows: rows[: size or None])

    def repeat(self, size: int) -> Any:
        return self._select(next(self._batches()), lambda rows: rows[[0] * size])

    def _select(self, batch: Any, choose: Callable[[Tensor], Tensor]) -> Any:
        length = (self._count(batch),)
        return map_tensors(lambda t: choose(t) if t.shape[:1] == length else t, batch)


def source_of(loader: Any, model: nn.Module) -> Source:
    """Inspect a loader. This may draw random numbers, if the loader has to be iterated."""
    if iterates_like(loader, TensorLoader):
        return _TensorSource(loader, model)
    if isinstance(loader, Iterator):
        raise ValueError(_ONE_SHOT)
    check_loader(loader)
    if not isinstance(loader, torch_data.DataLoader):
        return _StreamSource(loader, model)
    if batcher_of(loader) is not None:
        source = _DatasetSource(loader, model)
        if source.follows_its_sampler():
            return source
    return _StreamSource(_detached(loader), model)
