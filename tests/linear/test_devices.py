"""The tensor path gives the kernels' results, and its passes read nothing back."""

import numpy as np
import pytest
import torch

from tests.linear.cases import KINDS, KINKED, PENALTIES, assert_certified, data, fit_case
from tests.support import ACCELERATORS, device
from torch_vr import linear
from torch_vr._core import dispatch
from torch_vr.linear import _inputs, _samples
from torch_vr.linear._model.design import DenseDesign, SparseDesign
from torch_vr.linear._model.penalty import Penalty
from torch_vr.linear._model.problem import Problem
from torch_vr.linear._solvers.stochastic.minibatch import MiniBatch


@pytest.mark.slow
@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, "auto") for kind in KINDS + KINKED]
    + [("multinomial", "saga"), ("targets", "svrg"), ("huber", "sdca")],
)
def test_the_tensor_path_is_certified_too(monkeypatch, kind, method, layout):
    monkeypatch.setattr(dispatch, "KERNEL_DEVICES", set())
    for penalty in (PENALTIES["ridge"], PENALTIES["everything"]):
        result = fit_case(kind, layout, method=method, **penalty)
        assert_certified(kind, result, penalty)
        assert result.method == {"auto": "newton", "sdca": "saga"}.get(method, method)


@pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")
@pytest.mark.parametrize("name", ["lazy", *ACCELERATORS])
@pytest.mark.parametrize(("method", "l1"), [("auto", 0), ("auto", 0.05), ("saga", 0.05)])
def test_other_devices_take_the_same_steps(monkeypatch, name, method, l1):
    monkeypatch.setattr(dispatch, "KERNEL_DEVICES", set())
    if name == "lazy":  # which would spend most of the test compiling the power iteration
        monkeypatch.setattr(MiniBatch, "_mean_smoothness", lambda self: 1.0)
    X, y, _, _ = data("logistic", 12, 4)

    def step(place):
        torch.manual_seed(0)
        options = {"loss": "logistic", "l2": 0.5, "l1": l1, "method": method, "max_iter": 1}
        return linear.fit(X.float().to(place), y.to(place), **options)

    result, expected = step(device(name)), step("cpu")
    assert result.weight.device.type == result.gap.device.type == name and expected.weight.any()
    torch.testing.assert_close(result.weight.cpu(), expected.weight, rtol=0, atol=1e-4)
    assert result.predict(X.float().to(name)).device.type == name


@pytest.mark.slow
def test_a_whole_sampled_fit_on_a_recording_device():
    X, y, _, _ = data("squared", 12, 4)
    options = {"loss": "squared", "l2": 0.5}
    result = linear.fit(X.to(device("lazy")), y.to("lazy"), method="saga", **options)
    assert result.converged and result.iterations > 3
    torch.testing.assert_close(
        result.objective.cpu(), linear.fit(X, y, **options).objective, rtol=1e-6, atol=0
    )


def on_meta(value):
    """A copy of a solver's state with every tensor on the meta device."""
    if isinstance(value, torch.Tensor):
        return value.to("meta")
    if type(value).__module__.startswith("torch_vr"):
        copy = object.__new__(type(value))
        vars(copy).update({name: on_meta(field) for name, field in vars(value).items()})
        return copy
    return torch.device("meta") if isinstance(value, torch.device) else value


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", ["saga", "svrg"])
def test_a_pass_stays_on_its_device(name, sparse):
    X, y, _, _ = data("multinomial")
    host = _inputs.make_problem(X, y, None, "logistic", 1.0, True)[0]
    design = _samples.tensor_design(X.to_sparse() if sparse else X, True)
    assert type(design) is (SparseDesign if sparse else DenseDesign)
    penalty = Penalty(0.1, 0.1, 0.1, True, torch.arange(8) // 2, 4)
    solver = MiniBatch(name, np.random.default_rng(0))
    solver.begin(Problem(design, host.loss, penalty, host.weights), None)
    solver = on_meta(solver)
    solver._pass(solver._sampler.order())
    assert solver._anchor.follow(solver._coef).is_meta and solver._coef.shape == (9, 3)
