"""Small problems, and their objectives and dual bounds written out from the documentation."""

import functools
import math

import torch
from torch.nn import functional

from torch_vr import linear

KINDS = ["logistic", "multinomial", "squared", "targets", "huber", "squared_hinge", "poisson"]
KINKED = ["hinge", "absolute", "quantile"]
QUANTILE = 0.8
LOSSES = {"multinomial": "logistic", "targets": "squared"}
GROUPS = torch.tensor([5, 0, 5, 2, 0, 2, 9, 9])
PENALTIES = {
    "ridge": {"l2": 0.02},
    "lasso": {"l1": 0.03},
    "elastic": {"l1": 0.03, "l2": 0.02},
    "group": {"group_lasso": 0.06, "groups": GROUPS},
    "everything": {"group_lasso": 0.03, "groups": GROUPS, "l1": 0.01, "nonnegative": True},
}
FACTORS = torch.tensor([2, 0, 2, 0.25, 0, 0.25, 1, 1], dtype=torch.float64)  # equal within GROUPS


@functools.cache
def data(kind, samples=80, features=8):
    """X with half its entries zero, y, sample weights and the loss's name."""
    generator = torch.Generator().manual_seed(1)
    draw = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
    X = (draw(samples, features) + 0.3) * (draw(samples, features) > 0)
    scores = X[:, :4] @ draw(4, 3) + draw(samples, 3) + 0.3
    y = {"multinomial": scores.argmax(1), "targets": scores}.get(kind, scores[:, 0])
    if kind in ("logistic", "hinge", "squared_hinge"):
        y = (y > 0).long()
    if kind == "poisson":
        y = (y / 2).exp().floor()
    return X, y, draw(samples).abs() + 0.1, LOSSES.get(kind, kind)


def fit_case(kind, layout=torch.Tensor.clone, **options):
    X, y, weights, loss = data(kind)
    options |= {"quantile": QUANTILE} if kind == "quantile" else {}
    return linear.fit(layout(X), y, loss=loss, sample_weight=weights, **options)


def _signs(y):
    return (2.0 * y - 1)[:, None]


def losses(kind, z, y):
    if kind == "multinomial":
        return functional.cross_entropy(z, y, reduction="none")
    if kind in ("logistic", "hinge", "squared_hinge"):
        margin = _signs(y) * z
        slack = (1 - margin).clamp(min=0)
        return {"logistic": (-margin).exp().log1p(), "hinge": slack}.get(kind, slack**2).sum(1)
    r = z - y.reshape(z.shape)
    if kind == "poisson":
        return z[:, 0].exp() - y * z[:, 0] + y.xlogy(y) - y
    if kind == "quantile":
        return torch.maximum(-QUANTILE * r, (1 - QUANTILE) * r).sum(1)
    huber = torch.where(r.abs() <= 1, r**2 / 2, r.abs() - 0.5)
    return {"absolute": r.abs(), "huber": huber}.get(kind, r**2 / 2).sum(1)


def _group_norms(W, groups):
    return torch.stack([W[:, groups == label].norm() for label in groups.unique()])


def objective(
    kind, result, l2=0, l1=0, group_lasso=0, groups=GROUPS, nonnegative=False, penalty_weights=1
):
    X, y, weights, _ = data(kind)
    W, b = result.weight.double(), result.bias.double()
    assert not nonnegative or (W >= 0).all()
    V = W * penalty_weights
    penalty = (
        l2 / 2 * (V * W).sum() + l1 * V.abs().sum() + group_lasso * _group_norms(V, groups).sum()
    )
    return float(weights @ losses(kind, X @ W.T + b, y) / weights.sum() + penalty)


def _conjugates(kind, u, y):
    if kind in ("logistic", "multinomial"):
        p = u + (functional.one_hot(y) if kind == "multinomial" else y[:, None])
        p = p if kind == "multinomial" else torch.cat([p, 1 - p], 1)
        assert p.min() > -1e-12 and (p.sum(1) - 1).abs().max() < 1e-12
        return torch.xlogy(p.clamp(min=0), p.clamp(min=0)).sum(1)
    if "hinge" in kind:
        a = -_signs(y) * u
        assert a.min() >= 0 and a.max() <= (1 if kind == "hinge" else math.inf)
        return (-a + a**2 / 4 * (kind != "hinge")).sum(1)
    if kind == "poisson":
        mean = u[:, 0] + y
        assert mean.min() > -1e-12
        return mean.clamp(min=0).xlogy(mean.clamp(min=0)) - mean - y.xlogy(y) + y
    assert kind != "quantile" or -QUANTILE <= u.min() <= u.max() <= 1 - QUANTILE
    assert kind in ("squared", "targets") or u.abs().max() <= 1
    return (u * y.reshape(u.shape) + u**2 / 2 * (kind not in KINKED)).sum(1)


def dual_bound(
    kind, result, l2=0, l1=0, group_lasso=0, groups=GROUPS, nonnegative=False, penalty_weights=1
):
    """The lower bound that ``result.dual`` proves, once it is found to be feasible."""
    X, y, weights, _ = data(kind)
    weights, u = weights / weights.sum(), result.dual.reshape(len(X), -1)
    assert (weights @ u).abs().max() < 1e-12
    pull = -(weights[:, None] * u).T @ X
    pull, factors = pull if nonnegative else pull.abs(), penalty_weights * X.new_ones(X.shape[1])
    assert (pull[:, factors == 0] < 1e-11).all()
    pull = (pull / factors - l1).clamp(min=0).where(factors > 0, 0)
    excess = (_group_norms(pull, groups) - group_lasso).clamp(min=0)
    assert l2 or excess.max() < 1e-11
    shares = torch.stack([factors[groups == label].max() for label in groups.unique()])
    return float(-weights @ _conjugates(kind, u, y) - (shares @ excess**2 / (2 * l2) if l2 else 0))


def assert_certified(kind, result, penalty, tol=1e-6):
    value, bound = objective(kind, result, **penalty), dual_bound(kind, result, **penalty)
    assert result.converged and result.criterion == "gap"
    assert abs(value - float(result.objective)) < 1e-11
    assert abs(value - bound - float(result.gap)) < 1e-11
    assert value - bound <= tol * value + 1e-11
