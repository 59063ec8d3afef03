"""The base class of all optimizers: validation, state allocation, checkpoints and copying."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.checks import check_number
from torch_vr._core.state import copy_like
from torch_vr._core.torch_internals import optimizer_hooks, step_is_observed
from torch_vr.optim import _checkpoint
from torch_vr.optim._checkpoint import Checkpoint, Group, State

_Step = TypeVar("_Step", bound=Callable[..., Any])


def _hooked_on_demand(step: _Step) -> _Step:
    """Apply torch's ``step`` wrapper only while a step hook or the profiler is active.

    Torch's wrapper costs as much as a small model's whole update.
    """
    hooked = torch.optim.Optimizer.profile_hook_step(step)

    @functools.wraps(step)
    def wrapper(self: torch.optim.Optimizer, *args: Any, **kwargs: Any) -> Any:
        return (hooked if step_is_observed(self) else step)(self, *args, **kwargs)

    wrapper.hooked = True  # type: ignore[attr-defined]
    return cast(_Step, wrapper)


class BaseOptimizer(torch.optim.Optimizer):
    """Subclasses implement `_step`, and optionally `_check_group` and `_init_state`.

    Per-parameter state is in ``self.state[param]``, and other state in ``self._shared``. Both hold
    tensors and plain Python values under string keys. Both are fully allocated in the constructor,
    because ``torch.distributed.checkpoint`` loads only into entries that exist. Keys and class
    names are part of the checkpoint format.
    """

    def __init__(self, params: ParamsT, defaults: Group, shared: State | None = None) -> None:
        self._shared: State = {} if shared is None else shared
        super().__init__(params, defaults)

    def _check_group(self, group: Group) -> None:
        """Raise if a setting is bad. Runs on new groups and on those of a checkpoint."""
        check_number("lr", group["lr"], at_least=0)
        check_number("weight_decay", group.get("weight_decay", 0), at_least=0)
        if group.get("prox") is not None and "prox" not in self.defaults:
            raise ValueError(f"{type(self).__name__} takes no prox")
        if group.get("prox") is not None and (
            not callable(group["prox"]) or isinstance(group["prox"], type)
        ):
            raise TypeError(
                "prox must be callable as prox(x, step), such as torch_vr.prox.L1(0.1), "
                f"got {group['prox']!r}"
            )

    def _init_state(self, param: Tensor, group: Group) -> State:
        """Return a parameter's initial state.

        It must have no side effects, because it is also called to get a template for loading.
        """
        return {}

    def _step(self) -> None:
        """Update the parameters from their ``.grad``; runs without gradient tracking."""
        raise NotImplementedError

    def add_param_group(self, param_group: Group) -> None:
        """Add a parameter group. If it is invalid, raise an error and change nothing."""
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            self._check_group(group)
            self.state.update({p: self._init_state(p, group) for p in group["params"]})
        except Exception:
            self.param_groups.pop()
            raise

    @_hooked_on_demand
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A ``closure`` is called once, first, and its value is returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            self._step()
        return loss

    def state_dict(self) -> dict[str, Any]:
        """Return all state as tensors and plain values, with the format's version."""
        for pre_hook in optimizer_hooks(self, "state_dict_pre"):
            pre_hook(self)
        packed = _checkpoint.pack(self, self._export())
        for post_hook in optimizer_hooks(self, "state_dict_post"):
            packed = post_hook(self, packed) or packed
        return packed

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a checkpoint. If it does not match, raise an error and change nothing."""
        state_dict = dict(state_dict)
        for pre_hook in optimizer_hooks(self, "load_state_dict_pre"):
            state_dict = pre_hook(self, state_dict) or state_dict
        saved = _checkpoint.unpack(self, state_dict)
        for group in saved.groups:
            self._check_group(group)
        self._import(saved)
        for post_hook in optimizer_hooks(self, "load_state_dict_post"):
            post_hook(self)

    def _export(self) -> Checkpoint:
        """Return what a checkpoint holds. Tensors are not copied, as in ``torch.optim``."""
        # A scheduler can turn on a setting, such as momentum, whose state is not allocated until
        # the next step.
        states = {
            p: self._init_state(p, group) | self.state[p]
            for group in self.param_groups
            for p in group["params"]
        }
        return Checkpoint(self.param_groups, states, dict(self._shared))

    def _import(self, saved: Checkpoint) -> None:
        """Load a checkpoint with validated groups. Nothing changes until all checks have passed."""
        states = {
            p: copy_like(saved.states[p], self._init_state(p, group), p.device)
            for group in saved.groups
            for p in group["params"]
        }
        device = next(iter(states), torch.empty(0)).device
        shared = copy_like(saved.shared, self._shared, device)
        # In place, because wrappers and schedulers hold on to these containers.
        self.state.update(states)
        self._shared.update(shared)
        for group, loaded in zip(self.param_groups, saved.groups, strict=True):
            group.clear()
            group.update(loaded)

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's patch of `step` belong to this object, as in torch.optim.
        return {
            name: value
            for name, value in self.__dict__.items()
            if name != "step" and not name.startswith("_optimizer_")
        }
