"""The schedules and step sizes against their formulas."""

import math

import pytest
import torch

import torch_vr
from torch_vr import schedules

FORMULAS = [
    (schedules.InverseSqrt, {}, lambda c, k: c / math.sqrt(k)),
    (schedules.InverseTime, {}, lambda c, k: c / k),
    (schedules.InverseTime, {"timescale": 5}, lambda c, k: 5 * c / (k + 4)),
    (schedules.StronglyConvex, {"mu": 0.3}, lambda c, k: 2 / (0.3 * (k + 1))),
]


@pytest.mark.parametrize(("kind", "options", "formula"), FORMULAS)
def test_rates_follow_the_formula_across_a_checkpoint(kind, options, formula):
    def build():
        groups = [{"params": [torch.zeros(1)], "lr": c} for c in (0.5, 2.0)]
        optimizer = torch_vr.SGD(groups)
        return optimizer, kind(optimizer, **options)

    optimizer, schedule = build()
    for k in range(1, 9):
        rates = [group["lr"] for group in optimizer.param_groups]
        assert rates == pytest.approx([formula(0.5, k), formula(2.0, k)])
        optimizer.step()
        schedule.step()
        if k == 4:
            saved = optimizer.state_dict(), schedule.state_dict()
            optimizer, schedule = build()
            optimizer.load_state_dict(saved[0])
            schedule.load_state_dict(saved[1])


def test_fixed_horizon_steps():
    bounded = {"radius": 3, "gradient_bound": 2, "steps": 50}
    assert schedules.subgradient_step(**bounded) == pytest.approx(1.5 / math.sqrt(50))
    assert schedules.mirror_step(**bounded) == pytest.approx(0.3)
    noisy = {"smoothness": 4, "noise": 6, "steps": 100}
    assert schedules.smooth_step(**noisy, radius=2, batch_size=4) == pytest.approx(1 / 19)
    assert schedules.nonconvex_step(**noisy, initial_gap=18) == pytest.approx(1 / 24)
    assert schedules.coordinate_step(coordinates=9, steps=100) == pytest.approx(0.3)
    assert schedules.experts_step(experts=8, rounds=100) == pytest.approx(math.log(8) ** 0.5 / 10)
    assert schedules.experts_step(experts=8, rounds=1) == 0.5


def test_bad_settings():
    with pytest.raises(ValueError, match="mu must be above 0"):
        schedules.StronglyConvex(torch_vr.SGD([torch.zeros(1)]), 0)
    with pytest.raises(ValueError, match="needs a number"):
        schedules.InverseSqrt(torch_vr.Hedge([torch.ones(1)]))
    with pytest.raises(ValueError, match="steps must be at least 1"):
        schedules.mirror_step(radius=1, gradient_bound=1, steps=0)
