"""A Lightning module around any of the optimizers."""

import lightning

import torch_vr
from tests.models import squared_error


class Regressor(lightning.LightningModule):
    def __init__(self, net, loader, method, **options):
        super().__init__()
        self.net, self.loader, self.method, self.options = net, loader, method, options

    def forward(self, x):
        return self.net(x)

    def configure_optimizers(self):
        problem = torch_vr.FiniteSum(self, squared_error, self.loader)
        return self.method(self.parameters(), problem, **self.options)

    def training_step(self, batch):
        return self.optimizers().loss(batch)


def trainer(passes, **options):
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    return lightning.Trainer(
        accelerator="cpu", max_epochs=passes, enable_model_summary=False, **quiet | options
    )
