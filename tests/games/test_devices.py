import pytest
import torch

from tests.support import ACCELERATORS, device
from torch_vr import games
from torch_vr.games import _mirror
from torch_vr.games._game import as_game
from torch_vr.games._interior_point import interior_point
from torch_vr.games._primal_dual import PrimalDual
from torch_vr.games._solve import _Best

pytestmark = pytest.mark.filterwarnings("ignore::torch_vr.ConvergenceWarning")


def test_steps_stay_on_the_device_and_read_nothing_back():
    A = torch.empty(2, 4, 5, device="meta")
    best = _Best(as_game(A), A.dtype, None, 1e-6)
    payoffs = best.game.payoffs
    run = PrimalDual(payoffs, payoffs.with_values(A), best.gap[:, None])
    best.consider(2, *run.advance(2))
    best.consider(*next(interior_point(payoffs, 1)))
    for euclidean in (False, True):
        best.consider(*next(_mirror.against_best_responses(payoffs, 2, best.tol, euclidean)))
        best.consider(*next(_mirror.stochastic(payoffs, 2, best.tol, euclidean, 0)))
    result = best.result(A.shape[:1])
    assert all(field.is_meta for field in vars(result).values())
    assert games.gap(A, result.row, result.column).is_meta


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["primal_dual", "interior_point", "hedge", "subgradient", "stochastic_l1", "stochastic_l2"],
)
@pytest.mark.parametrize("name", ["lazy", *ACCELERATORS])
def test_values_on_other_devices(name, method):
    A = torch.eye(5) + 0.1 * torch.rand(2, 5, 5)
    here, there = (
        games.solve(B, method=method, max_iter=3, generator=torch.Generator().manual_seed(0))
        for B in (A, A.to(device(name)))
    )
    assert there.row.device.type == there.gap.device.type == name
    torch.testing.assert_close(there.column.cpu(), here.column, atol=1e-4, rtol=0)
    assert (here.column > 0).sum() > 2


@pytest.mark.parametrize("sparse", [False, True])
def test_primal_dual_kernel_takes_the_tensor_paths_steps(sparse, request):
    A = torch.randn(15, 12).double().to_sparse() if sparse else torch.randn(3, 15, 12).double()
    by_kernel = games.solve(A, method="primal_dual", tol=0, max_iter=97)
    request.getfixturevalue("tensor_path")
    by_tensors = games.solve(A, method="primal_dual", tol=0, max_iter=97)
    torch.testing.assert_close(by_tensors.row, by_kernel.row, atol=1e-5, rtol=0)
    assert games.solve(A, method="primal_dual", tol=1e-10).converged.all()


@pytest.mark.parametrize("method", ["auto", "primal_dual", "hedge", "stochastic_l2"])
def test_the_default_device_does_not_matter(method):
    A = torch.randn(5, 6).to_sparse()

    def solved():
        return games.solve(A, method=method, max_iter=9, generator=torch.Generator().manual_seed(0))

    with torch.device("meta"):
        equilibrium = solved()
    assert torch.equal(equilibrium.row, solved().row)
    assert equilibrium.iterations > 0
