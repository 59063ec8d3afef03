"""Whitening a matrix's update: shrinking it along the directions in which its gradient varies most.

Each of the matrix's two sides, the rows and the columns, has a running covariance of the gradient.
Only its top eigenpairs are kept, so time and memory are linear in the size of the matrix. The
functions here take stacks of tensors of one shape. A tensor's first axis is its rows.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.precision import state_dtype
from torch_vr._core.random import host_generator
from torch_vr._core.state import State
from torch_vr.optim._whitened.tensors import unstacked

# The eigenpairs that are kept for each side.
RANK = 32
# The newest gradient's weight in the covariance.
NEWEST = 0.3
# Eigenvalues below this share of their mean are not told apart, which bounds the shrinking.
FLOOR = 0.2
# A matrix whose length is more than this times its width is not whitened. Most such matrices are
# tables of words or users, which overfit if they are.
LONGEST = 16

_SIDES = "left", "right"
_TINY = 1e-20


def initial_state(param: Tensor) -> State:
    """Return the state of a tensor that has seen no gradient; none if it is not to be whitened."""
    shape = math.prod(param.shape[:1]), math.prod(param.shape[1:])
    if param.ndim < 2 or param.is_complex() or not 1 < max(shape) <= LONGEST * min(shape):
        return {}
    state: State = {"refreshes": 0, "has_idle_entries": True}
    like: dict[str, Any] = {"dtype": state_dtype(param), "device": param.device}
    for side, size in zip(_SIDES, shape, strict=True):
        state[f"{side}_basis"] = torch.zeros(size, min(RANK, size), **like)
        state[f"{side}_values"] = torch.zeros(min(RANK, size), **like)
        state[f"{side}_scales"] = torch.ones(size, **like)
    return state


def refresh(states: list[State], departures: Tensor, squares: Tensor, eps: float) -> None:
    """Add one sample to each matrix's covariances, by one step of subspace iteration.

    Args:
        departures: Each gradient minus its running mean. What all gradients share is signal, and
            must not be shrunk.
        squares: Adam's running means of the squared gradients. They are overwritten.
    """
    if squares.is_meta:
        return
    least, roots = squares.flatten(1).amin(1).tolist(), squares.flatten(2).sqrt_().add_(eps)
    samples = departures.flatten(2).div_(roots)
    samples /= _norms(samples).add_(_TINY)
    weights = [max(NEWEST, 1 / (state["refreshes"] + 1)) for state in states]
    for side, sample, root in zip(_SIDES, (samples, samples.mT), (roots, roots.mT), strict=True):
        bases = torch.stack([_basis(state, side) for state in states])
        # The factorisation is small. On the host it works for every device, and gives every rank
        # the same bits. An overflow must not reach it.
        products = sample.bmm(sample.mT.bmm(bases)).cpu().nan_to_num_(0, 0, 0)
        new, old = products.new_tensor(weights)[:, None, None], _stack(states, side, "values").cpu()
        # The small term keeps the directions in which nothing has been seen yet.
        products = new * products + bases.cpu() * ((1 - new) * old[:, None] + 1e-9)
        bases, values, _ = torch.linalg.svd(products, full_matrices=False)
        scales = root.mean(2).cpu().nan_to_num_(1, 1).sqrt_()
        for name, stack in (("basis", bases.contiguous()), ("values", values), ("scales", scales)):
            for state, own in zip(states, unstacked(upload(stack, roots.device)), strict=True):
                state[f"{side}_{name}"] = own
    for state, square in zip(states, least, strict=True):
        state.update(refreshes=state["refreshes"] + 1, has_idle_entries=square == 0)


def _basis(state: State, side: str) -> Tensor:
    basis: Tensor = state[f"{side}_basis"]
    if state["refreshes"]:
        return basis
    start = torch.randn(basis.shape, generator=host_generator(0), dtype=torch.float64, device="cpu")
    return upload(torch.linalg.qr(start).Q, basis.device, basis.dtype)


def factors(states: list[State]) -> list[Tensor]:
    """Return stacks A, B, C and D, such that (I − AB)·u·(I − CD) is a whitened u.

    With eigenvectors U, a side is multiplied by S⁻¹(I − U·cuts·Uᵀ)S. S holds the roots of the
    scales by which Adam has divided the rows or columns. It puts half of that division after the
    whitening, so that the whole is symmetric, as a step must be to lead downhill.
    """
    found = []
    for side in _SIDES:
        bases, values = _stack(states, side, "basis"), _stack(states, side, "values")[:, None]
        size, rank = bases.shape[1:]
        # All eigenvalues sum to 1. Those that are kept are brought down to the level of the others.
        level = values[..., -1:].clamp_min(FLOOR / size)
        if size > rank:
            level = level.maximum((1 - values.sum(2, keepdim=True)) / (size - rank))
        cuts = 1 - (level / values.maximum(level)).sqrt()
        scales = _stack(states, side, "scales")[..., None]
        found.append((bases * cuts / scales, bases * scales))
    (left_out, left_in), (right_out, right_in) = found
    return [left_out, left_in.mT, right_in, right_out.mT]


def whiten_(updates: Tensor, states: list[State], factors: list[Tensor]) -> None:
    """Whiten each matrix, and give it back its norm.

    An entry that has never had a gradient stays zero, so that masks and padding rows hold.
    """
    A, B, C, D = factors
    updates = updates.view(*updates.shape[:2], -1)
    before = _norms(updates)
    moving = updates.sign().abs_() if any(s["has_idle_entries"] for s in states) else None
    updates.baddbmm_(A, B.bmm(updates), alpha=-1)
    updates.baddbmm_(updates.bmm(C), D, alpha=-1)
    if moving is not None:
        updates.mul_(moving)
    updates.mul_(before.div_(_norms(updates).add_(_TINY)))


def _stack(states: list[State], side: str, name: str) -> Tensor:
    return torch.stack([state[f"{side}_{name}"] for state in states])


def _norms(stack: Tensor) -> Tensor:
    return torch.linalg.vector_norm(stack, dim=(1, 2), keepdim=True)
