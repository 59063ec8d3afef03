"""`swap_in`: SAGA for an existing training loop, which runs the model itself."""

import contextlib
import operator
import os
import warnings
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_vr._core.torch_internals import is_compiled, never_compiled, write_count
from torch_vr.optim._checkpoint import Checkpoint
from torch_vr.optim._estimators.coefficient import Coefficient, Setting
from torch_vr.optim._estimators.estimate import Estimate
from torch_vr.optim._estimators.table.found import FoundTable
from torch_vr.optim._estimators.table.options import Options
from torch_vr.optim._graph import data_in_graph, parameters_in_graph
from torch_vr.optim._reduced.base import Prox, VarianceReduced, announce_to_ddp
from torch_vr.optim._reduced.deliveries import Deliveries
from torch_vr.optim._reduced.saga import SAGA
from torch_vr.optim._updates.assembly import make_chain
from torch_vr.optim._updates.board import Board
from torch_vr.optim._updates.delegate import Base
from torch_vr.problem import (
    Tracker,
    Training,
    find_ddp,
    refuse_sharded,
    sampling_of,
    track_prepared_copy,
    tracked,
    uncompiled,
)

_Loader = TypeVar("_Loader", bound=Iterable[Any])
_HIGHEST_ADAM_LR = 3e-3
_NO_IDENTITIES = (
    "the loader's samples have no indices. A DataLoader over a map-style data set, or a "
    "torch_vr.TensorLoader, would give them some"
)
_OTHER_LOADER = (
    "a loss came with no batch from the loader that swap_in returned. Iterate that one in each "
    "pass, at most 256 batches ahead"
)


def swap_in(
    model: nn.Module,
    loader: _Loader,
    lr: float | str = "auto",
    *,
    params: ParamsT | None = None,
    weight_decay: float = 0,
    precondition: bool | None = None,
    coefficient: Setting = "auto",
    prox: Prox | None = None,
    base: Base | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    distributed: bool = True,
    **options: Any,
) -> tuple["SwappedIn", _Loader]:
    """Replace the optimizer of an existing training loop with one that needs no tuning.

    The optimizer is a preconditioned `SAGA`. It keeps each sample's last gradient in a *table*, and
    uses those to cancel the noise of the batch gradient. Its *preconditioner* rescales each layer's
    gradient to make up for badly scaled inputs. The step size adapts during the run.

    Only two lines of the loop change: this call replaces the optimizer's constructor, and
    ``optimizer.correct(loss).backward()`` replaces ``loss.backward()``. Iterate the loader that is
    returned: it yields the same batches as yours, and tells the optimizer which samples they hold.

    The library fetches no data, never runs the model, and attaches nothing to its modules: it finds
    the layers in the autograd graph of each loss. Call ``optimizer.detach()`` when you are done.

    Layers whose per-sample gradients cannot be stored, such as RNNs, keep their plain gradient. If
    the samples have no indices, as in an ``IterableDataset``, or the table does not fit in memory,
    training continues with the preconditioner alone, and one warning says so.

    Args:
        model: The module to train; under DDP, the ``DistributedDataParallel`` wrapper.
        loader: A ``DataLoader``, a `TensorLoader`, or any other iterable of batches.
        lr: ``"auto"`` adapts the step size during the run. ``param_groups`` then holds ``lr=1.0``,
            which multiplies that step size, so that schedulers work. With an adaptive ``base`` such
            as Adam, ``"auto"`` is that optimizer's default instead. A number is the step size
            itself, and nothing adapts.
        params: The parameters or parameter groups to train; by default all of the model's.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective, or is passed on to ``base``.
        precondition: Whether to use the preconditioner. By default True, unless there is a ``prox``
            or a ``base``, with which it cannot be combined.
        coefficient: The strength of the table's correction to the gradient, where 1 is textbook
            SAGA. ``"auto"`` fits the value that minimises the variance. With 0, no table is
            allocated.
        prox: A penalty or constraint from `torch_vr.prox`, or any ``prox(x, step)``, which is
            applied after each step.
        base: An optimizer class, such as ``torch.optim.AdamW``, that takes the step using the
            variance-reduced gradient.
        log_dir: Where to log the step length, coefficient and variance ratio for TensorBoard.
        distributed: Pass False if a process group exists but this process trains on its own.
        **options: The other arguments of `SAGA`, apart from ``table_start="full"``. A ``generator``
            is accepted, but has no effect.

    Returns:
        The optimizer, and the loader to iterate in place of ``loader``.

    Examples:
        >>> x = torch.randn(64, 3) * torch.tensor([100.0, 1.0, 0.01])
        >>> data = torch.utils.data.TensorDataset(x, x @ torch.ones(3, 1))
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> loader = torch.utils.data.DataLoader(data, batch_size=16, shuffle=True)
        >>> optimizer, loader = torch_vr.swap_in(model, loader)
        >>> for inputs, targets in (batch for _ in range(40) for batch in loader):
        ...     optimizer.zero_grad()
        ...     loss = torch.nn.functional.mse_loss(model(inputs), targets)
        ...     optimizer.correct(loss).backward()
        ...     optimizer.step()
        >>> torch.allclose(model.weight, torch.ones(1, 3), atol=1e-2)
        True
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, got a {type(model).__name__}: "
            "pass parameters as params="
        )
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("the model has lazy parameters: run one batch through it first")
    refuse_sharded(model)
    options.pop("generator", None)
    shape = Options(**{k: options.pop(k) for k in Options.__dataclass_fields__ if k in options})
    if shape.table_start == "full":
        raise ValueError(
            'table_start="full" has to read the data, which swap_in never does: use "sgd"'
        )
    table = FoundTable(Training(model, distributed), Coefficient(coefficient), shape, False)
    groups = list(
        model.parameters() if params is None else [params] if isinstance(params, Tensor) else params
    )
    if precondition is None:
        with_prox = any(
            isinstance(group, dict) and group.get("prox") is not None for group in groups
        )
        precondition = base is None and prox is None and not with_prox
    if precondition and isinstance(lr, float) and 0 < lr <= _HIGHEST_ADAM_LR:
        warnings.warn(
            f"lr={lr:g} suits Adam, but is far too short for preconditioned steps, and turns the "
            "adaptive step off: leave lr out",
            stacklevel=2,
        )
    chain = make_chain(table, base, options, precondition, adaptive=True, log_dir=log_dir)
    loader, tracker = tracked(loader)
    return SwappedIn(groups, (lr, weight_decay, prox), table, chain, loader, tracker), loader


class SwappedIn(SAGA):
    """The optimizer that `swap_in` returns."""

    _estimator: FoundTable
    _how_to_attach = "optimizer.correct(loss).backward()"

    def __init__(
        self,
        params: Any,
        settings: Any,
        table: FoundTable,
        chain: list[Any],
        loader: Any,
        tracker: Tracker,
    ) -> None:
        VarianceReduced.__init__(self, params, None, settings, table, chain, 0.0)
        self._listener = _Listener(table, self._metric, tracker)
        self._listener.on_loader(loader)
        table.pending.forbid_plain_backward()

    @never_compiled
    def correct(self, loss: Tensor) -> Tensor:
        """Return the loss, changed so that ``backward()`` gives the variance-reduced gradient.

        The value is the same. Call this on each loss of a batch, before scaling it for gradient
        accumulation or mixed precision. Under ``torch.no_grad()`` it returns ``loss`` itself.

        Args:
            loss: The scalar loss of a batch from the loader that `swap_in` returned.
        """
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            found = (
                f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else type(loss).__name__
            )
            raise ValueError(f"correct needs the batch's loss as a scalar tensor, got {found}")
        if self._listener.tracker is None:
            raise RuntimeError("this optimizer has been detached: call swap_in again")
        if not torch.is_grad_enabled():
            return loss
        if loss.grad_fn is None:
            raise RuntimeError("the loss does not depend on any trainable parameter")
        self._track()
        if self._adaptive is not None and self._listener.sees_a_rival(loss):
            self._adaptive.expect_a_rival()
        table = self._estimator
        estimate = self._listener.estimate(
            loss, lambda: table.prepare(self._shared["steps"], self.state)
        )
        corrected = self._attach(estimate, loss.reshape(()) if loss.ndim else loss)
        if table.evaluator.ranks.world > 1 and find_ddp(table.evaluator.model) is not None:
            announce_to_ddp(corrected, table.evaluator.model)
        return corrected.view(loss.shape) if loss.ndim else corrected

    def detach(self) -> None:
        """Disconnect from the loader, remove the parameters' hooks, and close the TensorBoard log.

        The state is kept, so ``state_dict()`` still works, but `correct` then raises an error.
        """
        self._listener.leave()
        self._estimator.pending.close()
        for part in self._chain:
            if isinstance(part, Board):
                part.close()

    def _needs_a_problem(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "after swap_in your loop runs the model, so the optimizer cannot: use "
            "optimizer.correct(loss), and log_dir= for the variance"
        )

    loss = variance = _needs_a_problem

    def _import(self, saved: Checkpoint) -> None:
        if (loader := self._listener.loader()) is not None:
            self._listener.on_loader(loader)  # its data may have changed since the last epoch
        super()._import(saved)

    def _smoothness(self) -> float:
        raise ValueError('this base has no step size of its own for lr="auto": pass a number as lr')


def _no_loader() -> None:
    return None


def _length(value: Any) -> int | None:
    with contextlib.suppress(TypeError):
        return len(value)
    return None


class _Listener:
    """Receives the loader's events for one optimizer, and matches each loss to its batch."""

    def __init__(self, table: FoundTable, metric: Any, tracker: Tracker) -> None:
        self._table, self._metric, self._deliveries = table, metric, Deliveries()
        self.tracker: Tracker | None = tracker
        self._samplers: tuple[Any, ...] = ()
        self._lengths: tuple[Any, ...] = ()
        self._is_known = False
        self._foreign: list[tuple[Tensor, int]] | None = None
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
        if not (is_new or self._is_known or lengths != self._lengths or table.met_a_stranger):
            return
        self.loader: Callable[[], Any] = _no_loader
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
        table, metric = self._table, self._metric
        if self._compiled or table.hidden or (metric and metric.hidden):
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
            if not (self._is_one_batch or track_prepared_copy(self._dataset, self.tracker)):
                table.say_once(_OTHER_LOADER)
        elif not self._is_one_batch and not (
            self._has_identities and delivery and delivery.indices is not None
        ):
            table.say_once(_NO_IDENTITIES)
        return Estimate(table.pending, [], delivery.samples if delivery else 32)

    def sees_a_rival(self, loss: Tensor) -> bool:
        """Whether the loss runs through a network that another optimizer trains, as in a GAN.

        The sign is a change to a parameter that was in the first loss's graph and is not ours.
        """
        if self._foreign is None:
            others = parameters_in_graph(loss) - set(self._table.params)
            self._foreign = [(param, write_count(param)) for param in others]
        changed = {param for param, count in self._foreign if write_count(param) != count}
        return bool(changed and changed - set(self._table.params))  # a group may have been added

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
            "_foreign": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _eager=contextlib.ExitStack())
        if self.tracker is not None:
            self.tracker.listeners.add(self)
