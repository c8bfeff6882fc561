"""Train the paper's depth-5 readout with Lightning, and compare its test error E_sig with the closed form's.

    python -m experiments.paper.lightning_readout

Both see the same 1,000 training runs. Another 100 serve for validation; the test inputs decide nothing.
"""

import argparse

import lightning
import torch

import sigbilinear as sb
from experiments.timing import timed
from sigbilinear.plants import ReactionDiffusion, l2_error, sinusoids, white_noise
from sigbilinear.training import Regressor, RunsDataModule

DT, STEPS, DEPTH = 1e-3, 1000, 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=100)
    epochs = parser.parse_args().epochs

    plant = ReactionDiffusion()
    inputs = white_noise(1000, STEPS, 2, DT), white_noise(100, STEPS, 2, DT, seed=1)
    inputs += (sinusoids(range(1, 1001), STEPS, DT),)
    (u, y), (u_val, y_val), (u_test, y_test) = ((each, plant.simulate(each, DT, progress=True)) for each in inputs)

    def by_lightning(model: sb.SignatureModel) -> None:
        trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", logger=False, enable_checkpointing=False)
        trainer.fit(Regressor(model), RunsDataModule(u, y, DT, validation=(u_val, y_val, DT)))

    rows = [f"{'method':<14}{'seconds':>8}{'validation':>12}{'E_sig':>12}   (threads: {torch.get_num_threads()})"]
    for name, train in ("closed form", lambda model: model.fit(u, y, DT, ridge=0)), ("Lightning", by_lightning):
        torch.manual_seed(0)
        model = sb.SignatureModel(2, 1, DEPTH).double()
        _, seconds = timed(train, model)
        with torch.no_grad():
            validation, test = l2_error(y_val, model(u_val, DT), DT), l2_error(y_test, model(u_test, DT), DT)
        rows.append(f"{name:<14}{seconds:>8.1f}{validation:>12.3e}{test:>12.3e}")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
