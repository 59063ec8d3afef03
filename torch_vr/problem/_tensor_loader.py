"""Batches from tensors that are already in memory."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice, check_count
from torch_vr._core.devices import upload
from torch_vr._core.random import draw_seed, host_generator, pick
from torch_vr.problem._batches import IndexedBatch
from torch_vr.problem._samplers import fixed_batches


def as_probabilities(scores: Any, samples: int) -> Tensor:
    """Normalise importance scores, on the host."""
    scores = torch.as_tensor(scores, device="cpu").detach().double()
    if scores.shape != (samples,):
        raise ValueError(f"importance must have shape ({samples},), got {tuple(scores.shape)}")
    if not (scores.isfinite() & (scores > 0)).all():
        raise ValueError(
            "importance must be finite and positive: a sample that is never drawn biases the "
            "gradient"
        )
    return scores / scores.sum()


def draw_by_importance(probabilities: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw with replacement."""
    draws = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
    return pick(probabilities.cumsum(0), draws)


def gather_batch(tensors: tuple[Tensor, ...], indices: Tensor) -> IndexedBatch:
    """Return the batch of those samples."""
    data = [t.index_select(0, upload(indices, t.device)) for t in tensors]
    return IndexedBatch(indices, tuple(data))


class TensorLoader:
    """A fast loader for tensors that are already in memory, on any device.

    It yields `IndexedBatch`, and ``batch.data`` is a tuple with the batch's rows of each tensor,
    fetched in one indexing operation. The indices stay on the CPU, so that the optimizers can check
    them without synchronising with the device.

    Args:
        *tensors: Tensors with the samples along their first axis.
        batch_size: Samples in a batch.
        sampling: ``"shuffle"`` visits each sample once per epoch. ``"uniform"`` draws with
            replacement, as the theory assumes. ``"batches"`` shuffles the order of fixed batches,
            for ``SAGA(..., table_rows="batch")``.
        importance: One positive score per sample. Samples are then drawn with replacement, in
            proportion to their scores, and `FiniteSum.loss` weights them so that its gradient stays
            unbiased.
        drop_last: With ``"shuffle"``, leave out an epoch's last batch if it is short.
        generator: The random generator for each epoch's order.

    Examples:
        >>> loader = torch_vr.TensorLoader(torch.arange(5.0), batch_size=2)
        >>> [len(batch.indices) for batch in loader]
        [2, 2, 1]
    """

    def __init__(
        self,
        *tensors: Tensor,
        batch_size: int,
        sampling: str = "shuffle",
        importance: Tensor | None = None,
        drop_last: bool = False,
        generator: torch.Generator | None = None,
    ) -> None:
        if not tensors or not all(isinstance(t, Tensor) and t.ndim for t in tensors):
            raise TypeError("TensorLoader needs tensors with the samples along their first axis")
        lengths = [len(tensor) for tensor in tensors]
        if len(set(lengths)) > 1:
            raise ValueError(f"the tensors must have the same number of samples, got {lengths}")
        if not lengths[0]:
            raise ValueError("the tensors are empty")
        if any(tensor.layout not in (torch.strided, torch.sparse_coo) for tensor in tensors):
            raise TypeError("TensorLoader takes dense and sparse COO tensors: call .to_sparse()")
        check_choice("sampling", sampling, ("shuffle", "uniform", "batches"))
        if importance is not None and sampling == "batches":
            raise ValueError('importance draws single samples, so sampling cannot be "batches"')
        self.tensors = tensors
        self.batch_size = check_count("batch_size", batch_size)
        self.sampling = sampling if importance is None else "uniform"
        self.importance = None if importance is None else as_probabilities(importance, lengths[0])
        self.drop_last = drop_last and self.sampling == "shuffle"
        self.generator = generator
        self._seed: int | None = None
        self._position = 0
        self._resuming = False

    def __len__(self) -> int:
        batches = len(self.tensors[0]) / self.batch_size
        return math.floor(batches) if self.drop_last else math.ceil(batches)

    def _plan(self, generator: torch.Generator) -> list[Tensor]:
        samples, draws = len(self.tensors[0]), len(self) * self.batch_size
        if self.sampling == "batches":
            batches = fixed_batches(torch.arange(samples, device="cpu"), len(self))
            return [
                batches[i]
                for i in torch.randperm(len(self), generator=generator, device="cpu").tolist()
            ]
        if self.importance is not None:
            order = draw_by_importance(self.importance, draws, generator)
        elif self.sampling == "uniform":
            order = torch.randint(samples, (draws,), generator=generator, device="cpu")
        else:
            order = torch.randperm(samples, generator=generator, device="cpu")
        return list(order.split(self.batch_size))[: len(self)]

    def __iter__(self) -> Iterator[IndexedBatch]:
        if not self._resuming or self._seed is None:
            self._seed, self._position = draw_seed(self.generator), 0
        self._resuming = False
        seed, start = self._seed, self._position
        for position, indices in enumerate(self._plan(host_generator(seed))[start:], start + 1):
            self._seed, self._position = seed, position
            yield gather_batch(self.tensors, indices)
        self._seed, self._position = None, 0

    def state_dict(self) -> dict[str, Any]:
        """Return the position in the epoch, and the state of ``generator`` if there is one."""
        return {
            "format_version": 1,
            "sizes": [len(self.tensors[0]), self.batch_size],
            "seed": self._seed,
            "position": self._position,
            "generator": None if self.generator is None else self.generator.get_state(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Make the next iteration yield the rest of the epoch that was saved."""
        if state_dict.get("format_version") != 1:
            raise ValueError("this is not a TensorLoader's state_dict of format version 1")
        sizes = [len(self.tensors[0]), self.batch_size]
        if list(state_dict["sizes"]) != sizes:
            raise ValueError(
                f"the loader was saved with samples and batch size {state_dict['sizes']}, "
                f"this one has {sizes}"
            )
        if (state_dict["generator"] is None) != (self.generator is None):
            raise ValueError("of the saved loader and this one, only one has a generator")
        if self.generator is not None:
            self.generator.set_state(state_dict["generator"].cpu())
        self._seed, self._position = state_dict["seed"], state_dict["position"]
        self._resuming = True
