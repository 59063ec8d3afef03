"""On a model of several layers the update is WhitenedAdam's, and the table is only tried."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import torch_vr
from tests.models import (
    assert_identical,
    mlp,
    squared_error,
    state_tensors,
    weights,
)
from tests.optim.swap_in.test_optimizer import DATA, go, swapped
from tests.optim.table.layers import Net
from torch_vr.optim._estimators.table import found, storage

pytestmark = pytest.mark.filterwarnings("error:::torch_vr")


def update_of(optimizer):
    return optimizer.state_dict()["param_groups"][0]["torch_vr"]["shared"]["update"]


def table_entries(optimizer):
    saved = optimizer.state_dict()["state"].values()
    rows = [entry for state in saved for entry in state.get("table.rows@rank0of1", ())]
    return sum(tensor.numel() for entry in rows for tensor in entry.values())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight_decay": 1e-3},
        {"weight_decay": 0.1, "decoupled_weight_decay": True, "total_steps": 30},
    ],
)
def test_it_takes_the_steps_of_whitened_adam(options):
    model, optimizer, loader = swapped(**options)
    twin = copy.deepcopy(model)
    plain = torch_vr.WhitenedAdam(
        twin.named_parameters(), **{"decoupled_weight_decay": False} | options
    )
    plain.correct = lambda loss: loss
    assert torch.equal(go(model, optimizer, loader, 5), go(twin, plain, loader, 5))
    assert optimizer.choices() == plain.choices() and not table_entries(optimizer)


@pytest.mark.parametrize(
    ("make", "options", "update"),
    [
        (lambda: nn.Linear(4, 2), {"total_steps": 10}, "preconditioned"),
        (lambda: nn.Sequential(nn.Flatten(), nn.Linear(4, 2)), {}, "preconditioned"),
        (lambda: parametrizations.weight_norm(nn.Linear(4, 2)), {}, "preconditioned"),
        (lambda: nn.Linear(4, 2), {"decoupled_weight_decay": True}, "WhitenedAdam"),
        (lambda: nn.GRU(4, 2), {}, "WhitenedAdam"),
        (
            lambda: nn.Sequential(nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 2)),
            {},
            "WhitenedAdam",
        ),
        (mlp, {"pretrained": True}, "WhitenedAdam"),
        (mlp, {"precondition": True}, "preconditioned"),
        (mlp, {"lr": 0.1}, "preconditioned"),
        (mlp, {"momentum": 0.5}, "preconditioned"),
        (mlp, {"precondition": False}, "default"),
        (mlp, {"prox": torch_vr.prox.L1(0.1)}, "default"),
        (mlp, {"base": torch.optim.AdamW, "decoupled_weight_decay": True}, "AdamW"),
    ],
)
def test_which_update_a_call_gets(make, options, update):
    assert update_of(swapped(make(), **options)[1]) == update


def test_a_checkpoint_goes_on_with_the_update_that_wrote_it():
    exact, whitened, resumed = swapped(precondition=True), swapped(), swapped()
    for saved in (exact, whitened, exact):
        go(*saved, 3)
        for part, own in zip(resumed[:2], saved[:2], strict=True):
            part.load_state_dict(own.state_dict())
        assert torch.equal(go(*saved), go(*resumed))
        assert_identical(saved[1].state_dict(), resumed[1].state_dict())


def test_a_damaged_checkpoint_of_the_other_update_changes_nothing():
    damaged, run, twin = swapped(precondition=True)[1].state_dict(), swapped(), swapped()
    del damaged["param_groups"][0]["torch_vr"]["shared"]["metric"]
    with pytest.raises(ValueError, match="lacks 'metric'"):
        run[1].load_state_dict(damaged)
    assert torch.equal(go(*run), go(*twin)) and run[1].defaults == twin[1].defaults


def test_a_decay_from_an_adamw_recipe_warns():
    for options in (
        {"weight_decay": 0.1},
        {"params": [{"params": mlp().parameters(), "weight_decay": 0.01}]},
    ):
        with pytest.warns(UserWarning, match="decoupled_weight_decay=True"):
            swapped(**options)


def two_linear_layers():
    return nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 2)).double()


def table_sizes(run, loss=squared_error, epochs=220):
    return [
        table_entries(run[1]) for n in range(0, epochs, 10) if go(*run, 10, loss, n) is not None
    ]


@pytest.mark.slow
def test_a_table_that_pays_is_made_late_and_kept():
    run = swapped(two_linear_layers(), lr="auto", step_size=0.003)
    sizes = table_sizes(run)
    assert not any(sizes[:16]) and all(sizes[17:]) and run[1].coefficient > 0.9
    resumed = swapped(two_linear_layers(), step_size=0.003)
    for part, own in zip(resumed[:2], run[:2], strict=True):
        part.load_state_dict(own.state_dict())
    assert torch.equal(go(*run, 20), go(*resumed, 20))


@pytest.mark.slow
def test_a_table_that_does_not_pay_is_freed_and_has_changed_no_step():
    def noisy(model, data):
        return squared_error(model, (data[0], data[1] + 3 * torch.randn_like(data[1])))

    run, plain = swapped(two_linear_layers()), swapped(two_linear_layers(), coefficient=0)
    plain[0].load_state_dict(run[0].state_dict())
    sizes = table_sizes(run, noisy, 200)
    assert any(sizes) and not sizes[-1] and not any(table_sizes(plain, noisy, 200))
    assert torch.equal(weights(run[0]), weights(plain[0]))


@pytest.mark.slow
def test_a_table_over_the_budget_is_not_made(monkeypatch):
    monkeypatch.setattr(found, "_TRIAL_BYTES", 100)
    assert not any(table_sizes(swapped(two_linear_layers()), epochs=180))


@pytest.mark.parametrize("options", [{"coefficient": 1}, {"table_max_bytes": 1e6}])
def test_a_table_that_is_asked_for_is_there_from_the_start(options):
    go(*(run := swapped(**options)), 1)
    assert table_entries(run[1])


@pytest.mark.slow
def test_a_checkpoint_without_the_table_resumes_to_the_optimum():
    run, resumed = (
        swapped(nn.Linear(4, 2, bias=False).double(), save_table=s) for s in (False, True)
    )
    go(*run, 5)
    assert sum(tensor.numel() for tensor in state_tensors(run[1])) == 2 * 8
    for part, own in zip(resumed[:2], run[:2], strict=True):
        part.load_state_dict(own.state_dict())
    exact = torch.linalg.lstsq(*DATA).solution.T.flatten()
    torch.testing.assert_close(go(*resumed, 100), exact, atol=1e-6, rtol=0)


def test_batches_sorted_by_length_seldom_reallocate_the_table(monkeypatch):
    allocations, zeros = [], storage._zeros
    monkeypatch.setattr(storage, "_zeros", lambda *a: allocations.append(1) or zeros(*a))
    model = Net(lambda n, x: n.layer(x).mean((1, 2)), layer=nn.Linear(200, 200))
    samples = [torch.randn(2 + number // 2, 200) for number in range(80)]
    optimizer, loader = torch_vr.swap_in(model, torch.utils.data.DataLoader(samples, 2), 0.01)
    for batch in loader:
        optimizer.zero_grad()
        optimizer.correct(model(batch).square().mean()).backward()
        optimizer.step()
    assert 1 < len(allocations) <= 10


@pytest.mark.slow
def test_a_table_that_pays_is_kept_after_a_checkpoint_without_it():
    run, resumed = (swapped(two_linear_layers(), step_size=0.003, save_table=False) for _ in "ab")
    go(*run, 216)  # four steps before a check
    for part, own in zip(resumed[:2], run[:2], strict=True):
        part.load_state_dict(own.state_dict())
    go(*resumed, 40)
    assert resumed[1].coefficient > 0.9


def test_a_group_may_ask_for_the_decoupled_decay():
    decay = {"weight_decay": 0.5, "decoupled_weight_decay": True}
    twin = copy.deepcopy(model := nn.Linear(4, 2).double())
    groups = [{"params": list(model.parameters())} | decay]
    assert torch.equal(go(*swapped(model, params=groups)), go(*swapped(twin, **decay)))
    with pytest.raises(ValueError, match="needs the update of WhitenedAdam"):
        swapped(model, params=groups, precondition=True)


def test_a_checkpoint_whose_group_had_a_fixed_step_keeps_it():
    def run(**options):
        model = copy.deepcopy(start)
        return swapped(model, params=[{"params": model.parameters(), "lr": 0.05}], **options)

    start = nn.Linear(4, 2).double()
    saved, resumed = run(lr=0.05), run()
    go(*saved)
    for part, own in zip(resumed[:2], saved[:2], strict=True):
        part.load_state_dict(own.state_dict())
    assert torch.equal(go(*resumed), go(*saved))


@pytest.mark.slow
def test_a_numeric_lr_that_diverges_says_so():
    with pytest.warns(torch_vr.ConvergenceWarning, match="diverged.*leave out a numeric lr"):
        go(*swapped(two_linear_layers(), lr=30.0, coefficient=0), 40)


@pytest.mark.parametrize("decoupled", [False, True])
def test_whitened_adam_as_a_base_gets_the_decay_that_is_asked_for(decoupled):
    options = {"decoupled_weight_decay": decoupled, "total_steps": 7}
    optimizer, _ = torch_vr.swap_in(nn.Linear(2, 1), base=torch_vr.WhitenedAdam, **options)
    assert options.items() <= optimizer.param_groups[0].items()


@pytest.mark.parametrize("base", [torch.optim.Adam, torch.optim.AdamW])
def test_another_base_takes_the_decoupled_decay_and_ignores_total_steps(base):
    model, options = nn.Linear(2, 1), {"decoupled_weight_decay": True, "total_steps": 7}
    optimizer, _ = torch_vr.swap_in(model, lr=0.1, weight_decay=0.5, base=base, **options)
    before = model.weight.detach().clone()
    optimizer.correct(0 * model.weight.sum()).backward()
    optimizer.step()
    torch.testing.assert_close(model.weight, 0.95 * before)


def test_a_base_without_a_decoupled_decay_is_named():
    with pytest.raises(ValueError, match="the base RMSprop has no such option"):
        torch_vr.swap_in(nn.Linear(2, 1), base=torch.optim.RMSprop, decoupled_weight_decay=True)
