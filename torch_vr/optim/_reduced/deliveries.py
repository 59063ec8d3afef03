"""Matching each loss to its batch, among those that the loader has yielded."""

import collections
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.nests import tensors_of

# The most batches that may wait for their loss, the entries in a fingerprint, and how many times
# batches on a device are compared by value, which synchronises.
_MOST_WAITING, _FINGERPRINT, _LESSONS = 256, 128, 3
# The most losses of one batch. Any further ones are assumed to come from other data.
_MOST_LOSSES = 32


def _fingerprint(tensor: Tensor) -> Tensor:
    """Return evenly spaced entries, to recognise a tensor after a move, cast or reshape."""
    flat = tensor.detach().reshape(-1)
    return flat[:: max(1, len(flat) // _FINGERPRINT) | 1].to("cpu", copy=True).float()


@dataclass(eq=False)
class Delivery:
    """A batch that the loader has yielded.

    Once the next batch is yielded, only *traces* of its tensors are kept, so that their memory can
    be freed: a weak reference to the storage, the size and, on the CPU, a fingerprint.
    """

    origin: object
    indices: Tensor | None
    tensors: list[Tensor]
    used: bool = False

    def __post_init__(self) -> None:
        self.samples = (
            len(self.indices)
            if self.indices is not None
            else next((len(tensor) for tensor in self.tensors if tensor.ndim), 1)
        )
        self._traces: list[tuple[Any, int, Tensor | None]] | None = None

    def let_go(self) -> None:
        """Replace the tensors by their traces."""
        if self._traces is None:
            dense = (t for t in self.tensors if t.layout == torch.strided and not t.is_complex())
            self._traces = [
                (weakref.ref(t.untyped_storage()), t.numel(), _fingerprint(t) if t.is_cpu else None)
                for t in dense
            ]
            self.tensors = []

    def is_alive(self) -> bool:
        """Whether the loop still holds any of the batch."""
        return any(memory() is not None for memory, _, _ in self._traces or ())

    def resemblance(self, seen: list[Tensor], by_value: bool) -> int:
        """Count the tensors in ``seen`` that are this batch's, by memory or by value."""
        self.let_go()
        count = 0
        for tensor in seen:
            own = [trace for trace in self._traces or () if trace[1] == tensor.numel()]
            if by_value and own:
                mark = _fingerprint(tensor)
                count += any(t is not None and t.allclose(mark, 1e-2, 1e-6) for _, _, t in own)
            else:
                count += any(memory() is tensor.untyped_storage() for memory, _, _ in own)
        return count


class Deliveries:
    """The batches that the loader has yielded, and whose loss has not been seen yet.

    In the usual loop there is one. There are several if the loop prefetches or skips batches. The
    inputs and targets saved in the loss's graph then identify the batch. Comparing their values on
    a device synchronises, so it is done only a few times, to learn whether the loop prefetches. If
    nothing matches, the loss belongs to the oldest batch that the loop still holds.
    """

    def __init__(self) -> None:
        self._waiting = collections.deque[Delivery](maxlen=_MOST_WAITING)
        self._current: Delivery | None = None
        self.fetches_ahead, self._lessons, self._repeats = False, 0, 0
        self._too_far_ahead: object = None

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, origin: object, batch: Any, indices: Tensor | None) -> None:
        """Record a batch that the loader is yielding."""
        if len(self._waiting) == _MOST_WAITING and self._waiting[0].is_alive():
            self._waiting.clear()  # the loss of a forgotten batch would be taken for another's
            self._too_far_ahead, self._current = origin, None
        if origin is self._too_far_ahead:
            return
        self._repeats = 0
        if self._waiting:
            self._waiting[-1].let_go()
        if not self.fetches_ahead and not self._waiting:
            self._current = None
        self._waiting.append(Delivery(origin, indices, tensors_of(batch, in_objects=True)))

    def end(self, origin: object) -> None:
        """Drop a finished iterator's waiting batches, unless the loop may still train on them."""
        left = [d for d in self._waiting if d.origin is origin]
        for delivery in left:
            delivery.let_go()
        trained_on = self._current is not None and self._current.origin is origin
        for delivery in left[: 0 if trained_on and self.fetches_ahead else -1]:
            if not delivery.is_alive():
                self._waiting.remove(delivery)

    def take(self, data_in_graph: Callable[[], list[Tensor]]) -> Delivery | None:
        """Return the batch that a loss belongs to, marked ``used`` if it already had a loss."""
        waiting, current = self._waiting, self._current
        if current is not None:
            current.used = True
        if not waiting:
            self._repeats += 1
            return current if self._repeats <= _MOST_LOSSES else None
        if len(waiting) == 1 and current is None:
            chosen = waiting.pop()
            chosen.tensors = []
        else:
            chosen = self._choose([*waiting, *([current] if current else [])], data_in_graph())
            if chosen is not current:
                while waiting.popleft() is not chosen:
                    pass
                self.fetches_ahead |= any(later.origin is chosen.origin for later in waiting)
        self._current = chosen
        return chosen

    def _choose(self, candidates: list[Delivery], seen: list[Tensor]) -> Delivery:
        readable = all(t.is_cpu for t in seen) or (self._lessons < _LESSONS and not seen[0].is_meta)
        for by_value in (False, True)[: 1 + readable]:
            self._lessons += by_value
            scores = [delivery.resemblance(seen, by_value) for delivery in candidates]
            if max(scores) > min(scores):
                candidates = [
                    d for d, score in zip(candidates, scores, strict=True) if score == max(scores)
                ]
            if len(candidates) == 1:
                return candidates[0]
        fresh = [delivery for delivery in candidates if not delivery.used]
        fresh = [delivery for delivery in fresh if delivery.origin is fresh[-1].origin]
        if self.fetches_ahead:
            return fresh[0]
        return next((delivery for delivery in fresh if delivery.is_alive()), fresh[-1])

    def __reduce__(self) -> tuple[Any, ...]:
        return Deliveries, ()
