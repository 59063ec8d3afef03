import signal
import subprocess
import sys

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_vr
from tests.models import assert_identical, build, make_problem, mlp, state_tensors, train, weights
from tests.optim.registry import METHODS, UNBIASED_METHODS
from tests.stacks import resumable
from tests.support import ROOT


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    done = subprocess.run([sys.executable, "-m", "tests.stacks.resumable", folder], cwd=ROOT)
    assert done.returncode == -signal.SIGKILL
    return folder


@pytest.mark.parametrize("method", METHODS)
def test_a_killed_run_resumes_bit_for_bit(killed, method):
    unbroken = resumable.start(method)
    resumable.go(unbroken)
    resumed = resumable.start(method)
    saved = torch.load(killed / f"{method.__name__}.pt", weights_only=True, map_location="cpu")
    for name, part in resumed.items():
        part.load_state_dict(saved[name])
    torch.set_rng_state(saved["rng"])
    resumable.go(resumed, first_pass=resumable.KILLED_AT[0])
    for name, part in resumed.items():
        assert_identical(part.state_dict(), unbroken[name].state_dict())


@pytest.mark.parametrize("method", UNBIASED_METHODS)
def test_loaded_state_goes_to_the_parameters_device(method):
    saved = train(build(method, make_problem(mlp()), momentum=0.5), 2).state_dict()
    optimizer = build(method, make_problem(mlp().to("meta")))
    optimizer.load_state_dict(saved)
    assert all(tensor.is_meta for tensor in state_tensors(train(optimizer)))


@pytest.mark.parametrize("method", UNBIASED_METHODS)
@pytest.mark.parametrize("options", [{"momentum": 0.5}, {"base": torch.optim.AdamW}])
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_distributed_checkpoints_fill_a_fresh_optimizer(method, options, tmp_path):
    def parts(strength):
        model = mlp()
        model[0].weight.requires_grad_(False)
        prox = torch_vr.prox.L1(strength)
        optimizer = build(method, make_problem(model), prox=prox, **options)
        return model, optimizer

    def state(*both):
        return dict(zip(("model", "optimizer"), get_state_dict(*both), strict=True))

    saved, fresh = parts(0.01), parts(0.5)
    train(saved[1], 2)
    dcp.save(state(*saved), checkpoint_id=tmp_path)
    dcp.load(loaded := state(*fresh), checkpoint_id=tmp_path)
    set_state_dict(*fresh, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"])
    fresh[1].problem.loader.load_state_dict(saved[1].problem.loader.state_dict())
    assert torch.equal(*(weights(train(o, 2).problem.model) for o in (saved[1], fresh[1])))


def test_a_users_own_prox_must_be_given_again():
    def clamp(x, step):
        return x.clamp(-0.1, 0.1)

    saved = train(build(torch_vr.SAGA, make_problem(), prox=clamp)).state_dict()
    with pytest.raises(ValueError, match="your own prox"):
        build(torch_vr.SAGA, make_problem()).load_state_dict(saved)
    optimizer = build(torch_vr.SAGA, make_problem(), prox=clamp)
    optimizer.load_state_dict(saved)
    assert weights(train(optimizer).problem.model).abs().max() == 0.1


def test_a_checkpoint_of_another_base_is_refused():
    saved = train(build(torch_vr.SVRG, make_problem(), base=torch.optim.Adam)).state_dict()
    with pytest.raises(ValueError, match="Adam update"):
        build(torch_vr.SVRG, make_problem()).load_state_dict(saved)
