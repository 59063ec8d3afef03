"""QUBO and Ising problems, as MAX-CUT on a graph with one more vertex."""

import dataclasses
import math
from typing import Any, Literal

import torch
from torch import Tensor

from torch_vr._core.checks import check_choice
from torch_vr._core.precision import exact_products, sum_dtype
from torch_vr._core.scaling import check_in_range
from torch_vr._core.tensors import TensorLike, as_finite_real, as_tensor, check_same_device
from torch_vr._numerics.stacks import tensor_stack_of
from torch_vr.maxcut._graph import as_square
from torch_vr.maxcut._relax import Relaxation
from torch_vr.maxcut._solve import solve


@dataclasses.dataclass(frozen=True)
class QuboSolution:
    """What `solve_qubo` returns. Each tensor starts with the batch axes of ``Q``.

    Attributes:
        x: The best assignment found, as 0 and 1 or as ±1.
        value: Its objective.
        lower_bound: A bound that no assignment's objective is below.
        relaxation: That of the equivalent MAX-CUT problem, which certifies the bound.
        converged: Whether the relaxation met its tolerance. This does not mean that ``x`` is
            optimal.
        iterations: The number of sweeps that the relaxation took.

    Examples:
        >>> solution = torch_vr.maxcut.solve_qubo(-torch.eye(2))
        >>> solution.x, bool(solution.lower_bound <= solution.value)
        (tensor([1., 1.]), True)
    """

    x: Tensor
    value: Tensor
    lower_bound: Tensor
    relaxation: Relaxation
    converged: Tensor
    iterations: Tensor


def solve_qubo(
    Q: TensorLike,
    linear: TensorLike | None = None,
    *,
    domain: Literal["binary", "spin"] = "binary",
    time_limit: float | None = None,
    generator: torch.Generator | None = None,
    **options: Any,
) -> QuboSolution:
    """Minimise xᵀQx + linearᵀx over vectors of 0 and 1, or of ±1, and bound the minimum.

    The first is a QUBO (quadratic unconstrained binary optimization), and the second an Ising
    model with fields. Either is converted to MAX-CUT and passed to `solve`.

    Args:
        Q: Any square matrix, such as a triangular one: (..., n, n) dense, or (n, n) sparse.
            Integer and boolean entries give float64 results.
        linear: The linear term, of shape (n,) or (..., n).
        domain: "binary" for entries of 0 and 1, or "spin" for ±1.
        time_limit: As in `solve`.
        generator: The source of all randomness.
        **options: The other arguments of `solve`.

    Examples:
        >>> Q = torch.tensor([[-3.0, 4.0, 0.0], [0.0, -2.0, 4.0], [0.0, 0.0, -1.0]])
        >>> solution = torch_vr.maxcut.solve_qubo(Q)
        >>> solution.x, solution.value
        (tensor([1., 0., 1.]), tensor(-4.))
        >>> torch_vr.maxcut.solve_qubo(Q, torch.tensor([0.0, 1.0, 0.0]), domain="spin").x
        tensor([ 1., -1.,  1.])

    Reference:
        Barahona, Jünger and Reinelt, "Experiments in quadratic 0-1 programming", 1989.
    """
    check_choice("domain", domain, ("binary", "spin"))
    given = as_square("Q", Q)
    Q, shape = given.to(sum_dtype(given)), given.shape[:-1]
    linear = Q.new_zeros(shape, layout=torch.strided) if linear is None else _checked(linear, Q)
    matrices = tensor_stack_of(Q)

    def rows(vectors: Tensor) -> Tensor:
        return vectors.reshape(matrices.count, 1, -1)

    def objective(x: Tensor) -> Tensor:
        return (x * (matrices.times(rows(x)).reshape(shape) + linear)).sum(-1)

    with exact_products(Q.device):
        ones = torch.ones_like(linear)
        if domain == "spin":  # with all spins on the last vertex's side, the cut is 0
            fields, uncut, per_cut = linear, objective(ones), 2.0
        else:  # x = (1 − spins)/2
            sums = matrices.times(rows(ones)) + matrices.transposed_times(rows(ones))
            fields, uncut, per_cut = -sums.reshape(shape) - 2 * linear, objective(0 * ones), 0.5
        check_in_range("a row sum of Q", fields)
        cut = solve(_weights(Q, fields), time_limit=time_limit, generator=generator, **options)
        spins = cut.assignment[..., :-1] * cut.assignment[..., -1:]
        x = spins if domain == "spin" else (1 - spins) / 2
        value = objective(x)
    bound = (uncut - per_cut * cut.upper_bound).minimum(value)
    rounded = bound.to(given.dtype)
    below = rounded.nextafter(torch.full_like(rounded, -math.inf))
    rounded, value = torch.where(rounded > bound, below, rounded), value.to(given.dtype)
    check_in_range("the objective", value + 0 * rounded)
    return QuboSolution(
        x.to(given.dtype), value, rounded, cut.relaxation, cut.converged, cut.iterations
    )


def _checked(linear: TensorLike, Q: Tensor) -> Tensor:
    vector = as_finite_real("linear", as_tensor("linear", linear).detach().to_dense())
    check_same_device(Q=Q, linear=vector)
    if vector.shape not in (Q.shape[-1:], Q.shape[:-1]):
        raise ValueError(
            f"linear must have one entry for each row of Q, whose shape is {tuple(Q.shape)}, "
            f"got shape {tuple(vector.shape)}"
        )
    return vector.to(Q.dtype).expand(Q.shape[:-1])


def _weights(Q: Tensor, fields: Tensor) -> Tensor:
    """Q + Qᵀ, with a last vertex that is joined to each of the others by its field."""
    size = Q.shape[-1]
    if Q.layout == torch.strided:
        half = torch.nn.functional.pad(torch.cat([Q, fields[..., None]], -1), (0, 0, 0, 1))
        return half + half.mT
    coo, each = Q.to_sparse_coo().coalesce(), torch.arange(size, device=Q.device)
    ends = torch.cat([coo.indices(), torch.stack([each, torch.full_like(each, size)])], 1)
    entries = torch.cat([ends, ends.flip(0)], 1), torch.cat([coo.values(), fields]).repeat(2)
    return torch.sparse_coo_tensor(
        *entries, (size + 1,) * 2, device=Q.device, check_invariants=False
    )
