"""The dense solvers at their default tolerances, with TF32 allowed and without float64."""

import dataclasses

import pytest
import torch
from torch.testing import assert_close

from tests.maxcut.graphs import best_cut, random_graph
from torch_vr import games, linalg, linear, maxcut
from torch_vr.linalg._kaczmarz import _sketched

pytestmark = pytest.mark.usefixtures("either_gpu")


def fetched(result):
    """The result on the host, provided that all of it was on the device."""
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    tensors = {name: value for name, value in fields.items() if torch.is_tensor(value)}
    assert {value.device.type for value in tensors.values()} == {"sim"}
    return dataclasses.replace(result, **{name: value.cpu() for name, value in tensors.items()})


def assert_near(found, wanted, tol):
    assert (found.cpu() - wanted).norm() < tol * wanted.norm()


@pytest.mark.parametrize(
    ("shape", "options"),
    [((600, 6), {}), ((6, 600), {}), ((9, 5), {"damping": 0.5}), ((12, 3), {"method": "block"})],
)
def test_kaczmarz_and_its_gradient(shape, options, monkeypatch):
    monkeypatch.setattr(_sketched, "_ROWS_PER_COLUMN", (8,))
    A, b = torch.randn(shape).requires_grad_(), torch.randn(shape[0])
    moved = A.detach().to("sim").requires_grad_()
    result = linalg.kaczmarz(moved, b.to("sim"), **options)
    ridge = options.get("damping", 0) * torch.eye(shape[1])
    wanted = torch.linalg.pinv(torch.cat([A, ridge]))[:, : shape[0]] @ b
    result.x.sum().backward()
    wanted.sum().backward()
    assert_near(fetched(result).x, wanted, 1e-4)
    assert_near(moved.grad, A.grad, 2e-4)


def test_eigenpairs_and_their_gradient():
    X = torch.randn(20, 20)
    A = (X + X.T).requires_grad_()
    moved, (values, vectors) = A.detach().to("sim").requires_grad_(), torch.linalg.eigh(A)
    result = linalg.power_method(moved, which="smallest", v0=X[0])
    result.eigenvectors.sum().square().backward()
    vectors[:, 0].sum().square().backward()
    assert_near(fetched(result).eigenvalues, values[:1], 1e-5)
    assert_near(moved.grad, A.grad, 1e-3)  # the last product is autograd's, and may use TF32
    for dtype, tol in ((torch.float32, 1e-5), (torch.float16, 1e-3)):
        norm = fetched(linalg.spectral_norm(X[:5].to("sim", dtype)))
        assert_near(norm.value, torch.linalg.matrix_norm(X[:5], 2), tol)


def test_a_function_runs_without_tf32_in_convolutions_too():
    def times(v):
        assert torch.backends.cudnn.conv.fp32_precision == "ieee"
        return torch.conv1d(v[None], torch.tensor([[[0.3, 1.0, 0.3]]]).to("sim"), padding=1)[0]

    top = fetched(linalg.power_method(times, size=5, device="sim")).eigenvalues
    assert_close(top, torch.tensor([1 + 0.3 * 3**0.5]))
    assert torch.backends.cudnn.conv.fp32_precision == "tf32" and torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize("method", ["primal_dual", "interior_point"])
def test_games(method):
    A = torch.eye(3) + 0.1 * torch.rand(3, 3)
    result = games.solve(A.to("sim"), method=method)
    assert games.gap(A.to("sim"), result.row, result.column).cpu() < 2e-6
    assert_close(fetched(result).value, games.solve(A).value)


@pytest.mark.parametrize(("loss", "penalty"), [("logistic", "l2"), ("squared", "l1")])
def test_linear(loss, penalty, tensor_path):
    X = torch.randn(40, 4)
    y = (X.sum(1) + torch.randn(40) > 0).float()
    there, here = (
        linear.fit(X.to(device), y.to(device), loss=loss, **{penalty: 0.05})
        for device in ("sim", "cpu")
    )
    assert_near(fetched(there).weight, here.weight, 1e-2)


@pytest.mark.parametrize("bound", ["eigenvalues", "lanczos"])
def test_maxcut(bound):
    W = torch.block_diag(random_graph(6, 0.9), torch.zeros(1, 1)).float()
    solution = fetched(maxcut.solve(W.to("sim"), sweeps=5, bound=bound))
    relaxation = fetched(solution.relaxation)
    assert_close(solution.cut, best_cut(W.double()).float())
    assert_near(relaxation.upper_bound, maxcut.relax(W).upper_bound, 2e-4)
    gram = relaxation.vectors @ relaxation.vectors.T
    rounding = fetched(maxcut.round_hyperplanes(W.to("sim"), gram=gram.to("sim")))
    assert_near(rounding.expected_cut, maxcut.round_hyperplanes(W, gram=gram).expected_cut, 1e-4)
