"""Hedge, AdaHedge and multiplicative weights."""

import math

import pytest
import torch

from tests.support import ACCELERATORS, device
from torch_vr import Hedge, MultiplicativeWeights, schedules

METHODS = pytest.mark.parametrize(
    ("kind", "lr"), [(Hedge, 0.3), (Hedge, "auto"), (MultiplicativeWeights, 0.3)]
)


def uniform(*shape, **options):
    return torch.full(shape, 1 / shape[-1], **options)


def play(optimizer, losses):
    """Return the distributions that were played."""
    (weights,) = optimizer.param_groups[0]["params"]
    played = []
    for loss in losses:
        played.append(weights.clone())
        weights.grad = loss(weights) if callable(loss) else loss.to(weights)
        optimizer.step()
    return torch.stack(played)


def plain_adahedge(losses):
    totals, gap, played = torch.zeros(losses.shape[1]), 0, []
    for loss in losses:
        rate = math.log(len(loss)) / gap if gap else None
        p = (-rate * totals).softmax(0) if rate else uniform(len(loss))
        mix = -(p @ (-rate * loss).exp()).log() / rate if rate else loss.min()
        gap, totals = gap + (p @ loss - mix).item(), totals + loss
        played.append(p)
    return torch.stack(played)


@METHODS
@pytest.mark.parametrize("dim", [0, -1])
def test_batched_iterates_and_regret_match_plain_lines(kind, lr, dim, float64):
    losses = 2 * torch.rand(30, 3, 5) - 1
    if lr == "auto":
        expected = torch.stack([plain_adahedge(losses[:, i]) for i in range(3)], 1)
    else:
        factors = (-lr * losses).exp() if kind is Hedge else 1 - lr * losses
        products = factors.cumprod(0) / factors
        expected = products / products.sum(-1, keepdim=True)
    optimizer = kind([uniform(3, 5).movedim(-1, dim)], lr, dim=dim)
    played = play(optimizer, [loss.movedim(-1, dim) for loss in losses])
    torch.testing.assert_close(played if dim else played.mT, expected, atol=1e-12, rtol=0)
    regret = (expected * losses).sum((0, 2)) - losses.sum(0).amin(-1)
    torch.testing.assert_close(optimizer.regret(), regret)


@pytest.mark.parametrize("method", ["hedge", "adahedge", "multiplicative"])
def test_guarantees(method, float64):
    """Three opponents at once: noise, one good expert, and punishment of the favourite."""
    n, rounds, seen = 8, 1000, []

    def opponent(p):
        loss = 2 * torch.rand(3, n) - 1
        loss[1, 0] = -loss[1, 0].abs()
        loss[2] = torch.where(p[2] >= p[2].median(), 1.0, -1.0)
        seen.append(loss)
        return loss

    lr, log_n = schedules.experts_step(experts=n, rounds=rounds), math.log(n)
    kind = MultiplicativeWeights if method == "multiplicative" else Hedge
    optimizer = kind([uniform(3, n)], "auto" if method == "adahedge" else lr)
    played, losses = play(optimizer, [opponent] * rounds), torch.stack(seen)
    if method == "adahedge":
        spreads = losses.amax(-1) - losses.amin(-1)
        bound = (spreads.square().sum(0) * log_n).sqrt() + spreads.amax(0) * (2 + 4 * log_n / 3)
    elif method == "hedge":
        bound = lr * (played * losses.square()).sum((0, 2)) + log_n / lr
    else:
        bound = 2 * math.sqrt(rounds * log_n)
        each = (played * losses).sum((0, 2))[:, None] - losses.sum(0)
        assert (each <= lr * losses.abs().sum(0) + log_n / lr).all()
    assert (optimizer.regret() <= bound).all()


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, 1e4)])
def test_adahedge_needs_no_scale(scale, shift, float64):
    losses = torch.cat([torch.ones(2, 4), torch.rand(30, 4)])
    expected = play(Hedge([uniform(4)]), losses)
    torch.testing.assert_close(play(Hedge([uniform(4)]), scale * losses + shift), expected)


@pytest.mark.parametrize("lr", [0.37, "auto"])
def test_an_expert_far_behind_comes_back_on_time(lr):
    weights = uniform(2)
    optimizer = Hedge([weights], lr)
    losses = torch.tensor([1e4, 0.0]) * torch.rand(300, 1)
    play(optimizer, losses)
    assert weights.tolist() == [0, 1]
    played = play(optimizer, losses.flip(1))
    torch.testing.assert_close(played.sum(1), torch.ones(300))
    torch.testing.assert_close(weights, uniform(2))


@pytest.mark.parametrize(("kind", "lr"), [(Hedge, 0.5), (MultiplicativeWeights, 0.5)])
def test_single_losses_still_count_after_a_billion_rounds(kind, lr):
    """The state that so many rounds leave, in which float32 would lose each further loss."""
    weights = torch.tensor([0.5, 0.5])
    optimizer = kind([weights], lr)
    saved = optimizer.state_dict()
    saved["state"][0]["dual"].copy_(torch.tensor([-5e8, 0]))
    weights.copy_(torch.tensor([0, 1]))
    optimizer.load_state_dict(saved)
    play(optimizer, [torch.tensor([0.0, 1.0])] * 10)
    gained = optimizer.state_dict()["state"][0]["dual"][0].item() + 5e8
    assert gained == pytest.approx(5 if kind is Hedge else 10 * math.log(2))


@METHODS
def test_a_start_is_a_prior_and_zero_stays_zero(kind, lr):
    weights = torch.tensor([0.0, 0.25, 0.75])
    with pytest.warns(UserWarning, match="exactly zero"):
        optimizer = kind([weights], lr)
    play(optimizer, [torch.tensor([-1.0, 1.0, 1.0])] * 3)
    assert weights.tolist() == pytest.approx([0, 0.25, 0.75])
    play(optimizer, [torch.tensor([-1.0, 0.0, 1.0])] * 40)
    assert weights.tolist() == pytest.approx([0, 1, 0], abs=1e-4)


@METHODS
def test_follows_weights_that_were_mixed_outside(kind, lr):
    weights = uniform(3)
    optimizer = kind([weights], lr)
    play(optimizer, torch.rand(5, 3))
    mixed = weights.mul_(0.5).add_(0.5 / 3).clone()
    play(optimizer, torch.zeros(1, 3))
    torch.testing.assert_close(weights, mixed)


@METHODS
def test_one_expert_has_no_regret(kind, lr):
    optimizer = kind([uniform(1)], lr)
    assert play(optimizer, torch.rand(3, 1)).tolist() == [[1]] * 3
    assert (optimizer.regret(), optimizer.sample()) == (0, 0)


@METHODS
def test_rounds_may_be_played_in_inference_mode(kind, lr):
    losses, optimizer = torch.rand(4, 3), kind([uniform(3)], lr)
    with torch.inference_mode():
        play(optimizer, losses[:2])
    assert torch.equal(play(optimizer, losses[2:]), play(kind([uniform(3)], lr), losses)[2:])


@pytest.mark.parametrize("saved_after", [1, 9])
def test_adahedge_resumes_bit_for_bit(saved_after):
    losses, weights = 1e4 * torch.rand(20, 2, 3), uniform(2, 3)
    unbroken, resumed = Hedge([uniform(2, 3)]), Hedge([weights], 0.1)
    play(unbroken, losses[:saved_after])
    weights.copy_(unbroken.param_groups[0]["params"][0])
    resumed.load_state_dict(unbroken.state_dict())
    assert torch.equal(play(resumed, losses[saved_after:]), play(unbroken, losses[saved_after:]))
    assert torch.equal(resumed.regret(), unbroken.regret())


def test_samples_follow_the_weights_and_the_generator():
    weights = torch.tensor([0.0, 0.2, 0.8, 0.0])[:, None].repeat(1, 5000)
    with pytest.warns(UserWarning, match="exactly zero"):
        optimizer = Hedge([weights, torch.ones(1)], dim=0)
    first, again = (
        optimizer.sample(weights, generator=torch.Generator().manual_seed(3)) for _ in range(2)
    )
    assert torch.equal(first, again) and first.unique().tolist() == [1, 2]
    assert (first == 1).float().mean() == pytest.approx(0.2, abs=0.02)
    with pytest.raises(ValueError, match="pass the one you mean"):
        optimizer.regret()
    with pytest.raises(ValueError, match="not a parameter"):
        optimizer.sample(torch.ones(1))


@pytest.mark.parametrize(
    ("kind", "bad"),
    [
        (Hedge, math.inf),
        (Hedge, math.nan),
        (MultiplicativeWeights, 1.1),
        (MultiplicativeWeights, -2),
    ],
)
def test_losses_out_of_range_raise_and_change_nothing(kind, bad):
    first, second = uniform(2), uniform(2)
    optimizer = kind([first, second], 0.5)
    first.grad, second.grad = torch.tensor([1.0, 0.0]), torch.tensor([0.0, bad])
    with pytest.raises(ValueError, match=r"needs .*losses"):
        optimizer.step()
    assert first.tolist() == second.tolist() == [0.5, 0.5]
    assert optimizer.regret(first) == 0


@METHODS
@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_other_devices_void_a_bad_round_and_report_it(kind, lr, name):
    losses, weights = torch.rand(2, 2, 3), uniform(2, 3, device=device(name))
    there, here = kind([weights], lr), kind([uniform(2, 3)], lr)
    play(there, [losses[0], torch.full((2, 3), math.nan), losses[1]])
    play(here, losses)
    assert there.sample().device.type == name
    if name != "meta":
        with pytest.raises(ValueError, match="1 round"):
            there.regret()
        torch.testing.assert_close(there.regret().cpu(), here.regret())
        torch.testing.assert_close(weights.cpu(), here.param_groups[0]["params"][0])
    assert there.regret().shape == (2,)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Hedge([torch.ones(3)]), "on the simplex"),
        (lambda: Hedge([torch.ones(0)]), "empty"),
        (lambda: Hedge([torch.ones(())]), "axis of experts"),
        (lambda: Hedge([uniform(3)], "fast"), "number or 'auto'"),
        (lambda: Hedge([uniform(3)], -1), "at least 0"),
        (lambda: MultiplicativeWeights([uniform(3)], 0.6), "at most 0.5"),
    ],
)
def test_bad_settings_name_their_cause(action, message):
    with pytest.raises(ValueError, match=message):
        action()
