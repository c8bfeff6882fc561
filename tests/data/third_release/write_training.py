"""Write training.pt and from_cli.ckpt with the third release, as write.py says."""

from pathlib import Path

import torch
from lightning.pytorch.cli import LightningCLI

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule

HERE, DT = Path(__file__).parent, 0.1

torch.manual_seed(0)
u = torch.randn(6, 9, 2, dtype=torch.float64)
y = (DT * u[..., :1].cumsum(1)).exp()


class Runs(RunsDataModule):
    def __init__(self):
        super().__init__(u, y, DT)


model = ["--model.model=sigbilinear.SignatureModel", "--model.model.inputs=2", "--model.model.outputs=1"]
trainer = ["--trainer.max_epochs=1", "--trainer.logger=false", "--trainer.enable_checkpointing=false"]
cli = LightningCLI(Regressor, Runs, args=["fit", *model, "--model.model.depth=2", *trainer], save_config_callback=None)
cli.trainer.save_checkpoint(HERE / "from_cli.ckpt")

time_free = sb.Signature(2, 3, time_depth=0)
data = RunsDataModule(u, y, DT, validation=0.4, window=5, warmup=1, batch_size=4)
stored = {
    "u": u,
    "regressor": Regressor(sb.SignatureModel(2, 1, 2).double(), lr=0.03),
    "data": data,
    "batches": [list(data.train_dataloader()), list(data.val_dataloader())],
    "time_free": time_free,
    "features": time_free(u, DT),
}
torch.save(stored, HERE / "training.pt")
