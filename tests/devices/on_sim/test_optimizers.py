"""The optimizers on the stand-in GPU: the CPU's results, in few launches and with no wait."""

import io

import pytest
import torch
import torch.nn.functional as F
import torchvision
from torch import nn

import torch_vr
from tests.devices import simgpu
from tests.models import (
    assert_identical,
    build,
    estimate,
    make_problem,
    mlp,
    state_tensors,
    take_step,
    train,
    weights,
)
from tests.optim.registry import ENTRIES, METHODS
from tests.optim.test_conformance import Run, through_a_file
from tests.stored import samples


def waits():
    return simgpu.log["read"] + simgpu.log["blocking upload"]


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)
def test_conformance(entry, no_float64):
    there, resumed, here = (Run(entry, dtype=torch.float32, where=w) for w in ("sim", "sim", "cpu"))
    torch.testing.assert_close(there.go(8).cpu(), here.go(8), rtol=1e-4, atol=1e-5)
    resumed.model.load_state_dict(there.model.state_dict())
    resumed.optimizer.load_state_dict(through_a_file(there.optimizer.state_dict()))
    resumed.steps = 8
    assert torch.equal(resumed.go(3, set_to_none=False), there.go(3))
    assert all(t.device.type == "sim" or not t.ndim for t in state_tensors(resumed.optimizer))


@pytest.mark.parametrize("name", [name for name in samples.RUNS if name.startswith("SAG")])
def test_tables_of_every_kind_give_the_hosts_iterates(name):
    here, there = samples.RUNS[name](), samples.RUNS[name]()
    there.model.to("sim")
    torch.testing.assert_close(there.go(7), here.go(7), check_device=False)


NETWORKS = {
    "mlp": (lambda: nn.Sequential(nn.Linear(784, 100), nn.ReLU(), nn.Linear(100, 10)), (784,)),
    "resnet18": (lambda: torchvision.models.resnet18(num_classes=10), (3, 16, 16)),
}


def launches(method, network, on_device=False, weighted=False, channels_last=False, **options):
    make, shape = NETWORKS[network]
    model, x, y = make().to("sim"), torch.rand(4, *shape).to("sim"), torch.arange(4).to("sim")
    if channels_last:
        model, x = (each.to(memory_format=torch.channels_last) for each in (model, x))
    reduction = "none" if weighted else "mean"
    loader = torch_vr.TensorLoader(x, y, batch_size=4, importance=1 + y.cpu() if weighted else None)

    def loss(model, data):
        return F.cross_entropy(model(data[0]), data[1], reduction=reduction)

    problem = torch_vr.FiniteSum(model, loss, loader, reduction=reduction)
    optimizer = torch.optim.SGD(model.parameters(), 1e-3, foreach=True)
    if method is not None:
        optimizer = build(method, problem, 1e-3, **options)
    for batch in [*loader, *loader]:
        batch = batch._replace(indices=batch.indices.to("sim")) if on_device else batch
        simgpu.log.clear()
        optimizer.zero_grad()
        getattr(optimizer, "loss", problem.loss)(batch).backward()
        optimizer.step()
    assert not waits()
    return simgpu.log["launch"]


@pytest.mark.parametrize(
    ("network", "setting"),
    [
        ("mlp", {}),
        ("mlp", {"on_device": True}),
        ("mlp", {"weighted": True}),
        ("mlp", {"on_device": True, "weighted": True}),
        ("resnet18", {"on_device": True, "weighted": True, "channels_last": True}),
    ],
)
def test_a_step_takes_at_most_three_times_sgds_launches(network, setting):
    limit = 3 * launches(None, network, **setting)
    assert launches(torch_vr.SAGA, network, **setting) <= limit
    assert launches(torch_vr.SVRG, network, refresh_every=9, **setting) <= limit


@pytest.mark.parametrize("method", METHODS)
def test_accumulation_under_a_loss_scale_never_waits(method):
    problem = make_problem(mlp().to("sim"))
    optimizer = train(build(method, problem), 2)
    estimate(optimizer, next(iter(problem.loader)))  # any snapshot that is due
    simgpu.log.clear()
    for batch in list(problem.loader)[:3]:
        (8 * optimizer.loss(batch)).backward()
    optimizer.step()
    assert not waits()


@pytest.mark.parametrize("method", [torch_vr.SARAH, torch_vr.SAGA])
def test_a_skipped_batch_is_forgotten_as_on_the_host(method):
    def run(where):
        torch.manual_seed(0)
        problem = make_problem(nn.Linear(4, 2).double().to(where))
        optimizer = build(method, problem, 0.2)
        for number, batch in enumerate([*problem.loader, *problem.loader]):
            problem.model.zero_grad(set_to_none=False)
            optimizer.loss(batch).backward()
            if number % 5 != 2:
                optimizer.step()
        return weights(problem.model).cpu()

    torch.testing.assert_close(run("sim"), run("cpu"))


@pytest.mark.parametrize("options", [{}, {"fixed_inputs": True}])
def test_a_bad_batch_leaves_a_large_layers_table_alone(options):
    model = nn.Sequential(nn.Linear(4, 2048), nn.Linear(2048, 2)).to("sim")
    optimizer = train(build(torch_vr.SAGA, make_problem(model), 0.0, **options))
    before, (indices, (x, y)) = (
        through_a_file(optimizer.state_dict()),
        next(iter(optimizer.problem.loader)),
    )
    take_step(optimizer, torch_vr.IndexedBatch(indices, (x / 0, y)))
    assert_identical(through_a_file(optimizer.state_dict())["state"], before["state"])


def test_dropout_with_cudnns_own_stream_is_replayed(monkeypatch):
    """That stream is seeded from the device's at its first use after the device's state is set."""
    stream, stale, set_state = torch.Generator(), [True], torch.sim.set_rng_state
    monkeypatch.setattr(torch.sim, "set_rng_state", lambda *a: (set_state(*a), stale.append(True)))

    def loss(model, data):
        if stale:
            stale.clear()
            stream.manual_seed(torch.empty((), dtype=torch.int64, device="sim").random_().item())
        mask = (torch.rand(data[0].shape, generator=stream) < 0.5).to("sim")
        return model(data[0] * mask).square().mean()

    problem = make_problem(nn.Linear(4, 2).to("sim"), loss=loss)
    optimizer = build(torch_vr.SVRG, problem)
    first, *others = (estimate(optimizer, batch).cpu() for batch in problem.loader)
    torch.testing.assert_close(others, [first] * 5)


def test_frameworks_leave_a_host_table_on_the_host():
    from accelerate.optimizer import move_to_device
    from lightning.fabric.utilities.optimizer import _optimizers_to_device

    optimizer = train(build(torch_vr.SAGA, make_problem(mlp().to("sim")), table_device="cpu"))
    before, file = through_a_file(optimizer.state_dict()), io.BytesIO()
    _optimizers_to_device([optimizer], simgpu.DEVICE)
    moved = move_to_device(optimizer.state_dict(), simgpu.DEVICE)  # as Accelerate's wrapper does
    rows = [t for state in moved["state"].values() for t in state.values() if len(t) == 24]
    assert len(rows) == 4 and all(tensor.is_cpu for tensor in rows)
    optimizer.load_state_dict(moved)
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    torch.testing.assert_close(
        torch.load(file, "cpu")["state"], before["state"], check_device=False
    )


def untuned_run(way, where):
    """Return the weights after 30 steps, and the steps that waited for the device."""
    torch.manual_seed(0)
    problem, waited = make_problem(mlp(middle=[nn.LayerNorm(6)]).float().to(where)), []
    model, loader = problem.model, problem.loader
    if way is torch_vr.swap_in:
        optimizer, loader = way(model, loader, weight_decay=1e-3, precondition=True)
    else:
        options = {"precondition": True, "coefficient": "auto", "weight_decay": 0.01}
        options |= {"refresh_every": 100} if way is torch_vr.SVRG else {}  # a snapshot waits once
        optimizer = build(way, problem, "auto", **options)
    for step, batch in enumerate(batch for _ in range(5) for batch in loader):
        simgpu.log.clear()
        optimizer.zero_grad()
        if way is torch_vr.swap_in:
            optimizer.correct(problem.loss_fn(model, batch.data)).backward()
        else:
            optimizer.loss(batch).backward()
        optimizer.step()
        waited += [step] * bool(waits())
        if step == 24:
            optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
    return weights(model).cpu(), waited


@pytest.mark.parametrize("way", [torch_vr.swap_in, torch_vr.SAGA, torch_vr.SVRG])
def test_the_untuned_step_waits_only_to_refresh_its_metric(way, no_float64):
    (there, waited), (here, _) = (untuned_run(way, where) for where in ("sim", "cpu"))
    assert waited == [0, 2, 7, 20]
    torch.testing.assert_close(there, here, atol=0.02, rtol=0)


@pytest.mark.parametrize("method", [torch_vr.SAGA, torch_vr.Katyusha])
def test_a_measured_step_is_shortened_as_on_the_host_and_without_a_wait(method):
    def run(where):
        torch.manual_seed(0)
        problem = make_problem(mlp(middle=[nn.Linear(6, 6)]).to(where))
        options = {"refresh_probability": 1e-9} if method is torch_vr.Katyusha else {}
        optimizer = build(method, problem, "auto", **options)
        optimizer.param_groups[0]["lr"] = 5.0
        train(optimizer)
        simgpu.log.clear()
        train(optimizer)
        return waits(), weights(problem.model).cpu()

    torch.testing.assert_close(run("sim"), (0, run("cpu")[1]))
