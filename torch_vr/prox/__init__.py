"""Proximal operators: penalties and constraint sets for an optimizer's ``prox=``.

A prox is applied to the parameters after each gradient step. For a penalty h, ``prox(x, step)``
returns argmin h(u) + ‖u − x‖²/(2·step) as a new tensor, and ``prox.value(x)`` returns h(x). For a
set that is the nearest point, whatever the step, and h is 0 inside the set and ∞ outside. Any
function ``(x, step) -> Tensor`` can be used in their place.

Examples:
    >>> x = torch.tensor([3.0, -0.5])
    >>> torch_vr.prox.L1(1.0)(x, 1.0)
    tensor([2., 0.])
"""

from torch_vr._core import pickling as _pickling
from torch_vr.prox._affine import Affine, HalfSpace, Hyperplane, NullSpace

# These are for the rest of the library, and may change.
from torch_vr.prox._base import (
    Operator as Operator,
    Projection as Projection,
    constant as constant,
    on_entries as on_entries,
    tied_entries as tied_entries,
)
from torch_vr.prox._penalties import L1, ElasticNet, GroupLasso, SquaredL2
from torch_vr.prox._sets import Box, L1Ball, L2Ball, NonNegative, Simplex

__all__ = [
    "L1",
    "Affine",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "HalfSpace",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NullSpace",
    "Simplex",
    "SquaredL2",
]

_pickling.publish(__name__, (globals()[name] for name in __all__))
