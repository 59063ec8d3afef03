"""What every optimizer must do."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

import torch_vr
from tests.models import (
    assert_identical,
    batch_of,
    contents,
    make_problem,
    state_tensors,
    weights,
)
from tests.optim.registry import ENTRIES
from tests.support import ACCELERATORS, device

pytestmark = pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.name)

OPTIMUM = torch.tensor([0.4, 0.3, 0.2, 0.1], dtype=torch.float64)


class Run:
    def __init__(self, entry, features=4, dtype=torch.float64, where="cpu", **options):
        generator = torch.Generator().manual_seed(0)
        x = torch.randn(24, features, generator=generator, dtype=torch.float64) / 2
        noise = torch.randn(24, 1, generator=generator, dtype=torch.float64) / 4
        # This leaves the optimum where it is. lstsq would differ in the last bit from call to call.
        noise -= x @ torch.linalg.solve(x.T @ x, x.T @ noise)
        data = [t.to(device(where), dtype) for t in (x, x[:, :4] @ OPTIMUM[:, None] + noise)]
        self.model = nn.Linear(features, 1, bias=False)
        nn.init.constant_(self.model.weight, 1 / features)
        self.model.to(device(where), dtype)
        self.problem = make_problem(self.model, data=data)
        torch.manual_seed(0)
        self.optimizer = entry.make(
            self.model.parameters(), self.problem, **{"lr": entry.lr} | options
        )
        self.steps = 0

    def closure(self, set_to_none=True):
        self.optimizer.zero_grad(set_to_none=set_to_none)
        if hasattr(self.optimizer, "loss"):
            generator = torch.Generator().manual_seed(self.steps)
            indices = torch.randint(24, (4,), generator=generator)
            loss = self.optimizer.loss(batch_of(self.problem, indices))
        else:
            loss = self.problem.loss(batch_of(self.problem, range(24)))
        loss.backward()
        return loss

    def go(self, steps, **options):
        for _ in range(steps):
            self.optimizer.step(lambda: self.closure(**options))
            self.steps += 1
        return weights(self.model)


def through_a_file(state_dict):
    buffer = io.BytesIO()
    torch.save(state_dict, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True, map_location="cpu")


@pytest.mark.slow
def test_reaches_the_optimum(entry):
    run = Run(entry)
    assert isinstance(run.optimizer, torch.optim.Optimizer)
    assert (run.go(300) - OPTIMUM).norm() < entry.reaches


def test_step_returns_the_closures_loss(entry):
    run, losses = Run(entry), []
    returned = run.optimizer.step(lambda: losses.append(run.closure()) or losses[-1])
    assert returned is losses[0]


@pytest.mark.slow
@pytest.mark.parametrize("saved_after", [0, 3, 14])
def test_resumes_bit_for_bit(entry, saved_after):
    unbroken, resumed = Run(entry), Run(entry, lr=entry.lr / 2)
    unbroken.go(saved_after)
    resumed.go(2)
    resumed.model.load_state_dict(unbroken.model.state_dict())
    resumed.optimizer.load_state_dict(through_a_file(unbroken.optimizer.state_dict()))
    resumed.steps = saved_after
    assert torch.equal(resumed.go(15), unbroken.go(15))
    assert_identical(resumed.optimizer.state_dict(), unbroken.optimizer.state_dict())


def test_loading_copies_the_checkpoint(entry):
    source, target = Run(entry), Run(entry)
    source.go(8)
    before = contents(source.optimizer)
    target.model.load_state_dict(source.model.state_dict())
    target.optimizer.load_state_dict(source.optimizer.state_dict())
    target.go(8)
    assert_identical(contents(source.optimizer), before)


@pytest.mark.slow
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_goes_on_alike_and_apart(entry, duplicate):
    run = Run(entry)
    torch.optim.lr_scheduler.StepLR(run.optimizer, 100)  # patches `step`
    run.go(8)
    twin, before = duplicate(run), contents(run.optimizer)
    reached = twin.go(8)
    assert_identical(contents(run.optimizer), before)
    assert torch.equal(run.go(8), reached)


def test_zeroing_gradients_in_place_changes_nothing(entry):
    assert torch.equal(Run(entry).go(15, set_to_none=False), Run(entry).go(15))


def test_a_rate_changed_after_loading_takes_effect(entry):
    runs = [Run(entry) for _ in range(3)]
    for run in runs:
        run.go(3)
    runs[0].optimizer.load_state_dict(through_a_file(runs[0].optimizer.state_dict()))
    for run in runs[:2]:
        run.optimizer.param_groups[0]["lr"] = entry.lr / 4
    loaded, changed, unchanged = (run.go(2) for run in runs)
    assert torch.equal(loaded, changed)
    assert not torch.equal(changed, unchanged)


def test_a_scheduler_sets_the_rate(entry):
    scheduled, by_hand = Run(entry), Run(entry)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(scheduled.optimizer, 0.5)
    for _ in range(3):
        assert torch.equal(scheduled.go(1), by_hand.go(1))
        scheduler.step()
        by_hand.optimizer.param_groups[0]["lr"] /= 2


def test_each_hook_fires_once(entry):
    run, fired = Run(entry), []
    kinds = ["step", "state_dict", "load_state_dict"]
    names = [f"{kind}_{when}" for kind in kinds for when in ("pre", "post")]
    for name in names:
        getattr(run.optimizer, f"register_{name}_hook")(lambda *_, name=name: fired.append(name))
    run.go(1)
    run.optimizer.load_state_dict(run.optimizer.state_dict())
    assert fired == names


def test_a_refused_checkpoint_changes_nothing(entry):
    run, wider = Run(entry), Run(entry, features=8)
    run.go(8)
    before = contents(run.optimizer)
    newer, bad_rate = (copy.deepcopy(Run(entry).optimizer.state_dict()) for _ in range(2))
    newer["param_groups"][0]["torch_vr"]["format_version"] = 999
    bad_rate["param_groups"][0]["lr"] = -1.0
    for checkpoint, cause in [
        (wider.optimizer.state_dict(), "shape"),
        (newer, "format version 999"),
        (bad_rate, "lr"),
        (torch.optim.SGD(run.model.parameters()).state_dict(), "not the state_dict of a torch_vr"),
    ]:
        with pytest.raises(ValueError, match=cause):
            run.optimizer.load_state_dict(checkpoint)
    assert_identical(contents(run.optimizer), before)


@pytest.mark.parametrize("lr", [-1.0, float("nan"), "fast"])
def test_a_bad_rate_is_refused(entry, lr):
    with pytest.raises((ValueError, TypeError), match="lr"):
        Run(entry, lr=lr)


@pytest.mark.slow
def test_state_follows_the_device_and_nothing_is_read_back(entry):
    run = Run(entry, dtype=torch.float32, where="meta")  # any read-back raises on meta
    run.go(14)
    assert all(tensor.is_meta or not tensor.ndim for tensor in state_tensors(run.optimizer))


@pytest.mark.slow
@pytest.mark.parametrize("where", ["lazy", *ACCELERATORS])
def test_other_devices_give_the_same_iterates(entry, where):
    there, here = (Run(entry, dtype=torch.float32, where=name) for name in (where, "cpu"))
    torch.testing.assert_close(there.go(8).cpu(), here.go(8))


def test_the_method_is_public(entry):
    assert type(Run(entry).optimizer).__name__ in torch_vr.__all__
