"""The things that people do in a training loop."""

import contextlib
import copy
import gc
import weakref

import pytest
import torch
import torch._lazy.metrics
import torchvision
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_vr
from tests.models import (
    batch_of,
    build,
    cross_entropy,
    estimate,
    flat,
    make_problem,
    mlp,
    regression_data,
    squared_error,
    stationarity,
    take_step,
    train,
    weights,
)
from tests.optim.registry import METHODS, UNBIASED_METHODS
from tests.optim.table.layers import Net
from tests.support import device

pytestmark = pytest.mark.filterwarnings("error:no gradient table", "error::RuntimeWarning")
each_unbiased = pytest.mark.parametrize("method", UNBIASED_METHODS)


def twins(method, model, **options):
    problem = make_problem(model)
    return build(method, problem, **options), build(method, copy.deepcopy(problem), **options)


def assert_same_weights(a, b):
    torch.testing.assert_close(weights(a.problem.model), weights(b.problem.model))


@pytest.mark.parametrize("method", [*UNBIASED_METHODS, torch_vr.SARAH])
@pytest.mark.parametrize("one_backward", [False, True])
def test_accumulated_micro_batches_equal_one_batch(method, one_backward):
    period = {torch_vr.LooplessSVRG: {"refresh_probability": 0.2}, torch_vr.SAGA: {}}
    pieces, whole = twins(method, mlp(), **period.get(method, {"refresh_every": 5}))
    for _ in range(3):
        for batch in whole.problem.loader:
            take_step(whole, batch)
            pieces.zero_grad()
            losses = (pieces.loss(batch_of(pieces.problem, i)) / 2 for i in batch.indices.chunk(2))
            for loss in [sum(losses)] if one_backward else losses:
                loss.backward()
            pieces.step()
    assert_same_weights(pieces, whole)


def test_a_sample_in_two_micro_batches_counts_once_in_the_table():
    problem = make_problem(nn.Linear(128, 64).double(), data=regression_data(24, 128, 64))
    optimizer = train(build(torch_vr.SAGA, problem))
    for indices in ([0, 1], [1, 2]):
        optimizer.loss(batch_of(problem, indices)).backward()
    optimizer.step()
    mean = torch.stack([estimate(optimizer, batch) for batch in problem.loader]).mean(0)
    torch.testing.assert_close(mean, flat(problem.full_gradient()))


@pytest.mark.parametrize("method", METHODS)
def test_clipping_and_an_added_penalty_keep_the_optimum(method):
    problem = make_problem(sampling="uniform")
    known = {"strong_convexity": 0.5} if method is torch_vr.Katyusha else {}
    optimizer = build(method, problem, 0.2, **known)
    for batch in (batch for _ in range(60) for batch in problem.loader):
        optimizer.zero_grad()
        loss = optimizer.loss(batch)
        loss += sum(param.square().sum() for param in problem.model.parameters()) / 4
        loss.backward()
        nn.utils.clip_grad_norm_(problem.model.parameters(), 0.1)
        optimizer.step()
    assert stationarity(problem, 0.5) < 1e-6


SCHEDULERS = {
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=20),
    "cyclic": lambda optimizer: lr_scheduler.CyclicLR(optimizer, 0.01, 0.1, 3),
    "cosine": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 20),
    "plateau": lambda optimizer: lr_scheduler.ReduceLROnPlateau(optimizer, patience=1, factor=0.5),
}


@each_unbiased
@pytest.mark.parametrize("base", [None, torch.optim.Adam])
@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.filterwarnings("error")
def test_schedulers_act_as_on_torchs_optimizers(method, base, name):
    problem = make_problem(mlp())
    twin = copy.deepcopy(problem.model)
    optimizer = build(method, problem, "auto", base=base)
    reference = (base or torch.optim.SGD)(twin.parameters(), optimizer.param_groups[0]["lr"])
    schedulers = [SCHEDULERS[name](each) for each in (optimizer, reference)]
    for batch in [*problem.loader, *problem.loader]:
        take_step(optimizer, batch)
        for mine, theirs in zip(problem.model.parameters(), twin.parameters(), strict=True):
            theirs.grad = mine.grad.clone()
        reference.step()
        for scheduler in schedulers:
            scheduler.step(*[1.0] * (name == "plateau"))
    torch.testing.assert_close(weights(problem.model), weights(twin))


@pytest.mark.parametrize("method", METHODS)
def test_frozen_and_unused_parameters_stay(method):
    model = mlp()
    model.spare = nn.Parameter(torch.ones(2, dtype=torch.float64))
    model[0].requires_grad_(False)
    still = [model.spare, *model[0].parameters()]
    before = flat(still)
    tabled = method in (torch_vr.SAGA, torch_vr.SAG)
    with pytest.warns(UserWarning, match="for spare") if tabled else contextlib.nullcontext():
        train(build(method, make_problem(model, sampling="uniform"), 0.3, weight_decay=0.1), 40)
    assert torch.equal(flat(still), before)
    assert all(param.grad is None for param in still)
    head = list(model[2].parameters())
    assert (flat(make_problem(model).full_gradient(head)) + 0.1 * flat(head)).norm() < 1e-4


@each_unbiased
@pytest.mark.parametrize("how", ["added", "added to a base", "unfrozen"])
def test_parameters_that_join_later_are_variance_reduced(method, how):
    problem = make_problem()
    weight, bias = problem.model.weight, problem.model.bias.requires_grad_(False)
    base = torch.optim.SGD if "base" in how else None
    optimizer = train(
        method([weight, bias][: 1 + (how == "unfrozen")], problem, 0.15, base=base), 2
    )
    bias.requires_grad_()
    if how != "unfrozen":
        optimizer.add_param_group({"params": [bias], "lr": "auto"})
    train(optimizer)
    mean = torch.stack([estimate(optimizer, batch) for batch in problem.loader]).mean(0)
    torch.testing.assert_close(mean, flat(problem.full_gradient()))
    assert stationarity(train(optimizer, 80).problem) < 1e-6


def test_a_group_that_does_not_fit_is_not_added():
    problem = make_problem(mlp())
    optimizer = train(
        torch_vr.SAGA(problem.model[2].parameters(), problem, 0.1, table_max_bytes=1600)
    )
    before = estimate(optimizer, batch_of(problem, [0, 1]))
    with pytest.raises(MemoryError):
        optimizer.add_param_group({"params": problem.model[0].parameters()})
    problem.model.zero_grad()
    assert len(optimizer.param_groups) == 1
    assert torch.equal(estimate(optimizer, batch_of(problem, [0, 1]))[-14:], before[-14:])


@each_unbiased
def test_each_group_has_its_own_settings(method):
    problem = make_problem()
    groups = [
        {"params": [problem.model.weight], "prox": torch_vr.prox.L1(0.05)},
        {"params": [problem.model.bias], "weight_decay": 0.5, "lr": 0.1},
    ]
    train(method(groups, problem), 60)
    (for_weight, for_bias), (weight, bias) = problem.full_gradient(), problem.model.parameters()
    assert (for_bias + 0.5 * bias).norm() < 1e-6
    assert (for_weight + 0.05 * weight.sign())[weight != 0].norm() < 1e-6
    assert for_weight[weight == 0].abs().max() <= 0.05


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (torch_vr.SVRG, {}),
        (torch_vr.SARAH, {}),
        (torch_vr.SAGA, {}),
        (torch_vr.SAGA, {"table_rows": "batch"}),
    ],
)
def test_a_compiled_model_follows_the_eager_one(method, options):
    torch.compiler.reset()
    eager = make_problem(mlp(middle=[nn.BatchNorm1d(6)]), sampling="batches")
    model = torch.compile(copy.deepcopy(eager.model), backend="aot_eager", fullgraph=True)
    compiled = make_problem(model, sampling="batches")
    for problem in (eager, compiled):
        problem.loss(batch_of(problem, range(4)))  # compiles a graph that shows no layer
    assert_same_weights(*(train(build(method, p, "auto", **options), 3) for p in (eager, compiled)))


def test_a_body_without_a_table_stays_compiled():
    torch.compiler.reset()
    runs = []

    def backend(graph, _):
        return lambda *inputs: runs.append(optimizers[1].gradient_evaluations) or graph(*inputs)

    eager = make_problem(nn.Sequential(mlp(4, 5), nn.Linear(5, 2).double()))
    compiled = copy.deepcopy(eager)
    compiled.model[0].compile(backend=backend)
    optimizers = [
        build(torch_vr.SAGA, p, table_params=p.model[1].parameters()) for p in (eager, compiled)
    ]
    assert_same_weights(*(train(optimizer, 2) for optimizer in optimizers))
    assert set(runs) == set(range(0, 48, 4))  # in each of the twelve steps


def test_inductors_dropout_is_replayed_at_the_snapshot():
    torch.compiler.reset()
    problem = make_problem(torch.compile(mlp(middle=[nn.Dropout()]).float()))
    optimizer = build(torch_vr.SVRG, problem)
    full = flat(problem.full_gradient())
    optimizer.refresh()
    for batch in problem.loader:
        torch.testing.assert_close(estimate(optimizer, batch), full)


@pytest.mark.parametrize("method", [*UNBIASED_METHODS, torch_vr.SARAH])
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_changes_nothing(method, reentrant):
    def forward(net, x):
        x = net.first(x)
        return checkpoint(net.rest, x, use_reentrant=reentrant) if net.saving else net.rest(x)

    plain = make_problem(
        Net(forward, first=nn.Linear(4, 128), rest=mlp(128, 2, 64), saving=False).double()
    )
    saving = copy.deepcopy(plain)
    saving.model.saving = True
    assert_same_weights(*(train(build(method, problem), 2) for problem in (plain, saving)))


@each_unbiased
@pytest.mark.parametrize("persistent", [False, True])
def test_loader_workers_change_nothing(method, persistent):
    def run(**workers):
        torch.manual_seed(0)
        dataset = torch_vr.Indexed(TensorDataset(*regression_data()))
        order = torch.utils.data.RandomSampler(dataset, generator=torch.Generator().manual_seed(0))
        problem = torch_vr.FiniteSum(
            mlp(), squared_error, DataLoader(dataset, 4, sampler=order, **workers)
        )
        return train(
            build(method, problem, **({"refresh_every": 4} if method is torch_vr.SVRG else {})), 2
        )

    assert_same_weights(run(), run(num_workers=1, persistent_workers=persistent))


class Jittered(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.3 * torch.randn_like(x), y


@each_unbiased
def test_augmentation_and_dropout_lead_to_the_optimum_of_the_expected_loss(method):
    x, y = regression_data(48, outputs=1)
    model = nn.Sequential(nn.Dropout(0.2), nn.Linear(4, 1, bias=False)).double()
    loader = DataLoader(torch_vr.Indexed(Jittered(x, y)), 16, shuffle=True)
    optimizer = train(build(method, torch_vr.FiniteSum(model, squared_error, loader), 0.1), 20)
    mean = sum(weights(train(optimizer).problem.model) for _ in range(120)) / 120
    moments = x.T @ x / 48 + 0.09 * torch.eye(4)
    optimum = torch.linalg.solve(moments + moments.diag().diag() / 4, x.T @ y[:, 0] / 48)
    assert (mean - optimum).norm() < 0.04 < (torch.linalg.lstsq(x, y)[0][:, 0] - optimum).norm() / 4


def sequence_model(body):
    parts = {"words": nn.Embedding(9, 8), "body": body, "head": nn.Linear(8, 3)}
    return Net(lambda n, x: n.head(first(n.body(n.words(x)))[:, -1]), **parts), torch.randint(
        9, (8, 5)
    )


def first(output):
    return output[0] if isinstance(output, tuple) else output


def small_resnet():
    return torchvision.models.resnet18(num_classes=3), torch.randn(8, 3, 32, 32)


ARCHITECTURES = {
    "resnet18": small_resnet,
    "lstm": lambda: sequence_model(nn.LSTM(8, 8, 2, batch_first=True)),
    "transformer": lambda: sequence_model(
        nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True), 2)
    ),
}


@pytest.mark.parametrize("method", [torch_vr.SVRG, torch_vr.SAGA])
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_real_architectures_get_the_textbook_estimate(method, name):
    """At an unmoved point the estimate has no variance, which only true rows or replays give."""
    model, inputs = ARCHITECTURES[name]()
    problem = make_problem(model, loss=cross_entropy, data=(inputs, torch.randint(3, (8,))))
    optimizer, batches = build(method, problem, 0.0), list(problem.loader)
    for batch in batches:
        take_step(optimizer, batch)
    params = list(model.parameters())
    plain = [flat(torch.autograd.grad(problem.loss(batch), params)) for batch in batches]
    target = sum(plain) / 2 if method is torch_vr.SAGA else flat(problem.full_gradient())
    assert (estimate(optimizer, batches[0]) - target).norm() < 1e-4 * (plain[0] - target).norm()
    before = problem.full_loss()
    optimizer.param_groups[0]["lr"] = 1e-3
    assert train(optimizer).problem.full_loss() < before


@pytest.mark.parametrize("method", METHODS)
def test_steps_keep_no_tensors_even_if_the_caller_keeps_the_losses(method):
    optimizer, losses = train(build(method, make_problem(mlp()))), []
    gc.disable()
    try:
        for batch in optimizer.problem.loader:
            data = weakref.ref(batch.data[1])
            optimizer.zero_grad()
            losses.append(optimizer.loss(batch))
            losses[-1].backward()
            optimizer.step()
            del batch
            assert data() is None
    finally:
        gc.enable()


@each_unbiased
@pytest.mark.parametrize("where", ["meta", "lazy"])
def test_a_step_on_a_device_reads_nothing_back(method, where):
    """The loader's data is on the host; the indices are moved, as Lightning moves them."""
    here = make_problem(mlp(middle=[nn.LayerNorm(6)]).float(), samples=8, sampling="uniform")
    there = make_problem(copy.deepcopy(here.model).to(device(where)), data=here.loader.tensors)
    optimizers = build(method, here, momentum=0.5), build(method, there, momentum=0.5)
    torch._lazy.metrics.reset()
    for indices in (draws := torch.randint(8, (6, 4))):
        batch = torch_vr.IndexedBatch(indices.to(where), batch_of(here, indices).data)
        take_step(optimizers[1], batch)  # on meta, any read-back raises
        if where == "lazy":
            torch._lazy.mark_step()
    assert "aten::_local_scalar_dense" not in torch._lazy.metrics.counter_names()
    states = [v for state in optimizers[1].state_dict()["state"].values() for v in state.values()]
    assert {value.device.type for value in states if torch.is_tensor(value)} == {where}
    if where == "lazy":
        for indices in draws:
            take_step(optimizers[0], batch_of(here, indices))
        torch.testing.assert_close(weights(there.model).cpu(), weights(here.model))
        there.model[0].bias[0].item()  # the counter does notice a read-back
        assert "aten::_local_scalar_dense" in torch._lazy.metrics.counter_names()


@each_unbiased
def test_a_reused_batch_buffer_does_no_harm(method):
    reusing, plain = twins(method, mlp())
    buffers = [torch.empty_like(tensor[:4]) for tensor in plain.problem.loader.tensors]
    for number, batch in enumerate(batch for _ in range(3) for batch in plain.problem.loader):
        torch._foreach_copy_(buffers, batch.data)
        for optimizer, given in [(plain, batch), (reusing, batch._replace(data=buffers))]:
            optimizer.loss(given).backward()
            if number % 3 == 2:
                optimizer.step()
                optimizer.zero_grad()
    assert_same_weights(reusing, plain)


def test_a_layer_whose_output_is_dropped_still_gets_its_correction():
    def forward(net, x):
        main, extra = net.main(x), net.extra(x)
        return main + extra if net.both else main

    model = Net(forward, main=nn.Linear(4, 2), extra=nn.Linear(4, 2), both=True).double()
    optimizer = train(build(torch_vr.SAGA, make_problem(model)))
    model.both = False
    mean = torch.stack([estimate(optimizer, batch) for batch in optimizer.problem.loader]).mean(0)
    torch.testing.assert_close(mean, flat(optimizer.problem.full_gradient()))
