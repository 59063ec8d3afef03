"""What an optimizer knows about a training run, whether it or the user's loop runs the model."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torch_vr._core import gradients
from torch_vr.problem._ranks import Ranks
from torch_vr.problem._sampling import Sampling


class Training:
    """The model, the ranks, and how the loader draws.

    Attributes:
        most_samples, batches_per_pass: The largest of the ranks' sample and batch counts.
        rank_weight: The factor on this rank's gradient that makes DDP's average exact.
        grads_set_aside: Whether `gradient` has temporarily removed ``.grad``.
    """

    sampling: Sampling
    most_samples, batches_per_pass, rank_weight, grads_set_aside = 0, 1, 1.0, False
    _reentrant: bool | None = None

    def __init__(self, model: nn.Module, distributed: bool) -> None:
        self.model, self.ranks = model, Ranks(model, distributed)

    def weigh_ranks(self, draws: int) -> None:
        """Set ``rank_weight`` from this rank's samples in a pass. Every rank must call it."""
        every = self.ranks.gather(draws)
        self.rank_weight = draws * len(every) / sum(every)

    def modules(self) -> Iterable[nn.Module]:
        """Return the modules that the loss is known to call."""
        return self.model.modules()

    def trainable(self, params: Iterable[Tensor] | None = None) -> list[Tensor]:
        """Return ``params`` as a list; by default the model's trainable parameters."""
        if params is not None:
            return list(params)
        return [param for param in self.model.parameters() if param.requires_grad]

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
            others = (p for m in self.modules() for p in m.parameters(recurse=False))
            try:
                grads = gradients.gradient_by_backward(loss, params, others, scale)
            finally:
                self.grads_set_aside = False
        else:
            grads = list(torch.autograd.grad(loss, params, scale, allow_unused=True))
        return [grad.to_dense() if grad is not None and grad.is_sparse else grad for grad in grads]
