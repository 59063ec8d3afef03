"""A fitted linear model."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torch_vr._core.tensors import TensorLike, check_finite, check_same_device, is_sparse
from torch_vr._core.torch_internals import is_traced
from torch_vr.linear._model.losses import PREDICTIONS
from torch_vr.linear._samples import as_samples, make_design, plain_modes


@dataclass(frozen=True, eq=False)
class FitResult:
    """A linear model, x ↦ weight·x + bias, with the certificate of its fit.

    Attributes:
        weight: Outputs × features. Two classes share one output, positive for the second class.
        bias: One intercept per output; zeros if none was fitted.
        objective: The weighted mean loss plus the penalty, at ``weight`` and ``bias``.
        gap: If ``criterion`` is "gap", the duality gap: an upper bound on the objective minus its
            minimum. If it is "residual", the measure of optimality used when there is no penalty.
        converged: Whether gap ≤ tol·objective, or the residual ≤ tol.
        iterations: Passes over the data, plus Newton steps.
        criterion: "gap" or "residual".
        method: The method that finished the fit.
        loss: The name of the loss.
        l2: The strength of the ridge penalty.
        l1: The strength of the lasso penalty.
        group_lasso: The strength of the group lasso penalty.
        classes: The labels in ascending order, or None for a regression.
        dual: The dual point that proves ``gap``: a derivative of the loss for each sample, with the
            shape of the scores.

    Examples:
        >>> X = torch.tensor([[-2.0], [-1.0], [1.0], [2.0]])
        >>> result = torch_vr.linear.fit(X, torch.tensor([3, 3, 7, 7]), loss="logistic", l2=0.1)
        >>> result.predict(torch.tensor([[-5.0], [0.5]]))
        tensor([3, 7])
        >>> result.to_linear()
        Linear(in_features=1, out_features=1, bias=True)
    """

    weight: Tensor
    bias: Tensor
    objective: Tensor
    gap: Tensor
    converged: bool
    iterations: int
    criterion: str
    method: str
    loss: str
    l2: float
    l1: float
    group_lasso: float
    classes: Tensor | None
    dual: Tensor = field(repr=False)

    def decision_function(self, X: TensorLike) -> Tensor:
        """The scores of dense or sparse samples: samples × outputs.

        The result is a vector if the model has two classes, or was fitted to a vector of targets.
        """
        X = as_samples(X)
        check_same_device(X=X, weight=self.weight)
        if X.shape[1] != self.weight.shape[1]:
            raise ValueError(
                f"X has {X.shape[1]} features, but the model was fitted on {self.weight.shape[1]}"
            )
        with plain_modes(X):
            if is_sparse(X):
                design = make_design(X.detach(), intercept=True)
                coef = torch.cat([self.weight.T, self.bias[None]]).to(design.dtype)
                scores = design.forward(coef).to(X.dtype)
            else:
                scores = nn.functional.linear(X, self.weight.to(X.dtype), self.bias.to(X.dtype))
        return scores[:, 0] if self.dual.ndim == 1 else scores

    def predict(self, X: TensorLike) -> Tensor:
        """Each sample's most likely label, or its predicted targets: for "poisson", exp(score).

        A sample with NaN or infinity has no label, and raises ``ValueError``.
        """
        if self.classes is None:
            scores = self.decision_function(X)
            return PREDICTIONS[self.loss](scores) if self.loss in PREDICTIONS else scores
        scores = self._class_scores(X)
        return self.classes[(scores > 0).long() if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: TensorLike) -> Tensor:
        """The probabilities of ``classes`` under a logistic model: samples × classes."""
        if self.loss != "logistic":
            raise ValueError(f"probabilities need loss='logistic', but it was {self.loss!r}")
        scores = self._class_scores(X)
        if scores.ndim == 1:
            return torch.stack([-scores, scores], 1).sigmoid()
        return scores.softmax(1)

    def _class_scores(self, X: TensorLike) -> Tensor:
        X = as_samples(X)
        scores = self.decision_function(X)
        if not is_traced(scores) and not scores.is_meta and not scores.isfinite().all():
            check_finite("X", X)
            raise ValueError("X has entries so large that its scores overflow: rescale it")
        return scores

    def to_linear(self) -> nn.Linear:
        """A trainable layer with copies of the weight and the bias."""
        with torch.inference_mode(False):  # parameters made in that mode could never be trained
            layer = nn.Linear(self.weight.shape[1], len(self.weight), device="meta")
            layer.weight = nn.Parameter(self.weight.clone())
            layer.bias = nn.Parameter(self.bias.clone())
        return layer
