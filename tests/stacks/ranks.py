"""Scenarios that two ranks run under torchrun. Each asserts for itself; the outcomes are saved."""

import copy
import functools
import itertools
import json
import sys
import traceback
import warnings
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torch_vr
from tests.models import (
    build,
    estimate,
    flat,
    mlp,
    regression_data,
    squared_error,
    take_step,
    train,
    weights,
)
from tests.optim.registry import UNBIASED_METHODS
from tests.optim.table.layers import Net
from torch_vr.optim._updates import table_trial

DATA = regression_data(23)  # shards of 12 and 11
DATASET = torch_vr.Indexed(TensorDataset(*DATA))
SCENARIOS = {}


def scenario(methods=UNBIASED_METHODS, **variants):
    def register(function):
        for method in methods:
            for name, options in (variants or {"": {}}).items():
                key = "-".join(filter(None, (function.__name__, method.__name__, name)))
                SCENARIOS[key] = functools.partial(function, method, **options)
        return function

    return register


def shared_problem(model=None, sampler=torch_vr.ShardSampler, **ddp):
    model = DDP(model or nn.Linear(4, 2).double(), **ddp)
    loader = DataLoader(DATASET, 3, sampler=sampler(DATASET))
    return torch_vr.FiniteSum(model, squared_error, loader)


def true_gradient(model):
    twin = copy.deepcopy(getattr(model, "module", model))
    return flat(torch.autograd.grad(squared_error(twin, DATA), list(twin.parameters())))


def gathered(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values


def assert_optimal_and_identical(model, weight_decay=0.5):
    assert torch.equal(*gathered(weights(model)))
    residual = (true_gradient(model) + weight_decay * weights(model)).norm()
    assert residual < 1e-6, residual


@scenario(
    [*UNBIASED_METHODS, torch_vr.PAGE],
    shards={},
    stock={"sampler": DistributedSampler},
    bucket_views={"gradient_as_bucket_view": True},
)
def converges(method, **options):
    problem = shared_problem(**options)
    torch.testing.assert_close(flat(problem.full_gradient()), true_gradient(problem.model))
    lr = 0.15 if method is torch_vr.PAGE else "auto"
    optimizer, refreshes = build(method, problem, lr, weight_decay=0.5), []
    for number in range(90 if method is torch_vr.SAGA else 45):
        problem.loader.sampler.set_epoch(number)
        for batch in problem.loader:
            before = optimizer.gradient_evaluations
            optimizer.zero_grad(set_to_none=number % 2 == 0)
            optimizer.loss(batch).backward()
            optimizer.step()
            refreshes.append(optimizer.gradient_evaluations - before > 6)
    assert gathered(refreshes)[0] == refreshes
    assert_optimal_and_identical(problem.model)


@scenario([torch_vr.SVRG])
def ranks_agree_on_the_metric_and_the_step(method):
    problem = shared_problem()
    options = {"weight_decay": 0.5, "precondition": True, "coefficient": "auto"}
    train(build(method, problem, "auto", **options), 45)
    assert_optimal_and_identical(problem.model)


@scenario([torch_vr.swap_in])
def in_the_users_own_loop(method):
    model, dataset = DDP(nn.Linear(4, 2).double()), TensorDataset(*DATA)
    loader = DataLoader(dataset, 3, sampler=torch_vr.ShardSampler(dataset))
    optimizer, loader = method(model, loader, weight_decay=0.5)
    for number in range(70):
        loader.sampler.set_epoch(number)
        for batch in loader:
            optimizer.zero_grad()
            optimizer.correct(squared_error(model, batch)).backward()
            optimizer.step()
    assert_optimal_and_identical(model)


@scenario([torch_vr.swap_in])
def ranks_that_differ_stay_identical(method):
    """In their batch sizes, sequence lengths, branches, and whether they have a table."""
    rank = dist.get_rank()

    def forward(net, x):
        hidden = net.a(x[:, None].expand(-1, 1 + 3 * rank, -1)).tanh()
        return net.c(net.b(hidden) if rank else hidden).mean(1)

    layers = {"a": nn.Linear(4, 3), "b": nn.Linear(3, 3), "c": nn.Linear(3, 2)}
    model = DDP(Net(forward, **layers).double(), find_unused_parameters=True)
    loader = DataLoader(TensorDataset(*(part[: 6 * (2 + rank)] for part in DATA)), 2 + rank)
    optimizer, loader = method(
        model, loader, precondition=True, table_max_bytes=None if rank else 8
    )
    with pytest.warns(UserWarning, match="without a gradient table") if not rank else nullcontext():
        for batch in (batch for _ in range(4) for batch in loader):
            optimizer.zero_grad()
            optimizer.correct(squared_error(model, batch) + 1000).backward()
            optimizer.step()
    assert torch.equal(*gathered(weights(model)))


@scenario([torch_vr.swap_in])
def the_ranks_try_a_networks_table_together(method):
    model, dataset = DDP(mlp()), TensorDataset(DATA[0], 30 * (DATA[1] - DATA[1].mean(0)))
    loader = DataLoader(dataset, 1, sampler=torch_vr.ShardSampler(dataset))
    optimizer, loader = method(model, loader, step_size=1e-4)
    with mock.patch.object(table_trial, "_WAIT", 1):
        for batch in itertools.islice(itertools.chain.from_iterable(itertools.repeat(loader)), 210):
            optimizer.zero_grad()
            optimizer.correct(squared_error(model, batch)).backward()
            optimizer.step()
    assert torch.equal(*gathered(weights(model)))
    assert optimizer.coefficient > 0.5


@scenario()
def is_unbiased_with_uneven_shards(method):
    problem = shared_problem(mlp())
    optimizer, shard = train(build(method, problem), 2), sorted(set(problem.loader.sampler))
    estimate(optimizer, next(iter(problem.loader)))  # any refresh that is due, on both ranks
    with problem.model.no_sync():
        singles = [
            estimate(optimizer, torch_vr.IndexedBatch([i], DATASET[[i]].data)) for i in shard
        ]
    torch.testing.assert_close(
        sum(gathered(sum(singles) / len(shard))) / 2, true_gradient(problem.model)
    )


@scenario()
def ranks_with_their_own_tensors(method):
    part = slice(0, 12) if dist.get_rank() else slice(12, 23)
    loader = torch_vr.TensorLoader(*(tensor[part] for tensor in DATA), batch_size=3)
    problem = torch_vr.FiniteSum(DDP(nn.Linear(4, 2).double()), squared_error, loader)
    assert_optimal_and_identical(
        train(build(method, problem, 0.15, weight_decay=0.5), 50).problem.model
    )


@scenario([torch_vr.SAGA])
def fixed_batches(method):
    sampler = torch_vr.FixedBatchSampler(torch_vr.ShardSampler(DATASET), 3)
    loader = DataLoader(DATASET, batch_sampler=sampler)
    problem = torch_vr.FiniteSum(DDP(nn.Linear(4, 2).double()), squared_error, loader)
    train(build(method, problem, 0.15, weight_decay=0.5, table_rows="batch"), 50)
    assert_optimal_and_identical(problem.model)


@scenario()
def accumulates_under_no_sync_with_a_scaler(method):
    problem = shared_problem()
    optimizer, scaler = build(method, problem, 0.3, weight_decay=0.5), torch.amp.GradScaler("cpu")
    for _ in range(60):
        for number, batch in enumerate(problem.loader):
            with nullcontext() if number % 2 else problem.model.no_sync():
                scaler.scale(optimizer.loss(batch) / 2).backward()
            if number % 2:
                scaler.step(optimizer)
                scaler.update()
                optimizer.zero_grad()
    assert_optimal_and_identical(problem.model)


def branching(net, x):
    rare = x[:, :1] > 0.8
    return net.main(x) + (net.rare(x) * rare if rare.any() else 0)


@scenario([*UNBIASED_METHODS, torch_vr.SARAH])
def finds_unused_parameters(method):
    parts = {name: nn.Linear(4, 2) for name in ("main", "rare", "never")}
    problem = shared_problem(Net(branching, **parts).double(), find_unused_parameters=True)
    never = weights(parts["never"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"no gradient table for [^;]*never")
        train(build(method, problem, 0.15, weight_decay=0.5), 60)
    assert torch.equal(weights(parts["never"]), never)
    del problem.model.module.never
    assert_optimal_and_identical(problem.model.module)


@scenario([torch_vr.SAGA, torch_vr.SVRG])
def a_step_adds_no_communication(method):
    def collectives(step, batches):
        with torch.profiler.profile() as profile:
            for batch in batches:
                step(batch)
        return sum(event.name.startswith("c10d::") for event in profile.events())

    problem = shared_problem(mlp(middle=[nn.BatchNorm1d(6)]))
    optimizer, batches = train(build(method, problem), 2), list(problem.loader)
    take_step(optimizer, batches.pop())
    plain = collectives(lambda batch: problem.loss(batch).backward(), batches[:2])
    assert collectives(lambda batch: take_step(optimizer, batch), batches[:2]) == plain > 0


@scenario([torch_vr.SAGA])
def a_rank_holds_only_its_rows(method):
    sharded, stock = (
        shared_problem(sampler=s) for s in (torch_vr.ShardSampler, DistributedSampler)
    )
    sizes = [method.table_bytes(p.model.parameters(), p) for p in (sharded, stock)]
    assert sum(gathered(sizes[0])) == sizes[1] == 23 * 6 * 8


@scenario()
def resumes_from_a_distributed_checkpoint(method):
    def state(optimizer):
        return dict(zip("mo", get_state_dict(optimizer.problem.model, optimizer), strict=True))

    folder = Path(sys.argv[1]) / method.__name__
    saved, fresh = (build(method, shared_problem(), base=torch.optim.Adam) for _ in range(2))
    dcp.save(state(train(saved, 2)), checkpoint_id=folder)
    if not dist.get_rank():
        torch.save(saved.state_dict(), folder / "rank0.pt")
    dcp.load(loaded := state(fresh), checkpoint_id=folder)
    set_state_dict(
        fresh.problem.model, fresh, model_state_dict=loaded["m"], optim_state_dict=loaded["o"]
    )
    for batch in [*saved.problem.loader, *saved.problem.loader]:
        take_step(saved, batch)
        take_step(fresh, batch)
    assert torch.equal(weights(saved.problem.model), weights(fresh.problem.model))


@scenario([torch_vr.SAGA])
def resumes_from_the_first_ranks_checkpoint(method):
    optimizer = train(build(method, shared_problem(), 0.15, weight_decay=0.5), 2)
    saved = gathered(optimizer.state_dict())[0]
    with pytest.warns(UserWarning, match="another rank") if dist.get_rank() else nullcontext():
        optimizer.load_state_dict(saved)
    assert_optimal_and_identical(train(optimizer, 50).problem.model)


class LikeSyncBatchNorm(nn.SyncBatchNorm):
    """Torch's refuses the CPU; this one communicates under the same condition."""

    def forward(self, x):
        if self.training and dist.get_world_size(self.process_group) > 1:
            dist.all_reduce(torch.zeros(1), group=self.process_group)
        return nn.functional.batch_norm(x, None, None, self.weight, self.bias, True)


@scenario([torch_vr.SVRG, torch_vr.SAGA])
def ranks_make_equally_many_passes_through_sync_batch_norm(method):
    group = dist.new_group(timeout=timedelta(seconds=30))  # so that a hang is an error
    model = mlp(middle=[LikeSyncBatchNorm(6, process_group=group)])
    dataset = torch_vr.Indexed(TensorDataset(*regression_data(19)))  # 3 batches, and 2 in a sweep
    loader = DataLoader(dataset, 4, sampler=torch_vr.ShardSampler(dataset))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a process group exists")
        optimizer = train(
            build(method, torch_vr.FiniteSum(model, squared_error, loader), "auto"), 2
        )
    optimizer.variance(2 + dist.get_rank())
    assert torch.equal(*gathered(flat(optimizer.problem.full_gradient())))


@scenario([torch_vr.SVRG])
def a_missing_wrapper_is_reported(method):
    problem = torch_vr.FiniteSum(mlp(), squared_error, DataLoader(DATASET, 3))
    with pytest.warns(UserWarning, match="not averaged"):
        train(build(method, problem))


@scenario([torch_vr.SVRG])
def fsdp_is_refused(method):
    from torch.distributed.fsdp import fully_shard

    problem = torch_vr.FiniteSum(mlp(), squared_error, DataLoader(DATASET, 3))
    fully_shard(problem.model, mesh=dist.init_device_mesh("cpu", (2,)))
    with pytest.raises(NotImplementedError, match="FSDP"):
        build(method, problem)
    with pytest.raises(NotImplementedError, match="shards"):
        torch_vr.FiniteSum(problem.model, squared_error, problem.loader)


@scenario([torch_vr.SAGA, torch_vr.LooplessSVRG])
def under_accelerate(method):
    from accelerate import Accelerator

    model = nn.Linear(4, 2).double()
    loader = DataLoader(DATASET, 3, shuffle=True)
    accelerator = Accelerator(cpu=True)
    model, loader = accelerator.prepare(model, loader)
    assert isinstance(model, DDP)
    inner = build(method, torch_vr.FiniteSum(model, squared_error, loader), 0.15, weight_decay=0.5)
    optimizer = accelerator.prepare(inner)
    for batch in (batch for _ in range(90) for batch in loader):
        accelerator.backward(inner.loss(batch))
        optimizer.step()
        optimizer.zero_grad()
    assert_optimal_and_identical(model)


@scenario([torch_vr.SAGA, torch_vr.LooplessSVRG])
def under_lightning(method):
    from tests.stacks.lightning_parts import Regressor, trainer

    module = Regressor(
        nn.Linear(4, 2).double(),
        DataLoader(DATASET, 3, shuffle=True),
        method,
        lr=0.15,
        weight_decay=0.5,
    )
    trainer(90, devices=2, strategy="ddp", precision="64-true").fit(module, module.loader)
    assert_optimal_and_identical(module.net)


def whole_batch_run(model, steps, optimizer=None, rows=slice(None)):
    optimizer = optimizer or torch_vr.WhitenedAdam(model.parameters(), weight_decay=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        squared_error(model, [tensor[:22][rows] for tensor in DATA]).backward()
        optimizer.step()
    return optimizer


def own_half():
    return slice(dist.get_rank(), None, 2)


@scenario([torch_vr.WhitenedAdam])
def replicas_stay_identical(method):
    model = mlp(width=40)
    optimizer = method(model.parameters(), weight_decay=0.1)  # before the ranks' weights agree
    wrapped = DDP(model)
    whole_batch_run(alone := copy.deepcopy(model), 15)
    whole_batch_run(wrapped, 15, optimizer, own_half())
    assert torch.equal(*gathered(weights(model)))
    torch.testing.assert_close(weights(model), weights(alone), atol=1e-5, rtol=0)


@scenario([torch_vr.WhitenedAdam])
def fsdp_takes_the_steps_of_one_process_and_resumes(method):
    from torch.distributed.fsdp import fully_shard

    def start():
        torch.manual_seed(0)  # the shards are uneven, and one rank has none of the last layer
        return nn.Sequential(mlp(width=7, outputs=7), nn.Linear(7, 7), nn.Linear(7, 1)).double()

    def gather(model):
        return flat(param.full_tensor() for param in model.parameters())

    alone, model, resumed = start(), fully_shard(start()), fully_shard(start())
    whole_batch_run(alone, 15)
    optimizer, second = whole_batch_run(model, 9, rows=own_half()), method(resumed.parameters())
    folder = Path(sys.argv[1], "fsdp")
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=folder)
    loaded = dict(zip("mo", get_state_dict(resumed, second), strict=True))
    dcp.load(loaded, checkpoint_id=folder)
    set_state_dict(resumed, second, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    whole_batch_run(model, 6, optimizer, own_half())
    whole_batch_run(resumed, 6, second, own_half())
    assert torch.equal(gather(resumed), gather(model))
    torch.testing.assert_close(gather(model), weights(alone), atol=1e-5, rtol=0)


def main():
    dist.init_process_group("gloo", timeout=timedelta(minutes=5))
    warnings.filterwarnings("error", module="torch_vr")
    outcomes = {}
    for name, run in SCENARIOS.items():
        torch.manual_seed(dist.get_rank())  # nothing may rest on equal seeds
        try:
            run()
            outcomes[name] = "passed"
        except BaseException as error:
            outcomes[name] = traceback.format_exc()
            if not isinstance(error, AssertionError):
                break  # the other rank may be waiting in a collective
        finally:
            Path(sys.argv[1], f"rank{dist.get_rank()}.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main()
