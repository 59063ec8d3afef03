"""Passes of dual ascent under the ridge penalty alone. The kernels' module describes the state."""

import numpy as np
import torch
from torch import Tensor

from torch_vr.linear._kernels import ridge
from torch_vr.linear._kernels.formulas import kernel_loss
from torch_vr.linear._kernels.rows import BLOCK
from torch_vr.linear._model.compiled import CompiledDesign, output_major
from torch_vr.linear._model.losses.base import DualState
from torch_vr.linear._model.problem import Point, Problem
from torch_vr.linear._solvers.stochastic.sampling import in_pieces, shift_intercept

# Steps use this fraction of the true curvature, and so overshoot a little. That converges faster,
# as in successive over-relaxation, and any fraction above ½ still increases the dual objective.
_CURVATURE_SHARE = 0.7
_INTERCEPT_SHARE = 0.02  # of the samples' spread (empirical)


def intercept_square(problem: Problem) -> float:
    """The squared scale of the intercept's column: enough to move it, without dominating a step."""
    if not problem.design.intercept:
        return 0.0
    least = problem.penalty.l2 * problem.design.samples / problem.typical_curvature
    return max(_INTERCEPT_SHARE * problem.spread, 0.2 * least)


class RidgePasses:
    """Dual ascent passes for a plain ridge. With ``single``, float32 data keep float32 weights."""

    def __init__(self, problem: Problem, start: Point | None, single: bool) -> None:
        design, l2, outputs = problem.design, problem.penalty.l2, problem.loss.outputs
        assert isinstance(design, CompiledDesign)
        self._design, self._loss, self._l2 = design, kernel_loss(problem.loss), l2
        self._centre = centre = problem.feature_means
        self._square = intercept_square(problem)
        self._constants = self._sample_constants(problem)
        self.gaps = self._constants[:, 4]
        # A warm start's dual point is balanced, so its τ is 0.
        bias = problem.null_bias if start is None else shift_intercept(start.coef, centre)[-1]
        self._anchor = bias.numpy().copy()
        self._totals = np.stack([np.zeros(outputs), -self._anchor])
        w = design.zeros(design.features, outputs)
        if start is not None:
            torch.div(start.pull, l2, out=w)
            self._totals[1] += (centre @ w).numpy()
        # Else centring loses too many digits.
        single &= float(centre @ centre) <= 100 * problem.spread
        self._w = w.to(design.values.dtype if single else design.dtype).numpy()
        if not design.sparse:
            self._w = output_major(self._w, self._w.dtype)
        self._work = np.empty((3 + 2 * BLOCK, outputs))

    def _sample_constants(self, problem: Problem) -> np.ndarray:
        design, centre = self._design, self._centre
        offset, overlaps = float(centre @ centre) + self._square, design.zeros(design.samples)
        if design.intercept:
            overlaps = design.forward(torch.cat([centre, design.zeros(1)])[:, None])[:, 0]
        scales = problem.weights / self._l2
        q = scales * (design.squared_norms * (1 + 1e-6) - 2 * overlaps + offset).clamp_(min=0)
        columns = [q * _CURVATURE_SHARE, -scales, overlaps, offset - overlaps, 0 * q]
        return torch.stack(columns, 1).numpy()

    def run(self, order: np.ndarray, state: DualState) -> np.ndarray:
        """Step on the samples in ``order``, and return the sums of the steps' estimates."""
        design = self._design
        arguments = [self._loss, state, self._constants, self._totals, self._w, self._work]
        if not design.sparse:
            arguments.append(np.empty((BLOCK, BLOCK)))
        kernel = ridge.sparse_pass if design.sparse else ridge.dense_pass
        pieces = in_pieces(order, design, len(self._anchor))
        return self._l2 * np.sum([kernel(design.array, piece, *arguments) for piece in pieces], 0)

    def follow(self) -> None:
        """Move the intercept's anchor half way to the intercept."""
        move = self._square * self._totals[0] / 2
        self._anchor += move
        self._totals[1] -= move

    def coef(self) -> Tensor:
        design = self._design
        total, stored = torch.from_numpy(self._totals[0]), torch.from_numpy(self._w)
        coef = design.zeros(design.features + 1, len(total))
        coef[:-1] = stored if design.sparse else stored.T[: design.features]
        if design.intercept:
            coef[:-1].addr_(self._centre, total, alpha=-1)
            coef[-1] = torch.from_numpy(self._anchor) + self._square * total
            coef[-1] -= self._centre @ coef[:-1]
        return coef
