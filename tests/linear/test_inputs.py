"""The forms of input that are accepted, and the errors for the rest."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch

from tests.linear.cases import PENALTIES, data, fit_case, objective
from torch_vr import linear
from torch_vr.linear._model import compiled
from torch_vr.linear._samples import make_design

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def uncoalesced(X):
    coo = X.to_sparse()
    indices, values = coo.indices().repeat(1, 2).flip(1), coo.values().repeat(2).flip(0) / 2
    return torch.sparse_coo_tensor(indices, values, X.shape)


def unsorted_csr(X):
    """Every entry twice, in descending columns."""
    n, d = X.shape
    columns, values = torch.arange(d).flip(0).repeat(2 * n), X.flip(1).repeat(1, 2).flatten() / 2
    return torch.sparse_csr_tensor(2 * d * torch.arange(n + 1), columns, values, X.shape)


def narrow_indices(X):
    csr = X.to_sparse_csr()
    parts = csr.crow_indices().int(), csr.col_indices().int(), csr.values()
    return torch.sparse_csr_tensor(*parts, X.shape)


@pytest.mark.parametrize(
    "layout",
    [
        torch.Tensor.to_sparse_csr,
        torch.Tensor.to_sparse_csc,
        uncoalesced,
        unsorted_csr,
        narrow_indices,
        lambda X: X.T.contiguous().T,
        lambda X: X.repeat_interleave(2, 1)[:, ::2],
        lambda X: X.clone().requires_grad_(),
        lambda X: torch.complex(X, -X).conj().imag,  # negated only by a flag
    ],
)
def test_layouts_agree(layout):
    result, expected = (fit_case("logistic", f, l2=0.01) for f in (layout, torch.Tensor.clone))
    torch.testing.assert_close(result.weight, expected.weight)
    X = data("logistic")[0]
    torch.testing.assert_close(result.decision_function(layout(X)), expected.decision_function(X))
    assert not result.weight.requires_grad


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("method", "penalty"), [("auto", "lasso"), ("sdca", "ridge")])
def test_float32_is_certified_after_rounding(method, penalty, sparse):
    penalty = PENALTIES[penalty]
    layout = (lambda X: X.float().to_sparse()) if sparse else torch.Tensor.float
    result = fit_case("multinomial", layout, method=method, **penalty)
    for tensor in (result.weight, result.bias, result.objective, result.gap, result.dual):
        assert tensor.dtype == torch.float32
    optimum = float(fit_case("multinomial", tol=1e-10, **penalty).objective)
    assert objective("multinomial", result, **penalty) <= optimum * (1 + 1e-6)


@pytest.mark.parametrize(
    "classes",
    [
        torch.tensor([False, True]),
        torch.tensor([-1.0, 0.5]),
        torch.tensor([3, 200], dtype=torch.uint8),
        torch.tensor([-2.0, 0.0, 8.0], dtype=torch.bfloat16),
        torch.tensor([-5, 2**60, 2**60 + 1]),
    ],
)
def test_any_label_values(classes):
    X, y, _, _ = data("logistic" if len(classes) == 2 else "multinomial")
    plain, result = (linear.fit(X, v, loss="logistic", l2=0.01) for v in (y, classes[y][:, None]))
    assert torch.equal(result.classes, classes) and torch.equal(result.weight, plain.weight)
    assert torch.equal(result.predict(X), classes[plain.predict(X)])


@pytest.mark.parametrize("y", [torch.arange(30.0), torch.arange(30) % 10 / 2, torch.arange(30) * 7])
def test_many_classes_are_not_taken_for_a_continuous_target(y):
    result = linear.fit(torch.eye(30).double(), y, loss="logistic", l2=1)
    assert torch.equal(result.classes, y.unique())


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_arrays_and_scipy_matrices(convert):
    X, y, weights, _ = data("multinomial")
    counts = (3 * X).long()
    given = convert(counts.numpy())
    expected = linear.fit(counts.double(), y, loss="logistic", l1=0.03, sample_weight=weights)
    options = {"sample_weight": weights.numpy(), "strengths": np.array([0.03])}
    (result,) = linear.path(given, y.numpy(), loss="logistic", **options)
    torch.testing.assert_close(result.weight, expected.weight)
    torch.testing.assert_close(result.predict_proba(given), expected.predict_proba(counts.double()))


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("value", [float("nan"), float("inf")])
@pytest.mark.parametrize("kind", ["logistic", "multinomial"])
def test_a_sample_that_is_not_finite_gets_no_label(kind, value, layout):
    result, X = fit_case(kind, l1=0.09), data(kind)[0].clone()
    X[5, -1] = value
    assert not result.weight[:, -1].any()
    for method in (result.predict, result.predict_proba):
        with pytest.raises(ValueError, match="X must be finite"):
            method(layout(X))


def test_a_class_without_weight_is_absent():
    X, y, _, _ = data("multinomial")
    result = linear.fit(X, y, loss="logistic", l2=0.01, sample_weight=y != 1)
    expected = linear.fit(X[y != 1], y[y != 1], loss="logistic", l2=0.01)
    assert result.classes.tolist() == [0, 2]
    torch.testing.assert_close(result.weight, expected.weight)


@pytest.mark.parametrize("method", ["auto", "saga", "sdca", "cd"])
def test_inputs_are_not_changed(method):
    X, y, weights, _ = (p.clone() if torch.is_tensor(p) else p for p in data("targets"))
    start = linear.fit(X, y, loss="squared", l2=1)
    given = [X, y, weights, start.weight, start.bias, start.dual]
    copies = [tensor.clone() for tensor in given]
    linear.fit(
        X,
        y,
        loss="absolute",
        l1=0.1,
        sample_weight=weights,
        warm_start=start,
        tol=0.01,
        method=method,
    )
    assert all(map(torch.equal, given, copies))


def test_contiguous_input_is_read_in_place():
    X = data("squared")[0]
    assert make_design(X, True).values.data_ptr() == X.data_ptr()
    for csr in (X.to_sparse_csr(), narrow_indices(X)):
        design = make_design(csr, True)
        assert design.array[1].ctypes.data == csr.col_indices().data_ptr()
        assert design.array[2].ctypes.data == csr.values().data_ptr()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "saga", "newton"])
def test_no_allocation_comes_near_the_size_of_the_data(method):
    X = torch.randn(30_000, 200, dtype=torch.float64)
    y, options = X[:, 0] > 0, {"loss": "logistic", "l2": 0.1, "method": method, "tol": 1e-3}
    linear.fit(X[:300], y[:300], **options)
    tracemalloc.start()
    with torch.profiler.profile(profile_memory=True) as profile:
        linear.fit(X, y, **options)
    arrays = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    tensors = max(event.self_cpu_memory_usage for event in profile.events())
    assert tensors > 0 and max(arrays, tensors) < X.nbytes / 5


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
def test_threads_share_the_rows(monkeypatch, layout):
    expected = fit_case("multinomial", layout, l2=0.01)
    monkeypatch.setattr(compiled, "_ENTRIES_PER_NANOSECOND", 2**19)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    torch.testing.assert_close(fit_case("multinomial", layout, l2=0.01).weight, expected.weight)


X, Y = torch.arange(8.0).reshape(4, 2), torch.tensor([0.0, 1, 0, 1])
OUTSIDE = {"size": (4, 2), "check_invariants": False}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"X": X.tolist()}, TypeError, "X must be a torch.Tensor"),
        ({"X": X.long()}, TypeError, "float32 or float64"),
        ({"X": X[0]}, ValueError, "samples × features"),
        ({"X": X[:, :0]}, ValueError, "at least one"),
        ({"X": X / 0}, ValueError, "X must be finite"),
        ({"X": (1 / X).to_sparse()}, ValueError, "X must be finite"),
        ({"X": X.double() * 1e180}, ValueError, "overflow"),
        ({"X": torch.sparse_coo_tensor([[9], [0]], [1.0], **OUTSIDE)}, ValueError, "indices"),
        ({"X": torch.sparse_csr_tensor([0, 1, 1, 1, 1], [2], [1.0], **OUTSIDE)}, ValueError, "ind"),
        ({"X": torch.sparse_csr_tensor([0, 5, 1, 1, 1], [0], [1.0], **OUTSIDE)}, ValueError, "ind"),
        ({"y": Y[:3]}, ValueError, "one row for each of X's 4 samples"),
        ({"y": Y / Y}, ValueError, "y must be finite"),
        ({"y": Y * 0}, ValueError, "at least two classes"),
        ({"y": torch.eye(4)}, ValueError, "one-hot"),
        ({"y": Y.to("meta")}, ValueError, "one device"),
        ({"X": torch.ones(300, 1), "y": torch.linspace(0, 1, 300)}, ValueError, "continuous"),
        ({"sample_weight": Y}, ValueError, "with a positive weight has the label 1"),
        ({"sample_weight": -Y}, ValueError, "must not be negative"),
        ({"sample_weight": 0 * Y}, ValueError, "all zero"),
        ({"sample_weight": 1 / Y}, ValueError, "sample_weight must be finite"),
        ({"sample_weight": X}, ValueError, "must be a vector"),
        ({"loss": "log"}, ValueError, "loss must be one of"),
        ({"method": "sag"}, ValueError, "method must be one of"),
        ({"l2": -1}, ValueError, "l2 must be at least 0"),
        ({"l1": float("nan")}, ValueError, "l1 must be finite"),
        ({"delta": 0}, ValueError, "delta must be above 0"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"groups": [0, 0]}, ValueError, "no effect"),
        ({"groups": [0], "group_lasso": 1}, ValueError, "each of the 2 features"),
        ({"groups": [[0], [1, 2]], "group_lasso": 1}, ValueError, "each of the 2 features"),
        ({"penalty_weights": [1.0]}, ValueError, "a number for each of the 2 features"),
        ({"penalty_weights": [1, -1]}, ValueError, "must not be negative, got -1.0 at 1"),
        ({"penalty_weights": [1, float("inf")]}, ValueError, "penalty_weights must be finite"),
        ({"penalty_weights": [1, 2], "groups": [7, 7], "group_lasso": 1}, ValueError, "group 7"),
        ({"loss": "quantile", "quantile": 1}, ValueError, "quantile must be below 1"),
        ({"loss": "absolute", "quantile": 0.9}, ValueError, "no effect"),
        ({"loss": "poisson", "y": -Y}, ValueError, "needs y ≥ 0, got -1"),
        ({"loss": "poisson", "y": 0 * Y}, ValueError, "needs a positive y"),
        ({"X": torch.ones(8, 1), "y": torch.arange(8) / 7}, ValueError, "continuous"),
        ({"X": torch.ones(90, 1), "y": (torch.arange(90.0) % 60) ** 2}, ValueError, "continuous"),
        ({"warm_start": X}, TypeError, "result of a fit"),
    ],
)
def test_bad_input_names_its_cause(change, error, message):
    with pytest.raises(error, match=message):
        linear.fit(**{"X": X, "y": Y, "loss": "logistic"} | change)
