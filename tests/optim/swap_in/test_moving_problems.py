"""Training goes on when the problem moves, with either update, and says so if it does not."""

import copy
import itertools

import pytest
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch import nn

import torch_vr
from tests.models import cross_entropy, train, weights

pytestmark = pytest.mark.filterwarnings("ignore:the fitted coefficient")
either_update = pytest.mark.parametrize("precondition", [None, True])
X, Y = (torch.tensor(array[:640]) for array in load_digits(return_X_y=True))
X = X.float() / 16


def network(*sizes, bias=True):
    pairs = itertools.pairwise(sizes)
    return nn.Sequential(*[m for pair in pairs for m in (nn.Linear(*pair, bias), nn.ReLU())][:-1])


def start(model, *data, batch_size=32, **options):
    return model, *torch_vr.swap_in(
        model, torch_vr.TensorLoader(*data, batch_size=batch_size), **options
    )


def go(model, optimizer, loader, epochs, loss=F.cross_entropy, after_step=lambda: None):
    for _, (x, y) in (batch for _ in range(epochs) for batch in loader):
        model.zero_grad()
        optimizer.correct(loss(model(x), y)).backward()
        optimizer.step()
        after_step()
    return loss(model(loader.tensors[0]), loader.tensors[1]).item()


def regression(precondition):
    x = torch.randn(256, 6)
    y = x[:, :2].tanh().sum(1, keepdim=True) + 0.1 * torch.randn(256, 1)
    return start(network(6, 24, 1), x, y, precondition=precondition), y


@pytest.mark.slow
@either_update
def test_targets_that_shift_are_followed(precondition):
    run, y = regression(precondition)
    go(*run, 40, F.mse_loss)
    y += 5
    assert go(*run, 40, F.mse_loss) < 0.15


@pytest.mark.slow
@either_update
def test_restored_weights_are_trained_again(precondition):
    run, _ = regression(precondition)
    first = copy.deepcopy(run[0].state_dict())
    go(*run, 50, F.mse_loss)
    run[0].load_state_dict(first)
    assert go(*run, 20, F.mse_loss) < 0.04


@pytest.mark.slow
@either_update
def test_new_samples_are_learnt_after_the_loss_has_reached_0(precondition):
    x, y = X[:64].clone(), Y[:64].clone()
    run = start(network(64, 16, 10), x, y, batch_size=16, precondition=precondition)
    assert go(*run, 150) < 1e-3
    x[:], y[:] = X[64:128], Y[64:128]
    assert go(*run, 50) < 0.05


@pytest.mark.slow
@either_update
def test_new_classes_are_learnt(precondition):
    run = start(network(64, 32, 10), X[Y < 5], Y[Y < 5], precondition=precondition, coefficient=0)
    go(*run, 20)
    assert go(*run[:2], torch_vr.TensorLoader(X, Y, batch_size=32), 10) < 0.1


@pytest.mark.slow
@either_update
def test_values_reach_their_fixed_point_against_a_target_network(precondition):
    """A reward of 1 in each step, and a chance of 20% to end: every state is worth 5."""
    model = network(4, 32, 1)
    optimizer, loader = torch_vr.swap_in(model, precondition=precondition)
    for step in range(600):
        if not step % 25:
            target = copy.deepcopy(model).requires_grad_(False)
        state, alive = torch.randn(128, 4), torch.rand(128, 1) < 0.8
        wanted = 1 + alive * target(0.9 * state + 0.4 * torch.randn(128, 4))
        optimizer.zero_grad()
        optimizer.correct(F.mse_loss(model(state), wanted)).backward()
        optimizer.step()
    assert loader is None and model(state).mean().item() == pytest.approx(5, abs=0.6)


@either_update
def test_another_optimizer_on_other_layers_changes_nothing(precondition):
    def final(in_company):
        torch.manual_seed(0)
        model = network(64, 16, 16, 10)
        other = torch.optim.SGD(model[0].parameters(), lr=0)
        run = start(model, X, Y, params=model[2:].parameters(), precondition=precondition)
        return go(*run, 2, after_step=other.step if in_company else lambda: None)

    assert final(True) == final(False)


@either_update
@pytest.mark.slow
def test_a_groups_lr_multiplies_the_automatic_step(precondition):
    def first_move(lr):
        torch.manual_seed(0)
        model = network(64, 16, 10).double()
        groups = [{"params": model[0].parameters(), "lr": lr}, {"params": model[2].parameters()}]
        run = start(model, X[:32].double(), Y[:32], params=groups, precondition=precondition)
        before = weights(model[0])
        go(*run, 1)
        return weights(model[0]) - before, go(*run, 120)

    (whole, _), (tenth, loss) = first_move(1.0), first_move(0.1)
    torch.testing.assert_close(tenth, whole / 10)
    assert loss < 0.5


@pytest.mark.parametrize("precondition", [None, True, False])
def test_a_first_batch_that_is_not_finite_leaves_the_step_usable(precondition):
    model = network(64, 16, 10)
    first = copy.deepcopy(model.state_dict())
    _, optimizer, _ = start(model, X, Y, precondition=precondition, coefficient=0)
    go(model, optimizer, torch_vr.TensorLoader(X[:64] / 0, Y[:64], batch_size=32), 1)
    assert weights(model).isnan().any()
    if precondition is not None:  # Adam's moments stay NaN, as in torch
        model.load_state_dict(first)
        assert go(model, optimizer, torch_vr.TensorLoader(X, Y, batch_size=32), 10) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_logistic_regression_on_raw_features_comes_near_its_optimum(seed):
    torch.manual_seed(seed)
    x, y = (torch.tensor(array).float() for array in load_breast_cancer(return_X_y=True))
    run = start(nn.Linear(30, 1), x, y[:, None], weight_decay=1e-3)
    loss = go(*run, 40, F.binary_cross_entropy_with_logits)
    assert loss + 1e-3 / 2 * weights(run[0]).square().sum() < 0.15  # the least is 0.09


@pytest.mark.slow
def test_logistic_regression_does_not_hover_above_its_optimum():
    """A few samples have most of the curvature, so the first step size is barely stable."""
    x, y = (torch.tensor(array).double() for array in load_breast_cancer(return_X_y=True))
    x = (x - x.mean(0)) / x.std(0)
    run = start(nn.Linear(30, 1).double(), x, y[:, None], batch_size=128, weight_decay=1e-3)
    loss = go(*run, 400, F.binary_cross_entropy_with_logits)
    ones = F.pad(x, (0, 1), value=1.0).numpy()
    peer = LogisticRegression(C=1e3 / len(y), fit_intercept=False, solver="newton-cg", tol=1e-12)
    peer.fit(ones, y)
    least = log_loss(y, peer.predict_proba(ones)) + 1e-3 / 2 * (peer.coef_**2).sum()
    assert loss + 1e-3 / 2 * weights(run[0]).square().sum() == pytest.approx(least, rel=1e-6)


def hinge(outputs, signs):
    return (1 - signs * outputs).relu().mean()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_hinge_loss_on_raw_features_comes_near_its_optimum(seed):
    """A batch's hinge loss is often exactly 0, which must not take the damping away."""
    torch.manual_seed(seed)
    x, y = (torch.tensor(array).float() for array in load_breast_cancer(return_X_y=True))
    run = start(nn.Linear(30, 1), x, 2 * y[:, None] - 1, weight_decay=1e-3)
    assert go(*run, 40, hinge) + 1e-3 / 2 * weights(run[0]).square().sum() < 0.11


@pytest.mark.slow
@pytest.mark.parametrize(("load", "epochs"), [(load_breast_cancer, 20), (load_wine, 40)])
@pytest.mark.parametrize("seed", range(2))
def test_softmax_regression_on_raw_features_is_ahead_of_adam(load, epochs, seed):
    torch.manual_seed(seed)
    x, y = map(torch.tensor, load(return_X_y=True))
    run = start(nn.Linear(x.shape[1], int(y.max()) + 1), x.float(), y, weight_decay=1e-3)
    # Adam with cosine decay ends between 0.22 and 0.28, at its better rate of 0.01 and 0.04.
    assert go(*run, epochs) + 1e-3 / 2 * weights(run[0]).square().sum() < 0.22


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_deep_network_without_biases_leaves_its_plateau(seed):
    torch.manual_seed(seed)
    model = network(64, *[48] * 5, 10, bias=False)
    assert go(*start(model, X, Y, batch_size=64, precondition=False), 30) < 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "seed"), [(torch_vr.SAGA, 0), (torch_vr.SAGA, 1), (torch_vr.SVRG, 2)]
)
def test_a_step_measured_on_the_plateau_does_not_kill_the_units(method, seed):
    torch.manual_seed(seed)
    model = network(64, *[48] * 5, 10, bias=False)
    problem = torch_vr.FiniteSum(model, cross_entropy, torch_vr.TensorLoader(X, Y, batch_size=32))
    optimizer = method(model.parameters(), problem)
    with pytest.warns(torch_vr.ConvergenceWarning, match="lr is now"):
        losses = [train(optimizer).problem.full_loss() for _ in range(30)]
    assert sorted(losses[-5:])[2] < 0.7  # chance is 2.3


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["stalled", "diverged"])
@pytest.mark.parametrize("lr", ["auto", 0.05])
def test_training_that_goes_nowhere_says_so_once(fault, lr):
    model = network(64, 8, 10)
    nn.init.constant_(model[0].bias, -100 if fault == "stalled" else torch.nan)
    nn.init.zeros_(model[2].bias)
    with pytest.warns(torch_vr.ConvergenceWarning, match=f"training has {fault}") as caught:
        go(*start(model, X, Y, lr=lr, precondition=True, coefficient=0), 25)
    assert len(caught) == 1
