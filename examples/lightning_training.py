"""SAGA under Lightning's automatic optimisation."""

import lightning
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


def loss_fn(model, data):
    x, y = data
    return F.cross_entropy(model(x), y)


class Classifier(lightning.LightningModule):
    def __init__(self, dataset):
        super().__init__()
        self.net = torch.nn.Linear(20, 3)
        self.loader = DataLoader(torch_vr.Indexed(dataset), batch_size=16, shuffle=True)

    def train_dataloader(self):
        return self.loader

    def configure_optimizers(self):
        self.problem = torch_vr.FiniteSum(self.net, loss_fn, self.loader)
        return torch_vr.SAGA(self.parameters(), self.problem)

    def training_step(self, batch):
        return self.optimizers().loss(batch)


def main():
    torch.manual_seed(0)
    module = Classifier(TensorDataset(torch.randn(512, 20), torch.randint(3, (512,))))
    lightning.Trainer(max_epochs=30, devices=1, logger=False, enable_checkpointing=False).fit(
        module
    )
    print("gradient norm", torch.nn.utils.get_total_norm(module.problem.full_gradient()).item())


if __name__ == "__main__":
    main()
