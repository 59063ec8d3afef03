"""One batch's dealings with a table: the correction from its old rows, and its new rows."""

import functools
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_vr.estimators._base import Grads, Visit, full_precision, rescaled, times
from torch_vr.estimators._table._probe import call_key
from torch_vr.estimators._table._rules import Arguments, Rule, Watch, by_sample, hookable
from torch_vr.estimators._table._storage import widened
from torch_vr.estimators._table._stores import FactorStore, Rows, Site, Store
from torch_vr.problem._batches import indices_of, tensors_of
from torch_vr.problem._gradients import state_dtype

if TYPE_CHECKING:
    from torch_vr.estimators._table._table import Table

# From this weight size on, taking autograd's gradient through a hook beats computing it again.
_WORTH_REUSING = 2**13


class TableVisit(Visit):
    """What per-sample and per-batch rows have in common.

    Attributes:
        weights: The samples' importance weights.
        old_totals: The sums of the old rows, once backward has needed them.
    """

    estimator: "Table"

    def __init__(self, table: "Table", batch: Any) -> None:
        self.slots = table.slot_map(indices_of(batch, "a gradient table"))
        super().__init__(table, batch, table.storage.params)
        self.samples, self.row_count = self.cost, self.slots.rows.shape[0]
        self.weights: Tensor | None = None
        self.old_totals: dict[Store, list[Tensor]] | None = None
        self._difference_weight, self._mean_weight = table.coefficients(self.row_count)
        self.weight = self._difference_weight

    def old_rows(self, store: Store) -> Rows:
        """Return the batch's rows as they stand in the table."""
        return self.estimator.storage.read(store, self.slots.rows)

    def new_rows(self, store: Store) -> Rows:
        """Return the batch's unscaled gradients in the store's form."""
        raise NotImplementedError

    def subtract_new(self, store: Store, rows: Rows, totals: list[Tensor]) -> None:
        """Subtract the new rows' totals from ``totals``."""
        torch._foreach_sub_(totals, store.totals(rows))

    def sum_old(self, weights: Tensor | None = None) -> dict[Store, list[Tensor]]:
        """Return each store's totals of the old rows."""
        stores = self.estimator.plan.stores
        return {store: store.totals(weighted(self.old_rows(store), weights)) for store in stores}

    def correction(self, scale: Tensor) -> Grads:
        if not self._mean_weight:
            return [None] * len(self.params)
        storage = self.estimator.storage
        self.old_totals = self.sum_old(self.weights)
        share = self._difference_weight / self._mean_weight / self.row_count
        control = torch._foreach_add(storage.means(), storage.summed(self.old_totals), alpha=-share)
        return list(times(control, rescaled(scale, self._mean_weight), in_place=True))


def weighted(rows: Rows, weights: Tensor | None) -> Rows:
    """Scale each row's gradients by its weight."""
    if weights is None:
        return rows
    return [rows[0] * weights.to(rows[0]).view(-1, *[1] * (rows[0].ndim - 1)), *rows[1:]]


class BatchVisit(TableVisit):
    """One row for the whole batch. It is weighted by the batch's size, as the objective is."""

    keeps_gradient = True

    def __init__(self, table: "Table", batch: Any) -> None:
        super().__init__(table, batch)
        self.weight *= self.samples * table.plan.rows / len(table.problem._source.owned)

    def keep(self, grads: Grads, scale: Tensor) -> None:
        self._grads = dict(zip(self.params, grads, strict=True))
        self._divisor = rescaled(scale, self._difference_weight)

    def new_rows(self, store: Store) -> Rows:
        param = store.params[0]
        grad = self._grads[param]
        row = widened(torch.zeros_like(param) if grad is None else grad, param)
        return [(row / self._divisor.to(row.device)).unsqueeze(0)]


class SampleVisit(TableVisit):
    """Watches the forward pass for the layers' inputs, and backward for their output gradients."""

    def __init__(self, table: "Table", batch: Any) -> None:
        super().__init__(table, batch)
        for tensor, axis in zip(tensors_of(batch.data), table.plan.data_axes or (), strict=False):
            if axis is not None and axis < tensor.ndim and tensor.shape[axis] != self.samples:
                raise ValueError(
                    f"the batch has {self.samples} indices but {tensor.shape[axis]} samples"
                )
        self.weights = table.problem._weights(batch)
        self._calls: dict[Tensor, int] = {}
        self._inputs: dict[Store, Tensor] = {}
        self._alone: dict[Store, Tensor] = {}
        self._unscale: Tensor | None = None

    def forward(self, model: nn.Module) -> Tensor:
        table, problem = self.estimator, self.estimator.problem
        if table.plan.fallback is not None:
            rows = table.plan.fallback(problem, problem._data(self.batch), self.samples)
            self._alone = dict(zip(table.plan.fallback_stores, rows, strict=True))
            self.cost += self.samples
        return self.watch(model)

    def watch(self, model: nn.Module) -> Tensor:
        """Return the loss, noting each layer's input."""
        problem = self.estimator.problem
        data, loss_fn = problem._data(self.batch), problem._mean_loss
        with self.estimator.layers_visible(), Watch(self._on_call):
            return loss_fn(model, data, self.weights)

    def _on_call(self, function: Any, rule_type: type[Rule], arguments: Arguments) -> Tensor:
        plan = self.estimator.plan
        key = call_key(arguments, plan.known, self._calls)
        # Dense rows simply add up, so they can take more calls than were planned.
        site = key and (plan.sites.get(key) or plan.sites.get((key[0], 0)))
        if not key or not site or not (site.store or site.dense):
            return function(**arguments)  # type: ignore[no-any-return]
        rule, store = rule_type(function, arguments), site.store
        inputs = self._arranged(site, rule, arguments["input"])
        if inputs is None or (store is not None and store in self._inputs):
            self.estimator.warn_unplanned(key[0])
            return function(**arguments)  # type: ignore[no-any-return]
        if store is not None:
            self._inputs[store] = inputs
            weight = arguments["weight"]
            if weight.numel() >= _WORTH_REUSING:
                arguments["weight"] = weight.view_as(weight)
                arguments["weight"].register_hook(functools.partial(self._on_total, store))
        output = hookable(function(**arguments))
        output.register_hook(
            functools.partial(self._on_grads, site, rule, None if store else inputs)
        )
        return output

    def _arranged(self, site: Site, rule: Rule, inputs: Tensor) -> Tensor | None:
        """Return the input by sample, or None if the call is not like the planned one."""
        leading, store = inputs.shape[: inputs.ndim - rule.input_dims], site.store
        if self.samples > 1 and (len(leading) <= site.axis or leading[site.axis] % self.samples):
            return None
        arranged = by_sample(inputs.detach(), rule.input_dims, site.axis, self.samples)
        if store is None:
            return arranged
        if store.fixed and (inputs.requires_grad or arranged.shape[1:] != store.input_shape):
            raise ValueError(
                "fixed_inputs=True, but a first layer's input has changed its shape or has come "
                "to depend on trainable parameters"
            )
        same = type(rule) is type(store.rule) and rule.options == store.rule.options
        return arranged if same and arranged.shape[2:] == store.input_shape[1:] else None

    def correction(self, scale: Tensor) -> Grads:
        self._grads: dict[Store, Tensor] = {}
        self._totals: dict[Store, Tensor] = {}
        undo = torch.full_like(scale, self.samples / self.weight, dtype=state_dtype(scale))
        self._unscale = undo.div_(scale)
        return super().correction(scale)

    def _listening(self) -> bool:
        """A loss may differentiate itself, and a graph may outlive its step."""
        return self.estimator is not None and self._unscale is not None

    def _on_total(self, store: Store, total: Tensor | None) -> None:
        if self._listening() and total is not None and not total.is_sparse:
            self._totals[store] = total

    def _on_grads(
        self, site: Site, rule: Rule, inputs: Tensor | None, grads: Tensor | None
    ) -> None:
        if not self._listening() or grads is None:
            return
        grads = by_sample(grads.detach(), rule.output_dims, site.axis, self.samples)
        if site.store is not None:
            self._grads[site.store] = grads
        for name, store in site.dense.items():
            param = store.params[0]
            with full_precision(param.device):
                wide = widened(grads, param)
                if name == "bias" or inputs is None:
                    rows = rule.bias_rows(wide)
                else:
                    rows = rule.weight_rows(widened(inputs, param), wide)
            self._grads[store] = self._grads[store] + rows if store in self._grads else rows

    def seen(self) -> list[Store]:
        """Return the stores that got gradients."""
        return [*self._grads, *self._alone]

    def _with_inputs(self, store: Store, rows: Rows) -> Rows:
        """Complete the rows of a store that does not hold its inputs."""
        if not isinstance(store, FactorStore) or len(rows) == 2:
            return rows
        if store in self._inputs:
            return [rows[0], widened(self._inputs[store], store.params[0])]
        blank = torch.zeros(self.samples, *store.input_shape, dtype=store.input_integer)
        return [rows[0], widened(blank, store.params[0])]

    def old_rows(self, store: Store) -> Rows:
        return self._with_inputs(store, super().old_rows(store))

    def new_rows(self, store: Store) -> Rows:
        if store in self._alone:
            return [self._alone[store]]
        if store not in self._grads or self._unscale is None:  # a layer that this batch went round
            return [torch.zeros_like(row) for row in self.old_rows(store)]
        grads = widened(self._grads[store], store.params[0])
        rows = self._with_inputs(store, [grads * self._unscale.to(grads.device)])
        return rows if self.weights is None else weighted(rows, self.weights.reciprocal())

    def subtract_new(self, store: Store, rows: Rows, totals: list[Tensor]) -> None:
        total, grads = self._totals.get(store), self._grads.get(store)
        if total is None or grads is None or self._unscale is None:
            return super().subtract_new(store, rows, totals)
        # Autograd's total is the rows' only if nothing was rounded on the way.
        if not grads.dtype == totals[0].dtype == self.estimator.storage.tensors(store)[0].dtype:
            return super().subtract_new(store, rows, totals)
        assert isinstance(store, FactorStore)
        totals[0].addcmul_(total, self._unscale.to(total.device), value=-1)
        for bias, new in zip(totals[1:], store.bias_totals(rows[0]), strict=True):
            bias.sub_(new)
