"""scikit-learn estimators over `fit`. Importing this module imports scikit-learn."""

from typing import Any, Self

import numpy as np
import torch

from torch_vr._core import pickling
from torch_vr._core.checks import check_choice
from torch_vr._core.random import host_generator
from torch_vr.linear._fit import fit
from torch_vr.linear._model.losses import CLASSIFIERS, PREDICTIONS, REGRESSORS
from torch_vr.linear._result import FitResult

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.extmath import safe_sparse_dot
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "LinearClassifier and LinearRegressor need scikit-learn 1.9 or later: "
        "pip install 'torch-vr[sklearn]'"
    ) from error

_SAMPLES = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _sample_weights(sample_weight: Any, samples: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(samples, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (samples,):
        raise ValueError(
            f"sample_weight must have one entry for each of X's {samples} samples, "
            f"got shape {weights.shape}"
        )
    return weights


class _LinearEstimator(BaseEstimator):
    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> FitResult:
        options = self.get_params(deep=False)
        options.pop("class_weight", None)
        seed = check_random_state(options.pop("random_state")).randint(2**31 - 1)
        if options["l2"] is None:
            other = options["l1"] or options["group_lasso"]
            options["l2"] = 0.0 if other or weights.sum() <= 0 else 1 / weights.sum()
        result = fit(X, y, sample_weight=weights, generator=host_generator(int(seed)), **options)
        self.result_, self.n_iter_ = result, max(result.iterations, 1)
        self.coef_, self.intercept_ = result.weight.numpy(), result.bias.numpy()
        return result

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_SAMPLES)
        return safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LinearClassifier(ClassifierMixin, _LinearEstimator):
    """`fit` as a scikit-learn classifier, for arrays, sparse matrices and data frames.

    The arguments are those of `fit`, except for the following.

    Args:
        loss: "logistic", "hinge" or "squared_hinge".
        l2: None means 0 if ``l1`` or ``group_lasso`` is set. Otherwise it means 1 over the sum of
            the sample weights, which is scikit-learn's ``C=1``.
        class_weight: Multiplies the sample weights: a weight for each label, or "balanced".
        random_state: The seed or random state for the order of the samples.

    Attributes:
        coef_: Outputs × features. Two classes share one output, positive for the second class.
        intercept_: One for each output.
        classes_: The labels in ascending order. A class without weight is left out.
        n_iter_: The fit's iterations, at least 1.
        result_: The `FitResult`, with the certificate. Its classes are indices into the labels.

    Examples:
        >>> model = torch_vr.linear.LinearClassifier()
        >>> model.fit([[-2], [-1], [1], [2]], ["cold", "cold", "hot", "hot"]).predict([[3]]).item()
        'hot'
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l2: float | None = None,
        l1: float = 0.0,
        group_lasso: float = 0.0,
        groups: Any = None,
        penalty_weights: Any = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        method: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 2000,
        random_state: Any = None,
    ) -> None:
        self.loss, self.class_weight, self.fit_intercept = loss, class_weight, fit_intercept
        self.l2, self.l1, self.group_lasso, self.groups = l2, l1, group_lasso, groups
        self.penalty_weights, self.nonnegative = penalty_weights, nonnegative
        self.method, self.tol, self.max_iter = method, tol, max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to samples × features and a label of any type for each sample."""
        check_choice("loss", self.loss, CLASSIFIERS)
        X, y = validate_data(self, X, y, **_SAMPLES)
        check_classification_targets(y)
        labels, numbers = np.unique(y, return_inverse=True)
        weights = _sample_weights(sample_weight, len(y))
        totals = np.bincount(numbers, weights)
        if self.class_weight == "balanced":
            shares = totals[numbers] * np.count_nonzero(totals)
            weights = weights * totals.sum() / np.where(shares > 0, shares, 1.0)
        elif self.class_weight is not None:
            factors = compute_class_weight(self.class_weight, classes=labels, y=y)
            weights = weights * factors[numbers]
        live = labels[np.bincount(numbers, weights != 0) > 0]
        if len(live) == 1:
            raise ValueError(
                f"a classifier needs two classes, but only one class has weight: {live}"
            )
        self.classes_ = labels[np.asarray(self._solve(X, numbers, weights).classes)]
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The scores: samples × classes, or a vector for two classes."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Each sample's most likely label."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities of ``classes_`` under the logistic loss: samples × classes."""
        return np.exp(self.predict_log_proba(X))

    @available_if(lambda self: self.loss == "logistic")
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        scores = self._scores(X)
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores), scores])
        return torch.from_numpy(scores).log_softmax(1).numpy()


class LinearRegressor(RegressorMixin, _LinearEstimator):
    """`fit` as a scikit-learn regressor, for arrays, sparse matrices and data frames.

    The arguments are those of `fit`, except for the following.

    Args:
        loss: "squared", "absolute", "huber", "quantile" or "poisson".
        l2: None means 0 if ``l1`` or ``group_lasso`` is set. Otherwise it means 1 over the sum of
            the sample weights, which is ``Ridge(alpha=1)``.
        random_state: The seed or random state for the order of the samples.

    Attributes:
        coef_: Targets × features, or a vector if y was one.
        intercept_: One for each target, or a number if y was a vector.
        n_iter_: The fit's iterations, at least 1.
        result_: The `FitResult`, with the certificate.

    Examples:
        >>> model = torch_vr.linear.LinearRegressor(l2=0).fit([[0], [1], [2]], [1, 3, 5])
        >>> model.predict([[10]]).round(6)
        array([21.])
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        l2: float | None = None,
        l1: float = 0.0,
        group_lasso: float = 0.0,
        groups: Any = None,
        penalty_weights: Any = None,
        nonnegative: bool = False,
        fit_intercept: bool = True,
        delta: float = 1.0,
        quantile: float = 0.5,
        method: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 2000,
        random_state: Any = None,
    ) -> None:
        self.loss, self.delta, self.quantile = loss, delta, quantile
        self.l2, self.l1, self.group_lasso, self.groups = l2, l1, group_lasso, groups
        self.penalty_weights, self.nonnegative = penalty_weights, nonnegative
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.method, self.tol, self.max_iter = method, tol, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to samples × features and a target, or a row of targets, for each sample."""
        check_choice("loss", self.loss, REGRESSORS)
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_SAMPLES)
        self._solve(X, y, _sample_weights(sample_weight, X.shape[0]))
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each sample's predicted targets."""
        scores = self._scores(X)
        link = PREDICTIONS.get(self.result_.loss)
        return scores if link is None else link(torch.from_numpy(scores)).numpy()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


pickling.publish("torch_vr.linear", [LinearClassifier, LinearRegressor])
