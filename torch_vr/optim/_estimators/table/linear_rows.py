"""The CPU's fast path for a linear layer with one input vector per sample.

Kernels read and write the layer's rows in place, and skip inputs that have not changed. A first
layer's inputs x usually never change. With output gradients g, gᵀx − g_oldᵀx then needs only one
product: autograd is given g − g_old in place of g, which the code calls *merging*. These checks
read values, so on a device they would synchronise.

Without this path, an iteration of SAGA on a linear model or a small MLP takes 1.4 to 1.6 times as
long.
"""

import functools
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_vr.optim._estimators.table.storage import Storage
from torch_vr.optim._estimators.table.stores import FactorStore


@functools.cache
def _kernels() -> ModuleType:
    from torch_vr.optim._estimators.table import kernels

    return kernels


class LinearRows:
    """One call of the layer. ``node`` is its matrix product in the autograd graph.

    Attributes:
        grads: The output's gradient, once the estimate's backward has reached the layer.
    """

    grads: Tensor | None = None
    _total: Tensor | None = None
    _old_total: Tensor | None = None
    _listening = _merged = False

    def __init__(
        self, store: FactorStore, storage: Storage, slots: Tensor, inputs: Tensor, node: Any
    ) -> None:
        self._store, self._storage, self._slots = store, storage, slots.contiguous().numpy()
        self.inputs, self.is_first = inputs.detach().contiguous(), not inputs.requires_grad
        # Merging affects every gradient that the node computes, so each must be for a parameter in
        # this store, whose stored mean is added back.
        edges = sum(parent is not None for parent, _ in node.next_functions)
        self._may_merge = edges == len(store.params)
        node.register_prehook(self._before)
        node.register_hook(self._after)

    def _arrays(self) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The layer's table, and the means of the weight and the bias, which may be empty."""
        storage, store = self._storage, self._store
        if store not in storage.arrays:
            number = next(
                n for n, b in enumerate(storage.layout.blocks) if b.columns[0][0] is store
            )
            table, means = storage.table.tensors[number], [storage.means[p] for p in store.params]
            bits = table.view(torch.uint16) if table.dtype == torch.bfloat16 else table
            both = means[0].numpy(), (means[1] if means[1:] else means[0][0, :0]).numpy()
            storage.arrays[store] = bits.numpy(), both
        return storage.arrays[store]

    def _read(self) -> None:
        outputs, table = self._store.params[0].shape[0], self._arrays()[0]
        found = _kernels().read_rows(table, self._slots, self.inputs.numpy(), outputs)
        self._old_grads, self._old_inputs, self._fresh, self._has_old = found
        self._rounds, self._old_total = table.dtype == np.uint16, None

    def _sum_old(self) -> Tensor:
        inputs = torch.from_numpy(self._old_inputs) if len(self._old_inputs) else self.inputs
        self._old_total = torch.from_numpy(self._old_grads.T).mm(inputs)
        return self._old_total

    def control(self, divisor: float, share: float | None, may_merge: bool) -> list[Tensor]:
        """Begin a backward whose output gradients will be ``divisor`` times the per-sample ones.

        Returns mean(v) − ``share``·Σ_B v for each parameter, or only mean(v) if the second term
        will be merged into the layer's own backward. If ``share`` is None, nothing is corrected.
        """
        self._read()
        self._divisor, self._listening, self._corrected = divisor, True, share is not None
        unchanged = self.is_first and not (len(self._fresh) or self._rounds)
        self._merged = self._corrected and may_merge and self._may_merge and unchanged
        self.grads = None
        means = [self._storage.means[param] for param in self._store.params]
        if share is None or self._merged:
            return means
        control = [means[0].add(self._sum_old(), alpha=-share)]
        if means[1:]:
            control.append(torch.from_numpy(self._arrays()[1][1] - share * self._old_grads.sum(0)))
        return control

    def _before(self, grads: tuple[Tensor | None]) -> tuple[Tensor] | None:
        if not self._listening or grads[0] is None:
            return None
        self.grads = grads[0].detach()
        if not self._merged:
            return None
        return (grads[0].add(torch.from_numpy(self._old_grads), alpha=-self._divisor),)

    def _after(self, results: tuple[Tensor | None, ...], _: Any) -> None:
        if self._listening and results[-1] is not None:
            self._listening, total = False, results[-1].detach()
            # Without a correction, autograd would use this same memory as .grad, so copy it.
            self._total = total if self._corrected else total.clone()

    def finish(self, comes_first: bool) -> None:
        """End the backward, and copy inputs that `write` needs: the caller may reuse a buffer."""
        self._listening = False
        if self.is_first and not (self._merged and comes_first):
            needed = len(self._fresh) or self._rounds or self._old_total is None or not comes_first
            self.inputs = self.inputs.clone() if needed else self.inputs

    def write(self, table_is_as_read: bool) -> bool:
        """Store the new rows if they are finite."""
        (table, means), divisor, kernels = self._arrays(), self._divisor, _kernels()
        merged = self._merged and table_is_as_read
        if not table_is_as_read:
            self._read()
        known = self.grads is not None and merged == self._merged and not self._rounds
        inputs = self.inputs.numpy()
        grads = 0 * self._old_grads if self.grads is None else self.grads.contiguous().numpy()
        if self._rounds:
            grads, divisor = kernels.rounded(grads, 1 / (divisor or np.nan), table), 1.0
            inputs = inputs if self._store.fixed else kernels.rounded(inputs, 1.0, table)
        if known and self._total is not None:
            total = self._total.t().contiguous()
        else:
            total, merged = torch.from_numpy(grads.T).mm(torch.from_numpy(inputs)), False
        old_total = means[0][:0]
        if self._has_old and not merged:
            old_total = (self._sum_old() if self._old_total is None else self._old_total).numpy()
        new, old = (grads, inputs, total.numpy()), (self._old_grads, old_total)
        return kernels.write_rows(table, self._slots, new, old, divisor, self._fresh, means)

    def release(self) -> None:
        """Drop the tensors, since the graph keeps this object for as long as the loss is kept."""
        self.__dict__ = {}
