"""Output rules against lists of all the iterates."""

import copy
import io
import math
from collections import Counter

import pytest
import torch

import torch_vr
from tests.support import ACCELERATORS, device
from torch_vr import OutputRule

RULES = ["uniform", "lr", "linear", "tail", "best", "drawn"]


def build(rule, where="cpu", **options):
    x = torch.zeros(3, device=where, requires_grad=True)
    optimizer = torch.optim.SGD([x], lr=1.0)
    generator = torch.Generator().manual_seed(1)
    return x, optimizer, OutputRule(optimizer, rule, generator=generator, **options)


def walk(x, optimizer, output, steps, observe=False):
    """Take the numbered steps, at rate 1/k; return the iterates, the last one included."""
    iterates = [x.detach().clone()]
    for k in steps:
        optimizer.param_groups[0]["lr"] = 1 / k
        x.grad = (k * torch.arange(1.0, 4)).sin().to(x.device)
        if observe:
            output.observe((x + 1).square().sum())
        optimizer.step()
        iterates.append(x.detach().clone())
    return torch.stack(iterates)


@pytest.mark.parametrize("after_step", [False, True])
@pytest.mark.parametrize(
    ("rule", "options", "weight"),
    [
        ("uniform", {}, lambda k: k**0),
        ("lr", {}, lambda k: 1 / k),
        ("linear", {}, lambda k: k),
        ("linear", {"skip": 5}, lambda k: (k - 5).clamp(min=0)),
        ("tail", {"skip": 12}, lambda k: (k > 12).float()),
        ("tail", {}, lambda k: (k >= 8).float()),
    ],
)
def test_averages(rule, options, weight, after_step):
    x, optimizer, output = build(rule, after_step=after_step, **options)
    iterates = walk(x, optimizer, output, range(1, 21))
    weights = weight(torch.arange(1.0, 21))
    expected = weights @ (iterates[1:] if after_step else iterates[:-1]) / weights.sum()
    with output.applied():
        torch.testing.assert_close(x.detach(), expected)
    assert torch.equal(x, iterates[-1])


def test_best_keeps_the_lowest_loss_and_passes_over_nan():
    x, optimizer, output = build("best")
    with pytest.raises(RuntimeError, match="observe"):
        output.values()
    output.observe(math.nan)
    iterates = walk(x, optimizer, output, range(1, 21), observe=True)[:-1]
    output.observe(math.nan)
    assert torch.equal(output.values()[0], iterates[(iterates + 1).square().sum(1).argmin()])


def test_drawn_is_uniform():
    x, optimizer, _ = build("uniform")
    draws = [OutputRule(optimizer, "drawn") for _ in range(1500)]
    iterates = walk(x, optimizer, None, range(1, 6))
    counts = Counter(draw.values()[0][0].item() for draw in draws)
    assert set(counts) == set(iterates[:-1, 0].tolist())
    assert all(abs(count - 300) < 60 for count in counts.values())


def test_a_half_precision_mean_keeps_moving():
    x = torch.zeros(1, dtype=torch.bfloat16)
    optimizer = torch_vr.SGD([x])
    output = OutputRule(optimizer)
    for k in range(2000):
        x.fill_(k >= 1000)
        optimizer.step()
    assert output.values()[0].item() == 0.5


def test_live_weights_come_back_after_an_error_and_a_step_inside_is_refused():
    x, optimizer, output = build("uniform")
    iterates = walk(x, optimizer, output, range(1, 5))
    with pytest.raises(RuntimeError, match="inside applied"), output.applied():
        optimizer.step()
    assert torch.equal(x, iterates[-1])
    optimizer.step()
    torch.testing.assert_close(output.values()[0], iterates.mean(0))


def test_autocast_sees_the_swapped_weights():
    model = torch.nn.Linear(1, 1, bias=False)
    optimizer = torch_vr.SGD(model.parameters(), 1.0)
    output = OutputRule(optimizer)
    torch.nn.init.ones_(model.weight)
    model.weight.grad = -torch.ones(1, 1)
    optimizer.step()
    with torch.autocast("cpu"):
        before = model(torch.ones(1)).item()
        with output.applied():
            inside = model(torch.ones(1)).item()
        assert (before, inside, model(torch.ones(1)).item()) == (2, 1, 2)


def test_a_step_that_raised_is_not_counted_twice():
    weights = torch.full((2,), 0.5)
    optimizer = torch_vr.MultiplicativeWeights([weights], 0.5)
    output = OutputRule(optimizer)
    weights.grad = torch.tensor([9.0, 0.0])
    with pytest.raises(ValueError, match="losses"):
        optimizer.step()
    weights.grad = torch.tensor([-1.0, 1.0])
    optimizer.step()
    optimizer.step()
    assert output.values()[0].tolist() == pytest.approx([0.625, 0.375])


def test_added_groups_are_followed_and_remove_stops_it():
    x, optimizer, output = build("uniform")
    assert torch.equal(output.values()[0], x)
    optimizer.step()
    late = torch.ones(1)
    late.grad = torch.ones(1)
    optimizer.add_param_group({"params": [late]})
    optimizer.step()
    optimizer.step()
    output.remove()
    optimizer.step()
    assert output.values()[1].item() == 0.5


@pytest.mark.parametrize("rule", RULES)
def test_checkpoints_and_copies_continue_bit_for_bit(rule):
    first, file = build(rule), io.BytesIO()
    walk(*first, range(1, 7), rule == "best")
    torch.save(first[2].state_dict(), file)
    copied, resumed = copy.deepcopy(first), build(rule)
    resumed[0].detach().copy_(first[0])
    resumed[2].load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for run in (first, copied, resumed):
        walk(*run, range(7, 40), rule == "best")
        assert torch.equal(run[2].values()[0], first[2].values()[0])


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_other_devices(rule, name):
    there, here = build(rule, device(name)), build(rule)
    for run in (there, here):
        walk(*run, range(1, 4), rule == "best")
    with there[2].applied():
        assert there[2].values()[0].device.type == name
        if name != "meta":
            torch.testing.assert_close(there[0].detach().cpu(), here[2].values()[0])


def test_bad_input_names_its_cause():
    _, optimizer, output = build("uniform")
    other = OutputRule(torch_vr.SGD([torch.zeros(4)]))
    for action, message in [
        (lambda: OutputRule(optimizer, "median"), "rule must be one of"),
        (lambda: OutputRule(optimizer, "tail", skip=-1), "skip must be at least 0"),
        (lambda: OutputRule(optimizer, "best", skip=1), "unused"),
        (lambda: output.observe(1.0), "belongs to the rule 'best'"),
        (lambda: output.load_state_dict(optimizer.state_dict()), "not the state_dict"),
        (lambda: output.load_state_dict(build("lr")[2].state_dict()), "rule='lr'"),
        (lambda: output.load_state_dict(other.state_dict()), "shape"),
        (lambda: output.load_state_dict(other.state_dict() | {"format_version": 9}), "version 9"),
    ]:
        with pytest.raises(ValueError, match=message):
            action()
