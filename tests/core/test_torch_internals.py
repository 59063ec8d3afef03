"""Torch's private API still does what the library relies on."""

import pytest
import torch
from torch import nn
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from tests.support import device
from torch_vr._core import torch_internals as internals


@pytest.mark.parametrize("name", internals.FOREACH)
def test_foreach_acts_as_on_each_tensor(name):
    operands = (
        1 if name in ("norm", "zero_", "sqrt_") else 3 if name.startswith(("addc", "lerp")) else 2
    )
    lists = [[torch.rand(3), torch.rand(2, 2)] for _ in range(operands)]
    expected = [getattr(a.clone(), name)(*rest) for a, *rest in zip(*lists, strict=True)]
    returned = getattr(internals.foreach, name)(*lists)
    torch.testing.assert_close(lists[0] if name.endswith("_") else list(returned), expected)


def test_the_fused_kernel_takes_adams_step_without_bias_correction():
    param, grad, mean, square = tensors = torch.rand(4, 37)
    new_mean, new_square = 0.8 * mean + 0.2 * grad, 0.9 * square + 0.1 * grad**2
    expected = torch.stack(
        [param - new_mean / (new_square.sqrt() + 0.5), grad, new_mean, new_square]
    )
    internals.fused_adam_([param], [grad], [mean], [square], (0.8, 0.9), 0.5)
    torch.testing.assert_close(tensors, expected)


def test_operations_on_a_plain_subclass_return_plain_tensors():
    assert type(torch.ones(1).as_subclass(internals.PlainSubclass).detach()) is torch.Tensor


@pytest.mark.slow
def test_a_function_can_be_kept_from_the_compiler():
    inner = internals.never_compiled(lambda x: x + torch.compiler.is_compiling())
    outer = torch.compile(lambda x: inner(x) + 2 * torch.compiler.is_compiling(), backend="eager")
    assert outer(torch.zeros(())) == 2


def test_hooks_and_the_profiler_observe_a_step():
    optimizer = torch.optim.SGD([torch.zeros(1)])
    for register in (
        optimizer.register_step_pre_hook,
        optimizer.register_step_post_hook,
        register_optimizer_step_pre_hook,
        register_optimizer_step_post_hook,
        lambda _: torch.autograd.profiler.profile(),
    ):
        assert not internals.step_is_observed(optimizer)
        with register(print):
            assert internals.step_is_observed(optimizer)


def test_an_optimizers_hooks_are_found():
    optimizer = torch.optim.SGD([torch.zeros(1)])
    optimizer.register_load_state_dict_post_hook(print)
    assert internals.optimizer_hooks(optimizer, "load_state_dict_post") == [print]


def test_a_callback_runs_when_backward_is_over():
    x, seen = torch.ones((), requires_grad=True), []
    x.register_hook(lambda _: internals.after_backward(lambda: seen.append(x.grad)))
    (3 * x).backward()
    assert seen == [3]


def test_writes_are_counted():
    x = torch.ones(2)
    assert internals.write_count(x) < internals.write_count(x.add_(1))


def test_views_are_told_apart():
    x = torch.ones(2)
    assert internals.is_view(x[:1]) and not internals.is_view(x)


def test_a_node_shows_what_it_saved():
    layer, x = nn.Linear(3, 2), torch.ones(4, 3)
    plain, recomputed = layer(x).grad_fn, checkpoint(layer, x, use_reentrant=False).grad_fn
    assert [internals.saves_through_hook(n, "mat1") for n in (plain, recomputed)] == [False, True]
    assert all(torch.equal(internals.saved_by(node, "mat1"), x) for node in (plain, recomputed))
    assert internals.output_shape(plain) == (4, 2)


def test_asking_about_hooks_keeps_the_check_for_changes_in_place():
    x = torch.ones(4, 3)
    output = nn.Linear(3, 2)(x)
    assert not any(internals.saves_through_hook(output.grad_fn, "mat1") for _ in range(2))
    x += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        output.sum().backward()


def test_a_modules_dictionaries_are_the_live_ones():
    norm = nn.BatchNorm1d(2)
    internals.own_parameters(norm)["bias"] = internals.own_buffers(norm)["running_var"] = None
    assert norm.bias is norm.running_var is None


@pytest.mark.slow
def test_each_way_of_compiling_is_recognised():
    plain, in_place, by_method = (nn.Linear(1, 1) for _ in range(3))
    wrapped, function = torch.compile(plain), torch.compile(lambda x: x)
    in_place.compile()
    by_method.forward = torch.compile(by_method.forward)
    assert all(map(internals.is_compiled, (wrapped, function, in_place, by_method)))
    assert not internals.is_compiled(plain)
    assert internals.without_compile(wrapped) is plain


def test_no_ddp_forward_is_running():
    assert internals.inside_ddp_forward() is False  # Lightning's ranks test the other answer


def test_a_loaders_indices_can_be_intercepted():
    members = internals.index_sampler_wrapped(DataLoader, lambda batches: list(batches)[::-1])
    loader = type("Reversed", (DataLoader,), members)(range(4), 2)
    assert [batch.tolist() for batch in loader] == [[2, 3], [0, 1]]


def test_a_copy_of_a_loader_has_workers_of_its_own():
    loader = DataLoader(range(4), num_workers=1, persistent_workers=True)
    running = iter(loader)
    next(running)
    assert len(list(internals.without_workers(loader))) == 4
    assert len(list(running)) == 3


def test_stored_indices_are_not_coalesced():
    coo = torch.sparse_coo_tensor([[2, 0, 2]], [1.0, 2, 3], check_invariants=True)
    assert internals.stored_indices(coo).tolist() == [[2, 0, 2]]


def test_recorded_operations_are_run():
    from torch._lazy import metrics

    x = torch.ones(2, device=device("lazy")) + 1
    before = metrics.counter_value("MarkStep") or 0
    internals.run_recorded_operations()
    assert metrics.counter_value("MarkStep") == before + 1 and x.sum() == 4


def test_tracing_is_recognised():
    seen = []
    torch.func.vmap(lambda x: seen.append(internals.is_traced(x)) or x)(torch.ones(2))
    assert seen == [True] and not internals.is_traced(torch.ones(2))
