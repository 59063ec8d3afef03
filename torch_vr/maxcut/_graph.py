"""A weight matrix, validated and converted to the form that all the solvers use."""

import dataclasses
import functools
import math

import torch
from torch import Tensor

from torch_vr._core.precision import exact_products, sum_dtype
from torch_vr._core.scaling import check_in_range, power_of_two
from torch_vr._core.tensors import (
    TensorLike,
    as_finite_real,
    as_tensor,
    coalesced,
    is_sparse,
    to_csr,
)
from torch_vr._numerics.matrices import Matrices
from torch_vr._numerics.stacks import tensor_stack_of


def rounding_allowance(dtype: torch.dtype) -> float:
    """A relative error margin: far above a long sum's rounding error, far below any tolerance."""
    return float(torch.finfo(dtype).eps ** (2 / 3))


@dataclasses.dataclass(frozen=True)
class Graph:
    """A batch of graphs, flattened to one batch axis. A single graph is a batch of one.

    Attributes:
        weights: (graphs, size, size) dense or (size, size) CSR, in the device's most precise
            dtype; exactly symmetric, with a zero diagonal, and divided by ``scale``.
        scale: (graphs,) powers of two, so that dividing is exact and no square overflows.
        batch_shape: The batch axes of the caller's tensor.
        dtype: The dtype of results.
        connected: If isolated vertices are left out, the original indices of the remaining ones.
        isolated: How many are left out.
    """

    weights: Tensor
    scale: Tensor
    batch_shape: torch.Size
    dtype: torch.dtype
    connected: Tensor | None = None
    isolated: int = 0

    @property
    def count(self) -> int:
        return len(self.scale)

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.weights.device

    @functools.cached_property
    def row_sums(self) -> Tensor:
        return self.multiply(self.scale.new_ones(self.count, self.size, 1))[..., 0]

    @functools.cached_property
    def degrees(self) -> Tensor:
        """Each vertex's sum of absolute weights."""
        return dataclasses.replace(self, weights=self.weights.abs()).row_sums

    @functools.cached_property
    def matrices(self) -> Matrices:
        return tensor_stack_of(self.weights)

    def in_dtype(self, dtype: torch.dtype) -> "Graph":
        return dataclasses.replace(self, weights=self.weights.to(dtype), scale=self.scale.to(dtype))

    def multiply(self, columns: Tensor) -> Tensor:
        """The weights times (graphs, size, k) columns."""
        with exact_products(self.device):
            return self.matrices.matmul(columns)

    def cuts(self, spins: Tensor) -> Tensor:
        """The scaled cut of each ±1 column of (graphs, size, k) ``spins``."""
        spins = spins.to(self.scale.dtype)
        agreement = self.multiply(spins).mul_(spins).sum(1)
        return (self.row_sums.sum(1, keepdim=True) - agreement) / 4

    def unbatch(self, tensor: Tensor) -> Tensor:
        """Give a result the caller's batch axes and dtype."""
        return tensor.reshape(self.batch_shape + tensor.shape[1:]).to(self.dtype)

    def with_isolated(self, result: Tensor, fill: Tensor | float) -> Tensor:
        """Expand a result to all the original vertices, with ``fill`` for the isolated ones."""
        if self.connected is None:
            return result
        axis, shape = len(self.batch_shape), list(result.shape)
        shape[axis] += self.isolated
        whole = result.new_empty(shape)
        whole[...] = fill
        return whole.index_copy_(axis, self.connected, result)

    def unscale(self, weight: Tensor, *, round_up: bool = False) -> Tensor:
        """`unbatch` for sums of weights. A bound stays a bound if it is rounded up."""
        exact = weight * self.scale.reshape(-1, *[1] * (weight.ndim - 1))
        result = exact.to(self.dtype)
        if round_up:
            above = torch.nextafter(result, torch.full_like(result, math.inf))
            result = torch.where(result.to(exact.dtype) < exact, above, result)
        return self.unbatch(check_in_range("the sum of the weights", result))


def as_square(name: str, value: TensorLike) -> Tensor:
    """A finite, real, square matrix, or a dense batch of them."""
    W = as_tensor(name, value).detach()
    if W.ndim < 2 or W.shape[-1] != W.shape[-2] or 0 in W.shape:
        raise ValueError(
            f"{name} must be a square matrix, or a batch, and not empty: got {W.shape}"
        )
    if is_sparse(W) and (W.ndim > 2 or W.dense_dim()):
        raise ValueError(
            f"a sparse {name} must be one matrix with two sparse axes: batch them with .to_dense()"
        )
    return as_finite_real(name, W)


def as_graph(W: TensorLike, *, drop_isolated: bool = False) -> Graph:
    """Check a caller's weights and convert them, leaving them unchanged."""
    W = as_square("W", W)
    convert = _sparse_weights if is_sparse(W) else _dense_weights
    weights, scale = convert(W, sum_dtype(W))
    weights, connected = _without_isolated(weights) if drop_isolated else (weights, None)
    weights = to_csr(weights) if is_sparse(W) else weights
    return Graph(weights, scale, W.shape[:-2], W.dtype, connected, W.shape[-1] - weights.shape[-1])


def _without_isolated(weights: Tensor) -> tuple[Tensor, Tensor | None]:
    """The weights between the vertices that have an edge in some graph, and those vertices."""
    if is_sparse(weights):
        connected = weights.indices()[0].unique_consecutive()
    else:
        connected = (weights != 0).any(2).any(0).nonzero()[:, 0]
    if not len(connected):
        connected = connected.new_zeros(1)
    if len(connected) == weights.shape[-1]:
        return weights, None
    if not is_sparse(weights):
        return weights.index_select(1, connected).index_select(2, connected), connected
    ends = torch.searchsorted(connected, weights.indices().contiguous())
    return coalesced(ends, weights.values(), (len(connected),) * 2), connected


def _dense_weights(W: Tensor, precise: torch.dtype) -> tuple[Tensor, Tensor]:
    loops = torch.eye(W.shape[-1], dtype=torch.bool, device=W.device)
    weights = W.reshape(-1, *W.shape[-2:]).masked_fill(loops, 0).to(precise)
    scale = power_of_two(weights.abs().amax((1, 2)))
    weights /= scale[:, None, None]
    faults = _differ(weights, weights.mT, W.dtype)
    if not W.is_meta and faults.any():
        raise _asymmetry_error(faults.reshape(W.shape).nonzero()[0].tolist())
    return (weights + weights.mT).div_(2).contiguous(), scale


def _sparse_weights(W: Tensor, precise: torch.dtype) -> tuple[Tensor, Tensor]:
    W, size = W.to_sparse_coo().coalesce(), W.shape[0]
    ends, weights = W.indices(), W.values().to(precise)
    keep = (ends[0] != ends[1]) & (weights != 0)
    if not keep.all():
        ends, weights = ends[:, keep], weights[keep]
    scale = power_of_two(torch.cat([weights.abs(), weights.new_zeros(1)]).amax(0, keepdim=True))
    weights = weights / scale
    mirrored = weights[_mirror_positions(ends, size)]
    faults = _differ(weights, mirrored, W.dtype)
    if faults.any():
        raise _asymmetry_error(ends[:, faults][:, 0].tolist())
    weights.add_(mirrored).div_(2)
    return coalesced(ends, weights, W.shape), scale


def _mirror_positions(ends: Tensor, size: int) -> Tensor:
    """For each of the sorted entries (i, j), the position of (j, i)."""
    mirrored, positions = (ends[1] * size).add_(ends[0]).sort()
    keys = (ends[0] * size).add_(ends[1])
    if not torch.equal(keys, mirrored):
        raise _asymmetry_error(list(divmod(int(keys[~torch.isin(keys, mirrored)][0]), size)))
    return positions


def _differ(weights: Tensor, mirrored: Tensor, dtype: torch.dtype) -> Tensor:
    """Where scaled weights differ by more than the rounding of whatever computed them."""
    tolerance = weights.abs().mul_(rounding_allowance(dtype)).add_(4 * torch.finfo(dtype).eps)
    return (weights - mirrored).abs_() > tolerance


def _asymmetry_error(index: list[int]) -> ValueError:
    *batch, i, j = index
    return ValueError(
        f"W must be symmetric, but W{index} differs from W{[*batch, j, i]}: "
        "if each edge is stored once, pass W + W.mT"
    )
