"""Write the files beside this one, with the first release:

git archive 1980132 | tar -x -C FOLDER, then run this script with FOLDER as PYTHONPATH.
"""

import tempfile
from pathlib import Path

import lightning
import torch

import sigbilinear as sb
from sigbilinear import plants, recordings, training

HERE = Path(__file__).parent
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


class Midway(lightning.Callback):
    def on_train_epoch_end(self, trainer, module):
        if trainer.current_epoch == 1:
            trainer.save_checkpoint(HERE / "midway.ckpt")


torch.manual_seed(0)
u = torch.randn(8, 6, 2, dtype=torch.float64)
y = (0.1 * u[..., :1].cumsum(1)).exp()
model = sb.SignatureModel(2, 1, 2, poles=[-1.0]).double().fit(u, y, 0.1, progress=False)
examples = {"burgers": plants.Burgers(6), "ladder": plants.RCLadder(5), "reaction": plants.ReactionDiffusion(7)}


def data_module():
    return training.RunsDataModule(u, y, 0.1, validation=0.25, window=4, warmup=1, batch_size=4)


regressor = training.Regressor(sb.reduce(model, order=3, horizon=0.6), lr=0.003)
trainer = lightning.Trainer(max_epochs=4, callbacks=[Midway()], enable_checkpointing=False, **QUIET)
trainer.fit(regressor, data_module())
trainer.save_checkpoint(HERE / "last.ckpt")
with tempfile.TemporaryDirectory() as folder:
    table = Path(folder, "log.csv")
    table.write_text("t,valve,level\n0,1,2\n0.5,3,\n1,5,6\n", encoding="utf-8")
    recording = recordings.read_recording(table, "valve", "level", time="t")
balancing = sb.balance(model, horizon=0.6)
objects = examples | {
    "regressor": regressor,
    "optimiser": trainer.optimizers[0],
    "data": data_module(),
    "recording": recording,
    "balancing": balancing,
    "functions": [sb.export_onnx, sb.identify, sb.load, sb.plots.plot_prediction, recordings.read_recording],
}
for name, value in objects.items():
    torch.save(value, HERE / f"{name}.pt")

with torch.no_grad():
    results = {name: plant.simulate(u[..., : plant.inputs] / 10, 0.1) for name, plant in examples.items()}
    results["regressor"] = results["checkpoint"] = results["resumed"] = regressor(u, 0.1)
    results["optimiser"] = trainer.optimizers[0].state_dict()["state"]
    results["data"] = [list(data_module().train_dataloader()), list(data_module().val_dataloader())]
    results["balancing"] = balancing.truncate(3)(u, 0.1)
torch.save({"u": u, "results": results}, HERE / "expected.pt")
