"""Loopless Katyusha."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_number
from torch_vr._core.gradients import zeros_for
from torch_vr._core.precision import state_dtype
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._estimators.rounds import Coin
from torch_vr.optim._estimators.snapshot import Snapshot
from torch_vr.optim._reduced.base import Prox, WithSnapshot, checked_evaluator
from torch_vr.optim._scalars import add_times_
from torch_vr.optim._updates.chain import Part, Update, follow_device
from torch_vr.optim._updates.descent import ProxStep
from torch_vr.problem import FiniteSum

_SNAPSHOT_SHARE = 0.5  # θ₂


def _sigma_and_theta(group: Group, snapshot: Snapshot) -> tuple[float, float]:
    given, rounds = group["strong_convexity"], snapshot.rounds
    sigma = group["lr"] * (group["weight_decay"] if given is None else given)
    theta = math.sqrt(2 * sigma * rounds.steps_per_round / 3) if sigma else 2 / (4 + rounds.number)
    return sigma, min(theta, 1 - _SNAPSHOT_SHARE)


def _x_and_z(param: Tensor, state: State) -> tuple[Tensor, Tensor]:
    x = param.detach().to(state_dtype(param))
    return x, state["z"] if state.get("started") else x


class _LongStep(Part):
    """Computes z⁺ without its prox, and passes it on as the point for the prox to act on."""

    def __init__(self, snapshot: Snapshot, strong_convexity: float | None) -> None:
        self._snapshot, self._strong_convexity = snapshot, strong_convexity

    def defaults(self) -> Group:
        return {"strong_convexity": self._strong_convexity}

    def check(self, group: Group) -> None:
        if group["strong_convexity"] is not None:
            check_number("strong_convexity", group["strong_convexity"], at_least=0)

    def init_state(self, param: Tensor, group: Group) -> State:
        if not param.requires_grad:
            return {}
        return {"y": zeros_for(param), "z": zeros_for(param), "started": False}

    def apply(self, update: Update) -> None:
        for move in update.moves:
            sigma, theta = _sigma_and_theta(move.group, self._snapshot)
            eta = _SNAPSHOT_SHARE / ((1 + _SNAPSHOT_SHARE) * theta)
            move.lr, move.points = eta * move.lr / (1 + eta * sigma), []
            move.params = [param for param in move.params if param in self._snapshot.gradients]
            for param, state in zip(
                move.params, follow_device(move.params, update.optimizer.state), strict=True
            ):
                x, z = _x_and_z(param, state)
                gradient = (x * move.group["weight_decay"]).add_(param.grad)
                pulled = z.lerp(x, eta * sigma / (1 + eta * sigma))
                add_times_([pulled], [gradient], -move.lr)
                move.points.append(pulled)
        update.moves[:] = [move for move in update.moves if move.params]


class _Coupling(Part):
    """Computes y from z⁺, and the next x from y, z⁺ and the snapshot."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def apply(self, update: Update) -> None:
        for move in update.moves:
            _, theta = _sigma_and_theta(move.group, self._snapshot)
            for param, moved in zip(move.params, move.points, strict=True):
                x, z = _x_and_z(param, state := update.optimizer.state[param])
                y = x.add(moved - z, alpha=theta)
                w = y if self._snapshot.rounds.ended else self._snapshot.points[param].to(y)
                # A NaN reaches the parameters, as in any optimizer, but is kept out of z so that
                # training can recover.
                state.update(z=moved.where(moved.isfinite(), z), y=y, started=True)
                param.copy_(y.lerp(w, _SNAPSHOT_SHARE).add_(moved - y, alpha=theta))


class Katyusha(WithSnapshot):
    """Loopless Katyusha: `SVRG` with acceleration, for ill-conditioned convex problems.

    Let g be SVRG's gradient estimate, w the snapshot, and y and z two auxiliary points. With L =
    1/lr, σ = μ/L, θ₂ = ½, θ₁ = min(√(2σ/(3p)), ½) and η = θ₂/((1 + θ₂)θ₁), a step is

        z⁺ = prox((ησx + z − (η/L)·g)/(1 + ησ)),   y = x + θ₁(z⁺ − z),
        w = y with probability p,                  x = θ₁z⁺ + θ₂w + (1 − θ₁ − θ₂)·y.

    It reaches accuracy ε in O((n + √(nL/μ)) log(1/ε)) per-sample gradients, so it beats `SVRG` when
    the condition number L/μ is well above the number of samples n. With μ = 0, θ₁ is 2/(4 + the
    number of refreshes so far). The parameters hold x, which is an average, so under an L1 prox
    their entries approach zero but are not exactly zero.

    Args:
        lr: 1/L, where L bounds the curvature of the loss. ``"auto"`` measures it.
        strong_convexity: μ, a lower bound on the curvature; by default ``weight_decay``.
        refresh_probability: p. The default gives one refresh per epoch, on average.
        generator: Seeds the random choice of when to refresh.

    The other arguments are those of `SVRG`. There is no ``base``, because the update rule is what
    defines this method.

    Examples:
        >>> model = torch.nn.Linear(2, 1)
        >>> loader = torch_vr.TensorLoader(torch.randn(40, 2), batch_size=4)
        >>> problem = torch_vr.FiniteSum(model, lambda m, data: m(*data).square().mean(), loader)
        >>> optimizer = torch_vr.Katyusha(model.parameters(), problem, weight_decay=0.1)
        >>> for batch in (batch for _ in range(30) for batch in loader):
        ...     optimizer.zero_grad()
        ...     optimizer.loss(batch).backward()
        ...     optimizer.step()
        >>> bool(problem.full_loss() < 1e-6)
        True

    Reference:
        Kovalev, Horváth and Richtárik, "Don't jump through hoops and remove those loops", 2020.
    """

    def __init__(
        self,
        params: ParamsT,
        problem: FiniteSum,
        lr: float | str = "auto",
        *,
        weight_decay: float = 0,
        prox: Prox | None = None,
        strong_convexity: float | None = None,
        refresh_probability: float | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        evaluator = checked_evaluator(problem)
        rounds = Coin(evaluator, refresh_probability, generator)
        snapshot = Snapshot(evaluator, rounds, taken_at="y")
        chain = [_LongStep(snapshot, strong_convexity), ProxStep(), _Coupling(snapshot)]
        super().__init__(params, problem, (lr, weight_decay, prox), snapshot, chain, 1.0)
