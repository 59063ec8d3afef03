"""The part that preconditions the gradients, and decides when to refresh the preconditioner."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_vr._core.devices import upload
from torch_vr._core.nests import map_tensors
from torch_vr._core.precision import exact_products, full_precision, state_dtype
from torch_vr._core.state import check_fits
from torch_vr.optim._checkpoint import Checkpoint, Group, take_out
from torch_vr.optim._metric.collection import Collection
from torch_vr.optim._metric.factors import Factor
from torch_vr.optim._metric.layers import MatrixMetric
from torch_vr.optim._metric.metric import Metric
from torch_vr.optim._metric.samples import BatchSample, LayerSample
from torch_vr.optim._updates.chain import Part, Update
from torch_vr.problem import Ranks

# The steps at which the preconditioner is first built. All steps up to the last are sampled.
_FIRST_REFRESHES = 0, 2, 7, 20
# Later, the steps between refreshes are a tenth of the steps so far, within these bounds.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 50, 500


class Precondition(Part):
    """Multiplies the gradients by M⁻¹, and returns the `Metric` M.

    M is rebuilt now and then, from samples of the steps just before. Those steps cannot run
    compiled, so in a compiled model at most a tenth of the steps are sampled, and older samples
    make up the rest.

    Attributes:
        compiled: Whether ``torch.compile`` would hide layers from `sample`.
    """

    def __init__(self, ranks: Ranks, compiled: bool) -> None:
        self.compiled, self._steps, self._due = compiled, 0, 0
        self._samples_key = f"metric.samples@rank{ranks.rank}of{ranks.world}"
        self._metric, self._collection = Metric({}, {}), Collection()
        self._masked: dict[Tensor, Tensor] = {}  # entries whose gradient has always been zero
        self._placed: dict[Tensor, Any] = {}

    def check(self, group: Group) -> None:
        if group["prox"] is not None:
            raise ValueError(
                "precondition=True takes no prox: the prox would have to be solved in the metric, "
                "and a plain one leads to another optimum. Use weight_decay, or precondition=False"
            )

    def _period(self) -> int:
        return min(max(_SHORTEST_PERIOD, int(0.1 * self._steps)), _LONGEST_PERIOD)

    def _most_sampled(self) -> int:
        """Return how many steps of a period may be sampled."""
        return self._period() // (10 if self.compiled else 1)

    @property
    def wants_sample(self) -> bool:
        """Whether the coming step's first batch should go to `sample`."""
        window = min(self._collection.window, self._most_sampled())
        return self._steps > self._due - window or self._steps < _FIRST_REFRESHES[-1]

    @torch.no_grad()
    def sample(self, loss: Tensor, params: list[Tensor], samples: int) -> BatchSample:
        """Start collecting the inputs and output gradients of the layers in the loss's graph."""
        steps = self._collection.window
        steps = min(steps, 2) if self._steps < _FIRST_REFRESHES[-1] else steps
        is_last = self._steps >= self._due
        return BatchSample(loss, set(params), samples, 1 / steps, self._steps, is_last)

    def apply(self, update: Update) -> Update | None:
        if not (moves := update.moves):
            return None
        for move in moves:
            move.gradients = [direction.to_dense() for direction in move.directions]
        gradients = {p: g for m in moves for p, g in zip(m.params, m.gradients or (), strict=True)}
        step, device = update.step, moves[0].params[0].device
        self._follow(step.params)
        with (full_precision if device.type == "cpu" else exact_products)(device):
            if self.wants_sample:
                self._collection.add(step)
                self.compiled |= bool(step.layers and step.layers.compiled)
            if self._steps >= self._due and device.type != "meta":
                update = self._refresh(update, gradients)
            directions = self._metric.applied_to(gradients)
        # M mixes a layer's entries, and would otherwise move those that are masked, as in pruning.
        for param in self._masked.keys() & gradients.keys():
            mask = self._masked[param] = self._masked[param] & (gradients[param] == 0)
            directions[param].masked_fill_(mask, 0)
        for move in moves:
            move.directions = [directions[param] for param in move.params]
        self._steps += 1
        return update._replace(metric=self._metric)

    def _follow(self, params: list[Tensor]) -> None:
        """Discard all statistics if parameters were added, frozen, moved or cast."""
        placed = {param: (param.device, param.dtype, param.shape) for param in params}
        if self._placed and placed != self._placed:
            self._metric, self._masked, self._due = Metric({}, {}), {}, self._steps + 1
            self._collection = Collection(window=self._collection.window)
        self._placed = placed

    def _refresh(self, update: Update, gradients: dict[Tensor, Tensor]) -> Update:
        step, old, collection = update.step, self._metric.matrices, self._collection
        groups = {p: group for group in update.optimizer.param_groups for p in group["params"]}
        layers, others = collection.on_every_rank(step)
        levels = update.level, update.budget.steady
        self._metric = self._metric.refreshed(layers, others, groups, step, levels)
        new = {
            p for w, (_, bias) in self._metric.matrices.items() if w not in old for p in (w, bias)
        }
        self._masked |= {p: gradient == 0 for p, gradient in gradients.items() if p in new}
        self._masked = {param: mask for param, mask in self._masked.items() if mask.any()}
        later = (first for first in _FIRST_REFRESHES if first > self._steps)
        self._due = next(later, self._steps + self._period())
        if self._steps >= _FIRST_REFRESHES[-1] and collection.window <= self._most_sampled():
            collection.layers = {}
        collection.age()
        known = {*layers, *old, *(step.layers.elementwise if step.layers else others)}
        unrecognised = [param for param in others if param not in known]
        return update._replace(has_waited=True, unrecognised=unrecognised)

    def export(self, contents: Checkpoint) -> None:
        # Shapes are known only after the first step. torch.distributed.checkpoint loads tensors
        # only into ones that exist, but it takes a tuple as a whole.
        numbers: dict[Any, int] = {param: number for number, param in enumerate(contents.states)}
        number, collection = numbers.get, self._collection
        matrices = tuple(
            (number(w), number(bias), tuple(m.inputs), m.outputs and tuple(m.outputs), *m[2:])
            for w, (m, bias) in self._metric.matrices.items()
        )
        by_entry = (
            tuple((number(p), t) for p, t in d.items())
            for d in (self._metric.scales, collection.squares, self._masked)
        )
        counts = self._steps, self._due, collection.window, self.compiled
        contents.shared["metric"] = counts, matrices, *by_entry
        contents.shared[self._samples_key] = tuple(
            (number(w), vars(s) | {"bias": number(s.bias)}) for w, s in collection.layers.items()
        )

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        check_fits(saved.shared, {"metric": ()})
        found, params = take_out(saved.shared, "metric"), dict[Any, Any](enumerate(saved.states))
        (steps, due, window, compiled), matrices, scales, squares, masked = found["metric"]

        def placed(entries: Any) -> list[Any]:
            def place(param: Tensor, entry: Any) -> Any:
                dtype = state_dtype(param).to_real()
                return map_tensors(lambda t: upload(t, param.device, dtype).clone(), entry)

            own = ((params[entry[0]], entry[1:]) for entry in entries)
            return [(param, *place(param, entry)) for param, entry in own if param.requires_grad]

        factors = {
            w: (MatrixMetric(Factor(*inputs), out and Factor(*out), *rest), params.get(bias))
            for w, bias, inputs, out, *rest in placed(matrices)
        }
        layers = {
            w: LayerSample(**fields | {"bias": params.get(fields["bias"])})
            for w, fields in placed(found.get(self._samples_key, ()))
        }
        loaded = {
            "_metric": Metric(factors, dict(placed(scales))),
            "_collection": Collection(layers, dict(placed(squares)), window),
            "_masked": {param: mask.bool() for param, mask in placed(masked)},
            "compiled": self.compiled or compiled,
        }
        return lambda: vars(self).update(loaded, _steps=steps, _due=due, _placed={})
