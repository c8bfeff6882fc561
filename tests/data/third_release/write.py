"""Write the files beside this one, with the third release:

git archive bb426ac | tar -x -C FOLDER, then run this script with FOLDER as PYTHONPATH.
"""

from pathlib import Path

import lightning
import pandas as pd
import torch

import sigbilinear as sb
from sigbilinear.training import Regressor, RunsDataModule

HERE, DT = Path(__file__).parent, 0.1

torch.manual_seed(0)
u = torch.randn(20, 15, 2, dtype=torch.float64)
y = (DT * u[..., :1].cumsum(1)).exp()
plain = sb.SignatureModel(2, 1, 2).double().fit(u, y, DT)
fading = sb.SignatureModel(2, 1, 2, poles=[-1.0], time_depth=0).double().fit(u, y, DT)

log = pd.DataFrame(torch.randn(400, 2, dtype=torch.float64).numpy(), columns=["valve", "heat"])
level = (log["valve"] - 0.5 * log["heat"]).ewm(alpha=0.2).mean().rename("level")
models = {
    "plain": plain,
    "fading": fading,
    "unfitted": sb.SignatureModel(2, 1, 2).double(),
    "reduced": sb.reduce(plain, 3, 1.5, 0.3),
    "identified": sb.identify(log, level, DT, max_order=3, effort=0, progress=False),
}
for name, model in models.items():
    sb.save(model, HERE / f"{name}.safetensors")
    trainer = lightning.Trainer(max_steps=0, accelerator="cpu", barebones=True)
    trainer.fit(Regressor(model, precondition=False), RunsDataModule(u, y, DT))
    trainer.save_checkpoint(HERE / f"{name}.ckpt", weights_only=True)
torch.save({**models, "balancing": sb.balance(plain, 1.5, 0.3)}, HERE / "pickles.pt")
with torch.no_grad():
    stored = {
        "u": u[:2].clone(),
        "outputs": {name: model(u[:2], DT) for name, model in models.items()},
        "state_dicts": {name: model.state_dict() for name, model in models.items()},
        "input_range": models["identified"].input_range,
    }
torch.save(stored, HERE / "expected.pt")
