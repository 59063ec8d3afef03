"""Lightning, Accelerate and the Hugging Face Trainer against the plain loop."""

import copy

import pytest
import torch
from accelerate import Accelerator
from accelerate.data_loader import prepare_data_loader
from accelerate.state import AcceleratorState
from lightning import Fabric, LightningDataModule, LightningModule
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vr
from tests.models import build, make_problem, mlp, regression_data, squared_error, weights
from tests.optim.registry import UNBIASED_METHODS
from tests.stacks.lightning_parts import Regressor, trainer
from tests.support import example

each_unbiased = pytest.mark.parametrize("method", UNBIASED_METHODS)
pytestmark = pytest.mark.filterwarnings("error:no gradient table", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _fresh_accelerate_state(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    AcceleratorState._reset_state(reset_partial_state=True)


def plain_loop(optimizer, batches, accumulate=1, clip=None, dtype=None, scale=1):
    for number, batch in enumerate(batches, 1):
        with torch.autocast("cpu", dtype, enabled=dtype is not None):
            loss = optimizer.loss(batch)
        (loss * scale / accumulate).backward()
        if number % accumulate == 0:
            for param in optimizer.problem.model.parameters():
                param.grad /= scale
            if clip:
                nn.utils.clip_grad_norm_(optimizer.problem.model.parameters(), clip)
            optimizer.step()
            optimizer.zero_grad()
    return weights(optimizer.problem.model)


def passes(loader, count):
    return (batch for _ in range(count) for batch in loader)


@each_unbiased
@pytest.mark.parametrize("dtype", [None, torch.bfloat16, torch.float16])
def test_lightning(method, dtype):
    problem = make_problem(mlp().float())
    twin = copy.deepcopy(problem)
    generator = torch.Generator().manual_seed(0)
    module = Regressor(twin.model, twin.loader, method, lr=0.1, generator=copy.deepcopy(generator))
    scaler = torch.amp.GradScaler("cpu", 256.0)
    precision = {
        None: {},
        torch.bfloat16: {"precision": "bf16-mixed"},
        torch.float16: {"plugins": MixedPrecision("16-mixed", "cpu", scaler)},
    }[dtype]
    trainer(4, accumulate_grad_batches=2, gradient_clip_val=0.3, **precision).fit(
        module, twin.loader
    )
    optimizer = build(method, problem, 0.1, generator=generator)
    scale = 256 if dtype == torch.float16 else 1
    expected = plain_loop(optimizer, passes(problem.loader, 4), 2, 0.3, dtype, scale)
    torch.testing.assert_close(weights(module), expected)


@each_unbiased
@pytest.mark.filterwarnings("ignore:the loader visits the samples in a fixed order")
def test_lightning_resumes_from_its_checkpoint(method, tmp_path):
    def module():
        torch.manual_seed(0)
        return Regressor(mlp().float(), list(make_problem(mlp().float()).loader), method, lr=0.1)

    unbroken, broken, resumed = module(), module(), module()
    for each, count in [(unbroken, 4), (broken, 2)]:
        torch.manual_seed(0)
        (fitting := trainer(count)).fit(each, DataLoader(each.loader, None))
    fitting.save_checkpoint(tmp_path / "saved.ckpt")
    trainer(4).fit(resumed, DataLoader(resumed.loader, None), ckpt_path=tmp_path / "saved.ckpt")
    assert torch.equal(weights(resumed), weights(unbroken))


@pytest.mark.parametrize("owner", ["module", "data module"])
@pytest.mark.filterwarnings("error:the loop's batch")
def test_full_passes_go_through_lightnings_batch_hooks(owner):
    class Rescaling:
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / 50, batch[1]

    x, y = regression_data(dtype=torch.float32)
    loader = DataLoader(TensorDataset(50 * x, y), 8, shuffle=True)
    in_module, in_data = ((Rescaling,) * (owner == name) for name in ("module", "data module"))
    module = type("Module", (*in_module, Regressor), {})(
        nn.Linear(4, 2, False), loader, torch_vr.SVRG
    )
    data = type("Data", (*in_data, LightningDataModule), {"train_dataloader": lambda _: loader})
    trainer(40).fit(module, datamodule=data())
    torch.testing.assert_close(module.net.weight.T, torch.linalg.lstsq(x, y)[0], atol=1e-3, rtol=0)


@pytest.mark.parametrize("reload", [0, 1])
@pytest.mark.filterwarnings("error:training goes on")
def test_swap_in_finds_the_loader_of_a_data_module(reload):
    class Data(LightningDataModule):
        def train_dataloader(self):
            return DataLoader(TensorDataset(x, y), 4, shuffle=True)

    class Module(LightningModule):
        def configure_optimizers(self):
            self.method, _ = torch_vr.swap_in(self, self.trainer.datamodule.train_dataloader())
            return self.method

        def training_step(self, batch):
            return self.method.correct(squared_error(self.net, batch))

    (x, y), module = regression_data(dtype=torch.float32), Module()
    module.net = nn.Linear(4, 2, bias=False)
    trainer(50, reload_dataloaders_every_n_epochs=reload).fit(module, datamodule=Data())
    torch.testing.assert_close(module.net.weight.T, torch.linalg.lstsq(x, y)[0], atol=1e-4, rtol=0)


def test_two_ranks_of_accelerate_share_all_the_fixed_batches():
    Accelerator(cpu=True)
    seen = []
    for rank in range(2):
        sampler = torch_vr.FixedBatchSampler(range(1000), 32, generator=torch.manual_seed(0))
        loader = DataLoader(range(1000), batch_sampler=sampler)
        seen += prepare_data_loader(loader, num_processes=2, process_index=rank)
    assert sorted(batch.tolist() for batch in seen) == sorted(sampler)


def bert_run(kind, folder, checkpoint=None, **arguments):
    from transformers import TrainingArguments

    torch.manual_seed(0)
    parts = example("huggingface_svrg")
    model, data = parts["make_model"](dropout=0.0), torch.randint(1, 10, (32, 6))
    data = [{"input_ids": ids, "labels": ids[0] % 2} for ids in data]
    arguments = TrainingArguments(
        folder, use_cpu=True, disable_tqdm=True, save_steps=6, **arguments
    )
    kind(model, arguments, train_dataset=data).train(resume_from_checkpoint=checkpoint)
    return weights(model)


@pytest.mark.filterwarnings("error:training goes on")
def test_the_trainer_resumes_inside_an_epoch_with_its_table(tmp_path):
    from transformers import Trainer

    class WithTable(example("huggingface_trainer")["SwappedInTrainer"]):
        def get_train_dataloader(self):
            loader = Trainer.get_train_dataloader(self)
            self.method, loader = torch_vr.swap_in(self.model, loader, coefficient=1)
            self.optimizer = self.method
            return loader

    whole = bert_run(WithTable, tmp_path)
    torch.testing.assert_close(bert_run(WithTable, tmp_path, tmp_path / "checkpoint-6"), whole)


def test_the_trainers_recipe_has_its_weight_decay(tmp_path):
    kind = example("huggingface_trainer")["SwappedInTrainer"]
    plain, decayed = (bert_run(kind, tmp_path, weight_decay=decay) for decay in (0.0, 1.0))
    assert not torch.equal(plain, decayed)


def test_a_lightning_module_under_fabric():
    problem = make_problem()
    module = Regressor(problem.model, problem.loader, torch_vr.SVRG)
    Fabric(accelerator="cpu", devices=1).setup(module)
    assert make_problem(module).full_loss() == problem.full_loss()


@each_unbiased
@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_accelerate(method, precision):
    dataset = torch_vr.Indexed(TensorDataset(*regression_data(dtype=torch.float32)))
    problem = torch_vr.FiniteSum(mlp().float(), squared_error, DataLoader(dataset, 4, shuffle=True))
    reference, inner = build(method, copy.deepcopy(problem)), build(method, problem)
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2, mixed_precision=precision)
    model, optimizer, loader = accelerator.prepare(problem.model, inner, problem.loader)
    seen = []
    for batch in passes(loader, 4):
        seen.append(batch)
        with accelerator.accumulate(model):
            accelerator.backward(inner.loss(batch, model=model))
            if accelerator.sync_gradients:
                accelerator.clip_grad_norm_(model.parameters(), 0.3)
            optimizer.step()
            optimizer.zero_grad()
    expected = plain_loop(reference, seen, 2, 0.3, torch.bfloat16 if precision == "bf16" else None)
    torch.testing.assert_close(weights(model), expected)


@each_unbiased
def test_the_trainer(method):
    from transformers import TrainingArguments

    parts, seen = example("huggingface_svrg"), []
    model, dataset = parts["make_model"](dropout=0.0), torch_vr.Indexed(parts["make_data"](16))
    problem = torch_vr.FiniteSum(model, parts["loss_fn"], DataLoader(dataset, 4, shuffle=True))
    reference, optimizer = build(method, copy.deepcopy(problem)), build(method, problem)

    def collate(samples):
        seen.append(torch.utils.data.default_collate(samples))
        return parts["collate"](samples)

    arguments = TrainingArguments(
        per_device_train_batch_size=4,
        gradient_accumulation_steps=2,
        num_train_epochs=3,
        lr_scheduler_type="constant",
        max_grad_norm=0.3,
        remove_unused_columns=False,
        use_cpu=True,
        disable_tqdm=True,
    )
    trainer = parts["VarianceReducedTrainer"]
    trainer(optimizer, model, arguments, train_dataset=dataset, data_collator=collate).train()
    torch.testing.assert_close(weights(model), plain_loop(reference, seen, 2, 0.3))
