"""Every form of `Matrices` against plain dense arithmetic."""

import pytest
import torch
from torch.testing import assert_close

from torch_vr._numerics.stacks import stack_of, tensor_stack_of

pytestmark = pytest.mark.parametrize("batch", [(), (3,)])
LAYOUTS = [torch.Tensor.to_dense, torch.Tensor.to_sparse]


def with_zeros(batch, dtype=torch.float64):
    A = torch.randn(*batch, 6, 5, dtype=dtype)
    A[..., 1:, :] *= torch.rand(*batch, 5, 5) < 0.6
    A[..., 2, :] = 0
    return A


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_products_have_the_precision_of_the_vectors(batch, layout, dtype, either_path):
    A = with_zeros(batch, dtype)
    matrices, dense = stack_of(layout(A)), A.reshape(-1, 6, 5).double()
    x, y = (torch.randn(len(dense), 2, length, dtype=torch.float64) for length in (5, 6))
    assert_close(matrices.times(x), x @ dense.mT, rtol=0, atol=1e-13)
    assert_close(matrices.transposed_times(y), y @ dense, rtol=0, atol=1e-13)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_and_derived_matrices(batch, layout):
    A = with_zeros(batch)
    matrices, dense = tensor_stack_of(layout(A)), A.reshape(-1, 6, 5)
    x, index = torch.randn_like(dense[:, 0]), torch.arange(len(dense))
    assert_close(matrices.matvec(x), (dense @ x[..., None])[..., 0])
    assert_close(matrices.matmul(dense.mT), dense @ dense.mT)
    assert_close(matrices.row(index[:, None]), dense[index, index])
    assert_close(matrices.row_norms()[:, 0], dense.norm(dim=2))
    assert_close(matrices.column_norms()[:, 0], dense.norm(dim=1))
    assert_close(matrices.row_extremes("amin"), dense.amin(2))
    assert_close(matrices.T.row_extremes("amax"), dense.amax(1))
    assert_close(matrices.with_values(matrices.values.abs()).to_dense(), dense.abs())
