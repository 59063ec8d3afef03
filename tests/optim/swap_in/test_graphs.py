"""Layers are found whatever form the graph gives them, and any other weight is named."""

import contextlib
import copy
import functools
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from tests.models import mlp, regression_data, squared_error
from tests.optim.swap_in.test_optimizer import DATA, go, residual, swapped
from tests.optim.table.layers import Net
from tests.support import run_python

pytestmark = pytest.mark.filterwarnings("error:::torch_vr")


def linear_like_mps(library):
    def backward(x, grad, weight, mask):
        rows = grad.flatten(0, -2)
        return grad @ weight, rows.t() @ x.flatten(0, -2), rows.sum(0)

    library.impl("linear", lambda x, w, b=None: x @ w.t() + (0 if b is None else b), "CPU")
    library.impl("linear_backward", backward, "CPU")


def batch_norm_like_mps(library):
    """It saves the variance, and not its inverse root."""

    def forward(x, weight, bias, running_mean, running_var, training, momentum, eps):
        variance, mean = torch.var_mean(x, 0, correction=0)
        return (x - mean) * (variance + eps).rsqrt() * weight + bias, mean, variance

    def backward(grad, x, weight, _, __, mean, variance, training, eps, mask):
        normal = (x - mean) * (inverse := (variance + eps).rsqrt())
        inner = grad - grad.mean(0) - normal * (grad * normal).mean(0)
        return inner * weight * inverse, (grad * normal).sum(0), grad.sum(0)

    library.impl("native_batch_norm", forward, "CPU")
    library.impl("native_batch_norm_backward", backward, "CPU")


def rms_norm_like_cuda(library):
    def forward(x, shape, weight, eps):
        inverse = (x.square().mean(-1, keepdim=True) + eps).rsqrt()
        return x * inverse * weight, inverse

    def backward(grad, x, shape, inverse, weight, mask):
        normal, scaled = x * inverse, grad * weight
        inner = scaled - normal * (scaled * normal).mean(-1, keepdim=True)
        return inner * inverse, (grad * normal).sum(0)

    library.impl("_fused_rms_norm", forward, "CPU")
    library.impl("_fused_rms_norm_backward", backward, "CPU")


def wide_sequence():
    layers = {"a": nn.Linear(2, 100), "b": nn.Linear(100, 100), "c": nn.Linear(100, 2)}
    return Net(lambda n, x: n.c(n.b(n.a(x.view(-1, 2, 2)).tanh()).mean(1)), **layers).double()


KERNELS = [
    (linear_like_mps, wide_sequence, "LinearBackward0"),
    (batch_norm_like_mps, lambda: mlp(middle=[nn.BatchNorm1d(6)]), "NativeBatchNormBackward0"),
    (rms_norm_like_cuda, lambda: mlp(middle=[nn.RMSNorm(6, 1e-6)]), "FusedRmsNormBackward0"),
]


def compare_kernels():
    from torch_vr._core.gradients import nodes_of

    warnings.filterwarnings("ignore", "lr=")
    for register, make, node in KERNELS:
        options = {"lr": 1e-4, "coefficient": 1, "precondition": register is linear_like_mps}
        twin = copy.deepcopy(model := make())
        expected = go(*swapped(model, **options), 3)
        register(library := torch.library.Library("aten", "IMPL"))
        assert node in {type(each).__name__ for each in nodes_of(twin(DATA[0]))}
        torch.testing.assert_close(go(*swapped(twin, **options), 3), expected, rtol=0, atol=1e-10)
        print(node)
        library._destroy()


@pytest.mark.slow
def test_other_devices_kernels_give_the_same_steps():
    script = f"from {__name__} import compare_kernels; compare_kernels()"
    assert run_python("-c", script).split() == [node for _, _, node in KERNELS]


class Scaled(nn.Module):
    def forward(self, weight):
        return weight * torch.tensor([2.0, 1.0, 0.0, -1.0])


DERIVED = {
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.3),
    "pruned bias": lambda layer: prune.l1_unstructured(layer, "bias", 0.5),
    "parametrised": lambda layer: parametrize.register_parametrization(layer, "weight", Scaled()),
    "weight norm": parametrizations.weight_norm,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DERIVED)
@pytest.mark.parametrize("options", [{}, {"lr": 0.1, "precondition": False, "coefficient": 1}])
def test_a_pruned_or_parametrised_layer_reaches_its_exact_optimum(name, options):
    model, *run = swapped(DERIVED[name](nn.Linear(4, 2).double()), **options)
    go(model, *run, 150)
    assert residual(model) < 1e-6


@pytest.mark.slow
def test_a_pruned_layer_is_preconditioned():
    x = torch.randn(64, 3) * torch.tensor([100.0, 1.0, 0.01])
    model = prune.identity(nn.Linear(3, 1, bias=False), "weight")
    go(*swapped(model, (x, x.sum(1, keepdim=True)), coefficient=0), 40)
    torch.testing.assert_close(model.weight_orig, torch.ones(1, 3), atol=1e-2, rtol=0)


SELECTIVE = functools.partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])


@pytest.mark.parametrize("way", ["checkpoint", "selective", "offloaded"])
@pytest.mark.filterwarnings("ignore:no known layer")  # they have no table rows
def test_layers_whose_inputs_are_not_kept_are_preconditioned_at_no_extra_cost(way):
    def loss(model, batch):
        with torch.autograd.graph.save_on_cpu() if way == "offloaded" else contextlib.nullcontext():
            options = {"use_reentrant": False} | (
                {"context_fn": SELECTIVE} if way == "selective" else {}
            )
            run = model if way == "offloaded" else functools.partial(checkpoint, model, **options)
            return squared_error(run, batch)

    model, runs = mlp(middle=[nn.Tanh(), nn.Linear(6, 6)]), []
    twin, options = copy.deepcopy(model), {"lr": 0.01, "coefficient": 0}
    model.register_forward_pre_hook(lambda *_: runs.append(1))
    torch.testing.assert_close(
        go(*swapped(model, **options), 4, loss), go(*swapped(twin, **options), 4)
    )
    assert len(runs) == 24 * (1 if way == "offloaded" else 2)
    assert not nn.modules.module._global_forward_pre_hooks


@pytest.mark.slow
@pytest.mark.parametrize(("precondition", "least"), [(None, 200), (True, 150)])
def test_without_a_table_a_compiled_model_mostly_runs_compiled(precondition, least):
    runs = []

    def backend(graph, inputs):
        return lambda *arguments: runs.append(1) or graph(*arguments)

    torch.compiler.reset()
    model = torch.compile(mlp(width=200), backend=backend)
    before = residual(model)
    runs.clear()
    go(*swapped(model, regression_data(800), precondition=precondition, coefficient=0), 1)
    assert len(runs) >= least and residual(model) < before


class Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x, weight)
        return x @ weight.T

    @staticmethod
    def backward(ctx, grad):
        return grad @ ctx.saved_tensors[1], grad.T @ ctx.saved_tensors[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"precondition": True}, {"precondition": True, "coefficient": 0}, {"coefficient": 1}],
)
@pytest.mark.filterwarnings("ignore:the fitted coefficient")
def test_a_weight_that_is_not_recognised_is_named_once_and_trained(options):
    layers = {"odd": nn.Linear(4, 4, bias=False), "head": nn.Linear(4, 2)}
    model = Net(lambda n, x: n.head(Product.apply(x, n.odd.weight)), **layers).double()
    before, start = residual(model), model.odd.weight.detach().clone()
    with pytest.warns(UserWarning, match=r"seen to use odd\.weight,") as caught:
        go(*swapped(model, **options), 30)
    assert len(caught) == 1 and residual(model) < before / 5
    assert (model.odd.weight != start).all()


@pytest.mark.parametrize("gain", [0.01, 30.0])
def test_a_constant_gain_on_a_weight_changes_no_step(gain):
    plain = nn.Linear(4, 2, bias=False).double()
    scaled = Net(lambda n, x: nn.functional.linear(x, gain * n.a.weight), a=copy.deepcopy(plain))
    scaled.a.weight.data /= gain
    torch.testing.assert_close(
        gain * go(*swapped(scaled), 5), go(*swapped(plain), 5), atol=1e-4, rtol=0
    )


def test_a_weight_behind_a_reentrant_checkpoint_is_trained():
    def forward(net, x):
        weight = checkpoint(torch.tanh, net.a.weight, use_reentrant=True)
        return net.b(nn.functional.linear(x, weight, net.a.bias))

    model = Net(forward, a=nn.Linear(4, 4), b=nn.Linear(4, 2)).double()
    before = squared_error(model, DATA)
    with pytest.warns(UserWarning, match=r"seen to use a\.weight"):
        go(*swapped(model, coefficient=1), 10)
    assert squared_error(model, DATA) < before / 2
