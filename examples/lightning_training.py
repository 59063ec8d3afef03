"""swap_in under Lightning's automatic optimisation."""

import lightning
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, TensorDataset

import torch_vr


class Classifier(lightning.LightningModule):
    def __init__(self, dataset):
        super().__init__()
        self.net = torch.nn.Linear(20, 3)
        self.loader = DataLoader(dataset, batch_size=16, shuffle=True)

    def setup(self, stage):  # Lightning asks for the loader and the optimizer after this
        if stage == "fit":
            self.method, self.loader = torch_vr.swap_in(self, self.loader)

    def train_dataloader(self):
        return self.loader

    def configure_optimizers(self):
        return self.method

    def training_step(self, batch):
        x, y = batch
        return self.method.correct(F.cross_entropy(self.net(x), y))


def main():
    torch.manual_seed(0)
    x, y = torch.randn(512, 20), torch.randint(3, (512,))
    module = Classifier(TensorDataset(x, y))
    trainer = lightning.Trainer(max_epochs=30, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(module)
    gradient = torch.autograd.grad(F.cross_entropy(module.net(x), y), list(module.parameters()))
    print("gradient norm", torch.nn.utils.get_total_norm(gradient).item())


if __name__ == "__main__":
    main()
