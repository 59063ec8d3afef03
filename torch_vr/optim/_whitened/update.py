"""One step of `WhitenedAdam`, for tensors that share a device, a dtype and Adam's settings."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vr._core.precision import state_dtype
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Group, State
from torch_vr.optim._whitened import direction, length, schedule, tensors, whitening

# The most entries that are updated at once. The CPU is quickest with what fits in its cache. A
# device wants few launches, and this only bounds the temporary memory.
_AT_ONCE_ON_CPU, _AT_ONCE_ON_DEVICE = 2**19, 2**26

_MOMENTS = "exp_avg", "exp_avg_sq"

Factors = dict[Any, list[Tensor]]


class Entry(NamedTuple):
    """A parameter with its state and its group."""

    param: Tensor
    state: State
    group: Group

    @property
    def is_whitened(self) -> bool:
        return bool(self.group["whiten"]) and "refreshes" in self.state

    @property
    def is_pretrained(self) -> bool:
        given = self.group["pretrained"]
        return bool(self.state["looks_trained"] if given is None else given)

    @property
    def step_size(self) -> float:
        """The peak step size, before ``lr`` and the schedule multiply it."""
        if self.group["step_size"] is not None:
            return float(self.group["step_size"])
        size, growth = self.state["size"], self.state["growth"]
        is_long = self.param.ndim > 1 and "refreshes" not in self.state
        return length.step_size(size, growth, self.is_pretrained, is_long)


def new_state(param: Tensor) -> State:
    """Return the state of a parameter that has taken no step."""
    dtype, layout = state_dtype(param), torch.contiguous_format
    buffers = _MOMENTS if param.dtype == dtype else (*_MOMENTS, "remainder")
    return (
        {"step": 0, "last_refresh": 0, "size": 0.0, "growth": 0.0, "looks_trained": False}
        | {key: torch.zeros_like(param, dtype=dtype, memory_format=layout) for key in buffers}
        | whitening.initial_state(param)
    )


def fits(state: State, param: Tensor) -> bool:
    """Whether the state's buffers have the parameter's shape and device, and the right layout."""
    wanted = param.shape, param.device, state_dtype(param), True
    return ("remainder" in state) == (param.dtype != wanted[2]) and all(
        m is not None and (m.shape, m.device, m.dtype, m.is_contiguous()) == wanted
        for m in map(state.get, _MOMENTS)
    )


def refitted(state: State, param: Tensor) -> State:
    """Return a state that `fits`. The old one's contents are kept if it has the right shape."""
    new = new_state(param)
    if all(key in state and state[key].shape == param.shape for key in _MOMENTS):
        for key in new.keys() & state.keys() if not state["exp_avg"].is_meta else ():
            new[key] = new[key].copy_(state[key]) if isinstance(new[key], Tensor) else state[key]
    return new


def take_step(entries: list[Entry], refreshing: bool, known: Factors) -> Factors:
    """Update the parameters. If ``refreshing``, the whitening first learns from this gradient.

    Returns:
        The whitening's factors for each stack, to be passed as ``known`` in the next step.
    """
    betas, eps, used = entries[0].group["betas"], entries[0].group["eps"], {}
    for portion in _portions(entries):
        members = [entry for alike in portion for entry in alike]
        means, squares = ([tensors.local(e.state[key]) for e in members] for key in _MOMENTS)
        grads = [_gradient(entry, means[0].dtype) for entry in members]
        starts = list(itertools.accumulate(map(len, portion[:-1]), initial=0))
        stacks = [
            means[0].new_zeros(len(alike), *means[start].shape)
            for alike, start in zip(portion, starts, strict=True)
        ]
        updates = [update for stack in stacks for update in tensors.unstacked(stack)]
        direction.subtract_directions(updates, grads, means, squares, betas, eps)
        for alike, start, stack in zip(portion, starts, stacks, strict=True):
            if not alike[0].is_whitened:
                continue
            param, states = alike[0].param, [entry.state for entry in alike]
            if refreshing:
                own = slice(start, start + len(alike))
                departures, mean_squares = torch.stack(grads[own]), torch.stack(squares[own])
                foreach.sub_(tensors.unstacked(departures), means[own])
                departures = tensors.joined(departures, param)
                whitening.refresh(states, departures, tensors.joined(mean_squares, param), eps)
            key = stack.device, stack.dtype, *map(id, states)
            used[key] = whitening.factors(states) if refreshing or key not in known else known[key]
            whitening.whiten_(whole := tensors.joined(stack, param), states, used[key])
            if whole is not stack:
                updates[start] = tensors.shard_of(whole[0], param)
        _move(members, updates)
    return used


def _portions(entries: list[Entry]) -> Iterator[list[list[Entry]]]:
    """Split the entries into portions of bounded size, each a list of stacks of one shape.

    A sharded matrix is gathered to be whitened, so it is a stack by itself.
    """
    most = _AT_ONCE_ON_CPU if entries[0].param.is_cpu else _AT_ONCE_ON_DEVICE
    sharded = tensors.is_sharded(entries[0].param)
    by_shape = collections.defaultdict[Any, list[Entry]](list)
    for entry in entries:
        by_shape[id(entry.param) if sharded else entry.param.shape, entry.is_whitened].append(entry)
    portion: list[list[Entry]] = []
    room = most
    for alike in by_shape.values():
        size = alike[0].param.numel()
        count = max(1, most // size)
        for start in range(0, len(alike), count):
            stack = alike[start : start + count]
            if portion and len(stack) * size > room:
                yield portion
                portion, room = [], most
            portion.append(stack)
            room -= len(stack) * size
    yield portion


def _gradient(entry: Entry, dtype: torch.dtype) -> Tensor:
    """Return the gradient as Adam's kernel takes it. ``.grad`` itself is never changed."""
    param, _, group = entry
    grad = tensors.local(param.grad)
    if grad.layout != torch.strided or grad.dtype != dtype:
        grad = grad.to_dense().to(dtype)
    if group["maximize"]:
        grad = -grad
    if group["weight_decay"] and not group["decoupled_weight_decay"]:
        grad = grad.add(tensors.local(param), alpha=group["weight_decay"])
    return grad.contiguous()


def _move(entries: list[Entry], updates: list[Tensor]) -> None:
    """Decay the weights, and add the updates times their step sizes."""
    points = params = [tensors.local(entry.param) for entry in entries]
    if narrow := params[0].dtype != updates[0].dtype:
        # A step is often too short for half precision, so what rounding drops is carried forward.
        points = [tensors.local(entry.state["remainder"]) for entry in entries]
        foreach.add_(points, params)
    lengths, decayed, kept = [], [], []
    for entry, point in zip(entries, points, strict=True):
        group, count = entry.group, entry.state["step"]
        step = schedule.factor(group, count) * entry.step_size
        lengths.append(step * direction.bias_correction(group["betas"], count))
        if group["weight_decay"] and group["decoupled_weight_decay"]:
            decayed.append(point)
            kept.append(max(0.0, 1 - step * float(group["weight_decay"])))
    if decayed:
        foreach.mul_(decayed, kept)
    foreach.mul_(updates, lengths)
    foreach.add_(points, updates)
    if narrow:
        foreach.copy_(params, points)
        foreach.sub_(points, params)
