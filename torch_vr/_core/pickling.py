"""Pickles name a class by its public path, and those of earlier releases still open."""

import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch

# The modules under which release 0.1 pickled its results, proxes and batches, and their classes.
_FORMER_MODULES = {
    "torch_vr.comparison._results": ("Comparison", "Measurement", "Run"),
    "torch_vr.estimators": (),
    "torch_vr.estimators._variance": ("Variance",),
    "torch_vr.games._solve": ("Equilibrium",),
    "torch_vr.linalg._results": ("KaczmarzResult", "PowerResult", "SpectralNormResult"),
    "torch_vr.linear._result": ("FitResult",),
    "torch_vr.maxcut._cuts": ("Rounding",),
    "torch_vr.maxcut._relax": ("Relaxation",),
    "torch_vr.maxcut._solve": ("Solution",),
    "torch_vr.problem._batches": ("IndexedBatch",),
    "torch_vr.prox._affine": ("Affine", "HalfSpace", "Hyperplane", "NullSpace"),
    "torch_vr.prox._penalties": ("L1", "ElasticNet", "GroupLasso", "SquaredL2"),
    "torch_vr.prox._sets": ("Box", "L1Ball", "L2Ball", "NonNegative", "Simplex"),
}
_FORMER_MODULE_OF = {name: module for module, names in _FORMER_MODULES.items() for name in names}
_published: dict[str, type] = {}


def publish(package: str, values: Iterable[Any]) -> None:
    """Make the classes among ``values`` pickle as members of ``package``, wherever they move."""
    for value in values:
        if isinstance(value, type):
            value.__module__, _published[value.__name__] = package, value
            if former := _FORMER_MODULE_OF.get(value.__name__):
                # torch.load matches classes by path, and the user can only allow today's.
                torch.serialization.add_safe_globals([value, (value, f"{former}.{value.__name__}")])


class _FormerModules:
    """An import hook that stands in for a former module. It is asked last, so a real one wins."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _FORMER_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update({name: _published[name] for name in _FORMER_MODULES[module.__name__]})


sys.meta_path.append(_FormerModules())
