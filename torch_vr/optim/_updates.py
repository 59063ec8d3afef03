"""The update part of a variance-reduced optimizer: SGD with momentum, or any optimizer class."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.precision import state_dtype
from torch_vr._core.state import copy_like
from torch_vr.optim import _update
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Checkpoint, Group, State
from torch_vr.optim._sgd import SGD
from torch_vr.problem._gradients import zeros_for

Base = Callable[..., Optimizer]


class Update:
    """Moves the parameters along ``.grad``.

    Attributes:
        settings: The defaults that it adds to the parameter groups.
        shared: What it adds to the optimizer's shared state.
    """

    def __init__(self, settings: Group, name: str = "default") -> None:
        self.settings, self.shared = settings, {"update": name}

    def check(self, group: Group) -> None:
        """Raise if one of its settings is bad."""

    def init_state(self, param: Tensor, group: Group) -> State:
        """Return a parameter's fresh state."""
        return {}

    def own_rate(self) -> float | None:
        """Return what "auto" means, if this update's step size does not follow smoothness."""
        return None

    def rate_factor(self, group: Group) -> float:
        """Momentum β makes a step 1/(1 − β) times as long."""
        return 1 - group.get("momentum", 0) if self.own_rate() is None else 1

    def bind(self, optimizer: Optimizer) -> None:
        """Take note of the optimizer's groups, once they are complete and whenever one is added."""

    def step(self, optimizer: Optimizer) -> None:
        """Update every parameter that has a gradient."""
        raise NotImplementedError

    def export(self, contents: Checkpoint) -> Checkpoint:
        """Add the state that the optimizer does not hold itself."""
        return contents

    def adopt(self, saved: Checkpoint) -> tuple[Checkpoint, Callable[[], None]]:
        """Check and take out what `export` added; return the rest and the function that loads."""
        if saved.shared.get("update") != self.shared["update"]:
            raise ValueError(
                f"the checkpoint was saved with the {saved.shared.get('update')} update, and this "
                f"optimizer has the {self.shared['update']} update: pass the same base="
            )
        return saved, lambda: None


class _Momentum(Update):
    """The default. Half-precision parameters keep what rounding took from them in float32."""

    def __init__(self, momentum: float = 0, dampening: float = 0, nesterov: bool = False) -> None:
        super().__init__({"momentum": momentum, "dampening": dampening, "nesterov": nesterov})

    def check(self, group: Group) -> None:
        _update.check_momentum(group)

    def init_state(self, param: Tensor, group: Group) -> State:
        state = _update.momentum_state(param, group)
        if state_dtype(param) != param.dtype and param.requires_grad:
            state["residual"] = zeros_for(param)
            if "momentum_buffer" in state:
                state["momentum_buffer"] = zeros_for(param)
        return state

    def step(self, optimizer: Optimizer) -> None:
        for group in optimizer.param_groups:
            params = _update.with_gradients(group)
            if not params:
                continue
            grads: list[Any] = [param.grad for param in params]
            narrow = any(param.itemsize < 4 for param in params)
            stateful = narrow or group["momentum"]
            states = _update.follow_device(params, optimizer.state) if stateful else []
            points = params
            if narrow:
                pairs = zip(params, states, strict=True)
                points = [p.to(state_dtype(p)) + state.get("residual", 0) for p, state in pairs]
                grads = [grad.to(state_dtype(grad)) for grad in grads]
            _update.sgd_update(points, grads, states, group)
            _update.apply_prox(points, group)
            if narrow:
                torch._foreach_copy_(params, points)
                for param, point, state in zip(params, points, states, strict=True):
                    if param.itemsize < 4:
                        state["residual"] = point.sub_(param).nan_to_num_(0, 0, 0)


class _Delegate(Update):
    """Hands the step to another optimizer, which works on the very same group dictionaries."""

    def __init__(self, base: Base, options: dict[str, Any]) -> None:
        kind = getattr(base, "func", base)
        if not (isinstance(kind, type) and issubclass(kind, Optimizer)):
            raise TypeError(f"base must be an optimizer class, such as torch.optim.AdamW: {base!r}")
        if issubclass(kind, torch.optim.LBFGS | torch.optim.SparseAdam):
            raise TypeError(f"{kind.__name__} cannot be a base: it does not step on a dense .grad")
        super().__init__(getattr(base, "keywords", {}) | options, kind.__name__)
        self._make, self._kind, self._options = base, kind, options
        self._base: Any = None

    def own_rate(self) -> float | None:
        default = getattr(inspect.signature(self._make).parameters.get("lr"), "default", None)
        plain = issubclass(self._kind, torch.optim.SGD | torch.optim.ASGD | SGD)
        chosen = "lr" in getattr(self._make, "keywords", {})
        return default if isinstance(default, float) and (chosen or not plain) else None

    def _build(self, groups: list[Group]) -> Any:
        return self._make(list(map(_for_base, groups)), lr=groups[0]["lr"], **self._options)

    def bind(self, optimizer: Optimizer) -> None:
        groups = optimizer.param_groups
        if self._base is None:
            self._base = self._build(groups)
        else:
            self._base.param_groups = groups[:-1]
            try:
                self._base.add_param_group(_for_base(groups[-1]))
            except Exception:
                self._base.param_groups = groups
                raise
        for mine, theirs in zip(groups, self._base.param_groups, strict=True):
            mine.update(theirs | mine)
        optimizer.defaults.update(self._base.defaults | optimizer.defaults)
        self._base.param_groups = groups

    def step(self, optimizer: Optimizer) -> None:
        self._base.param_groups = optimizer.param_groups
        with self._decay_in_gradients():
            self._base.step()
        if "prox" not in self._base.defaults:
            for group in optimizer.param_groups:
                if params := _update.with_gradients(group):
                    _update.apply_prox(params, group)

    @contextlib.contextmanager
    def _decay_in_gradients(self) -> Iterator[None]:
        """Supply weight decay to a base that has none of its own."""
        groups = [] if "weight_decay" in self._base.defaults else self._base.param_groups
        kept = {}
        try:
            for group in groups:
                for param in _update.with_gradients(group) if group["weight_decay"] else ():
                    kept[param] = param.grad
                    param.grad = torch.add(kept[param], param, alpha=group["weight_decay"])  # type: ignore[arg-type]
            yield
        finally:
            for param, grad in kept.items():
                param.grad = grad

    def _blank_state(self, param: Tensor, group: Group) -> State:
        """Return state shaped like that which the base will make at the parameter's first step."""
        stand_in = torch.zeros_like(param, requires_grad=True)
        stand_in.grad = torch.zeros_like(param)
        settings = {key: value for key, value in group.items() if key != "param_names"}
        trial = self._build([settings | {"params": [stand_in]}])
        trial.step()
        return dict(trial.state[stand_in])

    def export(self, contents: Checkpoint) -> Checkpoint:
        ours = isinstance(self._base, BaseOptimizer)
        inner = self._base._export() if ours else Checkpoint([], self._base.state, {})
        for group in contents.groups:
            for param in filter(lambda p: p.requires_grad, group["params"]):
                state = inner.states.get(param, {})
                started = ours or bool(state)
                # torch.distributed.checkpoint loads only into entries that are already there.
                state = state if started else self._blank_state(param, group)
                contents.states[param] |= _prefixed(state) | {"base_started": started}
        contents.shared.update(_prefixed(inner.shared))
        return contents

    def adopt(self, saved: Checkpoint) -> tuple[Checkpoint, Callable[[], None]]:
        super().adopt(saved)
        states = {
            param: _unprefixed(state) if state.get("base_started") else {}
            for param, state in saved.states.items()
        }
        # Loading into a new base leaves the present one intact if anything goes wrong.
        base = self._build(saved.groups)
        if isinstance(base, BaseOptimizer):
            base._import(Checkpoint(saved.groups, states, _unprefixed(saved.shared)))
        else:
            _load_uncast(base, states)

        def load() -> None:
            base.param_groups, self._base = self._base.param_groups, base

        def rest(state: State) -> State:
            return {key: value for key, value in state.items() if not key.startswith("base")}

        others = {param: rest(state) for param, state in saved.states.items()}
        return Checkpoint(saved.groups, others, rest(saved.shared)), load


def _for_base(group: Group) -> Group:
    """Copy a group for the base's constructor, which may not know of a prox."""
    return {key: value for key, value in group.items() if key != "prox"}


def _load_uncast(base: Optimizer, states: dict[Tensor, State]) -> None:
    """Let torch place the state, but undo its cast of every tensor to the parameter's dtype."""
    numbered = {number: state for number, state in enumerate(states.values()) if state}
    base.load_state_dict({"state": numbered, "param_groups": base.state_dict()["param_groups"]})
    for param, saved in states.items():
        for key, value in copy_like(saved, {}, None).items():
            placed = base.state[param][key]
            base.state[param][key] = value.to(placed.device) if isinstance(value, Tensor) else value


def _prefixed(state: State) -> State:
    return {f"base.{key}": value for key, value in state.items()}


def _unprefixed(state: State) -> State:
    return {key[len("base.") :]: value for key, value in state.items() if key.startswith("base.")}


def choose_update(base: Base | None, options: dict[str, Any]) -> Update:
    """Return the update for a ``base=`` argument and the keywords that came with it."""
    if base is not None:
        return _Delegate(base, options)
    if unknown := options.keys() - {"momentum", "dampening", "nesterov"}:
        raise TypeError(
            f"unexpected arguments {sorted(unknown)}: without base=, the update takes only "
            "momentum, dampening and nesterov"
        )
    return _Momentum(**options)
