"""The public names and signatures, which are kept for good. As a script, it records new ones."""

import inspect
import re

import pytest

import torch_vr
from tests.support import ROOT, run_python

PINNED = ROOT / "tests" / "public_api.txt"


def public(module=torch_vr):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value)
        else:
            yield f"{module.__name__}.{name}", value


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in's
        return ""
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(bare)))


def surface():
    lines = []
    for name, value in public():
        lines.append(name + signature(value))
        ours = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("torch_vr")]
        for member in sorted({m for c in ours for m in vars(c) if not m.startswith("_")}):
            found = getattr(value, member)
            lines.append(f"{name}.{member}{signature(found) if inspect.isroutine(found) else ''}")
    return lines


def test_the_surface_is_the_pinned_one():
    assert surface() == PINNED.read_text().splitlines()


@pytest.mark.parametrize(("name", "value"), list(public()), ids=[name for name, _ in public()])
def test_each_name_has_an_example(name, value):
    assert ">>>" in value.__doc__


@pytest.mark.slow
def test_importing_loads_nothing_heavy():
    script = (
        "import sys, torch; old = {*sys.modules}; import torch_vr; print(*{*sys.modules} - old)"
    )
    added = run_python("-c", script).split()
    heavy = ("numba", "tensorboard", "sklearn", "scipy", "torchvision", "torch._dynamo", "sympy")
    assert "torch_vr" in added
    assert [name for name in added if name.startswith(heavy)] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n")
