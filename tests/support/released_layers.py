"""A user's program, which wrote the layers in data/second_release/layers, and opens them with feedback=False."""

import warnings

import lightning
import torch

import sigbilinear as sb

CALLS = {
    "stacked": {"hidden_size": 11, "num_layers": 2, "bidirectional": True},
    "stiff": {"hidden_size": 16},
    "bare": {"hidden_size": 8, "bias": False, "gated": False},
}


class Network(lightning.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.layer = sb.BilinearRNN(3, 16, **options).double()
        self.head = torch.nn.Linear(16, 3).double()

    def forward(self, x):
        return self.head(self.layer(x)[0])

    def training_step(self, x):
        return (self(x) - x.cumsum(0)).square().mean()

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.03)


def fit(network, x, epochs, checkpoint=None):
    with warnings.catch_warnings(action="ignore"):
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", barebones=True)
        trainer.fit(network, torch.utils.data.DataLoader([x], batch_size=None), ckpt_path=checkpoint)
    return trainer
