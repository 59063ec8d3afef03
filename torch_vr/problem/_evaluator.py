"""Losses and gradients of a finite sum, on single batches and over all the data."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_vr._core import gradients
from torch_vr._core.nests import map_tensors
from torch_vr._core.precision import state_dtype
from torch_vr._core.torch_internals import own_parameters, without_workers
from torch_vr.problem._batches import count_samples, data_of, indices_of
from torch_vr.problem._isolation import isolated
from torch_vr.problem._ranks import Ranks, without_ddp
from torch_vr.problem._samplers import scramble
from torch_vr.problem._sources import Counted, source_of
from torch_vr.problem._tensor_loader import TensorLoader, as_probabilities


class Evaluator:
    """What stands behind a `FiniteSum`, and what the optimizers use.

    Attributes:
        local_model: The model without its DDP wrapper, for passes that must not communicate.
        source: Reads the loader's data.
        samples: The number of samples in this rank's problem.
        total_samples: The number of samples on all ranks.
        most_samples, batches_per_pass: The largest of the ranks' sample and batch counts.
        rank_weight: The factor on this rank's gradient that makes DDP's average exact.
        importance_weights: 1/(n·pᵢ) for each sample, under importance sampling.
        grads_set_aside: Whether `gradient` has taken ``.grad`` away for the moment.
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any, Any], Tensor],
        loader: Iterable[Any],
        *,
        per_sample: bool,
        full_batch_size: int | None,
        move_data: bool,
        distributed: bool,
    ) -> None:
        self.model, self.loss_fn, self.loader = model, loss_fn, loader
        self.local_model = without_ddp(model)
        self._per_sample = per_sample
        # Where the first parameter is kept; moving a model can replace the parameter itself.
        places = (
            (own_parameters(module), name)
            for module in model.modules()
            for name, _ in module.named_parameters(recurse=False)
        )
        self._first = next(places, None) if move_data else None
        self._reentrant: bool | None = None
        self.grads_set_aside = False
        with isolated(model):
            self.source = source = source_of(loader)
        self.samples = len(source.members)
        self.full_batch_size = full_batch_size or source.batch_size
        self.importance_weights = self._read_importance()
        self.ranks = Ranks(model, distributed)
        # With a distributed sampler the ranks divide one data set; otherwise each has its own.
        self._divided = source.replicas > 1 and self.ranks.world > 1
        counts = self.ranks.gather((self.samples, len(source.owned), source.batches))
        sizes, owned, batches = zip(*counts, strict=True)
        self.total_samples = self.samples if self._divided else sum(sizes)
        self.most_samples, self.batches_per_pass = max(sizes), max(batches)
        self.rank_weight = len(source.owned) * len(owned) / sum(owned)

    def _read_importance(self) -> Tensor | None:
        source = self.source
        if source.probabilities is None:
            return None
        if self._per_sample or (source.batch_size == 1 and source.indexed):
            return 1 / (self.samples * as_probabilities(source.probabilities, self.samples))
        if isinstance(self.loader, TensorLoader):
            raise ValueError(
                "importance sampling weights each sample's loss: let loss_fn return one loss a "
                'sample and pass reduction="none"'
            )
        return None

    def trainable(self, params: Iterable[Tensor] | None = None) -> list[Tensor]:
        """Return ``params`` as a list; by default the model's trainable parameters."""
        if params is not None:
            return list(params)
        return [param for param in self.model.parameters() if param.requires_grad]

    @contextlib.contextmanager
    def extra_passes(self) -> Iterator[None]:
        """Allow forward and backward passes that leave no trace in the training run."""
        self._reentrant = None  # checkpointing can be switched on at any time
        with torch.inference_mode(False), isolated(self.model), torch.enable_grad():
            yield

    def data(self, batch: Any) -> Any:
        """Return the batch's data on the model's device."""
        data = data_of(batch)
        first = None if self._first is None else self._first[0][self._first[1]]
        if first is None or first.is_cpu:
            return data
        return map_tensors(lambda tensor: tensor.to(first.device, non_blocking=True), data)

    def count(self, batch: Any) -> int:
        """Return the number of samples in the batch."""
        return count_samples(batch) or self.source.batch_size

    def weights(self, batch: Any) -> Tensor | None:
        """Return the importance weights of the batch's samples."""
        if self.importance_weights is None:
            return None
        indices = indices_of(batch, "importance sampling")
        if not indices.is_cpu:
            return self.importance_weights.float().to(indices.device)[indices]
        return self.importance_weights[indices]

    def batch_loss(self, model: nn.Module, batch: Any) -> Tensor:
        """Return the mean loss of one of the loader's batches, with its importance weights."""
        return self.mean_loss(model, self.data(batch), self.weights(batch))

    def mean_loss(self, model: nn.Module, data: Any, weights: Tensor | None = None) -> Tensor:
        """Call the user's loss, and check what it returns."""
        loss = self.loss_fn(model, data)
        if not isinstance(loss, Tensor):
            raise TypeError(f"loss_fn must return a scalar tensor, got a {type(loss).__name__}")
        if self._per_sample:
            if loss.ndim != 1 or (weights is not None and weights.shape != loss.shape):
                raise ValueError(
                    'with reduction="none", loss_fn must return one loss a sample, '
                    f"got shape {tuple(loss.shape)}"
                )
        elif loss.numel() != 1:
            raise ValueError(
                f"loss_fn must return the mean loss as a scalar, got shape {tuple(loss.shape)}"
            )
        if weights is not None:
            loss = loss * weights.to(loss.device, loss.dtype)
        return loss.mean() if loss.ndim else loss

    def gradient(
        self, loss: Tensor, params: Sequence[Tensor], scale: Tensor | None = None
    ) -> list[Tensor | None]:
        """Return dense gradients, with None for each parameter that the loss does not reach."""
        if not loss.requires_grad:
            return [None] * len(params)
        if self._reentrant is None:
            self._reentrant = gradients.has_reentrant_checkpoint(loss)
        if self._reentrant:
            self.grads_set_aside = True
            try:
                grads = gradients.gradient_by_backward(loss, params, self.model.parameters(), scale)
            finally:
                self.grads_set_aside = False
        else:
            grads = list(torch.autograd.grad(loss, params, scale, allow_unused=True))
        return [grad.to_dense() if grad is not None and grad.is_sparse else grad for grad in grads]

    def rank_samples(self) -> Tensor:
        """Return the samples that this rank contributes to a full pass."""
        members = self.source.members
        return members[self.ranks.rank :: self.ranks.world] if self._divided else members

    def sweep(self) -> Iterator[Counted]:
        """Yield this rank's batches of a full pass, each with its number of samples."""
        # Batch statistics and class weights depend on a batch's mix, which should be training's.
        return self.source.sweep(scramble(self.rank_samples()), self.full_batch_size)

    def full_loss(self) -> Tensor:
        """Return the mean loss over the samples of all ranks."""
        with self.extra_passes():
            terms = [(self._value(batch), count) for batch, count in self.sweep()]
        none = next(self.model.parameters()).new_zeros(0) if not terms else None
        losses = torch.stack([loss for loss, _ in terms]) if none is None else none
        losses = losses.to(state_dtype(losses))
        total = losses @ losses.new_tensor([count for _, count in terms])
        self.ranks.sum_([total])
        return total / self.total_samples

    def _value(self, batch: Any) -> Tensor:
        try:
            with torch.no_grad():
                return self.mean_loss(self.local_model, self.data(batch))
        except RuntimeError:  # the loss may differentiate the model, as a gradient penalty does
            return self.mean_loss(self.local_model, self.data(batch)).detach()

    def full_gradient(self, params: list[Tensor]) -> tuple[list[Tensor], list[bool]]:
        """Return the gradient, and whether any batch on this rank reached each parameter."""
        reached = [False] * len(params)
        with self.extra_passes():
            totals = [gradients.zeros_for(param) for param in params]
            for batch, count in self.sweep():
                grads = self.gradient(self.mean_loss(self.local_model, self.data(batch)), params)
                gradients.accumulate(totals, grads, count / self.total_samples)
                reached = [was or g is not None for was, g in zip(reached, grads, strict=True)]
        self.ranks.sum_(totals)
        return totals, reached

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"loader": without_workers(self.loader)}  # workers cannot be copied
