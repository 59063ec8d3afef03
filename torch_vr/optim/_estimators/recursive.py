"""The recursive estimate gₖ = ∇f_B(xₖ) − ∇f_B(xₖ₋₁) + gₖ₋₁."""

from typing import Any

import torch
from torch import Tensor

from torch_vr._core.gradients import accumulate, zeros_for
from torch_vr._core.precision import state_dtype
from torch_vr.optim._estimators.estimate import Grads
from torch_vr.optim._estimators.guards import all_finite
from torch_vr.optim._estimators.snapshot import Snapshot, SnapshotEstimate
from torch_vr.optim._scalars import times


class Recursive(Snapshot):
    """Stores each step's parameters and estimate, (xₖ, gₖ), as the snapshot for the next step."""

    def begin(self, batch: Any) -> SnapshotEstimate:
        return _RecursiveEstimate(self, batch)

    def commit(self) -> None:
        super().commit()
        estimates = [estimate for estimate in self.pending.estimates if estimate.params]
        if not estimates:
            return
        totals = {param: zeros_for(param) for param in self.params}
        for estimate in estimates:
            accumulate([totals[param] for param in estimate.params], estimate.value, 1)
        gradient = list(totals.values())
        # Weight each micro-batch by the factor with which the caller scaled its loss.
        gradient = times(gradient, torch.stack([e.share for e in estimates]).sum().reciprocal())
        self.evaluator.ranks.average_(gradient)
        points = [param.detach() for param in self.points]
        self.store(points, gradient, all_finite(points + gradient))


class _RecursiveEstimate(SnapshotEstimate):
    keeps_gradient = True

    def keep(self, grads: Grads, scale: Tensor) -> None:
        self.share = scale.to(state_dtype(scale))
        self.value = [zeros_for(param) for param in self.params]
        accumulate(self.value, times(self.control(), scale), 1)
        accumulate(self.value, grads, 1)
