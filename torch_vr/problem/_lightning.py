"""What Lightning does to a batch between the loader and ``training_step``."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import nn

_HOOKS = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"


def _overrides(owner: Any, hook: str) -> bool:
    method = getattr(owner, hook, None)
    module = getattr(method, "__module__", None) or ""
    return method is not None and not module.startswith(("lightning.", "pytorch_lightning."))


def as_lightning_passes_it(model: nn.Module, batches: Iterator[Any]) -> Iterator[Any]:
    """Apply the batch hooks of a ``LightningModule`` or its data module, if it is being fitted."""
    trainer: Any = None
    if hasattr(type(model), _HOOKS[-1]):
        with contextlib.suppress(AttributeError, RuntimeError):  # it has no trainer
            trainer = model.trainer
    if not hasattr(trainer, "datamodule"):  # Fabric's stand-in for a trainer calls no hooks
        return batches
    before, transfer, after = (
        getattr(trainer.datamodule if _overrides(trainer.datamodule, hook) else model, hook)
        for hook in _HOOKS
    )
    cast, device = trainer.precision_plugin.convert_input, trainer.strategy.root_device
    return (after(transfer(before(cast(batch), 0), device, 0), 0) for batch in batches)
