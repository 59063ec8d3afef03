"""The contract between an optimizer and its estimator."""

from collections.abc import Mapping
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

    @property
    def params(self) -> list[Tensor]:
        """The optimizer's trainable parameters."""
        return self.pending.params

    def track(self, params: list[Tensor]) -> None:
        """Make the state fit these parameters, keeping what still applies."""
        self.pending.params = params

    def prepare(self, steps: int, states: Mapping[Tensor, State]) -> None:
        """Do any full pass that is due, given the optimizer's step count and its ``state``."""
        self.coefficient.advance(steps)

    def begin(self, batch: Any) -> Estimate:
        """Start on a batch, without changing the state."""
        return Estimate(
            self.pending, [], count_samples(batch) or self.evaluator.sampling.batch_size
        )

    def commit(self) -> None:
        """Learn from the pending estimates: the step is really being taken."""

    def restart(self) -> None:
        """Forget what was stored, since the parameters have been put back after a divergence."""

    def runnable(self, model: nn.DataParallel[Any]) -> nn.Module:
        """Return what to run in the place of a ``DataParallel``."""
        return model

    def reads_data(self) -> bool:
        """Whether the estimate is right only if the library's own reading of the data is."""
        return False

    def distrust_data(self) -> str:
        """Stop relying on that reading, and return what that means for the user."""
        return 'The step of lr="auto" was chosen on the wrong data'

    def stored_error(self) -> float:
        """Return the expected squared error that the estimates of many steps have in common."""
        return 0.0
