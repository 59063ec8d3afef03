"""The problems of the linear benchmark, and their objectives computed apart from every solver."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from scipy.special import logsumexp, xlogy
from sklearn import datasets
from sklearn.preprocessing import KBinsDiscretizer, normalize, scale

from benchmarks.harness import DATA, fashion_mnist
from torch_vr import linear

TOL = 1e-6
QUANTILE = 0.8
CLASSIFIERS = ("logistic", "hinge", "squared_hinge")
FILES = {
    "a9a": "a9a",
    "abalone": "abalone_scale.bz2",
    "dna": "dna.scale",
    "ijcnn1": "ijcnn1.bz2",
    "news20": "news20.bz2",
    "sector": "sector.scale.bz2",
}


@dataclass
class Problem:
    """A classifier's ``y`` numbers the classes from 0. With ``strengths``, it is a lasso path."""

    X: object
    y: np.ndarray
    loss: str
    l2: float = 0.0
    l1: float = 0.0
    intercept: bool = True
    strengths: np.ndarray | None = None

    @property
    def sparse(self):
        return scipy.sparse.issparse(self.X)

    @functools.cached_property
    def by_column(self):
        """The layout that coordinate descent wants, which the peers are given for nothing."""
        return self.X.tocsc() if self.sparse else np.asfortranarray(self.X)

    def solve(self, **options):
        options |= {"loss": self.loss, "fit_intercept": self.intercept}
        if self.strengths is not None:
            return linear.path(self.X, self.y, strengths=self.strengths, **options)
        if self.loss == "quantile":
            options["quantile"] = QUANTILE
        return [linear.fit(self.X, self.y, l2=self.l2, l1=self.l1, **options)]

    def _losses(self, Z):
        """Samples × outputs."""
        y = self.y.reshape(len(Z), -1)
        if self.loss == "logistic":
            Z = np.hstack([np.zeros_like(Z), Z]) if Z.shape[1] == 1 else Z
            return logsumexp(Z, axis=1, keepdims=True) - np.take_along_axis(Z, y, 1)
        if self.loss in CLASSIFIERS:
            signs = 2 * (y == (np.arange(Z.shape[1]) if Z.shape[1] > 1 else 1)) - 1
            return np.maximum(1 - signs * Z, 0) ** (1 if self.loss == "hinge" else 2)
        if self.loss == "poisson":
            return np.exp(Z) - y * Z + xlogy(y, y) - y
        r = y - Z
        if self.loss == "quantile":
            return np.maximum(QUANTILE * r, (QUANTILE - 1) * r)
        return np.where(abs(r) > 1, abs(r) - 0.5, r**2 / 2) if self.loss == "huber" else r**2 / 2

    def objectives(self, model):
        """``model`` is (weights, intercepts), a row for each output or each strength of a path."""
        W = np.atleast_2d(np.asarray(model[0], dtype=np.float64))
        losses = self._losses(self.X @ W.T + np.ravel(model[1])).mean(0)
        if self.strengths is not None:
            return losses + self.strengths * np.abs(W).sum(1)
        return np.array([losses.sum() + self.l2 / 2 * (W**2).sum() + self.l1 * np.abs(W).sum()])

    def error(self, model, optimum):
        """The worst relative distance from the optimal objective."""
        return float(np.nan_to_num(np.max(self.objectives(model) / optimum - 1), nan=1e9))


def model_of(results):
    return tuple(torch.cat([getattr(r, x) for r in results]).numpy() for x in ("weight", "bias"))


@functools.cache
def _raw(name):
    """(X, y) as distributed. Fashion is its test set, and "binned" has one-hot quantile bins."""
    if name == "ijcnn1 binned":
        X, y = _raw("ijcnn1")
        bins = KBinsDiscretizer(24, subsample=None).fit_transform(X[:, 10:].toarray())
        return scipy.sparse.hstack([X[:, :10], bins], format="csr"), y
    if name == "fashion":
        X, y = fashion_mnist("t10k")
        return X.double().numpy(), y.numpy()
    if name == "diabetes":
        return datasets.load_diabetes(return_X_y=True, scaled=False)
    if name.removesuffix(" dense") not in FILES:
        return getattr(datasets, f"load_{name.replace(' ', '_')}")(return_X_y=True)
    X, y = datasets.load_svmlight_file(str(DATA / "libsvm" / FILES[name.removesuffix(" dense")]))
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return (X.toarray() if name.endswith("dense") else X), y


@functools.cache
def _data(name, form):
    """Normalised means standardised columns if X is dense, and unit rows if it is sparse."""
    X, y = _raw(name)
    if form == "normalised":
        X = normalize(X) if scipy.sparse.issparse(X) else scale(X)
    return X, y


def _zeroing_strength(X, y, loss, intercept=True):
    """About the least l1 that zeroes every weight."""
    targets = np.eye(y.max() + 1)[y] if loss in CLASSIFIERS else y.reshape(len(y), -1)
    pulls = targets - (targets.mean(0) if intercept else 1 / targets.shape[1])
    if loss in ("quantile", "huber"):
        pulls = np.sign(pulls) - np.sign(pulls).mean(0)
    factor = {"squared_hinge": 4, "quantile": 0.5}.get(loss, 1)
    return factor * float(np.abs(X.T @ pulls).max()) / len(y)


def _problem(name, form, loss, penalty, intercept=True):
    """l2 is scikit-learn's default strength. The large sets' classes are split in two halves."""
    X, y = _data(name, form)
    if name not in ("abalone dense", "diabetes"):
        y = np.unique(y, return_inverse=True)[1]
        if name in ("news20", "sector", "fashion") or loss not in CLASSIFIERS:
            y = (y >= (y.max() + 1) // 2).astype(np.int64)
        y = y if loss in CLASSIFIERS else y.astype(np.float64)
    if penalty == "l2":
        return Problem(X, y, loss, l2=1 / len(y), intercept=intercept)
    top = _zeroing_strength(X, y, loss)
    if penalty == "path":
        return Problem(X, y, loss, strengths=top * np.geomspace(1, 1e-2, 20))
    return Problem(X, y, loss, l1=top / 50, intercept=intercept)


def _grid(loss, penalty, names, forms=("raw", "normalised"), intercept=True):
    note = "" if intercept else ", no intercept"
    return {
        f"{loss}, {penalty}{note}: {name}, {form}": functools.partial(
            _problem, name, form, loss, penalty, intercept
        )
        for name, form in itertools.product(names, forms)
    }


def _pixels(samples, features, targets, penalty):
    """Some pixels of Fashion-MNIST from others. If X is wide, the images are the features."""
    X = _raw("fashion")[0]
    X = X.T[::7] if features > X.shape[1] else X[:, np.random.default_rng(0).permutation(784)]
    X, Y = (np.ascontiguousarray(part[:samples]) for part in (X[:, :features], X[:, -targets:]))
    strength = 1 / len(X) if penalty == "l2" else _zeroing_strength(X, Y, "squared") / 50
    return Problem(X, Y, "squared", **{penalty: strength})


def _fashion():
    X, y = fashion_mnist(unit_rows=True)
    return Problem(X.numpy(), y.numpy(), "logistic", l2=1e-5, intercept=False)


def _news_classes():
    X, y = _data("news20", "normalised")
    y = np.unique(y, return_inverse=True)[1]
    return Problem(X, y, "logistic", l2=0.1 / len(y), intercept=False)


SECTIONS = {
    "binary": _grid("logistic", "l2", ["a9a", "ijcnn1", "ijcnn1 binned", "news20", "sector"]),
    "logistic": _grid("logistic", "l2", ["iris", "breast cancer", "digits", "dna", "fashion"])
    | _grid("logistic", "l1", ["breast cancer", "ijcnn1 dense", "a9a", "news20"]),
    "hinge": _grid("hinge", "l2", ["breast cancer", "digits", "dna"])
    | _grid("hinge", "l2", ["digits", "dna", "a9a", "news20"], intercept=False)
    | _grid("squared_hinge", "l2", ["wine", "digits", "dna", "a9a", "news20"])
    | _grid("squared_hinge", "l1", ["breast cancer", "a9a", "news20"]),
    "squared": _grid("squared", "l2", ["diabetes", "ijcnn1 dense", "fashion", "a9a"])
    | _grid("squared", "l2", ["news20"], ["normalised"])
    | _grid("squared", "l1", ["diabetes", "fashion", "a9a", "news20"])
    | _grid("squared", "path", ["fashion", "news20"])
    | {
        f"squared, {penalty}: {n:,} × {d:,} pixels, {k} targets": functools.partial(
            _pixels, n, d, k, penalty
        )
        for n, d, k, penalty in [
            (500, 200, 50, "l1"),
            (2000, 100, 500, "l1"),
            (2000, 200, 500, "l2"),
            (100, 5000, 50, "l2"),
        ]
    },
    "regression": _grid("poisson", "l2", ["diabetes", "abalone dense", "a9a"])
    | _grid("poisson", "l1", ["abalone dense", "a9a"])
    | _grid("quantile", "l1", ["diabetes", "abalone dense"])
    | _grid("huber", "l1", ["diabetes", "abalone dense"]),
    "classes": {
        "logistic, l2 = 1e-5: Fashion-MNIST, unit rows": _fashion,
        "logistic, l2 = 0.1/n: news20, normalised": _news_classes,
    },
}
