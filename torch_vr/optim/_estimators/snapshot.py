"""The snapshot estimate ∇f_B(x) + α·(∇f(w) − ∇f_B(w))."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.gradients import zeros_for
from torch_vr._core.nests import copy_of, tensors_of
from torch_vr._core.state import copy_like
from torch_vr._core.torch_internals import foreach, write_count
from torch_vr.optim._checkpoint import Checkpoint, State, take_out
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._estimators.coefficient import Coefficient, Setting
from torch_vr.optim._estimators.estimate import Estimate, Grads
from torch_vr.optim._estimators.guards import all_finite, chosen
from torch_vr.optim._estimators.rounds import Rounds
from torch_vr.problem import Evaluator, foreign_random_state, values_replaced

LIVE = "live"


class Snapshot(Estimator):
    """Stores the snapshot: a copy w of the parameters, and the full gradient ∇f(w).

    w includes trainable parameters that belong to other optimizers. If those moved while w stayed
    fixed, ∇f_B(w) would no longer average to ∇f(w).

    Args:
        taken_at: Where the snapshot is taken at the end of a round: a key in ``optimizer.state``,
            or by default the current parameters.

    Attributes:
        reached: The parameters on which the loss depends, once a snapshot has been taken.
    """

    evaluator: Evaluator
    name = "snapshot"

    def __init__(
        self,
        evaluator: Evaluator,
        rounds: Rounds,
        coefficient: Setting = 1.0,
        taken_at: str = LIVE,
    ) -> None:
        super().__init__(evaluator, Coefficient(coefficient))
        self.rounds, self._taken_at = rounds, taken_at
        self.points: dict[Tensor, Tensor] = {}
        self.gradients: dict[Tensor, Tensor] = {}
        self.reached: list[Tensor] = []
        self._others: list[Tensor] = []
        self._due, self._taken = LIVE, False  # _due: where to take the pending snapshot, or ""
        self._failed = self._at_snapshot = self._given_up = False
        self._steps = 0
        # The last snapshot's _due and model.training, kept until a step has used it.
        self._unused: tuple[str, bool] | None = None
        # If the loss uses Python's or NumPy's random state, or changes its data in place, then
        # `replay` must save that state and copy the data, which is slow. The first batch after each
        # refresh checks whether this is needed.
        self._checking, self._has_side_effects = True, False

    def track(self, params: list[Tensor]) -> None:
        mine = set(params)
        others = [param for param in self.evaluator.trainable() if param not in mine]
        if mine != set(self.params) or set(others) != set(self._others):
            self._due, self._taken = LIVE, False
        points, gradients = self.points, self.gradients
        self.points = {
            p: p.detach().clone().copy_(points.get(p, p.detach())) for p in params + others
        }
        self.gradients = {param: zeros_for(param) for param in params}
        for param in mine & gradients.keys():
            self.gradients[param].copy_(gradients[param])
        self._others = others
        super().track(params)

    def prepare(self, steps: int, states: Mapping[Tensor, State]) -> None:
        self._steps = steps
        super().prepare(steps, states)
        training = self.evaluator.model.training
        if self._unused is not None and self._unused[1] != training and not self._due:
            self._due = self._unused[0]  # retake it: it was taken in the other train/eval mode
        if (key := self._due) and self._is_wanted():
            at = {param: state[key] for param, state in states.items() if key in state}
            self._at_snapshot = self.refresh(at) and key == LIVE
            self._unused = key, training

    def _is_wanted(self) -> bool:
        return not (self.coefficient.is_zero or self._given_up)

    def restart(self) -> None:
        self._due, self._taken = LIVE, False

    def commit(self) -> None:
        self._unused, self._steps = None, self._steps + 1
        self.evaluator.grouping = self._steps
        self.rounds.count(len(self.pending.estimates))
        if self.rounds.ended:
            self._due = self._taken_at

    def refresh(self, at: Mapping[Tensor, Tensor]) -> bool:
        """Take a snapshot at the values in ``at``, using current values for other parameters.

        A snapshot with NaN or infinity never replaces a valid one.
        """
        evaluator = self.evaluator
        if set(evaluator.trainable()) - set(self.params) != set(self._others):
            self.track(self.params)
        points = [at.get(param, param).detach().to(param) for param in self.points]
        with values_replaced(list(self.points), points):
            gradient, reached = evaluator.full_gradient(self.params, self._steps)
        reached = [any(flags) for flags in zip(*evaluator.ranks.gather(reached), strict=True)]
        if not any(reached):
            raise ValueError("the problem's loss depends on none of the optimizer's parameters")
        self.pending.gradient_evaluations += len(evaluator.rank_samples())
        finite = all_finite(points + gradient)
        if finite is False:
            self._report_failure()
            return False
        self.store(points, gradient, finite if self._taken else True)
        self.reached = [param for param, flag in zip(self.params, reached, strict=True) if flag]
        self._due, self._taken, self._failed, self._checking = "", True, False, True
        return True

    def store(self, points: list[Tensor], gradient: list[Tensor], finite: bool | Tensor) -> None:
        """Store these as the snapshot, if ``finite`` is true."""
        stored, old = list(self.points.values()), list(self.gradients.values())
        foreach.copy_(stored, list(chosen(finite, points, stored)))
        self.gradients = dict(zip(self.params, chosen(finite, gradient, old), strict=True))

    def _report_failure(self) -> None:
        cause = "the full gradient is not finite, because of a sample or of the parameters"
        if self._taken:
            self._due = ""
            warnings.warn(f"{cause}: the previous snapshot stays", RuntimeWarning, stacklevel=2)
        elif self._failed:
            raise FloatingPointError(f"no snapshot can be taken: {cause}")
        else:
            self._failed = True
            warnings.warn(f"{cause}: the next batch tries again", RuntimeWarning, stacklevel=2)

    def reads_data(self) -> bool:
        return True

    def distrust_data(self) -> str:
        self._given_up = True
        return "Snapshots would be of another objective, so the steps are plain SGD's from now on"

    def stored_error(self) -> float:
        evaluator = self.evaluator
        if not self.corrected() or evaluator.ranks.world > 1 or evaluator.sum_is_exact():
            return 0.0
        with values_replaced(list(self.points), list(self.points.values())):
            again, _ = evaluator.full_gradient(self.params, self._steps + 1)
        distances = foreach.norm(foreach.sub(again, list(self.gradients.values())))
        return (
            float(self.coefficient.value) ** 2
            * sum(float(distance) ** 2 for distance in distances)
            / 2
        )

    def begin(self, batch: Any) -> "SnapshotEstimate":
        return SnapshotEstimate(self, batch)

    def corrected(self) -> list[Tensor]:
        """Return the parameters that get a correction in the coming step."""
        return self.reached if self._taken and self._is_wanted() else []

    def replay(self, batch: Any, params: list[Tensor]) -> tuple[Tensor, Grads]:
        """Return the batch's loss and gradient at the snapshot.

        The random state is restored afterwards, so the pass at the current parameters gets the same
        dropout masks.
        """
        evaluator, careful = self.evaluator, self._checking or self._has_side_effects
        data = copy_of(evaluator.data(batch), torch.clone if careful else None)
        weights = evaluator.weights(batch)
        replaced = values_replaced(list(self.points), list(self.points.values()))
        with replaced, evaluator.isolation(foreign_streams=careful, synchronised=True):
            watched = tensors_of(data, in_objects=True) if self._checking else None
            before = watched is not None and _traces(watched)
            loss = evaluator.mean_loss(evaluator.local_model, data, weights)
            if watched is not None:
                self._checking = False
                self._has_side_effects |= _traces(watched) != before
            kept = loss.detach().clone() if self._at_snapshot else loss.detach()
            return kept, evaluator.gradient(loss, params)

    def check_repeatable(self, at_snapshot: Tensor, live: Tensor) -> None:
        """Warn if the two losses differ right after a refresh, when the parameters are equal.

        Only CPU tensors are checked, to avoid synchronising with a device.
        """
        fresh, self._at_snapshot = self._at_snapshot, False
        if not (fresh and live.is_cpu):
            return
        tolerance = max(1e-4, 4 * torch.finfo(live.dtype).eps)
        if not torch.isclose(live, at_snapshot, tolerance, tolerance**2, equal_nan=True).tolist():
            warnings.warn(
                "the loss gave two values for the same batch, parameters and global random "
                "streams, so its own noise (a private generator, say) is not reduced",
                RuntimeWarning,
                stacklevel=2,
            )

    def _saved_form(self) -> tuple[dict[Tensor, State], State]:
        reached = set(self.reached)
        states = {
            p: {_POINT: self.points[p], _GRADIENT: self.gradients[p], _REACHED: p in reached}
            for p in self.params
        }
        others = {f"{_OTHER}{number}": self.points[p] for number, p in enumerate(self._others)}
        return states, {_DUE: self._due, _TAKEN: self._taken} | others

    def export(self, contents: Checkpoint) -> None:
        states, shared = self._saved_form()
        for param, state in states.items():
            contents.states[param] |= state
        contents.shared.update(shared)
        self.rounds.export(contents)

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        found = {param: take_out(state, "snapshot.") for param, state in saved.states.items()}
        templates, shared_template = self._saved_form()
        states = {p: copy_like(found[p], templates[p], p.device) for p in self.params}
        shared = copy_like(take_out(saved.shared, "snapshot."), shared_template, None)
        # If parameters were frozen since the save, the snapshot would mix saved and current values,
        # so a new one is taken.
        whole = len(shared) == len(shared_template) and all(p in states for p in found if found[p])
        load_rounds, steps = self.rounds.adopt(saved), saved.shared["steps"]

        def load() -> None:
            load_rounds()
            self.evaluator.grouping = self._steps = steps
            self.points = {param: state[_POINT] for param, state in states.items()}
            self.points |= {p: shared[f"{_OTHER}{n}"] for n, p in enumerate(self._others)}
            self.gradients = {param: state[_GRADIENT] for param, state in states.items()}
            self.reached = [param for param, state in states.items() if state[_REACHED]]
            self._due, self._taken = (shared[_DUE], shared[_TAKEN]) if whole else (LIVE, False)
            self._checking, self._unused = True, None

        return load


_POINT, _GRADIENT, _REACHED = "snapshot.point", "snapshot.gradient", "snapshot.reached"
_DUE, _TAKEN, _OTHER = "snapshot.due", "snapshot.taken", "snapshot.other."


def _traces(data: list[Tensor]) -> Any:
    return foreign_random_state(), [write_count(tensor) for tensor in data]


class SnapshotEstimate(Estimate):
    """Evaluates the snapshot first, so the model's last forward pass is at the current weights."""

    def __init__(self, snapshot: Snapshot, batch: Any) -> None:
        super().__init__(snapshot.pending, snapshot.corrected(), snapshot.evaluator.count(batch))
        self._snapshot, self.coefficient, self._control = snapshot, snapshot.coefficient.value, []
        if self.params:
            self._snapshot_loss, grads = snapshot.replay(batch, self.params)
            full = [snapshot.gradients[param] for param in self.params]
            own = [
                torch.zeros_like(f) if g is None else g for g, f in zip(grads, full, strict=True)
            ]
            # Compute this now: under CUDA graphs, the next forward pass overwrites `grads`.
            self._control = list(foreach.add(full, own, alpha=-self.weight))
            self.cost *= 2

    def control(self) -> list[Tensor]:
        return self._control

    def attach(self, loss: Tensor, anchors: Sequence[Tensor] = ()) -> Tensor:
        if self.params:
            self._snapshot.check_repeatable(self._snapshot_loss, loss)
        return super().attach(loss, anchors)
