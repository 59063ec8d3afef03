"""The objective that the variance-reduced methods minimise."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from torch_vr._core.checks import check_choice, check_count
from torch_vr.problem._batches import Indexed
from torch_vr.problem._evaluator import Evaluator
from torch_vr.problem._hessian import Hessian
from torch_vr.problem._ranks import check_model
from torch_vr.problem._smoothness import batch_smoothness


def _forwarded(name: str, doc: str) -> Any:
    """An attribute that is read from the evaluator, and written to it."""
    return property(
        lambda self: getattr(evaluator_of(self), name),
        lambda self, value: setattr(evaluator_of(self), name, value),
        doc=doc,
    )


class FiniteSum:
    """A model, a loss and a loader: the objective f(x) = (1/n) Σᵢ fᵢ(x) over n samples.

    The variance-reduced optimizers need it to evaluate the loss outside your training loop, for
    example in a *full pass* over all the data.

    A full pass visits each sample once, whatever the loader's order or ``drop_last``. It does not
    disturb a running iteration over the loader, the model's buffers, ``.grad`` or the random state.
    It runs in the model's current mode (train or eval) and under the caller's autocast. If the
    sampler covers only a subset (a list of indices, a ``SubsetRandomSampler``), that subset is the
    data set.

    Under ``torch.distributed`` the constructor and the full passes are collective: every rank must
    call them.

    Args:
        model: The module to train; under DDP, the wrapper.
        loss_fn: ``loss_fn(model, data)`` returns the mean loss over one batch, or a tuple of
            that and other outputs, such as the logits.
        loader: A ``DataLoader``, a `TensorLoader`, or any iterable of batches that can be iterated
            more than once.
        reduction: Pass ``"none"`` if ``loss_fn`` returns one loss per sample. Importance sampling
            needs that, to weight them.
        full_batch_size: The batch size of full passes; by default the loader's. Larger is faster.
            It is not used if a sample's loss depends on the rest of its batch, as with BatchNorm.
        move_data: Whether to move each batch's tensors to the device of the model's first
            parameter.
        distributed: Pass False if this process trains on its own, although a process group exists.

    Examples:
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> _ = torch.nn.init.ones_(model.weight)
        >>> loader = torch_vr.TensorLoader(torch.tensor([[1.0], [2.0], [6.0]]), batch_size=2)
        >>> problem = torch_vr.FiniteSum(model, lambda model, data: model(*data).mean(), loader)
        >>> len(problem), problem.full_loss(), problem.full_gradient()
        (3, tensor(3.), [tensor([[3.]])])
    """

    model = _forwarded("model", "The module to train.")
    loss_fn = _forwarded("loss_fn", "The loss of a batch.")
    loader = _forwarded("loader", "The training batches.")

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any, Any], Any],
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
        check_model(model)
        check_choice("reduction", reduction, ("mean", "none"))
        if full_batch_size is not None:
            check_count("full_batch_size", full_batch_size)
        self._options: dict[str, Any] = {
            "reduction": reduction,
            "full_batch_size": full_batch_size,
            "move_data": move_data,
            "distributed": distributed,
        }
        self._evaluator = Evaluator(
            model,
            loss_fn,
            loader,
            per_sample=reduction == "none",
            full_batch_size=full_batch_size,
            move_data=move_data,
            distributed=distributed,
        )

    def __len__(self) -> int:
        return self._evaluator.samples

    @property
    def batch_size(self) -> int:
        """The number of samples in a full-size batch of the loader."""
        return self._evaluator.sampling.batch_size

    def loss(self, batch: Any) -> Any:
        """Return a batch's mean loss, in a tuple with whatever else ``loss_fn`` returns.

        Under importance sampling, sample i has weight 1/(n·pᵢ), where pᵢ is its probability.
        """
        extras: list[Any] = []
        loss = self._evaluator.batch_loss(self.model, batch, extras)
        return (loss, *extras) if extras else loss

    def full_loss(self) -> Tensor:
        """Return the exact mean loss, without weight decay or a prox's penalty."""
        return self._evaluator.full_loss()

    def full_gradient(self, params: Iterable[Tensor] | None = None) -> list[Tensor]:
        """Return the exact gradient of `full_loss`, in at least float32.

        Args:
            params: The parameters to differentiate with respect to; by default all trainable ones.
        """
        evaluator = self._evaluator
        return evaluator.full_gradient(evaluator.trainable(params), evaluator.grouping)[0]

    def hessian_operator(self, params: Iterable[Tensor] | None = None) -> Hessian:
        """Return the Hessian-vector product v ↦ ∇²f(x)·v, as an operator for `torch_vr.linalg`.

        It acts on flat vectors, and each product costs a full pass over the data.

        Args:
            params: The parameters to differentiate with respect to; by default all trainable ones.
        """
        return Hessian(self._evaluator, self._evaluator.trainable(params))

    def smoothness(self, params: Iterable[Tensor] | None = None) -> float:
        """Estimate the largest curvature of a batch's loss at the current parameters.

        This is the smoothness constant L, the largest eigenvalue of the Hessian. If a few trial
        steps show that the value does not hold nearby, it is measured again at the point that they
        reach. The parameters are left unchanged, and the same model and data always give the same
        value.

        Args:
            params: The parameters to differentiate with respect to; by default all trainable ones.
        """
        evaluator = self._evaluator
        return max(evaluator.ranks.gather(batch_smoothness(evaluator, evaluator.trainable(params))))


def with_indices(problem: FiniteSum) -> FiniteSum:
    """Return the problem with indices in its batches, if it has a plain ``DataLoader``."""
    loader = problem.loader
    is_plain = type(loader) is DataLoader and not isinstance(loader.dataset, IterableDataset)
    if not is_plain or loader.batch_sampler is None or evaluator_of(problem).source.indexed:
        return problem
    batching = ("batch_size", "sampler", "drop_last") if loader.batch_size else ("batch_sampler",)
    workers = "num_workers", "worker_init_fn", "multiprocessing_context", "prefetch_factor"
    kept = *batching, *workers, "persistent_workers", "pin_memory", "timeout", "generator"
    settings = {name: getattr(loader, name) for name in kept}
    indexed = DataLoader(
        Indexed(loader.dataset), collate_fn=Indexed.collate(loader.collate_fn), **settings
    )
    return FiniteSum(problem.model, problem.loss_fn, indexed, **problem._options)  # noqa: SLF001


def evaluator_of(problem: FiniteSum) -> Evaluator:
    """Return the problem's evaluator, which is not part of the public interface."""
    return problem._evaluator  # noqa: SLF001
