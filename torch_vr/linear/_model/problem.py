"""A fitting problem, and the certificate that tells how far a point is from solving it."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_vr.linear._model.design import Design
from torch_vr.linear._model.losses.base import Loss
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._model.unpenalised import orthogonalise

_OF_THE_DATA = {
    "feature_means",
    "feature_squares",
    "feature_variances",
    "second_moments",
    "centred_moments",
    "spread",
}
_EXACT_FIT = 1e-8  # of the objective at zero weights
_ROUNDING = 1e4  # the rounding error of a long sum, in units of eps
Guess = tuple[Tensor, Tensor | None]  # coefficients, and perhaps a dual point

# The `Problem.stiffness` up to which plain dual ascent beats its accelerated form (empirical).
_MOST_TALL_STIFFNESS = 30
_MOST_WIDE_STIFFNESS = 1e4


@dataclass(frozen=True)
class Point:
    """Coefficients with their scores and objective, and the dual point that certifies them.

    ``pull`` is −Xᵀ(weights·dual), which near the optimum is the loss term's negative gradient. The
    feasible dual point is ``scale``·``dual``.
    """

    coef: Tensor
    scores: Tensor
    objective: float
    dual: Tensor
    pull: Tensor
    scale: float
    gap: float
    error: float  # what is compared with tol
    gradient: Tensor | None = None  # of the loss term, where a solver has it at hand


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise Σ weightsᵢ·lossᵢ(scoresᵢ) + penalty, where the sample weights sum to 1.

    ``offsets`` have been subtracted from the caller's features, and ``base`` from the targets.
    ``resolution`` is the factor, at most 1, by which near collinearity can shrink the gradient. The
    "null" model is the one with zero weights and the best intercept.
    """

    design: Design
    loss: Loss
    penalty: Penalty
    weights: Tensor
    offsets: Tensor | None = None
    base: Tensor | None = None
    resolution: float = 1.0

    def bias_shift(self, coef: Tensor) -> Tensor | float:
        """The intercept in this problem, minus that of the same model on the caller's data."""
        shift = 0.0 if self.offsets is None else self.offsets @ coef[:-1]
        return shift if self.base is None else shift - self.base

    def with_loss(self, loss: Loss) -> "Problem":
        problem = dataclasses.replace(self, loss=loss)
        vars(problem).update({name: vars(self)[name] for name in _OF_THE_DATA & vars(self).keys()})
        return problem

    def with_penalty(self, penalty: Penalty) -> "Problem":
        problem = dataclasses.replace(self, penalty=penalty)
        vars(problem).update(vars(self), penalty=penalty)  # nothing cached depends on it
        return problem

    @cached_property
    def null_bias(self) -> Tensor:
        if self.design.intercept:
            return self.loss.null_bias(self.weights)
        return self.design.zeros(self.loss.outputs)

    @property
    def null_scores(self) -> Tensor:
        return self.null_bias.expand(self.design.samples, -1)

    def null_coef(self) -> Tensor:
        coef = self.design.zeros(self.design.features + 1, self.loss.outputs)
        coef[-1] = self.null_bias
        return coef

    @cached_property
    def null_objective(self) -> float:
        return float(self.loss.mean_value(self.null_scores, self.weights))

    @cached_property
    def feature_means(self) -> Tensor:
        """The weighted means of the features, or zeros if there is no intercept to absorb them."""
        if not self.design.intercept:
            return self.design.zeros(self.design.features)
        return self.design.adjoint(self.weights[:, None])[:-1, 0]

    @cached_property
    def feature_squares(self) -> Tensor:
        return self.design.adjoint(self.weights[:, None], squared=True)[:-1, 0]

    @cached_property
    def feature_variances(self) -> Tensor:
        """Mean squares about `feature_means`. A constant column gets a small positive value."""
        least = _ROUNDING * torch.finfo(self.design.dtype).eps * self.feature_squares
        return torch.maximum(self.feature_squares - self.feature_means.square(), least)

    @cached_property
    def second_moments(self) -> Tensor:
        """The weighted XᵀX, with the intercept's column."""
        return self.design.gram(self.weights, self.design.all_columns())

    def moments_cost(self) -> float:
        """What `second_moments` will cost: nothing, once they have been computed."""
        known = "second_moments" in vars(self)
        return 0.0 if known else self.design.gram_cost(self.design.features + 1)

    @cached_property
    def centred_moments(self) -> Tensor:
        """`second_moments` of the features about their means, with `feature_variances`' floor."""
        moments = self.second_moments
        means = moments[-1, :-1]
        centred = torch.addr(moments[:-1, :-1], means, means, alpha=-1)
        least = _ROUNDING * torch.finfo(moments.dtype).eps * moments.diagonal()[:-1]
        centred.diagonal().clamp_(min=least)
        return centred

    @cached_property
    def typical_curvature(self) -> float:
        """The loss's smoothness or, if it has kinks, the reciprocal of a typical residual."""
        if not self.loss.kinked:
            return self.loss.smoothness
        return self.loss.outputs / (self.null_objective or 1.0)

    @cached_property
    def spread(self) -> float:
        """The mean squared distance of the samples from `feature_means`."""
        square = float(self.weights @ self.design.squared_norms)
        return max(square - float(self.feature_means.square().sum()), 1e-6 * square)

    def stiffness(self) -> float:
        """The condition number divided by the number of samples: roughly the passes per digit."""
        ridge = self.design.samples * self.penalty.l2
        return self.typical_curvature * self.spread / ridge if ridge else math.inf

    def suits_dual_ascent(self) -> bool:
        """Whether the ridge is strong enough for plain dual ascent. Wide data need far less."""
        if self.penalty.free is not None:
            return False
        width = self.design.features / self.design.samples
        if width >= 2 and self.loss.piecewise_quadratic and self.penalty.plain_ridge:
            return True
        return self.stiffness() <= (_MOST_WIDE_STIFFNESS if width >= 1 else _MOST_TALL_STIFFNESS)

    def zeroing_strength(self, term: str, dual: Tensor | None = None) -> float:
        """The smallest strength of the penalty's ``term`` at which all weights are zero.

        It is computed from ``dual``, by default the derivative at `null_scores`. For a piecewise
        loss with an intercept, that default gives only an estimate.
        """
        pull = self.certify(self.null_coef(), self.null_scores, dual).pull
        excess = self.penalty.per_factor(self.penalty.shrink_entries(pull))
        return float((excess.abs() if term == "l1" else self.penalty.group_norms(excess)).max())

    def gradient(self, u: Tensor) -> Tensor:
        """The loss term's gradient, given each sample's derivative."""
        return self.design.adjoint(self.weights[:, None] * u)

    def certify(
        self, coef: Tensor, scores: Tensor | None = None, dual: Tensor | None = None
    ) -> Point:
        """Compute the duality gap of ``coef``. ``dual`` defaults to the loss's derivative."""
        scores = self.design.forward(coef) if scores is None else scores
        dual = self.loss.derivative(scores) if dual is None else dual
        if self.design.intercept:
            dual = self.loss.balance(dual, self.weights)
        if self.penalty.free is not None and self.penalty.has_dual:
            bound = coef <= 0 if self.penalty.nonnegative else None
            dual = orthogonalise(
                self.design, self.loss, self.weights, dual, self.penalty.free, bound
            )
        return self.judge(coef, scores, dual, self.gradient(-dual)[:-1])

    def certify_derivative(
        self, coef: Tensor, scores: Tensor, derivative: Tensor, gradient: Tensor
    ) -> Point:
        """As `certify`, but reusing the derivative and the gradient that a solver has computed."""
        if self.design.intercept or self.penalty.free is not None:
            point = self.certify(coef, scores, derivative)
        else:
            point = self.judge(coef, scores, derivative, -gradient[:-1])
        return dataclasses.replace(point, gradient=gradient)

    def objective(self, coef: Tensor, scores: Tensor) -> float:
        return float(self.penalty.value(coef[:-1]) + self.loss.mean_value(scores, self.weights))

    def judge(self, coef: Tensor, scores: Tensor, dual: Tensor, pull: Tensor) -> Point:
        """As `certify`, for a dual point that already meets the intercept's constraint."""
        objective = self.objective(coef, scores)
        if self.penalty.has_dual:
            bound, scale = self._dual_bound(dual, pull)
            gap = max(objective - bound, 0.0)
            # Features without a penalty may fit exactly, and no gap is small beside 0.
            least = 0.0 if self.penalty.free is None else _EXACT_FIT * self.null_objective
            error = gap / max(abs(objective), least, 1e-300)
        else:
            scale = 1.0
            gap = error = self._residual(coef, scores, objective, dual, pull)
        if not math.isfinite(objective + gap):
            gap = error = math.inf
        return Point(coef, scores, objective, dual, pull, scale, gap, error)

    def _dual_bound(self, dual: Tensor, pull: Tensor) -> tuple[float, float]:
        """A lower bound on the minimum, and the scale of the dual point that gives it.

        Two scales are tried: 1, and that at which the penalty's conjugate is 0.
        """
        if self.penalty.free is not None and not self._spares_free_features(dual, pull):
            return 0.0, 0.0  # no loss is negative
        conjugate, scale = self.penalty.conjugate(pull)
        bounds = []
        if scale:
            scaled = dual if scale == 1 else scale * dual
            bounds.append((-self.loss.mean_conjugate(scaled, self.weights), scale))
        if self.penalty.l2:
            bounds.append((-self.loss.mean_conjugate(dual, self.weights) - conjugate, 1.0))
        return max(bounds, default=(-math.inf, 0.0))

    def _spares_free_features(self, dual: Tensor, pull: Tensor) -> bool:
        """Whether ``dual`` is orthogonal to the unpenalised features, to within rounding."""
        free = self.penalty.free
        sizes = (self.feature_squares[free, None] * (self.weights @ dual.square()).sum()).sqrt()
        excess = pull[free] if self.penalty.nonnegative else pull[free].abs()
        return bool((excess <= min(_ROUNDING * torch.finfo(pull.dtype).eps, 1e-5) * sizes).all())

    @cached_property
    def _gradient_scales(self) -> Tensor:
        null = self.weights @ self.loss.derivative(self.null_scores).square().sum(1)
        return (self.feature_variances * null).sqrt()[:, None]

    def _residual(
        self, coef: Tensor, scores: Tensor, objective: float, dual: Tensor, pull: Tensor
    ) -> float:
        """The stopping criterion without a penalty.

        It measures how far ``dual`` is from the loss's derivative, and from being orthogonal to the
        features.
        """
        if self.null_objective == 0:
            return float(objective > 0)
        if self.penalty.nonnegative:
            pull = torch.where(coef[:-1] > 0, pull, pull.clamp(min=0))
        slope = torch.where(self._gradient_scales > 0, pull.abs() / self._gradient_scales, 0.0)
        mismatch = objective + float(
            self.weights @ (self.loss.conjugate(dual) - (dual * scores).sum(1))
        )
        return max(float(slope.max()) / self.resolution, mismatch / self.null_objective)
