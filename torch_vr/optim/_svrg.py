"""SVRG and its loopless form."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_choice, check_number
from torch_vr.optim import _update
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._refreshing import Coin, Period, Refreshing
from torch_vr.optim._updates import Base, choose_update
from torch_vr.optim._variance_reduced import Prox
from torch_vr.problem import FiniteSum
from torch_vr.problem._gradients import zeros_for

Coefficient = float | Callable[[int], float]


class _Scaled(Refreshing):
    """Puts α-SVRG's coefficient on the correction."""

    def _set_coefficient(self, coefficient: Coefficient) -> None:
        self._coefficient = coefficient
        self._coefficient_at(0)

    def _coefficient_at(self, step: int) -> float:
        value = self._coefficient(step) if callable(self._coefficient) else self._coefficient
        return check_number("coefficient", value, at_least=0)

    def _prepare(self) -> None:
        if self._coefficient != 1:
            self._estimator.coefficient = self._coefficient_at(self._shared["steps"])
        super()._prepare()

    def _auto_fraction(self) -> float:
        return 0.5


class SVRG(_Scaled):
    """Stochastic variance-reduced gradient.

    It keeps a snapshot w and steps along g = ∇f_B(x) + α·(∇f(w) − ∇f_B(w)), which is unbiased and,
    with α = 1, has no variance at the optimum. A batch costs two gradients and a snapshot one pass.
    It needs no indices and only two more copies of the parameters.

    Args:
        params: Parameters or parameter groups.
        problem: The objective.
        lr: The step size. ``"auto"`` becomes a float, set from `FiniteSum.smoothness`; with an
            adaptive ``base`` it is that optimizer's own default.
        weight_decay: Adds (weight_decay/2)‖x‖² to the objective, or is passed on to ``base``.
        prox: A penalty or set from `torch_vr.prox`, or any ``prox(x, step)``.
        refresh_every: Steps between snapshots; by default one pass of the loader.
        form: ``"last"`` takes each snapshot at the last iterate. ``"mean"`` takes it at the round's
            mean iterate and restarts there. ``"doubling"`` (SVRG++) takes it at the mean, goes on
            from the last iterate and doubles each round's length.
        coefficient: α, or a function from the number of steps taken to α. Deep networks do better
            with less than 1. At 0 the method is plain SGD, at plain SGD's cost.
        base: An optimizer class that replaces the update, such as ``torch.optim.AdamW``.
        generator: Unused, as this method draws nothing; it lets the methods share their arguments.
        **update: ``momentum``, ``dampening`` and ``nesterov``, or else the arguments of ``base``.

    Example:
        >>> x = torch.randn(64, 3)
        >>> model = torch.nn.Linear(3, 1, bias=False)
        >>> loader = torch_vr.TensorLoader(x, x @ torch.ones(3, 1), batch_size=8)
        >>> mse = lambda model, data: (model(data[0]) - data[1]).square().mean()
        >>> optimizer = torch_vr.SVRG(model.parameters(), torch_vr.FiniteSum(model, mse, loader))
        >>> for batch in (batch for _ in range(15) for batch in loader):
        ...     optimizer.zero_grad()
        ...     optimizer.loss(batch).backward()
        ...     optimizer.step()
        >>> torch.allclose(model.weight, torch.ones(1, 3))
        True

    Reference:
        Johnson and Zhang, "Accelerating stochastic gradient descent using predictive variance
        reduction", 2013. SVRG++: Allen-Zhu and Yuan, 2016. α-SVRG: Yin et al., 2023.
    """

    def __init__(
        self,
        params: ParamsT,
        problem: FiniteSum,
        lr: float | str = "auto",
        *,
        weight_decay: float = 0,
        prox: Prox | None = None,
        refresh_every: int | None = None,
        form: str = "last",
        coefficient: Coefficient = 1.0,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        check_choice("form", form, ("last", "mean", "doubling"))
        self._form, self._schedule = form, Period(refresh_every, 2 if form == "doubling" else 1)
        self._set_coefficient(coefficient)
        super().__init__(params, problem, lr, weight_decay, prox, choose_update(base, update))

    def _init_state(self, param: Tensor, group: Group) -> State:
        averaged = self._form != "last" and param.requires_grad
        return super()._init_state(param, group) | (
            {"round_mean": zeros_for(param)} if averaged else {}
        )

    def _advance(self, batches: int) -> None:
        if self._form == "last":
            return super()._advance(batches)
        self._update.step(self)
        params = self._estimator.params
        count = self._shared["round_steps"] + 1
        means = []
        for param, state in zip(params, _update.follow_device(params, self.state), strict=True):
            if count == 1 or "round_mean" not in state:
                state["round_mean"] = zeros_for(param).copy_(param)
            # An iterate that is not finite stays out of the mean, which the next snapshot needs.
            mean = state["round_mean"].lerp(param.to(state["round_mean"]), 1 / count)
            state["round_mean"] = mean.where(mean.isfinite(), state["round_mean"])
            means.append(state["round_mean"])
        if self._round_ends(batches):
            self._estimator.request("round_mean")
            if self._form == "mean":
                torch._foreach_copy_(params, means)


class LooplessSVRG(_Scaled):
    """`SVRG` in which a coin, not a period, decides when the snapshot is refreshed.

    After each step, with probability p, w ← x. The paper takes the iterate from before that step;
    the newer one needs no copy. Ranks share the coin.

    Args:
        refresh_probability: p; by default one refresh a pass, on average.
        generator: Seeds the coin.

    The other arguments are those of `SVRG`.

    Example:
        >>> model = torch.nn.Linear(2, 1)
        >>> loader = torch_vr.TensorLoader(torch.randn(40, 2), batch_size=4)
        >>> problem = torch_vr.FiniteSum(model, lambda m, data: m(*data).square().mean(), loader)
        >>> optimizer = torch_vr.LooplessSVRG(model.parameters(), problem)
        >>> optimizer.loss(next(iter(loader))).backward()  # at the snapshot, the exact gradient
        >>> torch.allclose(model.weight.grad, problem.full_gradient()[0], atol=1e-6)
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
        refresh_probability: float | None = None,
        coefficient: Coefficient = 1.0,
        base: Base | None = None,
        generator: torch.Generator | None = None,
        **update: Any,
    ) -> None:
        self._schedule = Coin(refresh_probability, generator)
        self._set_coefficient(coefficient)
        super().__init__(params, problem, lr, weight_decay, prox, choose_update(base, update))
