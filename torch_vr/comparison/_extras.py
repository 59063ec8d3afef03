"""The packages of the ``compare`` extra, imported when they are needed."""

import importlib
from types import ModuleType


def import_extra(module: str, package: str, purpose: str) -> ModuleType:
    """Import a module, or say what needs it and how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {package}: run `pip install {package}`, or "
            '`pip install ".[compare]"` in a clone of torch_vr',
            name=error.name,
        ) from error
