"""Handing the step to another optimizer, given as ``base=``."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.state import copy_like
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Checkpoint, Group, State, pack, take_out, unpack
from torch_vr.optim._updates.base_metrics import entry_steps, prox_in_metric
from torch_vr.optim._updates.chain import Move, Part, Update
from torch_vr.optim._updates.descent import ProxStep, warn_of_momentum

Base = Callable[..., Optimizer]


class Delegate(Part):
    """Lets the ``base`` optimizer take the step, and then applies the prox if the base has none.

    The two optimizers share their parameter group dictionaries, so a scheduler affects both.

    Attributes:
        name: The name of the base's class.
    """

    def __init__(self, base: Base, options: dict[str, Any]) -> None:
        kind = getattr(base, "func", base)
        if not (isinstance(kind, type) and issubclass(kind, Optimizer)):
            raise TypeError(f"base must be an optimizer class, such as torch.optim.AdamW: {base!r}")
        if issubclass(kind, torch.optim.LBFGS | torch.optim.SparseAdam):
            raise TypeError(f"{kind.__name__} cannot be a base: it does not step on a dense .grad")
        self.name, self._make, self._options = kind.__name__, base, options
        self._plain = any(parent.__name__ in ("SGD", "ASGD") for parent in kind.__mro__)
        self._entry_steps = entry_steps(kind)
        self._base: Any = None

    def defaults(self) -> Group:
        return getattr(self._make, "keywords", {}) | self._options

    def own_rate(self) -> float | None:
        """Return the base's default lr for "auto", or None if it must be measured, as for SGD."""
        default = getattr(inspect.signature(self._make).parameters.get("lr"), "default", None)
        chosen = "lr" in getattr(self._make, "keywords", {})
        return default if isinstance(default, float) and (chosen or not self._plain) else None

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
        if self._plain:
            warn_of_momentum(groups)
        elif self._entry_steps is None and any(group["prox"] is not None for group in groups):
            warnings.warn(
                f"the metric of {self.name}'s step is not known, so the prox is taken in the "
                "Euclidean one and the run may settle away from the optimum: use Adam, AdamW, "
                "NAdam, Adamax, Adagrad, RMSprop or no base",
                stacklevel=5,
            )

    def apply(self, update: Update) -> None:
        self._base.param_groups = update.optimizer.param_groups
        with_prox = [
            m for m in update.moves if m.group["prox"] is not None and self._takes_prox_step()
        ]
        starts = [[p.clone() for p in move.params] for move in with_prox if self._entry_steps]
        with _decay_in_gradients([] if "weight_decay" in self._base.defaults else update.moves):
            self._base.step()
        if self._entry_steps is None:
            return ProxStep().apply(update._replace(moves=with_prox))
        for move, before in zip(with_prox, starts, strict=True):
            for param, start in zip(move.params, before, strict=True):
                steps = self._entry_steps(self._base.state[param], move.group)
                param.copy_(prox_in_metric(move.group["prox"], start, param, steps))

    @property
    def base(self) -> Any:
        """The optimizer that takes the step."""
        return self._base

    def _takes_prox_step(self) -> bool:
        return "prox" not in self._base.defaults

    def _blank_state(self, param: Tensor, group: Group) -> State:
        """Return state shaped like that which the base will make at the parameter's first step."""
        stand_in = torch.zeros_like(param, requires_grad=True)
        stand_in.grad = torch.zeros_like(param)
        settings = {key: value for key, value in group.items() if key != "param_names"}
        trial = self._build([settings | {"params": [stand_in]}])
        trial.step()
        return dict(trial.state[stand_in])

    def export(self, contents: Checkpoint) -> None:
        base, ours = self._base, isinstance(self._base, BaseOptimizer)
        inner = unpack(base, base.state_dict()) if ours else Checkpoint([], base.state, {})
        for group in contents.groups:
            for param in group["params"]:
                if not (state := inner.states.get(param, {})) and not param.requires_grad:
                    continue
                started = ours or bool(state)
                # torch.distributed.checkpoint loads only into entries that are already there.
                state = state if started else self._blank_state(param, group)
                contents.states[param] |= _prefixed(state) | {"base_started": started}
        contents.shared.update(_prefixed(inner.shared))

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        taken = {param: take_out(state, "base") for param, state in saved.states.items()}
        states = {p: _unprefixed(s) if s.get("base_started") else {} for p, s in taken.items()}
        shared = _unprefixed(take_out(saved.shared, "base"))
        # Loading into a new base leaves the present one intact if anything goes wrong.
        base = self._build(saved.groups)
        if isinstance(base, BaseOptimizer):
            base.load_state_dict(pack(base, Checkpoint(base.param_groups, states, shared)))
        else:
            _load_uncast(base, states)

        def load() -> None:
            base.param_groups, self._base = self._base.param_groups, base

        return load


@contextlib.contextmanager
def _decay_in_gradients(moves: list[Move]) -> Iterator[None]:
    """Supply weight decay to a base that has none of its own."""
    kept = {}
    try:
        for move in moves:
            for param in move.params if move.group["weight_decay"] else ():
                kept[param] = param.grad
                param.grad = torch.add(kept[param], param, alpha=move.group["weight_decay"])  # type: ignore[arg-type]
        yield
    finally:
        for param, grad in kept.items():
            param.grad = grad


def _for_base(group: Group) -> Group:
    """Copy a group for the base's constructor, which may not know of a prox."""
    return {key: value for key, value in group.items() if key != "prox"}


def _load_uncast(base: Optimizer, states: dict[Tensor, State]) -> None:
    """Load the state onto the devices that torch chooses, but keep the saved dtypes."""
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
