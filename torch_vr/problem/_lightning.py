"""Which loader Lightning trains on, and what it does to a batch before ``training_step``."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import nn
from torch.utils.data import DataLoader

from torch_vr._core.torch_internals import map_lightnings_loader
from torch_vr.problem._tracking import Tracker, tracked

_HOOKS = "on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"


def _overrides(owner: Any, hook: str) -> bool:
    method = getattr(owner, hook, None)
    module = getattr(method, "__module__", None) or ""
    return method is not None and not module.startswith(("lightning.", "pytorch_lightning."))


def _trainer_of(model: nn.Module) -> Any:
    """Return the ``Trainer`` of a ``LightningModule``, or None. Fabric has only a stand-in."""
    with contextlib.suppress(AttributeError, RuntimeError):  # it has no trainer
        if hasattr(type(model), _HOOKS[-1]) and hasattr(model.trainer, "datamodule"):
            return model.trainer
    return None


def track_lightnings_loader(model: nn.Module, tracker: Tracker) -> bool:
    """If Lightning is fitting the model on one loader, track that from its next pass."""
    trainer = _trainer_of(model)
    if trainer is None or not isinstance(trainer.train_dataloader, DataLoader):
        return False
    if not hasattr(trainer.train_dataloader, "tracker"):
        map_lightnings_loader(trainer, lambda loader: tracked(loader, tracker)[0])
    return tracked(trainer.train_dataloader)[1] is tracker


def as_lightning_passes_it(model: nn.Module, batches: Iterator[Any]) -> Iterator[Any]:
    """Apply the batch hooks of a ``LightningModule`` or its data module, if it is being fitted."""
    if (trainer := _trainer_of(model)) is None:
        return batches
    before, transfer, after = (
        getattr(trainer.datamodule if _overrides(trainer.datamodule, hook) else model, hook)
        for hook in _HOOKS
    )
    cast, device = trainer.precision_plugin.convert_input, trainer.strategy.root_device
    return (after(transfer(before(cast(batch), 0), device, 0), 0) for batch in batches)
