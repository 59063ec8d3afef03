"""The preconditioner of all the parameters: applying it, and building it from samples."""

import math
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_vr._core.nests import map_tensors
from torch_vr._core.torch_internals import foreach
from torch_vr.optim._checkpoint import Group
from torch_vr.optim._estimators.step import Step
from torch_vr.optim._metric.factors import mean_over_ranks, output_scales
from torch_vr.optim._metric.layers import MatrixMetric, embedding_scales, matrix_metric
from torch_vr.optim._metric.samples import LayerSample
from torch_vr.optim._scalars import TINY, Scalar

# A layer's step is divided by this power of its gradient's variance relative to the median layer's,
# but changes by at most this factor either way.
_LAYER_POWER, _LAYER_RANGE = 0.75, 30.0
# The damping is multiplied by 1 + CAUTION·inflation², for that `Level`. Raw features make the
# first outputs huge. Undamped steps would raise every feature's weight to match, and a loss that is
# flat far from 0, such as the logistic or the hinge loss, is very slow to shrink them again.
CAUTION = 1000


class Level(NamedTuple):
    """The scale of the loss.

    Attributes:
        value: How far a sample's loss is above its lowest possible value.
        spread: The standard deviation of the per-sample loss.
        gain: The running mean of `Step.gain`, the ratio of ``.grad`` to the loss's gradient.
        inflation: How fast the loss falls as the weights shrink: ⟨gradient, weights⟩ over
            ``value``, clipped to [0, 1]. It is 0 at an optimum, and without weight decay.
    """

    value: Scalar = 0.0
    spread: Scalar = 0.0
    gain: Scalar = 1.0
    inflation: Scalar = 0.0


class Metric(NamedTuple):
    """The preconditioner M: Kronecker-factored for each layer, diagonal for other parameters.

    A layer's gradient is multiplied by the inverse second moment of its inputs (Benzing, "Gradient
    descent on neurons", 2022), and by a root of the inverse covariance of its output gradients.
    Each matrix keeps only its top eigenvectors, and sets the other eigenvalues to the smallest one
    kept, so memory and time are linear in the layer's size. M is positive definite, so it changes
    the path to an optimum but not the optimum.

    Attributes:
        matrices: For each layer's weight, its factors and the bias that shares them.
        scales: The diagonal of M⁻¹ for each other parameter.
    """

    matrices: dict[Tensor, tuple[MatrixMetric, Tensor | None]]
    scales: dict[Tensor, Tensor]

    def applied_to(self, vectors: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor]:
        """Return M⁻¹·vector, by parameter, in new tensors."""
        found: dict[Tensor, Tensor] = {}
        for weight, (metric, bias) in self.matrices.items():
            if weight in vectors:
                for_bias = None if bias is None else vectors.get(bias)
                found[weight], along_bias = metric.directions(vectors[weight], for_bias)
                if bias is not None and along_bias is not None:
                    found[bias] = along_bias
        if scaled := [param for param in self.scales if param in vectors and param not in found]:
            products = foreach.mul([vectors[p] for p in scaled], [self.scales[p] for p in scaled])
            found.update(zip(scaled, products, strict=True))
        # A parameter with no statistics yet gets the smallest factor until the next refresh.
        return found | {p: v / _LAYER_RANGE for p, v in vectors.items() if p not in found}

    def refreshed(
        self,
        layers: Mapping[Tensor, LayerSample],
        others: Mapping[Tensor, Tensor],
        groups: Mapping[Tensor, Group],
        step: Step,
        levels: tuple[Level, Level],
    ) -> "Metric":
        """Return a metric that is built anew for the ``layers`` and the ``others``.

        Args:
            others: The mean squared gradient of each parameter that is in no layer.
            levels: For the groups with a fixed step size, and for those with the adaptive one.
        """
        ranks, matrices, scales = step.ranks, dict(self.matrices), dict(self.scales)
        squares = {w: mean_over_ranks(ranks, s.squares / s.steps) for w, s in layers.items()}
        biases = {w: _joined_bias(w, s.bias, groups) for w, s in layers.items()}
        covered = {*layers, *biases.values(), *matrices}
        squares |= {param: square for param, square in others.items() if param not in covered}
        sizes = {param: float(square.mean()) for param, square in squares.items()}
        median = math.exp(statistics.median([math.log(s) for s in sizes.values() if s > 0] or [0]))
        per_size = [_curvature_per_variance(step, level) for level in levels]
        for param, size in sizes.items():
            factor = min(max((size / median or 1) ** -_LAYER_POWER, 1 / _LAYER_RANGE), _LAYER_RANGE)
            relative = squares[param] / size if size else torch.ones_like(squares[param])
            layer, adapts = layers.get(param), bool(groups[param].get("adaptive_lr"))
            if adapts and not size and param in matrices:  # a zero gradient tells no curvature
                continue
            curvature = size * per_size[adapts] if size and layer else math.inf
            damping = _damping(groups[param], factor, curvature)
            if layer is None:
                undamped = factor * output_scales(relative)
                scales[param] = undamped / (1 + undamped * (damping / factor))
            elif layer.is_embedding:
                scales[param] = embedding_scales(layer, factor, damping, ranks)
            else:
                bias = biases[param]
                for_bias = None if bias is None else _damping(groups[bias], factor, curvature)
                known = relative if size and layer.grads else None
                dampings = damping, for_bias
                metric = matrix_metric(param, layer, known, factor, dampings, adapts, ranks)
                matrices[param] = metric, bias

        def agreed(value: Any) -> Any:  # the slightest difference would make the replicas diverge
            return map_tensors(lambda t: mean_over_ranks(ranks, t), value)

        if ranks.world == 1:
            return Metric(matrices, scales)
        return Metric({w: (agreed(m), bias) for w, (m, bias) in matrices.items()}, agreed(scales))


def _curvature_per_variance(step: Step, level: Level) -> float:
    """Return the factor from the variance of a layer's output gradients to the curvature there.

    For a likelihood, that variance is the Fisher information.
    """
    value, spread, gain, inflation = map(float, level)
    variance = spread * spread  # a power would raise an error if training has diverged
    unit = min(2 * value, max(variance / value, value / 1e3)) if step.number > 5 else 2 * value
    return float(step.samples) / unit * gain / (1 + CAUTION * inflation**2)


def _damping(group: Group, factor: float, curvature: float) -> float:
    """Return what weight decay adds to the inputs' second moment: its curvature over the loss's.

    A fixed step size also needs enough damping to stay stable. An adaptive one shortens by itself.
    """
    decay = 2 * float(group["weight_decay"])
    stable = 0.0 if group.get("adaptive_lr") else float(group["lr"]) * factor * decay
    return max(stable, min(decay / (curvature + TINY), 1e6))


def _joined_bias(
    weight: Tensor, bias: Tensor | None, groups: Mapping[Tensor, Group]
) -> Tensor | None:
    """Return the bias if it has its weight's step size, and so can share its preconditioner."""
    if bias is None:
        return None
    same = all(groups[bias].get(key) == groups[weight].get(key) for key in ("lr", "adaptive_lr"))
    return bias if same else None
