"""Networks are tuned and ranked by their held-out score."""

import copy
import csv
import itertools
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vr
from tests.comparison.problems import read_log

pytestmark = pytest.mark.usefixtures("few_measurements")


def noisy():
    """So few, noisy samples that the lowest training loss is far from the lowest error."""
    x = torch.randn(232, 8)
    y = x[:, :1] + torch.randn(232, 1)
    model = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 1))
    loader = DataLoader(TensorDataset(x[:32], y[:32]), 16, shuffle=True)
    return torch_vr.FiniteSum(model, lambda m, d: F.mse_loss(m(d[0]), d[1]), loader), (
        x[32:],
        y[32:],
    )


@pytest.mark.slow
def test_the_step_size_is_the_one_with_the_best_held_out_score(compare):
    problem, held_out = noisy()
    tuned = compare(problem, ["AdamW"], passes=40, held_out=held_out, regression=True).runs["AdamW"]
    overfitted = compare(problem, ["AdamW"], passes=40).runs["AdamW"]
    assert tuned.final_score == tuned.search[tuned.lr] == min(tuned.search.values())
    assert tuned.lr < overfitted.lr / 4 and overfitted.rank is None
    assert tuned.history[-1].objective > 10 * overfitted.history[-1].objective


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")
def test_the_default_list_runs_on_a_plain_loader_and_is_ranked(compare):
    problem, held_out = noisy()
    result = compare(problem, passes=4, held_out=held_out, metric="loss")
    runs = result.runs
    assert {"AdamW", "Muon", "WhitenedAdam", "SAGA", "SVRG"} < runs.keys()
    order = sorted(runs, key=lambda label: runs[label].history[-1].held_out_error)
    assert [runs[label].rank for label in order] == list(range(1, 10))
    assert [line.split()[0] for line in str(result).splitlines()[1:10]] == order
    for run in runs.values():
        assert run.best_score == min(point.held_out_error for point in run.history)
        level = [p.seconds for p in run.history if p.held_out_error <= runs["AdamW"].final_score]
        assert run.seconds_to_adamw == min(level, default=None)
    assert min(read_log(result.logdir / "Muon").Tags()["scalars"]) == "grads/0 held-out error"
    assert pickle.loads(pickle.dumps(result)) == result


def test_whitened_adam_is_run_as_its_users_run_it(compare):
    problem, held_out = noisy()
    problem = torch_vr.FiniteSum(
        problem.model, problem.loss_fn, DataLoader(problem.loader.dataset, 16)
    )
    run = compare(problem, ["WhitenedAdam"], passes=5, held_out=held_out, metric="loss")
    model = copy.deepcopy(problem.model)
    optimizer = torch_vr.WhitenedAdam(model.parameters(), weight_decay=0.01, total_steps=10)
    for batch in [*problem.loader] * 5:
        optimizer.zero_grad()
        problem.loss_fn(model, batch).backward()
        optimizer.step()
    expected = problem.loss_fn(model, held_out).item()
    assert run.runs["WhitenedAdam"].final_score == pytest.approx(expected, rel=1e-5)


def test_a_metric_of_ones_own_on_batches_of_any_form(compare):
    def closeness(model, data):
        return -(model(data["x"]) - data["y"]).abs().mean()

    problem, (x, y) = noisy()
    batches = [{"x": x[rows], "y": y[rows]} for rows in (slice(3), slice(3, None))]
    options = {"held_out": batches, "metric": closeness, "higher_is_better": True}
    result = compare(problem, {"-idle": "SGD:lr=1e-9", "=good": "SGD:lr=0.05"}, passes=5, **options)
    idle, good = result.runs.values()
    assert idle.final_score == pytest.approx(closeness(problem.model, {"x": x, "y": y}).item())
    assert (good.rank, idle.rank) == (1, 2) and good.best_score > idle.best_score
    with open(result.logdir / "curves.csv") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[-1]["score"]) == good.final_score
    assert {row["optimizer"] for row in rows} == {"'-idle", "'=good"}  # no formula in a spreadsheet


@pytest.mark.slow
def test_in_equal_time_a_slower_optimizer_takes_fewer_steps(compare, monkeypatch):
    clock, rates = itertools.count(), []

    class Slow(torch.optim.SGD):
        def step(self, closure):
            rates.append(self.param_groups[0]["lr"])
            list(itertools.islice(clock, 9))
            return super().step(closure)

    monkeypatch.setattr(
        "torch_vr.comparison._trainer.time.perf_counter", lambda: next(clock) / 1000
    )
    runs = compare(noisy()[0], ["SGD:lr=0.01", (Slow, {"lr": 0.01})], seconds=0.4).runs
    quick, slow = (run.history[-1] for run in runs.values())
    assert 0.4 <= quick.seconds < 0.42 and 0.4 <= slow.seconds < 0.42
    assert quick.gradient_evaluations > 5 * slow.gradient_evaluations
    assert rates[-1] < rates[1] / 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "loss", "held_out": None}, "pass validation data"),
        ({"metric": "f1"}, "'loss'"),
        ({"metric": F.l1_loss}, "pass higher_is_better"),
        ({"higher_is_better": True}, "goes with a metric"),
        ({"seconds": 0}, "seconds must be"),
    ],
)
def test_bad_input(compare, options, message):
    problem, held_out = noisy()
    with pytest.raises(ValueError, match=message):
        compare(problem, **{"held_out": held_out} | options)


def first_accuracy(compare, model, inputs, labels):
    loader = DataLoader(TensorDataset(inputs), 8)
    problem = torch_vr.FiniteSum(model, lambda m, d: m(d[0]).square().mean(), loader)
    run = compare(problem, ["SGD:lr=0.01"], passes=0.1, held_out=(inputs, labels))
    return run.runs["SGD:lr=0.01"].history[0].accuracy


def test_accuracy_fits_the_models_output(compare):
    x, layer = torch.randn(16, 5, 3), nn.Linear(3, 4)
    tokens = layer(x).argmax(-1)
    tokens[:, 0] = -100
    assert first_accuracy(compare, layer, x, tokens) == 1
    model = nn.Sequential(nn.Linear(3, 1), nn.Sigmoid(), nn.Flatten(0))
    assert first_accuracy(compare, model, x[:, 0], model(x[:, 0]).round().detach()) == 1
    with pytest.raises(ValueError, match="regression=True"):
        first_accuracy(compare, model[0], x[:, 0], torch.rand(16) + 1)


def test_a_loss_is_not_taken_for_an_accuracy_in_silence(compare):
    with pytest.warns(UserWarning, match="pass higher_is_better"):
        compare(noisy()[0], ["SGD:lr=0.01"], passes=1, held_out=lambda model: 2.3)


def test_a_run_that_never_trained_has_failed_and_comes_last(compare):
    problem, held_out = noisy()
    with pytest.warns(UserWarning, match="took the whole budget"):
        result = compare(problem, ["SGD:lr=0.1"], seconds=1e-9, held_out=held_out, metric="loss")
    (run,) = result.runs.values()
    assert (run.status, run.rank, run.final_score) == ("failed", 1, None)
