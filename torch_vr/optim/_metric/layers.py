"""One layer's preconditioner, and how it is built from sampled inputs and output gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_vr.optim._metric.factors import (
    Factor,
    input_factor,
    mean_over_ranks,
    output_factor,
)
from torch_vr.optim._metric.samples import LayerSample, as_matrix, input_rank, output_rank
from torch_vr.problem import Ranks


class MatrixMetric(NamedTuple):
    """Preconditions a linear or convolution layer's gradient G as ``outputs``·G·``inputs``.

    The bias is treated as the weight of one more input, which is always 1.

    Attributes:
        centre: The mean input, if the bias is included.
        bias_factor: The inverse second moment's entry for that constant input.
    """

    inputs: Factor
    outputs: Factor | None
    inputs_first: bool
    centre: Tensor | None
    bias_factor: float

    def directions(self, gradient: Tensor, for_bias: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return the directions for the weight and, given its gradient, for the bias."""
        matrix, along_bias = as_matrix(gradient, self.inputs_first), None
        if for_bias is not None and self.centre is not None:
            matrix = matrix.addr(for_bias, self.centre, alpha=-1)
        matrix = self.inputs.times_from_right(matrix)
        if self.outputs is not None:
            matrix = self.outputs.times_from_left(matrix)
        if for_bias is not None and self.centre is not None:
            if self.outputs is not None:
                for_bias = self.outputs.times_from_left(for_bias[:, None])[:, 0]
            along_bias = for_bias.addmv(matrix, self.centre, beta=self.bias_factor, alpha=-1)
        return matrix.t() if self.inputs_first else matrix.view(gradient.shape), along_bias


def matrix_metric(
    weight: Tensor,
    sample: LayerSample,
    squares: Tensor | None,
    factor: float,
    damping: tuple[float, float | None],
    adapts: bool,
    ranks: Ranks,
) -> MatrixMetric:
    """Build a linear or convolution layer's preconditioner.

    Args:
        squares: Each output gradient's mean square, relative to their average. None if the sample
            has no output gradients.
        factor: Multiplies the preconditioned gradient.
        damping: What weight decay adds to the inputs' second moment, for the weight and the bias.
        adapts: Whether the step size is the adaptive one.
    """
    rows = torch.cat(sample.inputs).nan_to_num_(0, 0, 0)
    inputs, centre = input_factor(rows, sample.is_first, input_rank(weight), *damping, ranks)
    outputs = None
    if squares is not None and len(squares) > 1:
        grads = torch.cat(sample.grads).nan_to_num_(0, 0, 0)
        # The weakest direction is not amplified beyond the next. A softmax's gradients sum to 0, so
        # only the weight decay acts there, and the step would become unstable.
        rank = min(output_rank(weight), len(squares) - 1) if adapts else output_rank(weight)
        outputs = output_factor(grads, squares, sample.is_last, rank, ranks)
    bias_factor = factor / (1 + (damping[1] or 0))
    return MatrixMetric(inputs.scaled(factor), outputs, sample.inputs_first, centre, bias_factor)


def embedding_scales(sample: LayerSample, factor: float, damping: float, ranks: Ranks) -> Tensor:
    """Return an embedding's preconditioner: a column with the inverse frequency of each row.

    A floor is added to the frequencies, so that no row counts as rarer than the average row, or
    than one use per batch.
    """
    counts = mean_over_ranks(ranks, sample.inputs[0] / sample.steps)
    uses = counts.sum().clamp_min(1)
    floor = (1 / (uses * ranks.world)).clamp_min(1 / len(counts))
    return (factor / (counts / uses + floor + damping))[:, None]
