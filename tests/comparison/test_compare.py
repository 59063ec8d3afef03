import math
import pickle
import random

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vr
from tests.comparison.problems import (
    SAMPLES,
    regression,
    regression_data,
    ridge_objective,
    ridge_optimum,
    squared_error,
)
from tests.support import ACCELERATORS, device
from torch_vr.comparison._trainer import Trainer

pytestmark = pytest.mark.usefixtures("few_measurements")


def final(comparison, label):
    run = comparison.runs[label]
    assert run.status == "finished", run.error
    return run.history[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lazy", *ACCELERATORS])
def test_another_device_gives_the_values_of_the_cpu(compare, name):
    def outcome(problem):
        torch.manual_seed(0)
        inputs, targets = regression_data()
        options = {"passes": 1, "optimum": 0, "held_out": (inputs, targets > 0)}
        comparison = compare(problem, ["SGD:lr=0.1", "SAGA:lr=0.1"], **options)
        points = [final(comparison, label) for label in comparison.runs]
        return [value for p in points for value in (p.gap, p.variance, p.accuracy)]

    moved = regression()
    moved.model.to(device(name))
    assert outcome(moved) == pytest.approx(outcome(regression()), rel=1e-3)


@pytest.mark.slow
def test_variance_reduction_reaches_the_closed_form_optimum(compare):
    choices = {"SGD": "SGD:lr=0.1"} | {name: name for name in ("SVRG", "LooplessSVRG", "SAGA")}
    comparison = compare(regression(), choices, passes=60, weight_decay=0.1, convex=True)
    assert comparison.optimum == pytest.approx(ridge_optimum(0.1), abs=1e-13)
    for label in ("SVRG", "LooplessSVRG", "SAGA"):
        assert final(comparison, label).gap < 1e-9
        assert final(comparison, label).variance < 1e-5 * final(comparison, "SGD").variance
    assert 1e-9 < final(comparison, "SGD").gap < 1e-3


@pytest.mark.parametrize("name", ["SGD", "torch.SGD"])
def test_a_baseline_follows_a_few_plain_lines_with_cosine_decay(compare, name):
    batches = list(zip(*(tensor.split(8) for tensor in regression_data()), strict=True))
    comparison = compare(
        regression(loader=batches), [(name, {"lr": 0.2})], passes=2, weight_decay=0.3
    )
    weight = torch.full((3,), -1.0)
    for step, (inputs, targets) in enumerate(2 * batches):
        gradient = inputs.T @ (inputs @ weight - targets) / 8 + 0.3 * weight
        weight -= 0.1 * (1 + math.cos(math.pi * step / 12)) * gradient
    weight = weight.double().requires_grad_()
    objective = ridge_objective(weight, 0.3)
    point = final(comparison, name)
    assert point.objective == pytest.approx(objective.item(), rel=1e-5)
    norm = torch.autograd.grad(objective, weight)[0].norm().item()
    assert point.gradient_norm == pytest.approx(norm, rel=1e-4)
    assert (point.gap, point.accuracy, point.gradient_evaluations) == (None, None, 2 * SAMPLES)


def test_decoupled_decay_is_not_mistaken_for_the_objectives(compare):
    comparison = compare(regression(), ["Adam:lr=0.1", "AdamW:lr=0.1"], passes=2, weight_decay=1)
    assert final(comparison, "Adam:lr=0.1").objective == final(comparison, "AdamW:lr=0.1").objective


def test_snapshots_are_counted_and_measuring_is_not(compare, monkeypatch):
    steps, step = [], torch_vr.SVRG._step
    monkeypatch.setattr(torch_vr.SVRG, "_step", lambda self: (steps.append(self), step(self)))
    comparison = compare(regression(), ["SVRG:refresh_every=6"], passes=9)
    # Each round takes one pass for the snapshot and two for its six steps.
    assert steps.count(steps[-1]) == 18
    assert final(comparison, "SVRG:refresh_every=6").gradient_evaluations == 9 * SAMPLES


def test_the_clock_stops_while_measuring(compare, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def wait(seconds):
        now[0] += seconds
        return 0.5

    class Slow(torch.optim.SGD):
        def step(self, closure):
            wait(1)
            return super().step(closure)

    comparison = compare(
        regression(), [(Slow, {"lr": 0.1})], passes=2, held_out=lambda _: wait(100)
    )
    assert final(comparison, "Slow").seconds == 12


def test_the_variance_is_that_of_the_batch_gradients(compare, monkeypatch):
    monkeypatch.setattr("torch_vr.comparison._trainer._VARIANCE_BATCHES", 120)
    inputs, targets = regression_data()
    gradients = inputs * (-inputs.sum(1) - targets)[:, None]
    expected = gradients.var(0).sum().item() / 8 * (1 - 8 / SAMPLES)  # without replacement
    for run in compare(regression(), ["SGD:lr=0.1", "SAGA"], passes=0.1).runs.values():
        assert run.history[0].variance == pytest.approx(expected, rel=0.2)


class Augmented(TensorDataset):
    def __getitem__(self, index):
        inputs, target = super().__getitem__(index)
        return inputs + (torch.rand(3) + random.random() + np.random.rand()) / 100, target


def make_loader(kind):
    dataset, generator = torch_vr.Indexed(Augmented(*regression_data())), torch.Generator()
    if kind == "tensors":
        return torch_vr.TensorLoader(*regression_data(), batch_size=8, generator=generator)
    if kind == "shards":
        return DataLoader(dataset, 8, sampler=torch_vr.ShardSampler(dataset))
    if kind == "fixed batches":
        sampler = torch_vr.FixedBatchSampler(dataset, 8, generator=generator)
        return DataLoader(dataset, batch_sampler=sampler)
    return DataLoader(dataset, 8, shuffle=True, generator=generator if kind == "own" else None)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tensors", "global", "own", "shards", "fixed batches"])
def test_all_runs_see_the_same_start_and_batches(compare, monkeypatch, kind):
    runs, build = [], Trainer.__init__

    def spy(self, method, lr, objective, batches, **options):
        seen = [objective.problem.model.weight.tolist()]
        runs.append(seen)
        noted = (seen.append(batch.data[0].tolist()) or batch for batch in batches)
        build(self, method, lr, objective, noted, **options)

    monkeypatch.setattr(Trainer, "__init__", spy)
    choices = ["SGD:lr=0.1", "LooplessSVRG:refresh_probability=0.01", "SAGA"]
    compare(regression(loader=make_loader(kind)), choices, passes=4)
    sgd, svrg, saga = runs[1::2]
    assert len(sgd) == 1 + 24 and sgd[1:7] != sgd[7:13]
    assert saga == sgd and svrg == sgd[: len(svrg)] and len(svrg) > 4


@pytest.mark.parametrize("interrupt", [False, True])
def test_the_model_loader_and_random_streams_end_as_they_were(compare, interrupt):
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    model[0].weight.grad = torch.ones(4, 3)
    loader = make_loader("own")
    problem = torch_vr.FiniteSum(model, squared_error, loader, full_batch_size=SAMPLES)

    def state():
        tensors = [*model.state_dict().values(), model[0].weight.grad, loader.generator.get_state()]
        streams = (
            torch.get_rng_state().tolist(),
            random.getstate(),
            np.random.get_state()[1].tolist(),
        )
        return [t.tolist() for t in tensors], streams, model[2].training, model[3].bias.grad

    class Rebinding(torch.optim.SGD):
        def step(self, closure):
            closure()
            model[0].weight.data = model[0].weight.data + 1
            if interrupt:
                raise KeyboardInterrupt

    def accuracy(model):
        assert not model.training
        return torch.rand(())

    before = state()
    try:
        compare(problem, ["SVRG", (Rebinding, {"lr": 1})], passes=0.5, held_out=accuracy)
    except KeyboardInterrupt:
        assert interrupt
    else:
        assert not interrupt
    assert state() == before


def test_a_generator_fixes_the_outcome_and_measuring_does_not_change_it(compare):
    def outcome(seed, **options):
        problem = regression(lambda model, data: squared_error(model, data) * torch.rand(()))
        generator = torch.Generator().manual_seed(seed)
        comparison = compare(problem, ["SGD:lr=0.1"], passes=2, generator=generator, **options)
        return final(comparison, "SGD:lr=0.1").objective

    assert outcome(1) == outcome(1, held_out=lambda _: torch.rand(())) != outcome(2)


def test_diverged_and_failed_runs_are_reported_and_the_others_go_on(compare):
    choices = ["SGD:lr=1e9", "SAGA:lr=4", "SAGA:table_max_bytes=1", "SVRG"]
    with pytest.warns(UserWarning, match="table_max_bytes=1 failed"):
        comparison = compare(regression(), choices, passes=3, convex=True)
    statuses = [run.status for run in comparison.runs.values()]
    assert statuses == ["diverged", "diverged", "failed", "finished"]
    assert all(math.isfinite(p.objective) for run in comparison.runs.values() for p in run.history)
    assert (
        str(comparison).count(" diverged\n") == 2 and "bytes" in comparison.runs[choices[2]].error
    )


def test_a_loss_that_raises_on_nan_spoils_neither_the_search_nor_the_report(compare):
    def loss_fn(model, data):
        torch._assert(not model.weight.isnan().any(), "NaN")
        return squared_error(model, data)

    class Fragile(torch.optim.SGD):
        def step(self, closure):
            super().step(closure)
            if self.param_groups[0]["lr"] > 0.1:
                self.param_groups[0]["params"][0].data.fill_(math.nan)

    choices = {"searched": Fragile, "given": (Fragile, {"lr": 1})}
    runs = compare(regression(loss_fn), choices, passes=1).runs
    assert [run.status for run in runs.values()] == ["finished", "diverged"]
    assert 0.05 < runs["searched"].lr <= 0.1


@pytest.mark.slow
def test_the_lasso_optimum_agrees_with_scikit_learn(compare):
    inputs, targets = (tensor.double().numpy() for tensor in regression_data())
    weight = Lasso(0.2, fit_intercept=False, tol=1e-14).fit(inputs, targets).coef_
    expected = ridge_objective(torch.from_numpy(weight), 0).item() + 0.2 * abs(weight).sum()
    comparison = compare(regression(), ["SAGA"], prox=torch_vr.prox.L1(0.2), convex=True)
    assert comparison.optimum == pytest.approx(expected, abs=1e-11)
    assert final(comparison, "SAGA").gap < 1e-9 and final(comparison, "SAGA").gradient_norm < 1e-4


@pytest.mark.slow
def test_a_loss_that_cannot_run_on_a_float64_copy_is_measured_as_it_is(compare):
    mixing = torch.eye(3)
    fixed_dtype = regression(lambda model, data: squared_error(model, (data[0] @ mixing, data[1])))
    closed_over = regression(lambda _, data: squared_error(closed_over.model, data))
    for problem in (fixed_dtype, closed_over):
        with pytest.warns(UserWarning, match="own dtype"):
            comparison = compare(problem, ["SAGA"], passes=15, weight_decay=0.1, convex=True)
        assert comparison.optimum == pytest.approx(ridge_optimum(0.1), abs=1e-6)
        assert 1e-7 < final(comparison, "SAGA").gap < 1e-4


def test_a_given_optimum_is_used_and_a_wrong_one_is_noticed(compare):
    with pytest.warns(UserWarning, match="below the optimum"):
        comparison = compare(regression(), ["SAGA"], passes=3, optimum=1.0)
    start = comparison.runs["SAGA"].history[0]
    assert start.gap == start.objective - 1


def test_an_optimum_that_was_not_reached_is_said_to_be_so(compare, monkeypatch):
    monkeypatch.setattr("torch_vr.comparison._optimum._ROUNDS", 1)
    monkeypatch.setattr("torch_vr.comparison._optimum._STEPS_A_ROUND", 1)
    with pytest.warns(torch_vr.ConvergenceWarning, match="known only to"):
        compare(regression(), ["SAGA"], passes=1, convex=True)


@pytest.mark.parametrize("outputs", [1, 3])
def test_held_out_accuracy_takes_tensors_or_batches(compare, outputs):
    inputs, targets = regression_data()
    model, labels = nn.Linear(3, outputs), (targets > 0).long()
    predictions = model(inputs).argmax(1) if outputs > 1 else model(inputs)[:, 0] > 0
    loader = torch_vr.TensorLoader(inputs, batch_size=48)
    problem = torch_vr.FiniteSum(model, lambda model, data: model(*data).square().mean(), loader)
    dataset = TensorDataset(inputs, labels)
    for held_out in ((inputs, labels), dataset, DataLoader(dataset, batch_size=7)):
        run = compare(problem, ["SGD:lr=0.1"], passes=1, held_out=held_out).runs["SGD:lr=0.1"]
        assert run.history[0].accuracy == (predictions == labels).sum().item() / SAMPLES


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"problem": nn.Linear(1, 1)}, TypeError, "FiniteSum"),
        ({"passes": 0}, ValueError, "passes"),
        ({"weight_decay": -1}, ValueError, "weight_decay"),
        ({"prox": lambda x, step: x}, TypeError, "prox.value"),
        ({"held_out": iter([])}, TypeError, "iterator"),
        ({"held_out": (torch.ones(2, 3),) * 2, "regression": True}, ValueError, "shape"),
        ({"held_out": []}, ValueError, "no samples"),
        ({"held_out": [{"x": 1}]}, TypeError, "inputs, labels"),
        ({"held_out": (torch.ones(2, 3), torch.ones(3))}, ValueError, "differ in length"),
        ({"problem": regression(lambda m, d: m(d[0]).mean() * math.nan)}, ValueError, "is nan"),
    ],
)
def test_bad_input_is_refused_before_any_log_is_made(compare, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        compare(**{"problem": regression()} | options)
    assert not list(tmp_path.iterdir())


def test_regression_is_scored_by_the_root_mean_square_error(compare):
    inputs, targets = regression_data()
    held_out = DataLoader(TensorDataset(inputs, targets), batch_size=7)
    options = {"passes": 0.1, "held_out": held_out, "regression": True}
    start = compare(regression(), ["SGD:lr=0.1"], **options).runs["SGD:lr=0.1"].history[0]
    expected = (inputs.sum(1) + targets).square().mean().sqrt().item()
    assert (start.accuracy, start.held_out_error) == (None, pytest.approx(expected))
    assert pickle.loads(pickle.dumps(start)) == start


def test_one_hot_labels_are_not_scored_as_signs(compare):
    inputs, labels = torch.randn(4, 3), torch.eye(4)
    problem = regression(lambda model, data: model(data[0]).square().mean())
    problem = torch_vr.FiniteSum(nn.Linear(3, 4), problem.loss_fn, problem.loader)
    with pytest.raises(ValueError, match="class numbers"):
        compare(problem, held_out=(inputs, labels))


@pytest.mark.slow
@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.device("meta")])
def test_the_callers_mode_and_default_device_do_not_matter(compare, context):
    problem, choices = regression(), ["SGD:lr=0.1", "LBFGS", "SAGA"]
    expected = compare(problem, choices, passes=2, convex=True)
    with context():
        comparison = compare(problem, choices, passes=2, convex=True)
    assert comparison.optimum == pytest.approx(ridge_optimum(0))
    for label in choices:
        assert final(comparison, label).objective == final(expected, label).objective


def test_dropout_adds_no_noise_to_the_measurements(compare):
    problem = regression(lambda m, data: squared_error(m, (torch.dropout(data[0], 0.5, True), 0)))
    runs = compare(problem, ["SGD:lr=1e-30", "SVRG:lr=1e-30", "SGD:lr=0.1"], passes=3).runs
    idle, also_idle, moving = ({point.objective for point in run.history} for run in runs.values())
    assert len(idle) == 1 and idle == also_idle and idle < moving


def test_full_batch_steps_train_the_running_statistics(compare):
    inputs, targets = regression_data()
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1))
    loader = torch_vr.TensorLoader(inputs + 5, targets, batch_size=SAMPLES)
    problem, choice = torch_vr.FiniteSum(model, squared_error, loader), "SGD:lr=0.1,full_batch=true"
    comparison = compare(problem, [choice], passes=4, held_out=lambda m: m[0].running_mean[0])
    expected = (inputs[:, 0].mean().item() + 5) * (1 - 0.9**4)
    assert final(comparison, choice).accuracy == pytest.approx(expected)
    assert model[0].num_batches_tracked == 0


@pytest.mark.parametrize("penalty", [{"weight_decay": 1}, {"prox": torch_vr.prox.L1(0.5)}])
def test_penalties_reach_a_parameter_that_the_loss_does_not_use(compare, penalty):
    problem, choices = regression(), ["SGD:lr=0.2", "SVRG"]
    problem.model.unused = nn.Parameter(torch.ones(2))
    comparison = compare(problem, choices, passes=12, convex=True, **penalty)
    assert all(final(comparison, label).gap < 0.05 for label in choices)
