"""What the optimizer of `swap_in` learns from the loader: its samples, and each loss's batch."""

import contextlib
import operator
import weakref
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_vr._core.torch_internals import is_compiled
from torch_vr.optim._estimators.estimate import Estimate
from torch_vr.optim._estimators.table.found import FoundTable
from torch_vr.optim._graph import data_in_graph
from torch_vr.optim._reduced.deliveries import Deliveries
from torch_vr.optim._updates.precondition import Precondition
from torch_vr.problem import (
    Tracker,
    sampling_of,
    track_lightnings_loader,
    track_prepared_copy,
    uncompiled,
)

_NO_IDENTITIES = (
    "the loader's samples have no indices. A DataLoader over a map-style data set, or a "
    "torch_vr.TensorLoader, would give them some"
)
_OTHER_LOADER = (
    "a loss came with no batch from the loader that swap_in returned. Iterate that one in each "
    "pass, at most 256 batches ahead"
)


def _no_loader() -> None:
    return None


def _length(value: Any) -> int | None:
    with contextlib.suppress(TypeError):
        return len(value)
    return None


class Listener:
    """Receives the loader's events for one optimizer, and matches each loss to its batch.

    Args:
        parts: The parts of the optimizer's update, by class.
    """

    def __init__(self, table: FoundTable, parts: dict[type, Any], tracker: Tracker) -> None:
        self._table, self._parts, self._deliveries = table, parts, Deliveries()
        self.loader: Callable[[], Any] = _no_loader
        self.tracker: Tracker | None = tracker
        self._samplers: tuple[Any, ...] = ()
        self._lengths: tuple[Any, ...] = ()
        self._is_known = False
        self._eager = contextlib.ExitStack()
        self._compiled = any(map(is_compiled, table.evaluator.model.modules()))
        tracker.listeners.add(self)

    def on_loader(self, loader: Any) -> None:
        """Record the loader's length and how it samples.

        This is called before each epoch, because the data may grow or a framework may rebuild the
        loader. An unknown sampler is costly to observe, so that waits for a sign of change.
        """
        table, self._dataset = self._table, getattr(loader, "dataset", None)
        samplers = getattr(loader, "batch_sampler", None), getattr(loader, "sampler", None)
        is_new = not self._samplers or any(map(operator.is_not, samplers, self._samplers))
        lengths = _length(loader), _length(self._dataset), self.tracker and self.tracker.last_length
        is_cheap = self._is_known and not table.coefficient.is_resting
        if not (is_new or is_cheap or lengths != self._lengths or table.met_a_stranger):
            return
        self.loader = _no_loader
        with contextlib.suppress(TypeError):  # such as a list
            self.loader = weakref.ref(loader)
        self._samplers, self._lengths, table.met_a_stranger = samplers, lengths, False
        self._is_one_batch, table.evaluator.batches_per_pass = lengths[0] == 1, lengths[0] or 1
        sampling = None if table.coefficient.is_always_zero else sampling_of(loader)
        self._has_identities = sampling is not None
        self._is_known = sampling is not None and sampling.is_known
        table.follow(sampling)
        # The ranks meet here, so growth that only one of them sees must not lead here.
        if is_new and sampling is not None:
            table.evaluator.weigh_ranks(sampling.owned_draws)

    def on_batch(self, origin: object, batch: Any, indices: Tensor | None) -> None:
        """Record a batch. If its layers must be seen, disable ``torch.compile`` until its loss."""
        self._deliveries.fetches_ahead |= self.tracker is not None and self.tracker.fetches_ahead
        self._deliveries.add(origin, batch, indices)
        table, metric = self._table, self._parts.get(Precondition)
        if self._compiled or table.hidden or (metric and metric.compiled):
            self._eager.close()
            if (table.is_wanted and not table.by_batch) or (metric and metric.wants_sample):
                self._eager.enter_context(uncompiled())

    def on_end(self, origin: object) -> None:
        """Clean up after an iterator of the loader that is exhausted or was abandoned."""
        self._deliveries.end(origin)
        self._eager.close()

    def estimate(self, loss: Tensor, prepare: Any) -> Estimate:
        """Begin the gradient estimate for a loss, using the table if its samples are known."""
        table = self._table
        delivery = self._deliveries.take(lambda: data_in_graph(loss))
        if not self._deliveries:
            self._eager.close()
        if (
            delivery is not None
            and delivery.indices is not None
            and table.is_wanted
            and not delivery.used
        ):
            return table.estimate(loss, delivery.indices, prepare)
        # Use the plain gradient. That includes a second loss on the same batch: it is a different
        # function, so the stored gradients do not predict its gradient.
        prepare()
        if delivery is None and self.tracker is not None:
            if table.is_wanted and not (self._is_one_batch or self._finds_loader(self.tracker)):
                table.say_once(_OTHER_LOADER)
        elif not self._is_one_batch and not (
            self._has_identities and delivery and delivery.indices is not None
        ):
            table.say_once(_NO_IDENTITIES)
        return Estimate(table.pending, [], delivery.samples if delivery else 32)

    def _finds_loader(self, tracker: Tracker) -> bool:
        """Track the loader that a framework iterates in place of ours, from its next pass."""
        model = self._table.evaluator.model
        return track_prepared_copy(self._dataset, tracker) or track_lightnings_loader(
            model, tracker
        )

    def leave(self) -> None:
        """Stop receiving the loader's events."""
        if self.tracker is not None:
            self.tracker.listeners.discard(self)
        self.tracker, self._deliveries = None, Deliveries()
        self._eager.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "loader": _no_loader,
            "_eager": None,
            "_samplers": (),
            "_dataset": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _eager=contextlib.ExitStack())
        if self.tracker is not None:
            self.tracker.listeners.add(self)
