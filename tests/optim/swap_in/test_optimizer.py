"""The optimizer of swap_in against the FiniteSum way, and in a loop with all the usual parts."""

import copy
import io

import pytest
import torch
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_vr
from tests.models import (
    assert_identical,
    build,
    flat,
    make_problem,
    mlp,
    regression_data,
    squared_error,
    train,
    weights,
)
from tests.optim.table.layers import Net

pytestmark = pytest.mark.filterwarnings("error:training goes on")
DATA = regression_data()


def swapped(model=None, data=DATA, **options):
    torch.manual_seed(0)
    model = mlp() if model is None else model
    loader = DataLoader(TensorDataset(*data), 4, shuffle=True)
    return model, *torch_vr.swap_in(model, loader, **options)


def go(model, optimizer, loader, passes=2, loss=squared_error, seed=1):
    torch.manual_seed(seed)
    for batch in (batch for _ in range(passes) for batch in loader):
        optimizer.zero_grad()
        optimizer.correct(loss(model, getattr(batch, "data", batch))).backward()
        optimizer.step()
    return weights(model)


def residual(model, weight_decay=0.0, loss=squared_error):
    grads = torch.autograd.grad(loss(model, DATA), list(model.parameters()))
    return (flat(grads) + weight_decay * weights(model)).norm()


def as_image(*layers):
    return nn.Sequential(nn.Unflatten(1, (1, 2, 2)), *layers, nn.Flatten(), nn.Linear(8, 2))


MODELS = {
    "mlp": mlp,
    "layer norm": lambda: mlp(middle=[nn.LayerNorm(6)]),
    "in place": lambda: mlp(middle=[nn.ReLU(inplace=True)]),
    "convolution": lambda: as_image(nn.Conv2d(1, 2, 3, padding=1), nn.GroupNorm(1, 2)),
    "batch norm": lambda: as_image(nn.Conv2d(1, 2, 1), nn.Tanh(), nn.BatchNorm2d(2)),
    "called twice": lambda: Net(
        lambda n, x: n.b(n.a(n.a(x).tanh())), a=nn.Linear(4, 4), b=nn.Linear(4, 2)
    ),
    "sequence": lambda: Net(
        lambda n, x: n.b(n.a((x > 0).long())).mean(1), a=nn.Embedding(2, 3), b=nn.Linear(3, 2)
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("options", [{}, {"momentum": 0.5}, {"base": torch.optim.AdamW}])
def test_it_takes_the_steps_of_saga_on_a_finite_sum(name, options):
    problem = make_problem(MODELS[name]().double())
    model, loader = copy.deepcopy((problem.model, problem.loader))
    train(build(torch_vr.SAGA, problem, **options), 3)
    run = torch_vr.swap_in(model, loader, 0.05, precondition=False, coefficient=1, **options)
    torch.testing.assert_close(go(model, *run, 3), weights(problem.model))


def test_with_the_preconditioner_it_takes_the_steps_of_that_saga():
    problem = make_problem(mlp())
    model, loader = copy.deepcopy((problem.model, problem.loader))
    train(build(torch_vr.SAGA, problem, "auto", precondition=True, coefficient="auto"), 4)
    found = go(model, *torch_vr.swap_in(model, loader, precondition=True), 4)
    torch.testing.assert_close(found, weights(problem.model), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"precondition": False}, {"table_dtype": torch.float32}, {"fixed_inputs": True}],
)
def test_the_exact_optimum_of_a_convex_problem(options):
    model, *run = swapped(nn.Linear(4, 2).double(), weight_decay=0.1, **options)
    go(model, *run, 95)
    assert residual(model, 0.1) < 1e-7


@pytest.mark.slow
def test_a_prox_reaches_the_optimum_of_the_penalised_problem():
    model, *run = swapped(nn.Linear(4, 2).double(), prox=torch_vr.prox.L1(0.05))
    x = go(model, *run, 80)
    gradient = flat(torch.autograd.grad(squared_error(model, DATA), list(model.parameters())))
    torch.testing.assert_close(F.softshrink(x - gradient, 0.05), x, atol=1e-7, rtol=0)
    assert (x == 0).any()


@pytest.mark.slow
def test_a_summed_loss_with_a_short_last_batch_has_the_same_optimum():
    model = nn.Linear(4, 2).double()
    run = torch_vr.swap_in(model, DataLoader(TensorDataset(*DATA), 7, shuffle=True))
    go(model, *run, 120, lambda m, data: F.mse_loss(m(data[0]), data[1], reduction="sum"))
    assert residual(model) < 1e-7


def test_evaluation_between_steps_changes_nothing():
    def evaluating(model, batch):
        held_out = DataLoader(TensorDataset(*DATA), 8, generator=torch.Generator())
        squared_error(model, DATA)
        with torch.no_grad():
            assert all(run[1].correct(squared_error(model, b)).grad_fn is None for b in held_out)
        return squared_error(model, batch)

    assert torch.equal(go(*(run := swapped()), loss=evaluating), go(*swapped()))


@pytest.mark.slow
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("precondition", [None, True])
@pytest.mark.filterwarnings("ignore:training goes on")
def test_it_trains_under_activation_checkpointing(reentrant, precondition):
    def loss(model, batch):
        hidden = checkpoint(model[:2], batch[0].clone().requires_grad_(), use_reentrant=reentrant)
        return F.mse_loss(model[2](hidden), batch[1]) / 2

    model, *run = swapped(precondition=precondition)
    before = residual(model)
    go(model, *run, 30, loss)
    assert residual(model) < before / 5


@pytest.mark.slow
def test_the_model_can_be_copied_saved_compiled_and_exported():
    model, *run = swapped()
    go(model, *run)
    torch.save(model, file := io.BytesIO())
    assert b"torch_vr" not in file.getvalue()
    exported = torch.export.export(model, DATA[:1]).module()
    for twin in (copy.deepcopy(model), torch.compile(model, backend="aot_eager"), exported):
        torch.testing.assert_close(twin(DATA[0]), model(DATA[0]))


@pytest.mark.parametrize("precondition", [None, True])
@pytest.mark.slow
def test_a_compiled_model_takes_the_same_steps(precondition):
    plain = mlp()
    compiled = torch.compile(copy.deepcopy(plain), backend="aot_eager")
    torch.testing.assert_close(
        *(go(*swapped(m, precondition=precondition)) for m in (compiled, plain))
    )


def test_after_detach_nothing_of_it_is_left_on_the_parameters():
    model, optimizer, loader = swapped()
    go(model, optimizer, loader)
    optimizer.detach()
    assert not any(p._backward_hooks or p._post_accumulate_grad_hooks for p in model.parameters())
    assert len(list(loader)) == 6
    with pytest.raises(RuntimeError, match="detached"):
        optimizer.correct(squared_error(model, DATA))


@pytest.mark.parametrize("order", ["p", "cp", "pc"])
def test_a_backward_that_skipped_correct_is_an_error_that_loses_nothing(order):
    model, optimizer, loader = run = swapped()
    before, batch = go(*run), next(iter(loader))
    optimizer.zero_grad()
    for kind in order:
        loss = squared_error(model, batch)
        (optimizer.correct(loss) if kind == "c" else loss).backward()
    with pytest.raises(RuntimeError, match=r"optimizer\.correct\(loss\)\.backward"):
        optimizer.step()
    assert torch.equal(weights(model), before) and not torch.equal(go(*run), before)


def test_a_table_that_does_not_fit_leaves_the_preconditioner():
    with pytest.warns(UserWarning, match="without a gradient table.*table_dtype") as caught:
        found = go(*swapped(table_max_bytes=10, precondition=True))
    assert len(caught) == 1
    torch.testing.assert_close(found, go(*swapped(coefficient=0, precondition=True)))


@pytest.mark.slow
def test_groups_and_subsets():
    model = mlp()
    first = weights(model[0])
    groups = [{"params": model[2].weight}, {"params": model[2].bias, "lr": 0.0}]
    bias = model[2].bias.clone()
    go(*swapped(model, params=groups, precondition=True), 60)
    assert torch.equal(weights(model[0]), first) and torch.equal(model[2].bias, bias)
    assert torch.autograd.grad(squared_error(model, DATA), model[2].weight)[0].norm() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("precondition", [None, True])
def test_a_group_that_is_added_later_is_trained(precondition):
    model = mlp()
    run = swapped(model, params=model[2].parameters(), precondition=precondition)
    go(*run, 20)
    before = squared_error(model, DATA)
    run[1].add_param_group({"params": model[0].parameters(), "lr": 0.5})
    go(*run, 20)
    assert squared_error(model, DATA) < 0.9 * before


@pytest.mark.slow
def test_accumulation_clipping_a_schedule_and_a_scaler_keep_the_optimum():
    model, optimizer, loader = swapped(nn.Linear(4, 2).double())
    scaler = torch.amp.GradScaler("cpu", 2.0**10, growth_interval=50)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 0.1, total_iters=10)
    for number, batch in enumerate(batch for _ in range(120) for batch in loader):
        loss = optimizer.correct(squared_error(model, batch)) / 2
        scaler.scale(loss * (torch.inf if number == 20 else 1)).backward()
        if number % 2:
            scaler.unscale_(optimizer)
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            scaler.step(optimizer)
            scaler.update()
            schedule.step()
            optimizer.zero_grad()
    assert residual(model) < 1e-7


@pytest.mark.slow
def test_autocast_ends_near_full_precision():
    def low(model, batch):
        with torch.autocast("cpu"):
            return squared_error(model, batch)

    data = [tensor.float() for tensor in DATA]
    ends = [go(*swapped(nn.Linear(4, 2), data), 30, loss) for loss in (low, squared_error)]
    torch.testing.assert_close(*ends, atol=0.01, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"coefficient": 1},
        {"precondition": True},
        {"precondition": True, "coefficient": 0},
        {"base": torch.optim.AdamW},
    ],
)
@pytest.mark.parametrize("through", ["torch.save", "dcp"])
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_it_resumes_bit_for_bit(options, through, tmp_path):
    saved, fresh = (swapped(mlp(middle=[nn.Dropout(0.1)]), **options) for _ in range(2))
    go(*saved, 3)
    state, loaded = (dict(zip("mo", get_state_dict(*r[:2]), strict=True)) for r in (saved, fresh))
    if through == "dcp":
        dcp.save(state, checkpoint_id=tmp_path)
        dcp.load(loaded, checkpoint_id=tmp_path)
        set_state_dict(*fresh[:2], model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    else:
        torch.save([part.state_dict() for part in saved[:2]], tmp_path / "run.pt")
        for part, own in zip(fresh, torch.load(tmp_path / "run.pt"), strict=False):
            part.load_state_dict(own)
    assert torch.equal(go(*saved, 10), go(*fresh, 10))
    assert_identical(saved[1].state_dict(), fresh[1].state_dict())


@pytest.mark.slow
def test_the_log_shows_the_variance_falling(tmp_path):
    model, optimizer, loader = swapped(nn.Linear(4, 2).double(), log_dir=tmp_path)
    go(model, optimizer, loader, 40)
    optimizer.detach()
    log = EventAccumulator(str(tmp_path)).Reload()
    step, coefficient, ratio = (
        [event.value for event in log.Scalars(f"torch_vr/{tag}")]
        for tag in ("step length", "coefficient", "variance ratio")
    )
    assert min(step) > 0 and coefficient[-1] == optimizer.coefficient == 1
    assert ratio[-1] < 0.05 and ratio[0] == 1


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": mlp().parameters()}, TypeError, "params="),
        ({"model": nn.LazyLinear(2)}, ValueError, "lazy"),
        ({"loader": TensorDataset(*DATA)}, TypeError, "must yield batches"),
        ({"table_start": "full"}, ValueError, "never does"),
        ({"betas": (0.9, 0.99), "precondition": True}, TypeError, "betas"),
        ({"beta": 0.9}, TypeError, "beta"),
        ({"total_steps": 0}, ValueError, "total_steps"),
        ({"loader": None, "coefficient": 1}, ValueError, "needs the loader"),
        ({"decoupled_weight_decay": True, "lr": 0.1}, ValueError, "use the coupled decay"),
        ({"precondition": True, "base": torch.optim.Adam}, ValueError, "no base"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        torch_vr.swap_in(**{"model": mlp(), "loader": DataLoader(TensorDataset(*DATA))} | change)


@pytest.mark.parametrize("method", [torch_vr.SAGA, torch_vr.SVRG, torch_vr.SARAH])
def test_a_finite_sum_hands_back_the_live_passes_other_outputs(method):
    def loss(model, data):
        return squared_error(model, data), model(data[0])

    optimizer = build(method, problem := make_problem(mlp(), loss=loss), "auto")
    for batch in [*problem.loader, *problem.loader]:
        optimizer.zero_grad()
        value, outputs = optimizer.loss(batch)
        assert torch.equal(outputs, problem.model(batch.data[0]))
        value.backward()
        optimizer.step()
    torch.testing.assert_close(problem.full_loss(), squared_error(problem.model, DATA))


@pytest.mark.parametrize(("peak", "warns"), [(1e-2, True), (1.0, False)])
@pytest.mark.parametrize("precondition", [None, True])
def test_a_schedule_that_is_left_over_from_adam_warns(peak, warns, precondition, recwarn):
    model, optimizer, loader = swapped(precondition=precondition)
    torch.optim.lr_scheduler.OneCycleLR(optimizer, peak, 100, div_factor=1e3, cycle_momentum=False)
    go(model, optimizer, loader, passes=6)
    assert sum("should be near 1" in str(warning.message) for warning in recwarn) == warns


def test_adams_usual_lr_warns():
    with pytest.warns(UserWarning, match="leave lr out"):
        swapped(lr=1e-3)
