"""The weighted majority algorithm."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.checks import check_count, check_number
from torch_vr._core.precision import sum_dtype
from torch_vr._core.state import copy_like
from torch_vr._core.tensors import check_same_device, check_tensor
from torch_vr.optim._checkpoint import check_header, header
from torch_vr.optim._online.experts import draw_index


class WeightedMajority:
    """Predict a label by a weighted vote of experts; a wrong expert's weight shrinks by 1 − lr.

    If the best of n experts makes m mistakes, the vote makes at most 2(1 + lr)·m + 2·log(n)/lr. The
    randomised form follows one expert, sampled by weight, and its expected number of mistakes has
    half that bound. The state is each expert's count of mistakes, so no weight is ever lost to
    underflow.

    Args:
        experts: The number of experts, n.
        lr: The fraction of its weight that a wrong expert loses, in (0, ½].
        randomized: Follow one sampled expert instead of the vote.
        batch_shape: The shape of a batch of independent problems.
        device: The device of the counts. The advice must be on it too.

    Examples:
        >>> vote = torch_vr.WeightedMajority(3, lr=0.5)
        >>> advice = torch.tensor([0, 0, 1])
        >>> for _ in range(5):
        ...     vote.update(advice, outcome=1)
        >>> vote.predict(advice), vote.mistakes
        (tensor(1), tensor(2., dtype=torch.float64))

    Reference:
        Littlestone and Warmuth, "The weighted majority algorithm", 1994.
    """

    def __init__(
        self,
        experts: int,
        lr: float = 0.5,
        *,
        randomized: bool = False,
        batch_shape: Sequence[int] = (),
        device: torch.device | str | None = None,
    ) -> None:
        if not isinstance(batch_shape, Sequence):
            raise TypeError(f"batch_shape must be a tuple of sizes, got {batch_shape!r}")
        shape = [check_count("batch_shape", size) for size in batch_shape]
        self._lr = check_number("lr", lr, above=0, at_most=0.5)
        self._randomized = bool(randomized)
        self._expert_mistakes = torch.zeros(
            *shape, check_count("experts", experts), dtype=torch.int64, device=device
        )
        self._mistakes = torch.zeros(shape, dtype=sum_dtype(self._expert_mistakes), device=device)

    @property
    def weights(self) -> Tensor:
        """The distribution over the experts, along the last axis."""
        behind = self._expert_mistakes - self._expert_mistakes.amin(-1, keepdim=True)
        return (behind.to(self._mistakes.dtype) * math.log1p(-self._lr)).softmax(-1)

    @property
    def mistakes(self) -> Tensor:
        """The mistakes so far in each problem; for the randomised form, their expected number."""
        return self._mistakes

    @property
    def expert_mistakes(self) -> Tensor:
        """Each expert's mistakes so far."""
        return self._expert_mistakes

    def regret(self) -> Tensor:
        """Return `mistakes` minus those of the best expert, for each problem."""
        return self._mistakes - self._expert_mistakes.amin(-1)

    def sample(self, *, generator: torch.Generator | None = None) -> Tensor:
        """Sample one expert per problem, in proportion to the weights."""
        return draw_index(self.weights, generator)

    def predict(self, advice: Tensor, *, generator: torch.Generator | None = None) -> Tensor:
        """Return each problem's predicted label. A tied vote goes to the smallest label.

        Args:
            advice: Each expert's label, a boolean or an integer, in shape (*batch_shape, n).
            generator: The random generator of the randomised form.
        """
        labels = self._labels("advice", advice, self._expert_mistakes.shape)
        if not self._randomized:
            return self._vote(labels).to(advice.dtype)
        return advice.gather(-1, self.sample(generator=generator)[..., None])[..., 0]

    def update(self, advice: Tensor, outcome: Tensor | int) -> None:
        """Count this round's mistakes.

        Args:
            advice: As for `predict`.
            outcome: Each problem's true label, or one label for them all.
        """
        labels = self._labels("advice", advice, self._expert_mistakes.shape)
        outcome = torch.as_tensor(outcome, device=labels.device)
        truth = self._labels("outcome", outcome, self._mistakes.shape if outcome.ndim else ())
        wrong = labels != truth[..., None]
        erred = (self.weights * wrong).sum(-1) if self._randomized else self._vote(labels) != truth
        self._mistakes = self._mistakes + erred
        self._expert_mistakes = self._expert_mistakes + wrong

    def _labels(self, name: str, given: Tensor, shape: tuple[int, ...]) -> Tensor:
        if check_tensor(name, given).shape != shape:
            raise ValueError(f"{name} must have shape {tuple(shape)}, got {tuple(given.shape)}")
        check_same_device(**{name: given, "the WeightedMajority": self._mistakes})
        labels = given.long()
        if given.is_cpu and given.is_floating_point() and not (labels == given).all():
            raise ValueError(f"{name} must hold labels, as booleans or whole numbers, got {given}")
        return labels

    def _vote(self, labels: Tensor) -> Tensor:
        # Sorting gives each distinct label an index, without n² comparisons or a known range of
        # labels.
        ordered = labels.sort(-1).values.contiguous()
        slots = torch.searchsorted(ordered, labels.contiguous())
        weights = self.weights
        totals = torch.zeros_like(weights).scatter_add(-1, slots, weights)
        return ordered.gather(-1, totals.argmax(-1, keepdim=True))[..., 0]

    def state_dict(self) -> dict[str, Any]:
        """Return the settings and counts as tensors and plain values, with the format's version."""
        return header("WeightedMajority") | {
            "lr": self._lr,
            "randomized": self._randomized,
            "mistakes": self._mistakes,
            "expert_mistakes": self._expert_mistakes,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. If it does not match, raise an error and change nothing."""
        check_header(state_dict, "WeightedMajority")
        saved = copy_like(state_dict, self.state_dict(), self._mistakes.device)
        self._lr = check_number("lr", saved["lr"], above=0, at_most=0.5)
        self._randomized = bool(saved["randomized"])
        self._mistakes, self._expert_mistakes = saved["mistakes"], saved["expert_mistakes"]
