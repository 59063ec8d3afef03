"""The objective that the variance-reduced methods minimise."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torch_vr._core.checks import check_choice, check_count
from torch_vr._core.precision import state_dtype
from torch_vr.problem import _gradients
from torch_vr.problem._batches import count_samples, data_of, indices_of, map_tensors
from torch_vr.problem._hessian import Hessian
from torch_vr.problem._isolation import isolated
from torch_vr.problem._ranks import Ranks, refuse_sharded, without_ddp
from torch_vr.problem._samplers import scramble
from torch_vr.problem._smoothness import batch_smoothness
from torch_vr.problem._sources import Counted, source_of
from torch_vr.problem._tensor_loader import TensorLoader, as_probabilities


class FiniteSum:
    """The mean loss f(x) = (1/n) Σᵢ fᵢ(x) of a model over a data set.

    Full passes visit each sample once, whatever the loader's order or ``drop_last``, and disturb
    neither a running iteration, the model's buffers, ``.grad`` nor the random streams. They run in
    the model's current mode and under the caller's autocast. A sampler of a subset (a list of
    indices, a ``SubsetRandomSampler``) makes that subset the data set.

    Under ``torch.distributed`` the constructor and the full passes are collective: every rank must
    call them.

    Args:
        model: The module to train; under DDP, the wrapper.
        loss_fn: ``loss_fn(model, data)`` returns the mean loss over one batch.
        loader: A ``DataLoader``, a `TensorLoader`, or any batches that can be iterated again.
        reduction: ``"none"`` says that ``loss_fn`` returns one loss a sample. Importance sampling
            needs that to weight them.
        full_batch_size: The batch size of full passes; by default the loader's. Larger is faster.
        move_data: Whether to move each batch's tensors to the device of the model's first
            parameter.
        distributed: False if this process trains by itself although a process group exists.

    Example:
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> _ = torch.nn.init.ones_(model.weight)
        >>> loader = torch_vr.TensorLoader(torch.tensor([[1.0], [2.0], [6.0]]), batch_size=2)
        >>> problem = torch_vr.FiniteSum(model, lambda model, data: model(*data).mean(), loader)
        >>> len(problem), problem.full_loss(), problem.full_gradient()
        (3, tensor(3.), [tensor([[3.]])])
    """

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any, Any], Tensor],
        loader: Iterable[Any],
        *,
        reduction: str = "mean",
        full_batch_size: int | None = None,
        move_data: bool = True,
        distributed: bool = True,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got a {type(model).__name__}")
        if not callable(loss_fn):
            raise TypeError(f"loss_fn must be callable as loss_fn(model, data), got {loss_fn!r}")
        if any(map(nn.parameter.is_lazy, model.parameters())):
            raise ValueError("the model has lazy parameters: run one batch through it first")
        refuse_sharded(model)
        check_choice("reduction", reduction, ("mean", "none"))
        self.model, self.loss_fn, self.loader = model, loss_fn, loader
        self._per_sample = reduction == "none"
        # Where the first parameter is kept; moving a model can replace the parameter itself.
        places = (
            (m._parameters, name)
            for m in model.modules()
            for name, _ in m.named_parameters(recurse=False)
        )
        self._first = next(places, None) if move_data else None
        self._local_model = without_ddp(model)
        self._reentrant: bool | None = None
        self._grads_set_aside = False
        with isolated(model):
            self._source = source_of(loader)
        if full_batch_size is not None:
            check_count("full_batch_size", full_batch_size)
        self._full_batch_size = full_batch_size or self.batch_size
        self._importance_weights = self._read_importance()
        self._ranks = Ranks(model, distributed)
        # With a distributed sampler the ranks divide one data set; otherwise each has its own.
        self._divided = self._source.replicas > 1 and self._ranks.world > 1
        counts = self._ranks.gather((len(self), len(self._source.owned), self._source.batches))
        sizes, owned, batches = zip(*counts, strict=True)
        self._samples_on_all_ranks = len(self) if self._divided else sum(sizes)
        self._largest_size, self._batches_a_pass = max(sizes), max(batches)
        # DDP averages the ranks equally, so one that holds more samples has to weigh more.
        self._rank_weight = len(self._source.owned) * len(owned) / sum(owned)

    def _read_importance(self) -> Tensor | None:
        probabilities = self._source.probabilities
        if probabilities is None:
            return None
        if self._per_sample or (self.batch_size == 1 and self._source.indexed):
            return 1 / (len(self) * as_probabilities(probabilities, len(self)))
        if isinstance(self.loader, TensorLoader):
            raise ValueError(
                "importance sampling weights each sample's loss: let loss_fn return one loss a "
                'sample and pass reduction="none"'
            )
        return None

    def __len__(self) -> int:
        return len(self._source.members)

    @property
    def batch_size(self) -> int:
        """The number of samples in one of the loader's whole batches."""
        return self._source.batch_size

    def loss(self, batch: Any) -> Tensor:
        """Return a batch's mean loss; under importance sampling, sample i weighs 1/(n·pᵢ)."""
        return self._batch_loss(self.model, batch)

    def full_loss(self) -> Tensor:
        """Return the exact mean loss, without weight decay or a prox's penalty."""
        with self._aside():
            terms = [(self._value(batch), count) for batch, count in self._sweep()]
        losses = torch.stack([loss for loss, _ in terms]) if terms else self._no_losses()
        losses = losses.to(state_dtype(losses))
        total = losses @ losses.new_tensor([count for _, count in terms])
        self._ranks.sum_([total])
        return total / self._samples_on_all_ranks

    def full_gradient(self, params: Iterable[Tensor] | None = None) -> list[Tensor]:
        """Return the exact gradient of `full_loss`, in at least float32.

        Args:
            params: What to differentiate by; by default the model's trainable parameters.
        """
        return self._full_gradient(self._trainable(params))[0]

    def hessian_operator(self, params: Iterable[Tensor] | None = None) -> Hessian:
        """Return v ↦ ∇²f(x)·v on flat vectors, for `torch_vr.linalg`. A product is a full pass.

        Args:
            params: What to differentiate by; by default the model's trainable parameters.
        """
        return Hessian(self, self._trainable(params))

    def smoothness(self, params: Iterable[Tensor] | None = None) -> float:
        """Estimate the largest curvature of a batch's loss at the current parameters.

        If trial steps show that it does not hold nearby, it is measured where they lead. This is
        the L of ``lr="auto"``. The same model and data always give the same value.

        Args:
            params: What to differentiate by; by default the model's trainable parameters.
        """
        return max(self._ranks.gather(batch_smoothness(self, self._trainable(params))))

    def _value(self, batch: Any) -> Tensor:
        try:
            with torch.no_grad():
                return self._mean_loss(self._local_model, self._data(batch))
        except RuntimeError:  # the loss may differentiate the model, as a gradient penalty does
            return self._mean_loss(self._local_model, self._data(batch)).detach()

    def _no_losses(self) -> Tensor:
        return next(self.model.parameters()).new_zeros(0)

    def _trainable(self, params: Iterable[Tensor] | None = None) -> list[Tensor]:
        return (
            [p for p in self.model.parameters() if p.requires_grad] if params is None else [*params]
        )

    @contextlib.contextmanager
    def _aside(self) -> Iterator[None]:
        """Make passes that training never notices."""
        self._reentrant = None  # checkpointing can be switched on at any time
        with torch.inference_mode(False), isolated(self.model), torch.enable_grad():
            yield

    def _data(self, batch: Any) -> Any:
        """Return the batch's data on the model's device."""
        data = data_of(batch)
        first = None if self._first is None else self._first[0][self._first[1]]
        if first is None or first.is_cpu:
            return data
        return map_tensors(lambda tensor: tensor.to(first.device, non_blocking=True), data)

    def _count(self, batch: Any) -> int:
        return count_samples(batch) or self.batch_size

    def _weights(self, batch: Any) -> Tensor | None:
        """Return the importance weights of the batch's samples."""
        if self._importance_weights is None:
            return None
        indices = indices_of(batch, "importance sampling")
        if not indices.is_cpu:
            return self._importance_weights.float().to(indices.device)[indices]
        return self._importance_weights[indices]

    def _batch_loss(self, model: nn.Module, batch: Any) -> Tensor:
        return self._mean_loss(model, self._data(batch), self._weights(batch))

    def _mean_loss(self, model: nn.Module, data: Any, weights: Tensor | None = None) -> Tensor:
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

    def _gradient(
        self, loss: Tensor, params: Sequence[Tensor], scale: Tensor | None = None
    ) -> list[Tensor | None]:
        """Return dense gradients, with None for each parameter that the loss does not reach."""
        if not loss.requires_grad:
            return [None] * len(params)
        if self._reentrant is None:
            self._reentrant = _gradients.has_reentrant_checkpoint(loss)
        if self._reentrant:
            self._grads_set_aside = True
            try:
                grads = _gradients.gradient_by_backward(
                    loss, params, self.model.parameters(), scale
                )
            finally:
                self._grads_set_aside = False
        else:
            grads = list(torch.autograd.grad(loss, params, scale, allow_unused=True))
        return [grad.to_dense() if grad is not None and grad.is_sparse else grad for grad in grads]

    def _part(self) -> Tensor:
        """Return the samples that this rank contributes to a full pass."""
        members = self._source.members
        return members[self._ranks.rank :: self._ranks.world] if self._divided else members

    def _sweep(self) -> Iterator[Counted]:
        # Batch statistics and class weights depend on a batch's mix, which should be training's.
        return self._source.sweep(scramble(self._part()), self._full_batch_size)

    def _full_gradient(self, params: list[Tensor]) -> tuple[list[Tensor], list[bool]]:
        """Return the gradient, and whether any batch on this rank reached each parameter."""
        reached = [False] * len(params)
        with self._aside():
            totals = [_gradients.zeros_for(param) for param in params]
            for batch, count in self._sweep():
                loss = self._mean_loss(self._local_model, self._data(batch))
                grads = self._gradient(loss, params)
                _gradients.accumulate(totals, grads, count / self._samples_on_all_ranks)
                reached = [
                    was or grad is not None for was, grad in zip(reached, grads, strict=True)
                ]
        self._ranks.sum_(totals)
        return totals, reached

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        if isinstance(self.loader, DataLoader) and self.loader._iterator is not None:
            state["loader"] = copy.copy(self.loader)  # persistent workers cannot be copied
            state["loader"]._iterator = None
        return state
