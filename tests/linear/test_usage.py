"""Results, warm starts, paths, progress and interruption."""

import _thread
import dataclasses
import signal
import threading

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.linear.cases import assert_certified, data, fit_case
from tests.support import run_python
from torch_vr import linear
from torch_vr.linear._solvers.monitor import Monitor

METHODS = ["auto", "saga", "svrg", "sdca", "cd", "rcd"]


@pytest.mark.parametrize(
    ("kind", "outputs", "shape"),
    [
        ("logistic", 1, (80,)),
        ("multinomial", 3, (80, 3)),
        ("squared", 1, (80,)),
        ("targets", 3, (80, 3)),
    ],
)
def test_the_layer_gives_the_results_scores(kind, outputs, shape):
    X, y, _, _ = data(kind)
    result = fit_case(kind, l2=0.01)
    state, layer = torch.get_rng_state(), result.to_linear()
    assert torch.equal(state, torch.get_rng_state())
    assert result.weight.shape == (outputs, 8) and result.dual.shape == shape
    torch.testing.assert_close(layer(X).reshape(shape), result.decision_function(X))
    assert result.predict(X).shape == y.shape
    assert layer.weight.requires_grad and layer.weight.data_ptr() != result.weight.data_ptr()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.gap = 0
    with pytest.raises(ValueError, match="3 features, but the model was fitted on 8"):
        result.predict(X[:, :3])


@pytest.mark.parametrize("kind", ["logistic", "multinomial"])
def test_probabilities_reproduce_the_objective(kind):
    X, y, _, _ = data(kind)
    result = linear.fit(X, y, loss="logistic")
    probabilities = result.predict_proba(X)
    torch.testing.assert_close(-probabilities[range(80), y].log().mean(), result.objective)
    assert torch.equal(probabilities.argmax(1), result.predict(X))
    with pytest.raises(ValueError, match="need loss='logistic'"):
        fit_case("hinge", l2=1).predict_proba(X)


@pytest.mark.parametrize("method", METHODS)
def test_warm_starts_save_work(method):
    options = {"l2": 0.02, "l1": 0.01, "method": method, "tol": 1e-8}
    cold = fit_case("multinomial", **options)
    rough = fit_case("multinomial", **options | {"tol": 1e-6})
    warm = fit_case("multinomial", warm_start=rough, **options)
    assert_certified("multinomial", warm, {"l2": 0.02, "l1": 0.01}, 1e-8)
    assert warm.iterations < cold.iterations
    assert fit_case("multinomial", warm_start=cold, **options | {"tol": 1e-6}).iterations == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_warm_start_from_other_data(method):
    X, y, _, _ = data("logistic")
    start = linear.fit(X[:50], y[:50], loss="hinge", l2=0.1)
    X = torch.cat([X[:, :-1], X.new_zeros(80, 1)], 1).to_sparse()
    options = {"loss": "logistic", "l2": 0.05, "fit_intercept": False, "nonnegative": True}
    result = linear.fit(X, y, warm_start=start, method=method, **options)
    assert result.bias == 0 and result.weight.min() == 0 and result.weight[0, -1] == 0
    assert float(result.objective) == pytest.approx(
        float(linear.fit(X, y, **options).objective), 2e-6
    )
    with pytest.raises(ValueError, match=r"shape \(1, 8\), but this fit needs \(3, 8\)"):
        fit_case("multinomial", warm_start=start)


def test_a_hinge_fit_resumes_from_its_dual_point():
    assert fit_case("hinge", l2=0.02, warm_start=fit_case("hinge", l2=0.02)).iterations == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "sdca", "cd"])
@pytest.mark.parametrize("vary", ["l1", "l2", "group_lasso"])
@pytest.mark.parametrize("kind", ["multinomial", "targets", "huber"])
def test_every_fit_on_a_path_is_certified(kind, vary, method):
    X, y, weights, loss = data(kind)
    options = {"loss": loss, "sample_weight": weights, "method": method}
    results = linear.path(X, y, vary=vary, strengths=4, **options)
    for result in results:
        assert_certified(kind, result, {vary: getattr(result, vary), "groups": torch.arange(8)})
    if vary != "l2":
        assert not results[0].weight.any()
        assert linear.fit(X, y, **options, **{vary: 0.98 * getattr(results[0], vary)}).weight.any()


@pytest.mark.parametrize("kind", ["hinge", "squared_hinge", "absolute"])
def test_a_path_of_a_piecewise_loss_starts_where_the_weights_vanish(kind):
    X, y, weights, loss = data(kind)
    options = {"loss": loss, "sample_weight": weights}
    (first,) = linear.path(X, y, strengths=1, **options)
    assert_certified(kind, first, {"l1": first.l1})
    assert not first.weight.any()
    if kind != "hinge":  # whose ties leave a choice of dual points, and so of this strength
        weaker = linear.fit(X, y, l1=0.98 * first.l1, **options)
        assert weaker.objective < first.objective * (1 - 1e-5)
    (scaled,) = linear.path(100 * X, y, strengths=1, **options)
    assert scaled.l1 == pytest.approx(100 * first.l1)


def test_a_hinge_fit_that_needs_no_feature_has_exact_zeros():
    result = fit_case("hinge", l1=0.09)
    assert_certified("hinge", result, {"l1": 0.09})
    assert not result.weight.any()


def test_a_path_keeps_the_order_given():
    X, y, _, _ = data("targets")
    results = linear.path(X, y, loss="squared", strengths=torch.tensor([0.5, 0, 2, 0.5]), l2=0.1)
    assert [(r.l1, r.l2) for r in results] == [(0.5, 0.1), (0, 0.1), (2, 0.1), (0.5, 0.1)]
    assert_close = torch.testing.assert_close
    assert_close(results[1].weight, linear.fit(X, y, loss="squared", l2=0.1).weight)
    for options, message in [
        ({"l1": 1}, "varies"),
        ({"strengths": []}, "empty"),
        ({"vary": "C"}, "vary"),
    ]:
        with pytest.raises(ValueError, match=message):
            linear.path(X, y, loss="squared", **options)


@pytest.mark.parametrize("method", ["saga", "sdca", "rcd"])
def test_the_generator_decides_the_draws(method):
    def weight(seed):
        generator = torch.Generator().manual_seed(seed)
        return fit_case("logistic", l2=0.02, method=method, generator=generator).weight

    assert torch.equal(weight(1), weight(1)) and not torch.equal(weight(1), weight(2))


def test_progress_and_tensorboard(tmp_path, capsys):
    result = fit_case("logistic", l2=0.01, progress=True, log_dir=tmp_path)
    assert f"{result.iterations} iterations" in capsys.readouterr().err
    events = EventAccumulator(str(tmp_path)).Reload()
    objectives, gaps = events.Scalars("linear/objective"), events.Scalars("linear/gap")
    assert [event.step for event in gaps] == list(range(1, result.iterations + 1))
    assert objectives[-1].value == pytest.approx(float(result.objective))
    assert gaps[-1].value < gaps[0].value


def test_ctrl_c_stops_a_long_fit_and_keeps_its_log(tmp_path, monkeypatch, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    X, y, _, _ = data("hinge", 5000, 50)
    report, timer = Monitor.report, threading.Timer(0.01, _thread.interrupt_main)

    def report_and_press(*arguments):
        report(*arguments)
        if timer.ident is None:
            timer.start()

    monkeypatch.setattr(Monitor, "report", report_and_press)
    with pytest.raises(KeyboardInterrupt):
        linear.fit(X, y, loss="hinge", method="saga", tol=0, log_dir=tmp_path)
    assert EventAccumulator(str(tmp_path)).Reload().Scalars("linear/gap")


@pytest.mark.slow
def test_a_later_process_compiles_nothing():
    fit_case("logistic", l2=0.02, method="sdca")
    script = """
import sys, torch, torch_vr.linear
assert not {"numba", "tensorboard"} & set(sys.modules)
from numba.core import event
from tests.linear.cases import fit_case
with event.install_recorder("numba:compile") as compiled:
    fit_case("logistic", l2=0.02, method="sdca")
print(len(compiled.buffer))
"""
    assert run_python("-c", script).strip() == "0"


@pytest.mark.slow
def test_a_saved_result_loads_after_a_bare_import(tmp_path):
    result = fit_case("poisson", l2=0.1)
    torch.save(result, tmp_path / "fit.pt")
    script = """
import sys, torch
sys.modules["sklearn"] = None  # as if it were not installed
import torch_vr
print(float(torch.load(sys.argv[1]).predict(torch.zeros(1, 8).double())), "numba" in sys.modules)
from torch_vr.linear import *
try:
    torch_vr.linear.LinearClassifier
except ImportError as error:
    print(error)
"""
    mean, numba, message = run_python("-c", script, tmp_path / "fit.pt").split(maxsplit=2)
    assert float(mean) == pytest.approx(float(result.bias.exp())) and numba == "False"
    assert "need scikit-learn" in message
