"""The update part that preconditions the gradients, and refreshes the preconditioner."""

import math
import statistics
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_vr._core.devices import upload
from torch_vr._core.nests import map_tensors
from torch_vr._core.precision import exact_products, full_precision, state_dtype
from torch_vr._core.state import check_fits
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Checkpoint, Group, take_out
from torch_vr.optim._estimators.base import Estimator
from torch_vr.optim._scalars import TINY, Scalar, higher, lower, scalar, times
from torch_vr.optim._updates.chain import Move, Part
from torch_vr.optim._updates.loss_level import LossLevel
from torch_vr.optim._updates.metric.factors import Factor, mean_over_ranks, output_scales
from torch_vr.optim._updates.metric.layers import MatrixMetric, embedding_scales, matrix_metric
from torch_vr.optim._updates.metric.samples import BatchSample, LayerSample, as_matrix, wanted_rows

# The steps at which the preconditioner is first rebuilt.
_FIRST_REFRESHES = 0, 2, 7, 20
# Later, the steps between refreshes are _PERIOD_SHARE of the steps so far, within these bounds.
_SHORTEST_PERIOD, _LONGEST_PERIOD, _PERIOD_SHARE = 50, 500, 0.1
# A layer's step is divided by this power of its gradient's variance relative to the median layer's,
# but changes by at most this factor either way.
_LAYER_POWER, _LAYER_RANGE = 0.75, 30.0
# Multiplies the curvature of weight decay where that is added to the inputs' second moment.
_DECAY_DAMPING = 2.0
# The largest relative change of a layer in the first step and in later ones, unless it is the only
# layer. The preconditioner was measured at older weights, and is unreliable far from them. The
# limit assumes the recent step size, which the actual one may exceed by _STEP_SLACK times.
_FIRST_CHANGE, _MOST_CHANGE, _STEP_SLACK = 0.5, 0.05, 2.0


class Metric(Part):
    """The preconditioner M: Kronecker-factored for each layer, diagonal for other parameters.

    A layer's gradient is multiplied by the inverse second moment of its inputs (Benzing, "Gradient
    descent on neurons", 2022), and by a root of the inverse covariance of its output gradients.
    Each matrix keeps only its top eigenvectors, and sets the other eigenvalues to the smallest one
    kept, so memory and time are linear in the layer's size. M is positive definite, so it changes
    the path to an optimum but not the optimum.

    Attributes:
        step_length: Returns the recent adaptive step size, or 0 if there is none.
        is_fresh: Whether this step refreshed M, and so has already synchronised with the device.
        hidden: Whether ``torch.compile`` has hidden any layers from `sample`.
    """

    def __init__(self, estimator: Estimator, level: LossLevel) -> None:
        self._estimator, self._level = estimator, level
        self.step_length: Callable[[], Scalar] = float
        self.is_fresh = self.hidden = False
        self._steps = self._due = 0
        self._window = 1  # how many steps before a refresh are sampled
        self._matrices: dict[Tensor, tuple[MatrixMetric, Tensor | None]] = {}
        self._scales: dict[Tensor, Tensor] = {}
        self._layer_samples: dict[Tensor, LayerSample] = {}
        self._squares: dict[Tensor, Tensor] = {}
        self._masked: dict[Tensor, Tensor] = {}  # entries whose gradient has always been zero
        self._placed: dict[Tensor, Any] = {}

    def check(self, group: Group) -> None:
        if group["prox"] is not None:
            raise ValueError(
                "precondition=True takes no prox: the prox would have to be solved in the metric, "
                "and a plain one leads to another optimum. Use weight_decay, or precondition=False"
            )

    @property
    def wants_sample(self) -> bool:
        """Whether the coming step's first batch should go to `sample`."""
        return self._steps > self._due - self._window or self._steps < _FIRST_REFRESHES[-1]

    def sample(self, loss: Tensor) -> BatchSample:
        """Start collecting the inputs and output gradients of the layers in the loss's graph."""
        share = 1 / min(self._window, 2 if self._steps < _FIRST_REFRESHES[-1] else self._window)
        with torch.no_grad():
            return BatchSample(loss, set(self._estimator.params), share, self._steps)

    def apply(self, moves: list[Move], optimizer: Optimizer) -> None:
        if not moves:
            return
        for move in moves:
            move.gradients = [direction.to_dense() for direction in move.directions]
        gradients = {p: g for m in moves for p, g in zip(m.params, m.gradients or (), strict=True)}
        device = moves[0].params[0].device
        self._follow_parameters()
        with (full_precision if device.type == "cpu" else exact_products)(device):
            self.is_fresh = self._steps >= self._due and device.type != "meta"
            if self.wants_sample:
                self._take_sample()
            if self.is_fresh:
                known = set(self._matrices)
                self._refresh(
                    {p: group for group in optimizer.param_groups for p in group["params"]}
                )
                self._find_masks(gradients, self._matrices.keys() - known)
            directions = self.applied_to(gradients)
        self._keep_masked(gradients, directions)
        self._estimator.pending.summary.longest_step = self._restrain(moves, directions)
        for move in moves:
            move.directions = [directions[param] for param in move.params]
        self._steps += 1

    def applied_to(self, vectors: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        """Return M⁻¹·vector, by parameter, in new tensors."""
        found: dict[Tensor, Tensor] = {}
        for weight, (metric, bias) in self._matrices.items():
            if weight in vectors:
                for_bias = None if bias is None else vectors.get(bias)
                found[weight], along_bias = metric.directions(vectors[weight], for_bias)
                if bias is not None and along_bias is not None:
                    found[bias] = along_bias
        if scaled := [param for param in self._scales if param in vectors and param not in found]:
            products = foreach.mul([vectors[p] for p in scaled], [self._scales[p] for p in scaled])
            found.update(zip(scaled, products, strict=True))
        # A parameter with no statistics yet gets the smallest factor until the next refresh.
        return found | {p: v / _LAYER_RANGE for p, v in vectors.items() if p not in found}

    def _find_masks(self, gradients: dict[Tensor, Tensor], new_weights: set[Tensor]) -> None:
        """Start masks for layers that have just got a preconditioner, and drop the empty ones."""
        new = new_weights | {self._matrices[weight][1] for weight in new_weights}
        self._masked |= {p: gradient == 0 for p, gradient in gradients.items() if p in new}
        self._masked = {param: mask for param, mask in self._masked.items() if mask.any()}

    def _keep_masked(
        self, gradients: dict[Tensor, Tensor], directions: dict[Tensor, Tensor]
    ) -> None:
        """Zero the direction of entries whose gradient has always been zero, as in pruning.

        The preconditioner mixes a layer's entries, and would otherwise move these too.
        """
        for param in self._masked.keys() & gradients.keys():
            mask = self._masked[param] = self._masked[param] & (gradients[param] == 0)
            directions[param].masked_fill_(mask, 0)

    def _restrain(self, moves: list[Move], directions: dict[Tensor, Tensor]) -> Scalar:
        """Scale down the direction of any layer that the adaptive step would change too much.

        The step size is chosen later in the chain, so its recent value is assumed here. Returns an
        upper limit for it.
        """
        rates = {p: m.lr for m in moves if m.group.get("adaptive_lr") for p in m.params}
        if len(self._matrices) < 2 or not (weights := [w for w in self._matrices if w in rates]):
            return math.inf
        sizes, lengths = foreach.norm(weights), foreach.norm([directions[w] for w in weights])
        change = max(_MOST_CHANGE, _FIRST_CHANGE / (self._steps + 1))
        step, limits = self.step_length(), []
        for weight, size, length in zip(weights, sizes, lengths, strict=True):
            metric, bias = self._matrices[weight]
            least = 0.1 * len(as_matrix(weight, metric.inputs_first)) ** 0.5
            limits.append(change * (scalar(size) + least) / (rates[weight] * scalar(length) + TINY))
            factor = lower(limits[-1] / (step + TINY), 1.0)
            if isinstance(factor, Tensor) or factor < 1:
                both = [weight, *([bias] if bias in directions else [])]
                shorter = times([directions[param] for param in both], factor)
                directions.update(zip(both, shorter, strict=True))
        return _STEP_SLACK * higher(step, reduce(lower, limits))

    def _follow_parameters(self) -> None:
        """Discard all statistics if parameters were added, frozen, moved or cast."""
        placed = {p: (p.device, p.dtype, p.shape) for p in self._estimator.params}
        if self._placed and placed != self._placed:
            self._matrices, self._scales, self._layer_samples, self._squares = {}, {}, {}, {}
            self._masked = {}
            self._due = self._steps + 1
        self._placed = placed

    def _take_sample(self) -> None:
        summary, ranks = self._estimator.pending.summary, self._estimator.evaluator.ranks
        first = summary.estimates[0]
        if (sample := first.layer_sample) is not None:
            self.hidden |= sample.compiled
            if sample.outputs and self.is_fresh:  # the refresh makes the ranks agree on it
                self._level.terms = sample.outputs / first.samples
            # Converts one micro-batch's squared gradients, as scaled in backward, to a whole
            # step's.
            factor = len(summary.estimates) / ranks.world / summary.scale**2
            for weight, layer in sample.layers.items():
                if not isinstance(layer.squares, Tensor):
                    continue
                layer.squares = (layer.squares * factor).nan_to_num(0, 0, 0)
                layer.grads = times(layer.grads, 1 / summary.scale) if layer.grads else []
                rows = wanted_rows(weight, layer.inputs_first)
                if self._layer_samples.setdefault(weight, layer) is not layer:
                    self._layer_samples[weight].add(layer, rows)
                if not layer.is_embedding:
                    self._window = max(
                        self._window,
                        math.ceil(rows / max(sum(map(len, layer.inputs)), first.samples)),
                    )
        control = summary.control() if ranks.world == 1 else {}
        coefficient = self._estimator.coefficient.value
        for param in self._estimator.params:
            if param.grad is not None and param not in self._layer_samples:
                plain = param.grad.to_dense().to(state_dtype(param)) / (summary.gain + TINY)
                plain = plain - coefficient * control[param] if param in control else plain
                squares = plain.abs().square_().nan_to_num_(0, 0, 0)
                rate = max(0.1, 1 / (self._steps + 1))
                old = self._squares.get(param)
                self._squares[param] = squares if old is None else old.lerp(squares, rate)

    def _refresh(self, groups: Mapping[Tensor, Group]) -> None:
        ranks, params = self._estimator.evaluator.ranks, self._estimator.params
        numbers: dict[Any, int] = {param: number for number, param in enumerate(params)}
        mine = {
            numbers[w]: (numbers.get(s.bias), bool(s.grads)) for w, s in self._layer_samples.items()
        }
        with_squares = {numbers[param] for param in self._squares}
        every = ranks.gather((mine, self._window, self._level.terms, with_squares))
        self._window, self._level.terms = (max(own[k] for own in every) for k in (1, 2))
        shared = sorted(n for n in mine if all(own[0].get(n) == mine[n] for own in every))
        layers = {params[number]: self._layer_samples[params[number]] for number in shared}
        squares = {w: mean_over_ranks(ranks, s.squares / s.steps) for w, s in layers.items()}
        biases = {w: _joined_bias(w, s.bias, groups) for w, s in layers.items()}
        covered = {*layers, *biases.values(), *self._matrices}
        others = (params[n] for n in sorted(with_squares.intersection(*(own[3] for own in every))))
        squares |= {param: self._squares[param] for param in others if param not in covered}
        sizes = dict(zip(squares, (float(s.mean()) for s in squares.values()), strict=True))
        median = math.exp(statistics.median([math.log(s) for s in sizes.values() if s > 0] or [0]))
        for param, size in sizes.items():
            factor = min(max((size / median or 1) ** -_LAYER_POWER, 1 / _LAYER_RANGE), _LAYER_RANGE)
            relative = squares[param] / size if size else torch.ones_like(squares[param])
            damping = self._damping(groups[param], size, factor, param in layers)
            if param not in layers:
                scales = factor * output_scales(relative)
                self._scales[param] = scales / (1 + scales * (damping / factor))
            elif layers[param].is_embedding:
                self._scales[param] = embedding_scales(layers[param], factor, damping, ranks)
            else:
                bias, layer = biases[param], layers[param]
                for_bias = None if bias is None else self._damping(groups[bias], size, factor, True)
                known = relative if size and layer.grads else None
                metric = matrix_metric(param, layer, known, factor, (damping, for_bias), ranks)
                self._matrices[param] = metric, bias
        # Average over the ranks, since the slightest difference would make the replicas diverge.
        metrics = [metric for metric, _ in self._matrices.values()]
        if ranks.world > 1:
            metrics = map_tensors(lambda t: mean_over_ranks(ranks, t), metrics)
            self._matrices = {
                w: (m, b) for (w, (_, b)), m in zip(self._matrices.items(), metrics, strict=True)
            }
            self._scales = {p: mean_over_ranks(ranks, s) for p, s in self._scales.items()}
        self._schedule_refresh()

    def _damping(self, group: Group, size: float, factor: float, is_layer: bool) -> float:
        """Return the damping: weight decay's curvature, relative to the loss's in a layer's output.

        The latter is estimated from the variance of the output gradients, as the Fisher information
        is for a likelihood.
        """
        if not (decay := float(group["weight_decay"])):
            return 0.0
        length = float(group["lr"]) * (float(self.step_length()) if group.get("adaptive_lr") else 1)
        stable = 2 * length * factor * decay
        if not (is_layer and size):
            return stable
        level, spread = float(self._level.value), float(self._level.spread)
        unit = min(2 * level, max(spread**2 / level, level / 1e3)) if self._steps > 5 else 2 * level
        curvature = (
            size * float(self._estimator.pending.summary.samples) / unit * float(self._level.gain)
        )
        return max(stable, min(_DECAY_DAMPING * decay / (curvature + TINY), 1e6))

    def _schedule_refresh(self) -> None:
        steps = self._steps
        period = min(max(_SHORTEST_PERIOD, int(_PERIOD_SHARE * steps)), _LONGEST_PERIOD)
        self._due = next((step for step in _FIRST_REFRESHES if step > steps), steps + period)
        if steps >= _FIRST_REFRESHES[-1] and self._window <= period:
            self._layer_samples = {}
        for layer in self._layer_samples.values():  # older gradients count as one step's
            layer.squares = layer.squares / layer.steps
            layer.inputs = [layer.inputs[0] / layer.steps] if layer.is_embedding else layer.inputs
            layer.steps = 1

    def _samples_key(self) -> str:
        ranks = self._estimator.evaluator.ranks
        return f"metric.samples@rank{ranks.rank}of{ranks.world}"

    def export(self, contents: Checkpoint) -> None:
        # Shapes are known only after the first step. torch.distributed.checkpoint loads tensors
        # only into ones that exist, but it takes a tuple as a whole.
        numbers: dict[Any, int] = {param: number for number, param in enumerate(contents.states)}
        number = numbers.get
        matrices = tuple(
            (number(w), number(bias), tuple(m.inputs), m.outputs and tuple(m.outputs), *m[2:])
            for w, (m, bias) in self._matrices.items()
        )
        by_entry = (
            tuple((number(p), t) for p, t in d.items())
            for d in (self._scales, self._squares, self._masked)
        )
        counts = self._steps, self._due, self._window, self.hidden
        contents.shared["metric"] = counts, matrices, *by_entry
        contents.shared[self._samples_key()] = tuple(
            (number(w), vars(s) | {"bias": number(s.bias)}) for w, s in self._layer_samples.items()
        )

    def adopt(self, saved: Checkpoint) -> Callable[[], None]:
        check_fits(saved.shared, {"metric": ()})
        found, params = take_out(saved.shared, "metric"), list(saved.states)
        counts, matrices, scales, squares, masked = found["metric"]
        training = set(self._estimator.params)

        def placed(entries: Any) -> list[Any]:
            def place(param: Tensor, entry: Any) -> Any:
                dtype = state_dtype(param).to_real()
                return map_tensors(lambda t: upload(t, param.device, dtype).clone(), entry)

            own = ((params[entry[0]], entry[1:]) for entry in entries)
            return [(param, *place(param, entry)) for param, entry in own if param in training]

        def bias_of(number: int | None) -> Tensor | None:
            return None if number is None else params[number]

        loaded = {
            "_matrices": {
                w: (
                    MatrixMetric(Factor(*inputs), outputs and Factor(*outputs), *rest),
                    bias_of(bias),
                )
                for w, bias, inputs, outputs, *rest in placed(matrices)
            },
            "_scales": dict(placed(scales)),
            "_squares": dict(placed(squares)),
            "_masked": {param: mask.bool() for param, mask in placed(masked)},
            "_layer_samples": {
                w: LayerSample(**fields | {"bias": bias_of(fields["bias"])})
                for w, fields in placed(found.get(self._samples_key(), ()))
            },
        }
        loaded |= dict(zip(("_steps", "_due", "_window", "hidden"), counts, strict=True))
        return lambda: vars(self).update(loaded, _placed={})


def _joined_bias(
    weight: Tensor, bias: Tensor | None, groups: Mapping[Tensor, Group]
) -> Tensor | None:
    """Return the bias if it has its weight's step size, and so can share its preconditioner."""
    if bias is None:
        return None
    same = all(groups[bias].get(key) == groups[weight].get(key) for key in ("lr", "adaptive_lr"))
    return bias if same else None
