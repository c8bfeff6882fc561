"""`fit_signature`, `reduce` and `refine` with no tuning argument, on runs of three simulators in physical units."""

import argparse
from pathlib import Path

import numpy as np
import torch

import sigbilinear as sb
from experiments.timing import timed

SIMULATORS = "combustor", "battery", "motor"
ORDER, EFFORT = 10, 10


def errors(model: torch.nn.Module, runs: dict[str, np.ndarray]) -> str:
    """The mean over the outputs of the test RMSE over the spread, and the error that the model states."""
    misses = model(runs["u_test"], float(runs["dt"])).numpy(force=True) - runs["y_test"]
    error = np.mean(np.sqrt(np.mean(misses**2, axis=(0, 1))) / runs["y_test"].std(axis=(0, 1)))
    return f"{model.order} states, {100 * error:.2g}% (states {100 * model.domain.error:.2g}%)"


def main(folder: Path) -> None:
    u = np.random.default_rng(0).normal(size=(10, 50, 2))
    sb.reduce(sb.fit_signature(u, np.tanh(u.cumsum(1) / 5), 1.0), 3)  # so that no time below includes compiling
    for name in SIMULATORS:
        runs = dict(np.load(folder / "simulators" / f"{name}.npz"))
        data = runs["u_train"], runs["y_train"], float(runs["dt"])
        model, fitting = timed(sb.fit_signature, *data, progress=False)
        small, reducing = timed(sb.reduce, model, ORDER)
        refined, refining = timed(sb.refine, small, *data, effort=EFFORT, progress=False)
        print(name)
        for step, each, seconds in ("fit", model, fitting), ("reduce", small, reducing), ("refine", refined, refining):
            print(f"  {step:<8}{seconds:5.1f} s   {errors(each, runs)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    main(parser.parse_args().data)
