"""The dual state of mirror descent and the expert methods."""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_vr._core.precision import state_dtype, widened
from torch_vr._core.torch_internals import write_count
from torch_vr.geometry import Entropy, Geometry
from torch_vr.optim._base import BaseOptimizer
from torch_vr.optim._checkpoint import Checkpoint, Group, State
from torch_vr.optim._updates.chain import follow_device


def _point(dual: Tensor, param: Tensor, geometry: Geometry) -> Tensor:
    """The parameter's value for this dual point, before it is rounded to the parameter's dtype."""
    point = geometry.from_dual(dual.to(state_dtype(param)))
    if not isinstance(point, Tensor) or point.shape != param.shape:
        raise ValueError(f"the geometry must return tensors of shape {tuple(param.shape)}")
    return point


def _stamp(param: Tensor, geometry: Geometry) -> object:
    """A value that changes when the parameter is written to, computed without reading it."""
    if param.is_inference():  # no version counter, so never equal to an earlier stamp
        return object()
    return write_count(param), param.data_ptr(), geometry


class DualOptimizer(BaseOptimizer):
    """Keeps each parameter's dual point in ``state["dual"]``.

    The dual point (for entropy, the log-weights) preserves a weight such as e⁻¹⁰⁰⁰, which
    underflows to zero in the parameter. If other code writes to the parameter, the dual point is
    updated to match.
    """

    def __init__(self, params: ParamsT, defaults: Group) -> None:
        self._stamps: dict[Tensor, object] = {}
        super().__init__(params, defaults)

    def _geometry(self, group: Group) -> Geometry:
        raise NotImplementedError

    def _widened(self, param: Tensor) -> Tensor:
        """The parameter in the dual point's dtype."""
        return widened(param.detach())

    def _check_start(self, group: Group) -> None:
        geometry = self._geometry(group)
        for param in (p for p in group["params"] if p not in self.state):
            geometry.check(param.detach())
            if isinstance(geometry, Entropy) and not param.is_meta and (param == 0).any():
                warnings.warn(
                    "the start has weights of exactly zero, which stay zero unless a checkpoint "
                    "restores their logarithms; start inside the simplex to use them all",
                    stacklevel=2,
                )

    def _init_state(self, param: Tensor, group: Group) -> State:
        return {"dual": self._geometry(group).to_dual(self._widened(param)).clone()}

    def _import(self, saved: Checkpoint) -> None:
        super()._import(saved)
        self._stamps.clear()

    def _follow(self, param: Tensor, geometry: Geometry) -> None:
        """Update the dual point if other code has changed the parameter."""
        if self._stamps.get(param) == _stamp(param, geometry):
            return
        (state,) = follow_device([param], self.state)
        wide = self._widened(param)
        dual, fresh = state["dual"].to(wide.dtype), geometry.to_dual(wide)
        if param.is_cpu and fresh.isnan().any() and not wide.isnan().any():
            raise ValueError(f"a parameter was moved to a point outside the set of {geometry}")
        expected = widened(_point(dual, param, geometry).to(param.dtype))
        # Some devices flush subnormal numbers to zero, so allow a difference of that size.
        kept = (expected - wide).abs() <= torch.finfo(expected.dtype).tiny
        if isinstance(geometry, Entropy):
            fresh = torch.where(kept, geometry.project(dual), fresh)
        with torch.inference_mode(False):  # later steps update it in place, in any mode
            self._adopt(state, torch.where(kept.all(), dual, fresh))

    def _adopt(self, state: State, dual: Tensor) -> None:
        state["dual"] = dual

    def _settle(self, param: Tensor, dual: Tensor, geometry: Geometry) -> None:
        """Project ``dual``, which may be overwritten, and move the parameter there."""
        if type(geometry) is Entropy:
            # Adding a constant to log-weights does not change the distribution, and subtracting the
            # maximum is cheaper than a log-softmax.
            dual.sub_(dual.amax(() if geometry.dim is None else geometry.dim, keepdim=True))
        else:
            dual = geometry.project(dual)
        param.copy_(_point(dual, param, geometry))
        self.state[param]["dual"] = dual
        self._stamps[param] = _stamp(param, geometry)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stamps": {}}
