"""A prox beside an adaptive base or momentum, and the state of frozen layers."""

import copy

import pytest
import torch
from torch import nn

import torch_vr
from tests.models import build, make_problem, mlp, regression_data, train, weights
from torch_vr import prox

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def distance_from_the_optimum(penalty, lr, passes=60, **options):
    """The length of a proximal gradient step of size 1, which is zero only at the optimum."""
    x, y = regression_data()
    problem = make_problem(
        nn.Linear(4, 2, bias=False).double(), data=(x * torch.tensor([1, 2, 1, 0.7]), y)
    )
    train(build(torch_vr.SAGA, problem, lr, prox=penalty, **options), passes)
    weight = problem.model.weight.detach()
    return (weight - penalty(weight - problem.full_gradient()[0], 1.0)).norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "lr", "options"),
    [
        (torch.optim.Adam, 0.02, {}),
        (torch.optim.AdamW, 0.02, {"amsgrad": True}),
        (torch.optim.NAdam, 0.02, {}),
        (torch.optim.Adamax, 0.03, {}),
        (torch.optim.Adagrad, 0.2, {}),
        (torch.optim.RMSprop, 0.006, {"momentum": 0.5}),
    ],
)
def test_a_lasso_under_an_adaptive_base_reaches_its_optimum(base, lr, options):
    assert distance_from_the_optimum(prox.L1(0.1), lr, base=base, **options) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty",
    [prox.GroupLasso(0.1, dim=0), prox.L2Ball(0.5), lambda x, step: x / (1 + step)],
    ids=["groups", "ball", "own"],
)
def test_a_prox_that_ties_entries_reaches_its_optimum_under_adam(penalty):
    assert distance_from_the_optimum(penalty, 0.02, base=torch.optim.Adam) < 1e-3


def test_a_base_of_unknown_metric_is_reported():
    with pytest.warns(UserWarning, match="metric of Adadelta.*prox"):
        build(torch_vr.SVRG, make_problem(), base=torch.optim.Adadelta, prox=prox.L1(0.1))


@pytest.mark.parametrize("base", [None, torch.optim.SGD])
@pytest.mark.slow
def test_momentum_beside_a_penalty_is_reported_and_the_advice_works(base):
    options = {"base": base, "momentum": 0.5}
    with pytest.warns(UserWarning, match=r"0\.5 times its strength: pass dampening=0\.5"):
        assert distance_from_the_optimum(prox.L1(0.1), 0.05, 20, **options) > 0.01
    assert distance_from_the_optimum(prox.L1(0.1), 0.1, dampening=0.5, **options) < 1e-4


@pytest.mark.parametrize("method", [torch_vr.SVRG, torch_vr.SAGA])
@pytest.mark.parametrize("base", [None, torch.optim.RMSprop, torch_vr.SGD])
def test_a_layer_that_is_frozen_when_saved_keeps_its_state(method, base):
    run, resumed = (build(method, make_problem(mlp()), 0.01, base=base, momentum=0.5) for _ in "ab")
    train(run).problem.model[0].requires_grad_(False)
    train(run)
    resumed.problem.model[0].requires_grad_(False)
    for part in (lambda o: o, lambda o: o.problem.model, lambda o: o.problem.loader):
        part(resumed).load_state_dict(copy.deepcopy(part(run).state_dict()))
    for optimizer in (run, resumed):
        optimizer.problem.model.requires_grad_()
        train(optimizer)
    assert torch.equal(weights(run.problem.model), weights(resumed.problem.model))
