"""The problems of the linear benchmark, and their objectives computed apart from every solver."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from scipy.special import logsumexp
from sklearn.datasets import load_svmlight_file
from sklearn.preprocessing import normalize

from benchmarks.harness import DATA, fashion_mnist
from torch_vr import linear

TOL = 1e-6
FILES = {"a9a": "a9a", "ijcnn1": "ijcnn1.bz2", "news20": "news20.bz2", "sector": "sector.scale.bz2"}


@dataclass
class Problem:
    """``y`` numbers the classes from 0, unless the problem is a lasso path over ``strengths``."""

    X: object
    y: np.ndarray
    l2: float = 0.0
    l1: float = 0.0
    strengths: np.ndarray | None = None

    @functools.cached_property
    def tensors(self):
        if not scipy.sparse.issparse(self.X):
            return torch.from_numpy(self.X), torch.from_numpy(self.y)
        parts = map(torch.from_numpy, (self.X.indptr, self.X.indices, self.X.data))
        X = torch.sparse_csr_tensor(*parts, self.X.shape, check_invariants=True)
        return X, torch.from_numpy(self.y)

    @functools.cached_property
    def by_column(self):
        """The layout that coordinate descent wants, which the peers are given for nothing."""
        return self.X.tocsc() if scipy.sparse.issparse(self.X) else np.asfortranarray(self.X)

    def solve(self, tol=TOL, **options):
        options |= {"fit_intercept": False, "tol": tol}
        if self.strengths is not None:
            return linear.path(*self.tensors, loss="squared", strengths=self.strengths, **options)
        return [linear.fit(*self.tensors, loss="logistic", l2=self.l2, l1=self.l1, **options)]

    def objectives(self, weights):
        """``weights`` has a row for each output or, on a path, for each strength."""
        W = np.atleast_2d(np.asarray(weights, dtype=np.float64))
        Z = self.X @ W.T
        if self.strengths is not None:
            return ((Z - self.y[:, None]) ** 2).mean(0) / 2 + self.strengths * np.abs(W).sum(1)
        if Z.shape[1] == 1:
            Z = np.hstack([np.zeros_like(Z), Z])
        loss = (logsumexp(Z, axis=1) - Z[np.arange(len(Z)), self.y]).mean()
        return np.array([loss + self.l2 / 2 * (W**2).sum() + self.l1 * np.abs(W).sum()])

    def error(self, weights, optimum):
        """The worst relative distance from the optimal objective."""
        return float(np.max(self.objectives(weights) / optimum - 1))


def weights_of(results):
    return torch.cat([result.weight for result in results]).numpy()


@functools.cache
def _libsvm(name):
    X, labels = load_svmlight_file(str(DATA / "libsvm" / FILES[name]))
    X = normalize(X)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X, np.unique(labels, return_inverse=True)[1]


def _classification(name, binary, l1_share=0.0):
    """Two classes are the upper half of the labels against the rest."""
    X, y = _libsvm(name)
    if binary:
        y = (y >= (y.max() + 1) // 2).astype(np.int64)
    if not l1_share:
        return Problem(X, y, l2=0.1 / len(y))
    residuals = np.eye(y.max() + 1)[y] - 1 / (y.max() + 1)
    return Problem(X, y, l1=l1_share * np.abs(X.T @ residuals).max() / len(y))


def _fashion():
    X, y = fashion_mnist(unit_rows=True)
    return Problem(X.numpy(), y.numpy(), l2=1e-5)


def _lasso_path(X, positive):
    y = 2.0 * positive - 1
    return Problem(X, y, strengths=np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 1e-2, 20))


def _news_path():
    X, y = _libsvm("news20")
    return _lasso_path(X, y >= 10)


def _fashion_path():
    X, y = fashion_mnist("t10k", unit_rows=True)
    return _lasso_path(X.double().numpy(), y.numpy() >= 5)


SECTIONS = {
    "dense": {"Fashion-MNIST": _fashion},
    "binary": {
        name: functools.partial(_classification, name, True) for name in ("a9a", "ijcnn1", "news20")
    },
    "multinomial": {
        f"{name}, multinomial": functools.partial(_classification, name, False)
        for name in ("news20", "sector")
    },
    "lasso": {
        "news20, L1": functools.partial(_classification, "news20", True, 0.01),
        "sector, L1": functools.partial(_classification, "sector", True, 0.01),
        "news20, lasso path": _news_path,
        "Fashion-MNIST test set, lasso path": _fashion_path,
    },
    "multinomial_l1": {
        f"{name}, multinomial L1": functools.partial(_classification, name, False, 0.05)
        for name in ("news20", "sector")
    },
}
