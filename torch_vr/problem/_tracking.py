"""Wraps a loader to report each batch's sample indices to listeners. The batches are unchanged."""

import collections
import copy
import math
import sys
import weakref
from collections.abc import Iterator, Sized
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils import data as torch_data

from torch_vr._core.torch_internals import index_sampler_wrapped, without_workers
from torch_vr.problem._batches import IndexedBatch, indices_of
from torch_vr.problem._sampling import (
    Sampling,
    batcher_of,
    check_loader,
    from_accelerate,
    iterates_like,
    of_batch_sampler,
    of_tensor_loader,
)
from torch_vr.problem._tensor_loader import TensorLoader


class Listener(Protocol):
    """Notified of each batch as it is yielded. ``origin`` identifies the iterator."""

    def on_loader(self, loader: Any) -> None: ...

    def on_batch(self, origin: object, batch: Any, indices: Tensor | None) -> None: ...

    def on_end(self, origin: object) -> None: ...


class Tracker:
    """Joins a loader, and any that a framework builds from it, to the listeners.

    Attributes:
        drawn: The queue that collects the indices that the sampler yields during the current call.
        fetches_ahead: Whether a wrapper is known to fetch the next batch before it yields one.
        last_length: The number of batches in the last epoch that ran to its end.
    """

    def __init__(self) -> None:
        self.listeners = weakref.WeakSet[Listener]()
        self.drawn = collections.deque[Any]()
        self.fetches_ahead, self.last_length = False, 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Tracker, ()  # a copied listener joins it again


class _Recorder:
    """Stands in for a ``DataLoader``'s sampler, or for that sampler's iterator."""

    def __init__(self, inner: Any, tracker: Tracker) -> None:
        self._inner, self._tracker = inner, tracker
        # A StatefulDataLoader saves and restores whichever of the two has these methods.
        for name in ("state_dict", "load_state_dict") if hasattr(inner, "state_dict") else ():
            setattr(self, name, getattr(inner, name, None))

    def __len__(self) -> int:
        return len(self._inner)

    def __iter__(self) -> Iterator[Any]:
        iterator = iter(self._inner)
        return self if iterator is self._inner else _Recorder(iterator, self._tracker)

    def __next__(self) -> Any:
        indices = next(self._inner)
        self._tracker.drawn.append(copy.copy(indices))  # a sampler may reuse its list
        return indices


def _as_indices(keys: Any) -> Tensor | None:
    try:
        return torch.as_tensor(keys, dtype=torch.int64, device="cpu").reshape(-1)
    except (TypeError, ValueError, RuntimeError):  # keys that are no positions
        return None


class _Batches:
    """An iterator over a loader's batches."""

    def __init__(self, tracker: Tracker, loader: Any, start: Any) -> None:
        self._tracker, self._origin, self._count = tracker, object(), 0
        tracker.drawn = self._drawn = collections.deque[Any]()
        self._ahead: int | None = None
        self._in_order = getattr(loader, "num_workers", 0) > 0
        for listener in list(tracker.listeners):
            listener.on_loader(loader)
        self._inner = start()

    def __iter__(self) -> "_Batches":
        return self

    def __next__(self) -> Any:
        self._tracker.drawn = self._drawn
        try:
            batch = next(self._inner)
        except StopIteration:
            self._tracker.last_length = self._count
            self._end()
            raise
        except Exception:
            if self._drawn:  # the batch that failed; the loop may go on to the next
                self._drawn.popleft()
            raise
        self._count += 1
        indices = self._indices(batch)
        for listener in list(self._tracker.listeners):
            listener.on_batch(self._origin, batch, indices)
        return batch

    def _indices(self, batch: Any) -> Tensor | None:
        drawn = self._drawn
        if not drawn:
            return indices_of(batch, "swap_in") if isinstance(batch, IndexedBatch) else None
        if self._ahead is None:
            self._ahead = len(drawn) - 1
        while not self._in_order and len(drawn) > self._ahead + 1:  # a subclass left a batch out
            drawn.popleft()
        return _as_indices(drawn.popleft())

    def _end(self) -> None:
        for listener in list(self._tracker.listeners):
            listener.on_end(self._origin)

    __del__ = _end

    def __length_hint__(self) -> int:
        return len(self._inner) if isinstance(self._inner, Sized) else NotImplemented

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_inner"), name)


class _TrackedIterable:
    """Stands in for a loader of any other kind."""

    def __init__(self, loader: Any, tracker: Tracker) -> None:
        vars(self).update(untracked=loader, tracker=tracker)

    def __iter__(self) -> Iterator[Any]:
        return _Batches(self.tracker, self.untracked, lambda: iter(self.untracked))

    def __len__(self) -> int:
        return len(self.untracked)

    def __getitem__(self, key: Any) -> Any:
        return self.untracked[key]

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("untracked"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.untracked, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _TrackedIterable, (self.untracked, self.tracker)


def _tracked_copy(loader: torch_data.DataLoader[Any], tracker: Tracker) -> Any:
    """Return a copy whose class knows the tracker, so that a loader rebuilt from it does too."""
    kind: Any = type(loader)

    def start(self: Any) -> Iterator[Any]:
        return _Batches(tracker, self, lambda: kind.__iter__(self))

    def plain(self: Any) -> Any:
        twin = object.__new__(kind)
        vars(twin).update(
            vars(self), batch_sampler=getattr(self.batch_sampler, "unwatched", self.batch_sampler)
        )
        return without_workers(twin)

    members = {
        "__iter__": start,
        "__reduce__": lambda self: (_tracked_copy, (plain(self), tracker)),
        "untracked": property(plain),
        "tracker": property(lambda self: tracker),
    }
    members |= index_sampler_wrapped(kind, lambda sampler: _Recorder(sampler, tracker))
    twin: Any = object.__new__(type(kind.__name__, (kind,), members))
    vars(twin).update(vars(without_workers(loader)), in_order=True)
    return twin


def _accelerates_loader() -> Any:
    """Return the loader of Accelerate's that is being iterated, if any."""
    state = sys.modules.get("accelerate.state")
    return state and state.GradientState().active_dataloader


def _watched(sampler: Any, tracker: Tracker) -> Any:
    """Return a twin of a batch sampler that reports its draws in an epoch that is resumed.

    For that epoch Accelerate builds a new loader, which shares only the sampler with ours.
    """
    if not hasattr(sampler, "__dict__"):
        return sampler

    def draws(self: Any) -> Iterator[Any]:
        skipper, origin = getattr(_accelerates_loader(), "batch_sampler", None), object()
        is_resumed = getattr(skipper, "batch_sampler", None) is self
        skipped = getattr(skipper, "skip_batches", math.inf) if is_resumed else math.inf
        for number, indices in enumerate(sampler):
            for listener in list(tracker.listeners) if number >= skipped else ():
                listener.on_batch(origin, (), _as_indices(indices))
            yield indices

    members = {"__iter__": draws, "unwatched": property(lambda self: sampler)}
    members["__reduce__"] = lambda self: (_watched, (sampler, tracker))
    twin: Any = object.__new__(type(type(sampler).__name__, (type(sampler),), members))
    twin.__dict__ = vars(sampler)
    return twin


def tracked(loader: Any, tracker: Tracker | None = None) -> tuple[Any, Tracker]:
    """Return the loader to iterate, and its tracker. A tracked loader is returned as it is."""
    if isinstance(known := getattr(loader, "tracker", None), Tracker):
        return loader, known
    tracker = tracker or Tracker()
    if from_accelerate(loader) and hasattr(loader, "base_dataloader"):
        # Accelerate knows its loader by identity, so only the one inside is replaced.
        loader.base_dataloader = inner = _tracked_copy(loader.base_dataloader, tracker)
        if inner.batch_sampler is not None:
            vars(inner)["batch_sampler"] = _watched(inner.batch_sampler, tracker)
        tracker.fetches_ahead = True
        return loader, tracker
    if isinstance(loader, torch_data.DataLoader):
        return _tracked_copy(loader, tracker), tracker
    check_loader(loader)
    return _TrackedIterable(loader, tracker), tracker


def untracked(loader: Any) -> Any:
    """Invert `tracked`."""
    loader = getattr(loader, "base_dataloader", loader) if from_accelerate(loader) else loader
    return loader.untracked if isinstance(getattr(loader, "tracker", None), Tracker) else loader


def track_prepared_copy(dataset: Any, tracker: Tracker) -> bool:
    """If Accelerate is iterating its own loader of this data set, track that from its next pass."""
    active = _accelerates_loader()
    if dataset is None or getattr(active, "dataset", None) is not dataset:
        return False
    return tracked(active, tracker)[1] is tracker


def sampling_of(loader: Any) -> Sampling | None:
    """Describe a loader without reading its data; None if its samples have no indices."""
    loader = untracked(loader)
    if iterates_like(loader, TensorLoader):
        sampling = of_tensor_loader(loader)
    elif (
        isinstance(loader, list | tuple)
        and loader
        and all(isinstance(b, IndexedBatch) for b in loader)
    ):
        batches = [indices_of(batch, "swap_in").cpu() for batch in loader]
        sampling = of_batch_sampler(batches, range(0))
    elif isinstance(loader, torch_data.DataLoader) and isinstance(loader.dataset, Sized):
        if isinstance(loader.dataset, torch_data.IterableDataset):
            return None
        batcher = batcher_of(loader)
        try:
            sampling = of_batch_sampler(
                torch_data.BatchSampler(loader.sampler, 1, False) if batcher is None else batcher,
                loader.dataset,
            )
        except (TypeError, ValueError, RuntimeError):  # keys that are no positions, or an iterator
            return None
    else:
        return None
    if sampling.probabilities is not None:  # keep the sampler's weighting, as the user's loop does
        sampling.shares = sampling.probabilities * len(sampling.probabilities)
    return sampling
