"""WhitenedAdam's step against plain references, and on gradients that could break it."""

import copy

import pytest
import torch
from hypothesis import given, strategies as st
from sklearn.datasets import load_digits
from torch import nn

import torch_vr
from tests.models import assert_identical
from tests.optim.test_conformance import through_a_file
from tests.optim.whitened import reference
from torch_vr.optim._whitened import update


def noise(shape, t, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(t), dtype=dtype)


def noisy_pull(x, t):
    """A pull towards 3, with noise that is correlated and differs in scale from entry to entry."""
    return (x - 3 + noise(x.shape, t).cumsum(0)) * (noise(x.shape, 0) / 2).exp()


def run(params, gradient, steps, optimizer=None, first=1, **options):
    optimizer = optimizer or torch_vr.WhitenedAdam(params, **options)
    for t in range(first, first + steps):
        for param in params:
            param.grad = gradient(param.detach(), t)
        optimizer.step()
    return optimizer


def fresh(*shapes, dtype=torch.float64):
    return [nn.Parameter(torch.rand(shape, dtype=dtype) / 5 - 0.1) for shape in shapes]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"total_steps": 70, "weight_decay": 0.1},
        {"total_steps": 4000, "lr": 0.5, "betas": (0.5, 0.99)},
    ],
)
@pytest.mark.parametrize("at_once", [2**19, 100])
def test_it_takes_the_references_steps(options, at_once, monkeypatch):
    monkeypatch.setattr(update, "_AT_ONCE_ON_CPU", at_once)
    params = fresh((6, 5), (7,), (6, 5), (40, 36), (8, 2, 2, 2), (70, 2), (1, 9), (6, 5))
    expected = [
        [*reference.iterates(p.detach().clone(), noisy_pull, 70, **options)] for p in params
    ]
    run(params, noisy_pull, 70, **options)
    torch.testing.assert_close(params, [path[-1] for path in expected], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("decoupled", [True, False])
@pytest.mark.parametrize("maximize", [True, False])
def test_with_its_own_parts_turned_off_it_is_adam(decoupled, maximize):
    options = {"weight_decay": 0.3, "betas": (0.0, 0.9), "eps": 1e-30, "maximize": maximize}
    options["decoupled_weight_decay"] = decoupled
    ours = fresh((4, 3), (3,))
    theirs = copy.deepcopy(ours)
    run(ours, noisy_pull, 40, step_size=0.01, whiten=False, **options)
    adam = torch.optim.Adam(theirs, **options)
    for t in range(1, 41):
        adam.param_groups[0]["lr"] = 0.01 * min(t / 30, (30 / t) ** 0.5)
        run(theirs, noisy_pull, 1, adam, t)
    torch.testing.assert_close(ours, theirs)


def test_whitening_lowers_a_networks_held_out_loss():
    x = torch.tensor(load_digits().data).float() / 16

    def loss(whiten):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 48), nn.Tanh(), nn.Linear(48, 64))
        optimizer = torch_vr.WhitenedAdam(model.parameters(), total_steps=150, whiten=whiten)
        for rows in torch.randint(1400, (150, 64)):
            optimizer.zero_grad()
            (model(x[rows]) - x[rows]).square().mean().backward()
            optimizer.step()
        return (model(x[1400:]) - x[1400:]).square().mean()

    assert loss(True) < loss(False) / 2


GRADIENTS = {
    "zero": lambda x, t: torch.zeros_like(x),
    "constant": lambda x, t: torch.ones_like(x),
    "rank one": lambda x, t: noise((len(x), 1), t, x.dtype) * noise(x.shape[1], t + 99, x.dtype),
    "one entry": lambda x, t: torch.eye(x.numel())[t % x.numel()].view_as(x),
    "noise": lambda x, t: noise(x.shape, t, x.dtype),
    "only once": lambda x, t: noise(x.shape, t, x.dtype) * (t == 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", GRADIENTS)
@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1e-38, 1e-20, 1, 1e18, 1e30]))
def test_no_gradient_makes_a_step_longer_than_adams_longest(kind, rows, columns, scale):
    (param,) = fresh((rows, columns), dtype=torch.float32)
    start = param.detach().clone()
    run([param], lambda x, t: scale * GRADIENTS[kind](x, t), 8, step_size=1.0)
    assert reference.rms(param.detach() - start) <= 2 * sum(t / 30 for t in range(9))
    assert kind != "zero" or param.equal(start)


@pytest.mark.parametrize("bad", [torch.inf, torch.nan])
def test_a_gradient_that_is_not_finite_spoils_only_its_own_tensor(bad):
    spoilt, sound = params = fresh((4, 3), (4, 3))
    alone = copy.deepcopy([sound])
    run(
        params, lambda x, t: noisy_pull(x, t) * (bad if x.data_ptr() == spoilt.data_ptr() else 1), 6
    )
    run(alone, noisy_pull, 6)
    torch.testing.assert_close([sound], alone)


def test_entries_that_get_no_gradient_stay():
    (param,), free = fresh((9, 7)), torch.rand(9, 7) < 0.6
    start = param.detach().clone()
    run([param], lambda x, t: noisy_pull(x, t) * free, 40)
    assert param[~free].equal(start[~free]) and (param != start)[free].all()


def test_it_changes_neither_the_gradients_nor_the_global_random_state():
    params = fresh((40, 36), (3,))
    before = torch.get_rng_state()
    run(params, lambda x, t: noise(x.shape, t), 3, weight_decay=1, decoupled_weight_decay=False)
    assert torch.get_rng_state().equal(before)
    assert all(param.grad.equal(noise(param.shape, 3)) for param in params)


def test_the_memory_layout_makes_no_difference():
    plain = fresh((6, 4, 3, 3), (5, 7))
    other = [plain[0].detach().to(memory_format=torch.channels_last), plain[1].detach().T.clone()]
    other = [nn.Parameter(other[0]), nn.Parameter(other[1].contiguous().T)]
    run(plain, noisy_pull, 9)
    run(other, lambda x, t: torch.empty_like(x).copy_(noisy_pull(x, t)), 9)
    assert not any(param.is_contiguous() for param in other)
    torch.testing.assert_close(other, plain)


def test_sparse_gradients_give_the_steps_of_dense_ones():
    def train(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(20, 4, sparse=sparse)
        optimizer = torch_vr.WhitenedAdam(table.parameters(), weight_decay=0.1)
        for rows in torch.randint(20, (10, 6)):
            optimizer.zero_grad()
            table(rows).sum(1).square().mean().backward()
            optimizer.step()
        return table.weight

    torch.testing.assert_close(train(True), train(False))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_steps_below_half_precisions_resolution_add_up_and_resume(dtype):
    def gradient(x, t):
        return (1 + noise(x.shape, t, torch.float32).sign() / 2).to(x.dtype)

    narrow, wide, resumed = (
        [nn.Parameter(torch.ones(5, 4, dtype=kind))] for kind in (dtype, torch.float32, dtype)
    )
    run(wide, gradient, 90, step_size=2e-4)
    optimizer, second = run(narrow, gradient, 50, step_size=2e-4), torch_vr.WhitenedAdam(resumed)
    resumed[0].data.copy_(narrow[0])
    second.load_state_dict(through_a_file(optimizer.state_dict()))
    run(narrow, gradient, 40, optimizer, 51)
    run(resumed, gradient, 40, second, 51)
    assert narrow[0].equal(wide[0].to(dtype)) and narrow[0].mean() < 0.995
    assert_identical(second.state_dict(), optimizer.state_dict())


def test_scalars_empty_and_complex_tensors_train_together():
    params = [*fresh((), (0, 3)), nn.Parameter(torch.randn(3, 4, dtype=torch.complex64) / 9)]
    run(params, lambda x, t: x - 0.5, 200, total_steps=200)
    torch.testing.assert_close(params, [torch.full_like(p, 0.5) for p in params], atol=1e-3, rtol=0)


def test_a_tensor_that_often_has_no_gradient_resumes_bit_for_bit():
    def go(params, optimizer, steps):
        for t in steps:
            optimizer.zero_grad()
            run(params[: 1 + t % 3], noisy_pull, 1, optimizer, t)

    params = fresh(*[(6, 5)] * 3)
    go(params, optimizer := torch_vr.WhitenedAdam(params), range(40))
    resumed = torch_vr.WhitenedAdam(twins := copy.deepcopy(params))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    go(params, optimizer, range(40, 60))
    go(twins, resumed, range(40, 60))
    assert_identical(twins, params)


def test_the_state_follows_a_parameter_that_is_cast_or_resized():
    (param,) = fresh((6, 5))
    twin = copy.deepcopy(param)
    optimizer = run([param], noisy_pull, 10)
    param.data = param.data.float()
    run([param], lambda x, t: noisy_pull(x, t).float(), 5, optimizer, 11)
    run([twin], noisy_pull, 15)
    torch.testing.assert_close(param, twin.float(), atol=1e-4, rtol=0)
    param.data, param.grad = torch.zeros(60, 50), None
    run([param], lambda x, t: torch.ones_like(x), 3, optimizer)
    assert (param < 0).all()


def test_the_state_of_a_gpt_is_little_more_than_adams():
    with torch.device("meta"):
        blocks = [nn.TransformerEncoderLayer(768, 12, 3072) for _ in range(2)]
        params = [*nn.ModuleList(blocks).parameters()]
    optimizer = run(params, lambda x, t: torch.empty_like(x), 1)
    held = [v for state in optimizer.state.values() for v in state.values() if torch.is_tensor(v)]
    held += [factor for factors in optimizer._factors.values() for factor in factors]
    assert 2 < sum(tensor.nbytes for tensor in held) / sum(p.nbytes for p in params) < 2.2


@pytest.mark.parametrize(
    "option",
    [
        {"betas": (0.9, 1.0)},
        {"betas": 0.9},
        {"eps": 0},
        {"total_steps": 0},
        {"total_steps": 10.5},
        {"step_size": -1},
        {"pretrained": "yes"},
        {"weight_decay": -1},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        torch_vr.WhitenedAdam(fresh((2,)), **option)
    optimizer = torch_vr.WhitenedAdam(fresh((2,)))
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        optimizer.add_param_group({"params": fresh((2,))} | option)
    assert len(optimizer.param_groups) == 1


def test_tensors_that_take_turns_are_all_refreshed_and_few_factors_are_kept():
    params = fresh(*[(4, 4)] * 6)
    optimizer = torch_vr.WhitenedAdam(params)
    for t in range(300):
        optimizer.zero_grad()
        run([p for n, p in enumerate(params) if n != t % 6], noisy_pull, 1, optimizer, t)
        assert sum(len(factors[0]) for factors in optimizer._factors.values()) == 5
    counts = [optimizer.state[param]["refreshes"] for param in params]
    assert max(counts) - min(counts) <= 1


def test_a_gradient_of_another_shape_is_refused():
    (param,) = fresh((8,))
    optimizer = run([param], noisy_pull, 1)
    param.data = torch.zeros(10**6).double()
    with pytest.raises(RuntimeError, match="after resizing"):
        optimizer.step()


def test_a_checkpoint_loads_with_other_strides_and_into_half_precision():
    params = fresh((6, 5), dtype=torch.float32)
    optimizer = run(params, lambda x, t: noise(x.shape, t, x.dtype), 5)
    saved = through_a_file(optimizer.state_dict())
    saved["state"][0]["exp_avg"] = saved["state"][0]["exp_avg"].T.contiguous().T
    (second := torch_vr.WhitenedAdam(half := [nn.Parameter(params[0].half())])).load_state_dict(
        saved
    )
    run(params, lambda x, t: torch.ones_like(x), 3, optimizer)
    run(half, lambda x, t: torch.ones_like(x), 3, second)
    torch.testing.assert_close(half[0].float(), params[0], atol=2e-4, rtol=0)
