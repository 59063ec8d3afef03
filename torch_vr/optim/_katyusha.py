"""Loopless Katyusha."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_number
from torch_vr.estimators._snapshot import POINT
from torch_vr.optim import _update
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._refreshing import Coin, Refreshing
from torch_vr.optim._updates import Update
from torch_vr.optim._variance_reduced import Prox
from torch_vr.problem import FiniteSum
from torch_vr.problem._gradients import zeros_for

_SNAPSHOT_SHARE = 0.5  # θ₂


class Katyusha(Refreshing):
    """Loopless Katyusha: the snapshot estimate g, accelerated, for ill-conditioned convex sums.

    With L = 1/lr, σ = μ/L, θ₂ = ½, θ₁ = min(√(2σ/(3p)), ½) and η = θ₂/((1 + θ₂)θ₁), a step is

        z⁺ = prox((ησx + z − (η/L)·g)/(1 + ησ)),   y = x + θ₁(z⁺ − z),
        w = y with probability p,                  x = θ₁z⁺ + θ₂w + (1 − θ₁ − θ₂)·y.

    It needs O((n + √(nL/μ)) log(1/ε)) gradients, and so beats `SVRG` where L/μ is well above n.
    With μ = 0, θ₁ is 2/(4 + the number of refreshes). The parameters hold x, which is an average:
    under an L1 prox its entries tend to zero but are not exactly zero.

    Args:
        lr: 1/L.
        strong_convexity: μ; by default ``weight_decay``.
        refresh_probability: p; by default one refresh a pass, on average.
        generator: Seeds the coin.

    The other arguments are those of `SVRG`. The update is the method, so there is no ``base``.

    Example:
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
        self._schedule = Coin(refresh_probability, generator)
        settings = Update({"strong_convexity": strong_convexity})
        super().__init__(params, problem, lr, weight_decay, prox, settings)

    def _auto_fraction(self) -> float:
        return 1.0

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        if group["strong_convexity"] is not None:
            check_number("strong_convexity", group["strong_convexity"], at_least=0)

    def _init_state(self, param: Tensor, group: Group) -> State:
        return (
            {"y": zeros_for(param), "z": zeros_for(param), "started": False}
            if param.requires_grad
            else {}
        )

    def _advance(self, batches: int) -> None:
        length = self._schedule.mean_length(self.problem._batches_a_pass)
        steps_a_round = length if self._schedule.in_steps else length / batches
        refresh = self._round_ends(batches)
        for group in self.param_groups:
            params = [p for p in _update.with_gradients(group) if POINT in self.state[p]]
            for param, state in zip(params, _update.follow_device(params, self.state), strict=True):
                self._move(param, state, group, steps_a_round, refresh)
        if refresh:
            self._estimator.request("y")

    def _move(
        self, param: Tensor, state: State, group: Group, steps_a_round: float, refresh: bool
    ) -> None:
        given = group["strong_convexity"]
        sigma = group["lr"] * (group["weight_decay"] if given is None else given)
        theta = (
            math.sqrt(2 * sigma * steps_a_round / 3) if sigma else 2 / (4 + self._shared["round"])
        )
        theta = min(theta, 1 - _SNAPSHOT_SHARE)
        eta = _SNAPSHOT_SHARE / ((1 + _SNAPSHOT_SHARE) * theta)
        x = zeros_for(param).copy_(param)
        z = state["z"] if state.get("started") else x
        step = eta * group["lr"] / (1 + eta * sigma)
        gradient = (x * group["weight_decay"]).add_(param.grad)
        moved = z.lerp(x, eta * sigma / (1 + eta * sigma)).sub_(gradient, alpha=step)
        _update.apply_prox([moved], group | {"lr": step})
        y = x.add(moved - z, alpha=theta)
        snapshot = y if refresh else state[POINT].to(y)
        param.copy_(y.lerp(snapshot, _SNAPSHOT_SHARE).add_(moved - y, alpha=theta))
        # The parameters show a bad batch, as in any optimizer, but the state outlives it.
        state.update(z=moved.where(moved.isfinite(), z), y=y, started=True)
