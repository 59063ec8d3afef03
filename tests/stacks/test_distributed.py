"""Two ranks, started once with torchrun."""

import json

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict

import torch_vr
from tests.models import build, make_problem, stationarity, train
from tests.stacks.ranks import DATA, SCENARIOS
from tests.support import torchrun


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    done = torchrun("-m", "tests.stacks.ranks", folder)
    assert (folder / "rank0.json").exists(), done.stderr[-4000:]
    return folder


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_two_ranks(folder, name):
    for rank in range(2):
        outcome = json.loads((folder / f"rank{rank}.json").read_text()).get(name, "not reached")
        assert outcome == "passed", outcome


def alone(method):
    return build(method, make_problem(nn.Linear(4, 2).double(), data=DATA), base=torch.optim.Adam)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_snapshot_resumes_at_another_world_size(folder):
    optimizer = alone(torch_vr.SVRG)
    loaded = {"o": get_optimizer_state_dict(optimizer.problem.model, optimizer)}
    dcp.load(loaded, checkpoint_id=folder / "SVRG")
    saved = torch.load(folder / "SVRG" / "rank0.pt")["state"][0]["snapshot.gradient"]
    assert torch.equal(loaded["o"]["state"]["weight"]["snapshot.gradient"], saved)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_table_is_filled_again_at_another_world_size(folder):
    optimizer = alone(torch_vr.SAGA)
    loaded = {"o": get_optimizer_state_dict(optimizer.problem.model, optimizer)}
    with pytest.raises(dcp.CheckpointException, match=r"table\..*@rank0of1"):
        dcp.load(loaded, checkpoint_id=folder / "SAGA")
    dcp.load(
        loaded,
        checkpoint_id=folder / "SAGA",
        planner=dcp.DefaultLoadPlanner(allow_partial_load=True),
    )
    assert loaded["o"]["state"]["weight"]["base.step"] == 8
    with pytest.warns(UserWarning, match="another rank or world size"):
        optimizer.load_state_dict(torch.load(folder / "SAGA" / "rank0.pt"))
    optimizer.param_groups[0]["lr"] = 0.02
    assert stationarity(train(optimizer, 100).problem) < 1e-4
