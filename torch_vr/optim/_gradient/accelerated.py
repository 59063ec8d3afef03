"""Nesterov's accelerated gradient method, and FISTA."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.precision import state_dtype
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._gradient.backtracking import Proposal, backtrack, gradient_steps, inner_product
from torch_vr.optim._parameters import assign, overwritten
from torch_vr.optim._updates.chain import follow_device


class AcceleratedGradient(BaseOptimizer):
    """Nesterov's accelerated gradient method; with a ``prox``, FISTA.

    The method tracks two points: the solution x, and a look-ahead point y at which the gradient is
    computed. The parameters hold y. Step k, counted from 0, is

        x⁺ = prox(y − lr·∇f(y), lr),    y ← x⁺ + k/(k + 3)·(x⁺ − x),    x ← x⁺.

    For a convex objective with exact gradients and lr = 1/L, the objective at x is within 2LR²/K²
    of its minimum after K steps. Here L bounds the curvature, and R is the initial distance to a
    minimiser. With noisy gradients, use `torch_vr.SGD` with momentum instead.

    Call `finish` at the end, to move the parameters to x. Only x has the exact zeros or meets the
    constraint of ``prox``; y may not. To evaluate x during the run, use `solution`.

    Args:
        params: Parameters or parameter groups.
        lr: The step size, 1/L; with ``backtracking``, the first one to try.
        weight_decay: Adds (weight_decay/2)‖x‖² to the smooth part of the objective.
        prox: A penalty or set from `torch_vr.prox`, or any ``prox(x, step)``.
        restart: Reset the momentum (set k to 0) whenever it points uphill. This gives linear
            convergence on strongly convex objectives, without knowing their constant μ.
        backtracking: Halve every group's ``lr`` until the loss falls by enough. ``step`` then needs
            a closure that calls ``backward`` and returns the loss, without the penalty. Reading the
            losses synchronises with the device.
        maximize: Ascend instead of descending. Weight decay and a prox still act as penalties.

    Examples:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch_vr.AcceleratedGradient(
        ...     [x], lr=0.25, prox=torch_vr.prox.L1(1.0), restart=True
        ... )
        >>> for _ in range(40):
        ...     optimizer.zero_grad()
        ...     ((x - torch.tensor([3.0, 0.5])).square().sum() / 2).backward()
        ...     optimizer.step()
        >>> optimizer.finish()
        >>> x.detach().round(decimals=4)
        tensor([2., 0.])

    Reference:
        Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
        problems", 2009. O'Donoghue and Candès, "Adaptive restart for accelerated gradient
        schemes", 2015.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        *,
        weight_decay: float = 0,
        prox: Callable[[Tensor, float], Tensor] | None = None,
        restart: bool = False,
        backtracking: bool = False,
        maximize: bool = False,
    ) -> None:
        self._showing = 0
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "prox": prox, "maximize": maximize},
            {"restart": bool(restart), "backtracking": bool(backtracking)},
        )

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for name in ("restart", "backtracking"):
            if bool(group.get(name, self._shared[name])) != self._shared[name]:
                raise ValueError(f"{name} holds for all groups: pass it to the constructor")

    def _init_state(self, param: Tensor, group: Group) -> State:
        return _at_rest(param) if param.requires_grad else {}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's first value. Backtracking calls it again."""
        if self._showing:
            raise RuntimeError("a step inside solution() would be undone: leave the block first")
        # Calling super().step() would run the step hooks a second time.
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            if not self._shared["backtracking"]:
                self._advance(gradient_steps(self.param_groups))
            elif closure is None:
                raise ValueError("backtracking evaluates the loss again, so step needs a closure")
            else:
                self._advance(backtrack(self.param_groups, closure, loss))
        return loss

    def _advance(self, moves: list[Proposal]) -> None:
        """Make each move's end the new x, and extrapolate to the new y."""
        params = [move.param for move in moves]
        for param in params:
            if not self.state[param]:
                self.state[param] = _at_rest(param)
        states = follow_device(params, self.state)
        # Before the first step, x is the parameter's current value, which the user may have changed
        # since construction.
        strides = [
            move.end - torch.where(state["age"] == 0, move.param, state["iterate"])
            for move, state in zip(moves, states, strict=True)
        ]
        if self._shared["restart"] and moves:
            uphill = inner_product([move.param - move.end for move in moves], strides) > 0
            for state in states:
                state["age"].masked_fill_(uphill.to(state["age"].device), 0)
        for move, state, stride in zip(moves, states, strides, strict=True):
            age = state["age"].to(state_dtype(stride).to_real())
            move.param.copy_(stride.mul_(age / (age + 3)).add_(move.end))
            state["iterate"] = move.end
            state["age"] += 1

    def _iterates(self) -> tuple[list[Tensor], list[Tensor]]:
        params = [p for group in self.param_groups for p in group["params"] if self.state[p]]
        states = follow_device(params, self.state)
        return params, [
            torch.where(state["age"] == 0, param.detach(), state["iterate"])
            for param, state in zip(params, states, strict=True)
        ]

    @contextlib.contextmanager
    def solution(self) -> Iterator[None]:
        """Load the solution x into the parameters for a ``with`` block, and always restore y."""
        with overwritten(*self._iterates()):
            self._showing += 1
            try:
                yield
            finally:
                self._showing -= 1

    def finish(self) -> None:
        """Move the parameters to the solution x and reset the momentum. Training can continue."""
        params, iterates = self._iterates()
        assign(params, iterates)
        for param in params:
            self.state[param]["age"].zero_()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_showing": 0}


def _at_rest(param: Tensor) -> State:
    age = torch.zeros((), dtype=torch.int64, device=param.device)
    return {"iterate": param.detach().clone(), "age": age}
