"""The snapshot estimate ∇f_B(x) + α·(∇f(w) − ∇f_B(w)), and its recursive relative."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_vr._core.precision import state_dtype
from torch_vr._core.state import copy_like
from torch_vr.estimators._base import (
    Estimator,
    Grads,
    State,
    Visit,
    all_finite,
    chosen,
    rescaled,
    scale_,
)
from torch_vr.problem._batches import map_tensors, tensors_of
from torch_vr.problem._gradients import accumulate, zeros_for
from torch_vr.problem._isolation import foreign_random_state, isolated, values_replaced

POINT, GRADIENT, _REACHED = "snapshot.point", "snapshot.gradient", "snapshot.reached"
_DUE, _TAKEN, _OTHER = "snapshot.due", "snapshot.taken", "snapshot.other."
_LIVE = "live"


class Snapshot(Estimator):
    """Keeps a point w and ∇f(w).

    The point covers the model's other trainable parameters too: if another optimizer moved them,
    ∇f_B(w) would no longer average to ∇f(w).

    Attributes:
        coefficient: α for the coming step.
    """

    prefix = "snapshot."

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.shared.update({_DUE: _LIVE, _TAKEN: False})
        self.coefficient = 1.0
        self._others: list[Tensor] = []
        self._failed = self._at_snapshot = False
        self._unused: tuple[str, bool] | None = None  # a snapshot's request and mode, until a step
        # Replaying a loss that uses Python's or NumPy's streams, or changes its data in place,
        # takes extra care. The first batch after each refresh tells whether this one does.
        self._watchful, self._meddles = True, False

    def track(self, params: list[Tensor]) -> None:
        mine = set(params)
        others = [param for param in self.problem._trainable() if param not in mine]
        if mine != set(self.params) or set(others) != set(self._others):
            self.shared.update({_DUE: _LIVE, _TAKEN: False})
        for param, state in self.state.items():
            kept = self.own(state)
            fresh = self._fresh_state(param) if param in mine else {}
            self.replace(state, copy_like(kept, fresh, param.device) if kept and fresh else fresh)
        for key in [key for key in self.shared if key.startswith(_OTHER)]:
            point = self.shared.pop(key)
            if self.shared[_TAKEN]:
                self.shared[key] = point.to(others[int(key.removeprefix(_OTHER))])
        for number, param in enumerate(others):
            self.shared.setdefault(f"{_OTHER}{number}", param.detach().clone())
        self.params, self._others = params, others

    @staticmethod
    def _fresh_state(param: Tensor) -> State:
        return {POINT: param.detach().clone(), GRADIENT: zeros_for(param), _REACHED: False}

    def _points(self) -> list[Tensor]:
        others = [self.shared[f"{_OTHER}{number}"] for number in range(len(self._others))]
        return [self.state[param][POINT] for param in self.params] + others

    def request(self, key: str = _LIVE) -> None:
        """Have the next batch start with a refresh, at the point under that key of the state."""
        self.shared[_DUE] = key

    def prepare(self) -> None:
        training = self.problem.model.training
        if self._unused is not None and self._unused[1] != training and not self.shared[_DUE]:
            self.request(self._unused[0])  # it was an evaluation that set off the last refresh
        if (key := self.shared[_DUE]) and self.coefficient:
            self._at_snapshot = self.refresh() and key == _LIVE
            self._unused = key, training

    def commit(self) -> None:
        self._unused = None

    def refresh(self) -> bool:
        """Take the requested snapshot now. One that is not finite never replaces a good one."""
        if set(self.problem._trainable()) - set(self.params) != set(self._others):
            self.track(self.params)
        key, moving = self.shared[_DUE], self.params + self._others
        points = [self.state.get(p, {}).get(key, p).detach().to(p.dtype) for p in moving]
        with values_replaced(moving, points):
            gradient, reached = self.problem._full_gradient(self.params)
        reached = [any(flags) for flags in zip(*self.problem._ranks.gather(reached), strict=True)]
        if not any(reached):
            raise ValueError("the problem's loss depends on none of the optimizer's parameters")
        self.count(len(self.problem._part()))
        finite = all_finite(points + gradient)
        if finite is False:
            self._report_failure()
            return False
        self._store(points, gradient, finite if self.shared[_TAKEN] else True)
        for param, flag in zip(self.params, reached, strict=True):
            self.state[param][_REACHED] = flag
        self.shared.update({_DUE: "", _TAKEN: True})
        self._failed, self._watchful = False, True
        return True

    def _store(self, points: list[Tensor], gradient: list[Tensor], finite: bool | Tensor) -> None:
        stored, states = self._points(), [self.state[param] for param in self.params]
        torch._foreach_copy_(stored, list(chosen(finite, points, stored)))
        # Rebound and not overwritten: a loss whose backward is still to come holds the old one.
        old = [state[GRADIENT] for state in states]
        for state, tensor in zip(states, chosen(finite, gradient, old), strict=True):
            state[GRADIENT] = tensor

    def _report_failure(self) -> None:
        cause = "the full gradient is not finite, because of a sample or of the parameters"
        if self.shared[_TAKEN]:
            self.shared[_DUE] = ""
            warnings.warn(f"{cause}: the previous snapshot stays", RuntimeWarning, stacklevel=2)
        elif self._failed:
            raise FloatingPointError(f"no snapshot can be taken: {cause}")
        else:
            self._failed = True
            warnings.warn(f"{cause}: the next batch tries again", RuntimeWarning, stacklevel=2)

    def visit(self, batch: Any) -> "SnapshotVisit":
        return SnapshotVisit(self, batch)

    def replay(self, batch: Any, params: list[Tensor]) -> tuple[Tensor, Grads]:
        """Return the batch's loss and gradient at the snapshot, with the draws that come next."""
        problem, careful = self.problem, self._watchful or self._meddles
        data = map_tensors(torch.clone if careful else _same, problem._data(batch))
        weights = problem._weights(batch)
        replaced = values_replaced(self.params + self._others, self._points())
        with replaced, isolated(problem.model, foreign_streams=careful):
            watched = tensors_of(data) if self._watchful else None
            before = watched is not None and _traces(watched)
            loss = problem._mean_loss(problem._local_model, data, weights)
            if watched is not None:
                self._watchful, self._meddles = False, self._meddles or _traces(watched) != before
            return loss.detach(), problem._gradient(loss, params)

    def check_repeatable(self, at_snapshot: Tensor, live: Tensor) -> None:
        """Right after a refresh the two passes must agree; only host values are looked at."""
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

    def adopt(self, states: dict[Tensor, State], shared: State) -> Callable[[], None]:
        loaded = {p: copy_like(states[p], self.own(self.state[p]), p.device) for p in self.params}
        loaded_shared = copy_like(shared, self.own(self.shared), self.params[0].device)
        # A snapshot of more parameters than now train would be put together from two points.
        whole = len(shared) == len(self.own(self.shared)) and all(
            param in loaded for param, state in states.items() if state
        )

        def load() -> None:
            self.replace(self.shared, loaded_shared)
            for param, entries in loaded.items():
                self.replace(self.state[param], entries)
            if not whole:
                self.shared.update({_DUE: _LIVE, _TAKEN: False})
                self.track(self.params)
            self._watchful, self._unused = True, None

        return load


def _same(tensor: Tensor) -> Tensor:
    return tensor


def _traces(data: list[Tensor]) -> Any:
    return foreign_random_state(), [tensor._version for tensor in data]


class SnapshotVisit(Visit):
    """Evaluates the snapshot first, so that the live pass is the last to touch the model."""

    estimator: Snapshot

    def __init__(self, snapshot: Snapshot, batch: Any) -> None:
        active = snapshot.shared[_TAKEN] and snapshot.coefficient
        params = [p for p in snapshot.params if snapshot.state[p][_REACHED]] if active else []
        super().__init__(snapshot, batch, params, snapshot.problem._count(batch))
        self._coefficient = snapshot.coefficient
        if params:
            self._snapshot_loss, grads = snapshot.replay(batch, params)
            self._full = [snapshot.state[param][GRADIENT] for param in params]
            pairs = zip(grads, self._full, strict=True)
            self._grads = [torch.zeros_like(full) if g is None else g for g, full in pairs]
            self.cost *= 2

    def control(self) -> Sequence[Tensor]:
        """Return ∇f(w) − ∇f_B(w) in new tensors."""
        if not self.params:
            return []
        return torch._foreach_add(self._full, self._grads, alpha=-self.weight)

    def forward(self, model: nn.Module) -> Tensor:
        loss = super().forward(model)
        if self.params:
            self.estimator.check_repeatable(self._snapshot_loss, loss)
        return loss

    def correction(self, scale: Tensor) -> Grads:
        return scale_(self.control(), rescaled(scale, self._coefficient))


class Recursive(Snapshot):
    """gₖ = ∇f_B(xₖ) − ∇f_B(xₖ₋₁) + gₖ₋₁: each step leaves (xₖ, gₖ) as the next one's snapshot."""

    def visit(self, batch: Any) -> SnapshotVisit:
        return _RecursiveVisit(self, batch)

    def commit(self) -> None:
        super().commit()
        visits = [v for v in self.pending if isinstance(v, _RecursiveVisit) and v.params]
        if not visits:
            return
        estimate = {param: zeros_for(param) for param in self.params}
        for visit in visits:
            accumulate([estimate[p] for p in visit.params], visit.estimate, 1)
        gradient = list(estimate.values())
        # Micro-batches count as much as the caller's scaling of their losses made them.
        scale_(gradient, torch.stack([visit.scale for visit in visits]).sum().reciprocal())
        self.problem._ranks.average_(gradient)
        points = [param.detach() for param in self.params + self._others]
        self._store(points, gradient, all_finite(points + gradient))


class _RecursiveVisit(SnapshotVisit):
    keeps_gradient = True

    def keep(self, grads: Grads, scale: Tensor) -> None:
        self.scale = scale.to(state_dtype(scale))
        self.estimate = list(self.control())
        scale_(self.estimate, scale)
        accumulate(self.estimate, grads, 1)
