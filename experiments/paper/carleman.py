"""The signature against Carleman's method, as two ways to make a bilinear system of the RC ladder with 200 nodes.

Carleman's method gets the plant's equations, and the signature gets 1,000 runs of its input and output. Each is reduced
to the same orders. For each order, the signature's form and how either is balanced are chosen on validation runs.
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

import sigbilinear as sb
from experiments import large_systems
from experiments.resuming import add_resume_option, remembered

NODES, HORIZON, STEPS = 200, 1.0, 50
DT = HORIZON / STEPS
ORDERS = 4, 8, 16
INTENSITIES = 0.01, 0.03, 0.1, 0.3  # for input_scale, as shares of the amplitude
SIGNATURES = {
    "plain signature": [{"depth": depth} for depth in (5, 7, 9)],
    "fading signature": [
        {"depth": depth, "poles": -np.geomspace(3, 300, count), "time_depth": count - 1}
        for depth, count in [(2, 4), (2, 8), (3, 4), (3, 6), (3, 8), (4, 4), (4, 6)]
    ],
}


def smooth_inputs(amplitude: float) -> torch.Tensor:
    """A decay and a wave, which are unlike the training inputs."""
    t = DT * (torch.arange(STEPS, dtype=torch.float64) + 0.5)
    return amplitude * torch.stack([(-t).exp(), (1 + (2 * math.pi * t).cos()) / 2]).unsqueeze(-1)


def error(model: torch.nn.Module, u: torch.Tensor, y: torch.Tensor) -> float:
    try:
        return float(((model(u, DT) - y).norm() / y.norm()).nan_to_num(math.inf, math.inf))
    except ValueError:  # the run escapes
        return math.inf


def balancings(model: torch.nn.Module, u: torch.Tensor, amplitude: float) -> Iterator[sb.reduction.Balancing]:
    settings = [{"horizon": HORIZON, "input_scale": share * amplitude} for share in INTENSITIES]
    settings += [options | {"input_offset": amplitude / 2} for options in settings]
    for options in [*settings, {"data": (u[:4], DT)}]:
        try:
            yield sb.balance(model, **options)
        except ValueError:  # the Gramians overflow
            continue


@torch.no_grad()
def compare(amplitude: float) -> dict:
    plant = sb.plants.RCLadder(NODES)
    inputs = [large_systems.levels(runs, 1, 0, amplitude, seed) for seed, runs in enumerate((1000, 50, 20))]
    training, validation, test, smooth = ((u, plant.simulate(u, DT)) for u in (*inputs, smooth_inputs(amplitude)))

    def signature(options: dict) -> sb.SignatureModel:
        return sb.SignatureModel(1, 1, **options).double().fit(*training, DT, ridge="auto", progress=False)

    candidates = {"Carleman": [large_systems.carleman_ladder(NODES)]}
    candidates |= {name: [signature(options) for options in forms] for name, forms in SIGNATURES.items()}
    rows = []
    for name, models in candidates.items():
        model = min(models, key=lambda each: error(each, *validation)) if len(models) > 1 else models[0]
        found = [balancing for each in models for balancing in balancings(each, training[0], amplitude)]
        systems = [model]
        for order in ORDERS:
            truncations = (balancing.truncate(order) for balancing in found)
            systems.append(min(truncations, key=lambda small: error(small, *validation)))
        errors = " | ".join(" ".join(f"{error(each, *runs):.1e}" for each in systems) for runs in (test, smooth))
        rows.append(f"{amplitude:9g} {name:<16} {model.order:6} {errors}")
    return {"rows": rows}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("amplitudes", nargs="*", type=float, default=[0.1, 1.0, 10.0], help="inputs lie in (0, this)")
    add_resume_option(parser)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # of poor candidates, which the validation runs rule out
    print(f"amplitude method           states error whole and at orders {ORDERS}, on levels | on smooth inputs")
    for each in args.amplitudes:
        print(*remembered(args.resume, [each], partial(compare, each))["rows"], sep="\n", flush=True)
