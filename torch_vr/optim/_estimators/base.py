"""The interface between an optimizer and its gradient estimator."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from torch_vr.optim._checkpoint import State, Stateful
from torch_vr.optim._estimators.coefficient import Coefficient
from torch_vr.optim._estimators.estimate import Estimate, Pending
from torch_vr.problem import Training, count_samples


class Estimator(Stateful):
    """Turns batches into gradient estimates. This base gives the plain gradient.

    Attributes:
        name: What it stores, for messages.
    """

    name = "estimator"

    def __init__(self, evaluator: Training, coefficient: Coefficient) -> None:
        self.evaluator, self.coefficient, self.pending = evaluator, coefficient, Pending(evaluator)
        self._reported: set[Tensor] = set()

    @property
    def params(self) -> list[Tensor]:
        """The optimizer's trainable parameters."""
        return self.pending.params

    def names(self, params: Iterable[Tensor]) -> list[str]:
        """Return the parameters' names in the model, or else their shapes."""
        names: dict[Tensor, str] = {p: name for name, p in self.evaluator.model.named_parameters()}
        return [names.get(param, f"the tensor of shape {tuple(param.shape)}") for param in params]

    def unreported(self, params: Iterable[Tensor]) -> list[Tensor]:
        """Return those that no warning has named yet, for the caller to name."""
        new = [param for param in params if param not in self._reported]
        self._reported.update(new)
        return new

    def report_unrecognised(self, params: Iterable[Tensor]) -> None:
        """Warn, once for each weight matrix, that its layer was not found in the loss's graph."""
        if names := self.names(self.unreported(p for p in params if p.squeeze().ndim > 1)):
            more = f" and {len(names) - 8} more" * (len(names) > 8)
            warnings.warn(
                f"no known layer was seen to use {', '.join(names[:8])}{more}, as happens with "
                "fused RNNs, custom operations, and compiled or checkpointed code. They are still "
                "trained, but may get no variance reduction and only a diagonal preconditioner",
                stacklevel=2,
            )

    def track(self, params: list[Tensor]) -> None:
        """Resize the state for these parameters, keeping the entries that are still valid."""
        self.pending.params = params

    def prepare(self, steps: int, states: Mapping[Tensor, State]) -> None:
        """Do any full pass that is due, given the optimizer's step count and its ``state``."""
        self.coefficient.advance(steps)

    def begin(self, batch: Any) -> Estimate:
        """Begin a batch's estimate, without changing the stored state."""
        return Estimate(
            self.pending, [], count_samples(batch) or self.evaluator.sampling.batch_size
        )

    def commit(self) -> None:
        """Update the stored state from the pending estimates. Called only if the step is taken."""

    def restart(self) -> None:
        """Discard the stored state, because the parameters were rolled back after diverging."""

    def runnable(self, model: nn.DataParallel[Any]) -> nn.Module:
        """Return what to run in the place of a ``DataParallel``."""
        return model

    def reads_data(self) -> bool:
        """Whether the estimate relies on batches that the library loads outside the user's loop."""
        return False

    def distrust_data(self) -> str:
        """Stop relying on those batches, and return the consequence, for the user's warning."""
        return 'The step of lr="auto" was chosen on the wrong data'

    def stored_error(self) -> float:
        """Return the expected squared error of the stored gradient, which many steps share."""
        return 0.0
