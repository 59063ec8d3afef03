"""The caller's default device, autocast and inference mode change no result."""

import pytest
import torch

from tests.linear.cases import data
from torch_vr import linear

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


@pytest.mark.parametrize("layout", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize(
    "mode", [lambda: torch.device("meta"), lambda: torch.autocast("cpu"), torch.inference_mode]
)
def test_a_mode_changes_nothing(mode, layout):
    X, y, _, _ = data("multinomial")
    X = layout(X.float())

    def results():
        torch.manual_seed(0)
        result = linear.fit(X, y, loss="logistic", l2=0.02, method="sdca")
        last = linear.path(X, y, loss="logistic", strengths=2)[-1]
        return result.weight, result.predict_proba(X), last.weight, last.to_linear().weight

    expected = results()
    with mode():
        found = results()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "layout", [torch.Tensor.clone, torch.Tensor.to_sparse, torch.Tensor.to_sparse_csc]
)
def test_features_made_in_inference_mode(layout):
    X, y, _, _ = data("squared")
    with torch.inference_mode():
        features = layout(X)
    result, expected = (linear.fit(v, y, loss="squared", l2=0.1) for v in (features, X))
    torch.testing.assert_close(result.predict(features), expected.predict(X))


def test_a_layer_made_in_inference_mode_trains():
    X, y, _, _ = data("squared")
    with torch.inference_mode():
        layer = linear.fit(X, y, loss="squared", l2=0.1).to_linear()
    before = layer.bias.item()
    layer(X).mean().backward()
    with torch.no_grad():
        layer.bias -= layer.bias.grad
    assert layer.bias.item() == pytest.approx(before - 1)
