"""WeightedMajority, deterministic and randomised."""

import io
import math

import pytest
import torch

from tests.support import ACCELERATORS, device
from torch_vr import WeightedMajority


@pytest.mark.parametrize("randomized", [False, True])
def test_matches_plain_lines_with_three_labels(randomized, float64):
    vote = WeightedMajority(7, 0.3, randomized=randomized, batch_shape=(4,))
    weights, mistakes = torch.ones(4, 7), torch.zeros(4)
    for _ in range(40):
        advice, outcome = torch.randint(3, (4, 7)), torch.randint(3, (4,))
        shares = weights / weights.sum(1, keepdim=True)
        tally = torch.stack([(shares * (advice == label)).sum(1) for label in range(3)], 1)
        if randomized:
            mistakes += 1 - tally[range(4), outcome]
        else:
            label = vote.predict(advice)
            torch.testing.assert_close(tally[range(4), label], tally.amax(1))
            mistakes += label != outcome
        torch.testing.assert_close(vote.weights, shares)
        vote.update(advice, outcome)
        weights *= torch.where(advice == outcome[:, None], 1, 0.7)
    torch.testing.assert_close(vote.mistakes, mistakes)
    torch.testing.assert_close(vote.regret(), mistakes - (weights.amax(1).log() / math.log(0.7)))


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("lr", [0.1, 0.5])
def test_mistake_bound_against_an_opponent_who_knows_the_vote(randomized, lr):
    n, problems = 16, 20
    vote = WeightedMajority(n, lr, randomized=randomized, batch_shape=(problems,))
    observed = torch.zeros(problems)
    for _ in range(300):
        advice = torch.rand(problems, n) < 0.5
        contrary = (vote.weights * advice).sum(1) < 0.5
        outcome = torch.where(torch.rand(problems) < 0.3, contrary, advice[:, 0])
        observed += vote.predict(advice) != outcome
        vote.update(advice, outcome)
    bound = ((1 + lr) * vote.expert_mistakes.amin(1) + math.log(n) / lr) * (1 if randomized else 2)
    assert (vote.mistakes <= bound).all()
    assert observed.mean().item() == pytest.approx(vote.mistakes.mean().item(), rel=0.1)


def test_an_expert_far_behind_comes_back():
    vote, advice = WeightedMajority(2), torch.tensor([-1.0, 1.0])
    saved = vote.state_dict() | {"expert_mistakes": torch.tensor([10**9 + 2, 10**9])}
    vote.load_state_dict(saved)
    assert vote.weights.tolist() == pytest.approx([0.2, 0.8])
    for _ in range(1200):
        vote.update(advice, 1)
    assert vote.weights.tolist() == [0, 1]
    for _ in range(1203):
        vote.update(advice, -1)
    assert vote.predict(advice) == -1


def test_checkpoints_round_trip_and_a_misfit_changes_nothing():
    vote, resumed, file = WeightedMajority(3, 0.2), WeightedMajority(3), io.BytesIO()
    vote.update(torch.tensor([0, 0, 1]), 1)
    torch.save(vote.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with pytest.raises(ValueError, match="shape"):
        resumed.load_state_dict(WeightedMajority(4).state_dict())
    assert torch.equal(resumed.weights, vote.weights) and resumed.regret() == 1


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("name", ["meta", "lazy", *ACCELERATORS])
def test_other_devices(randomized, name):
    advice, results = torch.randint(2, (2, 5)), []
    for where in (device(name), "cpu"):
        vote = WeightedMajority(5, randomized=randomized, batch_shape=(2,), device=where)
        vote.update(advice.to(where), 1)
        label = vote.predict(advice.to(where), generator=torch.Generator().manual_seed(0))
        results.append(torch.stack([label.float(), vote.regret().float()]))
    assert results[0].device.type == name
    if name != "meta":
        torch.testing.assert_close(results[0].cpu(), results[1])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: WeightedMajority(0), "experts must be at least 1"),
        (lambda: WeightedMajority(2, batch_shape=4), "batch_shape must be a tuple"),
        (lambda: WeightedMajority(2, 0.6), "at most 0.5"),
        (lambda: WeightedMajority(2).predict(torch.ones(3)), r"advice must have shape \(2,\)"),
        (lambda: WeightedMajority(2).predict(torch.tensor([0.3, 1])), "whole numbers"),
        (lambda: WeightedMajority(2).update(torch.ones(2), math.nan), "whole numbers"),
        (lambda: WeightedMajority(2).update(torch.ones(2), torch.ones(2)), "outcome must have"),
        (lambda: WeightedMajority(2).predict(torch.ones(2, device="meta")), "one device"),
    ],
)
def test_bad_input_names_its_cause(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
