"""Losses and gradients of a finite sum, on single batches and over all the data."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_vr._core import gradients
from torch_vr._core.devices import upload
from torch_vr._core.nests import copy_of, map_tensors
from torch_vr._core.precision import state_dtype, sum_dtype
from torch_vr._core.random import host_generator
from torch_vr._core.torch_internals import foreach, own_parameters, without_workers
from torch_vr.problem._batches import count_samples, data_of, indices_of
from torch_vr.problem._coupling import couples_samples
from torch_vr.problem._isolation import Isolation, isolated
from torch_vr.problem._ranks import without_ddp
from torch_vr.problem._samplers import scramble
from torch_vr.problem._sources import Counted, source_of
from torch_vr.problem._tensor_loader import TensorLoader, as_probabilities
from torch_vr.problem._tracking import untracked
from torch_vr.problem._training import Training


def _one_per_device(loss: Tensor, model: nn.Module) -> bool:
    """``DataParallel`` gathers its replicas' scalar losses in a vector."""
    wrappers = (module for module in model.modules() if isinstance(module, nn.DataParallel))
    return loss.ndim == 1 and any(len(loss) <= len(w.device_ids) for w in wrappers)


class Evaluator(Training):
    """The implementation of a `FiniteSum`, and the interface that the optimizers use.

    Attributes:
        local_model: The model without its DDP wrapper, for passes that must not communicate.
        sampling: Which samples the loader draws, and how.
        source: Reads the loader's data.
        isolation: A context manager that restores buffers and random state after extra passes.
        grouping: The seed that divides the data into batches in the user's full passes. An
            optimizer with snapshots sets it to its step count, so that these batches differ from
            those of the snapshots it has trained on.
        samples: The number of samples in this rank's problem.
        total_samples: The number of samples on all ranks.
        importance_weights: 1/(n·pᵢ) for each sample, under importance sampling.
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any, Any], Any],
        loader: Iterable[Any],
        *,
        per_sample: bool,
        full_batch_size: int | None,
        move_data: bool,
        distributed: bool,
    ) -> None:
        super().__init__(model, distributed)
        self.loss_fn, self.loader = loss_fn, loader
        self.local_model = without_ddp(model)
        self._per_sample = per_sample
        # Where the first parameter is kept; moving a model can replace the parameter itself.
        places = (
            (own_parameters(module), name)
            for module in model.modules()
            for name, _ in module.named_parameters(recurse=False)
        )
        self._first = next(places, None) if move_data else None
        self.isolation, self.grouping = Isolation(model), 0
        with isolated(model):
            self.source = source_of(untracked(loader), model)
        self.sampling = sampling = self.source.sampling
        self.samples = len(sampling.members)
        self.full_batch_size = full_batch_size or sampling.batch_size
        self._weights_on: dict[torch.device, Tensor] = {}
        self.importance_weights = self._read_importance()
        # With a distributed sampler the ranks divide one data set; otherwise each has its own.
        self._divided = sampling.replicas > 1 and self.ranks.world > 1
        counts = self.ranks.gather((self.samples, sampling.batches))
        sizes, batches = zip(*counts, strict=True)
        self.total_samples = self.samples if self._divided else sum(sizes)
        self.most_samples, self.batches_per_pass = max(sizes), max(batches)
        self.weigh_ranks(sampling.owned_draws)
        if sampling.caveat:
            warnings.warn(sampling.caveat, stacklevel=3)

    def _read_importance(self) -> Tensor | None:
        sampling = self.sampling
        if sampling.probabilities is None:
            return None
        if self._per_sample or (sampling.batch_size == 1 and self.source.indexed):
            return 1 / (self.samples * as_probabilities(sampling.probabilities, self.samples))
        if isinstance(self.loader, TensorLoader):
            raise ValueError(
                "importance sampling weights each sample's loss: let loss_fn return one loss a "
                'sample and pass reduction="none"'
            )
        return None

    @contextlib.contextmanager
    def extra_passes(self, synchronised: bool = False) -> Iterator[None]:
        """Allow extra forward and backward passes that do not affect the training run."""
        self._reentrant = None  # checkpointing can be switched on at any time
        with (
            torch.inference_mode(False),
            self.isolation(synchronised=synchronised),
            torch.enable_grad(),
        ):
            yield

    def data(self, batch: Any) -> Any:
        """Return the batch's data on the model's device."""
        data = data_of(batch)
        first = None if self._first is None else self._first[0][self._first[1]]
        if first is None or first.is_cpu:
            return data
        return map_tensors(lambda tensor: upload(tensor, first.device), data)

    def count(self, batch: Any) -> int:
        """Return the number of samples in the batch."""
        return count_samples(batch) or self.sampling.batch_size

    def weights(self, batch: Any) -> Tensor | None:
        """Return the importance weights of the batch's samples."""
        if self.importance_weights is None:
            return None
        indices = indices_of(batch, "importance sampling")
        if indices.device not in self._weights_on:
            dtype = sum_dtype(indices)
            self._weights_on[indices.device] = upload(
                self.importance_weights, indices.device, dtype
            )
        return self._weights_on[indices.device].index_select(0, indices)

    def batch_loss(self, model: nn.Module, batch: Any, extras: list[Any] | None = None) -> Tensor:
        """Return the mean loss of one of the loader's batches, with its importance weights."""
        return self.mean_loss(model, self.data(batch), self.weights(batch), extras)

    def mean_loss(
        self,
        model: nn.Module,
        data: Any,
        weights: Tensor | None = None,
        extras: list[Any] | None = None,
    ) -> Tensor:
        """Call the user's loss and check it. What it returns beside the loss goes to ``extras``."""
        if self.isolation.unexplored:
            with self.isolation.exploring(self.loss_fn):
                loss = self.loss_fn(model, data)
        else:
            loss = self.loss_fn(model, data)
        if isinstance(loss, tuple) and len(loss) > 1:
            loss, *others = loss
            if extras is not None:
                extras.extend(others)
        if not isinstance(loss, Tensor):
            raise TypeError(
                "loss_fn must return a scalar tensor, alone or first in a tuple, "
                f"got a {type(loss).__name__}"
            )
        if self._per_sample:
            if loss.ndim != 1 or (weights is not None and weights.shape != loss.shape):
                raise ValueError(
                    'with reduction="none", loss_fn must return one loss a sample, '
                    f"got shape {tuple(loss.shape)}"
                )
        elif loss.numel() != 1 and not _one_per_device(loss, model):
            raise ValueError(
                f"loss_fn must return the mean loss as a scalar, got shape {tuple(loss.shape)}"
            )
        if weights is not None and weights.shape != (loss.numel(),):
            raise ValueError('importance weights need one loss a sample: pass reduction="none"')
        if weights is not None:
            return loss.reshape(-1).dot(upload(weights / len(weights), loss.device, loss.dtype))
        return loss.mean() if loss.ndim else loss

    def is_weighted_unfairly(self) -> bool:
        """Whether the sampler is weighted, with no importance weights to undo that."""
        return self.sampling.probabilities is not None and self.importance_weights is None

    def modules(self) -> Iterable[nn.Module]:
        return self.isolation.modules()

    def rank_samples(self, seed: int | None = None) -> Tensor:
        """Return this rank's samples of a full pass, shuffled: data is often sorted by class."""
        members, ranks = self.sampling.members, self.ranks
        if seed is not None and len(self.sampling.owned) == len(members):
            members = scramble(members, seed)  # samples move between the ranks, as in training
        return scramble(members[ranks.rank :: ranks.world] if self._divided else members, seed or 0)

    def sum_is_exact(self) -> bool:
        """Whether a full pass is independent of its ``grouping``. All ranks must call this."""
        if self.sampling.varies:
            return False
        with self.extra_passes():
            # The first pass is eager, so its dropout masks differ from compiled ones: discard it.
            if self.isolation.unexplored:
                couples_samples(self.source, self._value)
            coupled = couples_samples(self.source, self._value)
        return not any(self.ranks.gather(coupled))

    def sweep(self, grouping: int = 0) -> Iterator[Counted]:
        """Return this rank's batches of a full pass, each with its number of samples.

        If the loss of a sample depends on the rest of its batch, as under BatchNorm, the batches
        are formed as in the training loop, and differently for each ``grouping``. All ranks must
        call this.
        """
        source, sampling = self.source, self.sampling
        if not source.fetches:
            return source.read_all([])
        if sampling.is_known and self.sum_is_exact():
            return source.read_all(source.split(self.rank_samples(), self.full_batch_size))
        own = self.rank_samples(grouping)
        groups = sampling.own_batches(grouping) if not self._divided or sampling.partition else None
        return source.read_all(groups or source.split(own, sampling.batch_size))

    def _in_step(self, batches: Iterator[Counted]) -> Iterator[Counted]:
        """Give all ranks equally many batches if the forward pass communicates."""
        modules = self.isolation.modules() if self.ranks.world > 1 else ()
        if not any(isinstance(module, nn.SyncBatchNorm) and module.training for module in modules):
            yield from batches
            return
        while any(self.ranks.gather((counted := next(batches, None)) is not None)):
            yield counted or (next(self.source.draw(1, host_generator(0))), 0)

    def sum_over_ranks(self, totals: list[Tensor], seen: int) -> None:
        """Sum over the ranks, and rescale if this pass saw a different number of samples."""
        self.ranks.sum_(totals)
        if (seen := sum(self.ranks.gather(seen))) != self.total_samples:
            foreach.mul_(totals, self.total_samples / max(seen, 1))

    def full_loss(self) -> Tensor:
        """Return the mean loss over the samples of all ranks."""
        with self.extra_passes(synchronised=True):
            terms = [
                (self._value(b), count) for b, count in self._in_step(self.sweep(self.grouping))
            ]
        none = next(self.model.parameters()).new_zeros(0) if not terms else None
        losses = torch.stack([loss for loss, _ in terms]) if none is None else none
        losses, counts = losses.to(state_dtype(losses)), [count for _, count in terms]
        total = (losses * losses.new_tensor(counts)).sum()
        self.sum_over_ranks([total], sum(counts))
        return total / self.total_samples

    def _value(self, batch: Any) -> Tensor:
        try:
            with torch.no_grad():
                loss = self.mean_loss(self.local_model, copy_of(self.data(batch), None))
        except RuntimeError:  # the loss may differentiate the model, as a gradient penalty does
            loss = self.mean_loss(self.local_model, copy_of(self.data(batch), None))
        return loss.detach().clone()  # under CUDA graphs the next pass overwrites it

    def full_gradient(self, params: list[Tensor], grouping: int) -> tuple[list[Tensor], list[bool]]:
        """Return the gradient, and whether any batch on this rank reached each parameter."""
        reached, seen = [False] * len(params), 0
        with self.extra_passes(synchronised=True):
            totals = [gradients.zeros_for(param) for param in params]
            for batch, count in self._in_step(self.sweep(grouping)):
                grads = self.gradient(self.mean_loss(self.local_model, self.data(batch)), params)
                gradients.accumulate(totals, grads, count / self.total_samples)
                reached = [was or g is not None for was, g in zip(reached, grads, strict=True)]
                seen += count
        self.sum_over_ranks(totals, seen)
        return totals, reached

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"loader": without_workers(self.loader)}  # workers cannot be copied
