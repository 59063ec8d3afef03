"""WhitenedAdam in the usual loops and frameworks, against the plain loop."""

import copy

import lightning
import pytest
import skorch
import torch
import torch.nn.functional as F
from accelerate import Accelerator
from accelerate.state import AcceleratorState
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import torch_vr
from tests.models import make_problem, mlp, regression_data, stationarity, train, weights
from tests.optim.registry import UNBIASED_METHODS
from tests.stacks.lightning_parts import trainer

pytestmark = pytest.mark.filterwarnings("error:::torch_vr", "error:lr=")
X, Y = regression_data(dtype=torch.float32)
LOADER = DataLoader(TensorDataset(X, Y), 8)


@pytest.fixture(autouse=True)
def _fresh_accelerate_state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


def start():
    torch.manual_seed(0)
    return mlp().float()


def plain_step(model, optimizer, x, y):
    F.mse_loss(model(x), y).backward()
    optimizer.step()


def trained(step=plain_step, wrap=lambda model: model, epochs=4):
    model = wrap(start())
    optimizer = torch_vr.WhitenedAdam(model.parameters())
    for x, y in [*LOADER] * epochs:
        optimizer.zero_grad()
        step(model, optimizer, x, y)
    assert not weights(model).float().allclose(weights(start()), atol=1e-2)
    return weights(model)


def test_a_compiled_model_stays_compiled_also_with_the_step_inside():
    graphs, runs = [], []

    def backend(graph, _):
        graphs.append(graph)
        return lambda *inputs: runs.append(1) or graph(*inputs)

    def step(model, optimizer, x, y):
        F.mse_loss(model(x), y).backward()
        torch.compile(lambda: optimizer.step(), backend=backend)()

    torch.compiler.reset()
    assert trained(step, lambda model: torch.compile(model, backend=backend)).equal(trained())
    assert (len(graphs), len(runs)) == (1, 12)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    def step(model, optimizer, x, y):
        output = checkpoint(model, x.clone().requires_grad_(), use_reentrant=reentrant)
        F.mse_loss(output, y).backward()
        optimizer.step()

    assert trained(step).equal(trained())


def test_a_scaler_and_its_skipped_steps_change_nothing():
    scaler = torch.amp.GradScaler("cpu", 2.0**20)

    def step(model, optimizer, x, y):
        for factor in (torch.inf, 1):
            optimizer.zero_grad()
            scaler.scale(factor * F.mse_loss(model(x), y)).backward()
            scaler.step(optimizer)
            scaler.update()

    assert trained(step).equal(trained())


def test_autocast_does_not_reach_into_the_step():
    def step(model, optimizer, x, y):
        F.mse_loss(model(x), y).backward()
        with torch.autocast("cpu"):
            optimizer.step()

    assert trained(step).equal(trained())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_half_precision_trains_like_full_precision(dtype):
    def step(model, optimizer, x, y):
        with torch.autocast("cpu"):
            loss = F.mse_loss(model(x.to(dtype)), y)
        loss.backward()
        optimizer.step()

    found = trained(step, lambda model: model.to(dtype)).float()
    assert (found - trained()).norm() < 0.1 * (trained() - weights(start())).norm()


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = start()

    def configure_optimizers(self):
        return torch_vr.WhitenedAdam(self.parameters())

    def training_step(self, batch):
        return F.mse_loss(self.net(batch[0]), batch[1])


def test_lightning_with_a_resume():
    (first := trainer(2)).fit(Module(), LOADER)
    first.save_checkpoint("saved.ckpt")
    trainer(4).fit(resumed := Module(), LOADER, ckpt_path="saved.ckpt")
    assert weights(resumed).equal(trained())


def test_accelerate():
    accelerator, model = Accelerator(cpu=True), start()
    model, optimizer = accelerator.prepare(model, torch_vr.WhitenedAdam(model.parameters()))
    for x, y in [*LOADER] * 4:
        optimizer.zero_grad()
        accelerator.backward(F.mse_loss(model(x), y))
        optimizer.step()
    assert weights(model).equal(trained())


def test_skorch_whose_default_rate_is_reported():
    options = {"max_epochs": 4, "batch_size": 8, "train_split": None, "verbose": 0}
    net = skorch.NeuralNetRegressor(start(), optimizer=torch_vr.WhitenedAdam, lr=1.0, **options)
    assert weights(copy.deepcopy(net.fit(X, Y)).module_).equal(trained())
    with pytest.warns(UserWarning, match="should be near 1"):
        skorch.NeuralNetRegressor(start(), optimizer=torch_vr.WhitenedAdam).initialize()


def test_the_trainer_with_its_schedule_its_weight_decay_and_a_resume():
    from transformers import Trainer, TrainingArguments

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = start()

        def forward(self, x, labels):
            return {"loss": F.mse_loss(self.net(x), labels)}

    def fit(resume=None):
        settings = {"num_train_epochs": 12, "weight_decay": 0.5, "max_grad_norm": 0}
        arguments = TrainingArguments(
            "run", per_device_train_batch_size=24, save_steps=7, use_cpu=True, **settings
        )
        data = [{"x": x, "labels": y} for x, y in zip(X, Y, strict=True)]
        own = {"optimizer_cls_and_kwargs": (torch_vr.WhitenedAdam, {})}
        (run := Trainer(Model(), arguments, train_dataset=data, **own)).train(resume)
        return weights(run.model)

    model = start()
    groups = [{"params": [p for p in model.parameters() if p.ndim == d]} for d in (1, 2)]
    optimizer = torch_vr.WhitenedAdam([groups[0], groups[1] | {"weight_decay": 0.5}])
    for step in range(12):
        for group in optimizer.param_groups:
            group["lr"] = 1 - step / 12
        optimizer.zero_grad()
        plain_step(model, optimizer, X, Y)
    torch.testing.assert_close(unbroken := fit(), weights(model), atol=1e-4, rtol=0)
    assert fit("run/checkpoint-7").equal(unbroken)


@pytest.mark.parametrize("method", UNBIASED_METHODS)
def test_as_a_base_it_gains_from_the_smaller_variance(method):
    def residual(coefficient):
        torch.manual_seed(0)
        problem = make_problem()
        options = {"base": torch_vr.WhitenedAdam, "total_steps": 360, "coefficient": coefficient}
        return stationarity(
            train(method(problem.model.parameters(), problem, **options), 60).problem
        )

    assert residual(1) < residual(0) / 3
