"""`sigbilinear demo`: the paper's problem from end to end."""

import argparse
import sys
import warnings
from pathlib import Path

import torch

from sigbilinear.arguments import checks
from sigbilinear.cli.shared import Commands
from sigbilinear.layers.model import SignatureModel
from sigbilinear.reduction import balance, error_bound, expected_error

_STEPS, _DT, _INTENSITY = 1000, 1e-3, 0.2


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="simulate, fit, reduce and predict on the paper's problem")
    parser.add_argument("--out", type=Path, default=Path("sigbilinear-demo"), metavar="FOLDER", help="for the figures")
    parser.add_argument("--runs", type=int, default=1000, help="training runs (default: %(default)s)")
    parser.add_argument("--size", type=int, default=1000, help="the plant's states (default: %(default)s)")
    parser.set_defaults(run=run)


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@torch.no_grad()
def run(args: argparse.Namespace) -> None:
    """Print a table of errors, and write three figures into the folder."""
    from sigbilinear import plants, plots

    folder, size = args.out, args.size
    plant, runs = plants.ReactionDiffusion(size), checks.whole_number("runs", args.runs)
    folder.mkdir(parents=True, exist_ok=True)
    _say(f"1/4 Simulating a reaction-diffusion plant of {size:,} states: {runs:,} noise runs, and as many sinusoids")
    u = plants.white_noise(runs, _STEPS, plant.inputs, _DT, _INTENSITY)
    frequencies = torch.linspace(1, 1000, runs, dtype=torch.float64)
    u_test = plants.sinusoids(frequencies, _STEPS, _DT)
    y, y_test = plant.simulate(torch.cat([u, u_test]), _DT, progress=True).split(runs)
    _say("2/4 Fitting the readout of the depth-5 signature")
    model = SignatureModel(plant.inputs, plant.outputs, depth=5).double().fit(u, y, _DT)
    _say("3/4 Balancing")
    balancing = balance(model, horizon=1.0, input_scale=_INTENSITY)
    _say("4/4 Predicting the sinusoids' responses")
    full = model(u_test, _DT)
    orders = sorted({min(order, balancing.rank) for order in (2, 4, 6, 8, 12, 16, 20, 26)})
    systems = {order: balancing.truncate(order) for order in orders}
    reduced = {order: small(u_test, _DT) for order, small in systems.items()}
    distances = [plants.l2_error(full, reduced[order], _DT) for order in orders]
    fit_error = plants.l2_error(y_test, full, _DT)

    print(f"\n{'model':<12}{'states':>7}{'error against the plant':>26}{'against the signature':>24}")
    print(f"{'signature':<12}{model.order:>7}{fit_error:>26.2e}")
    for order, distance in zip(orders, distances, strict=True):
        if order in (4, 8, orders[-1]):
            print(f"{'reduced':<12}{order:>7}{plants.l2_error(y_test, reduced[order], _DT):>26.2e}{distance:>24.2e}")
    shown, order = int((frequencies - 10).abs().argmin()), min(8, orders[-1])
    with warnings.catch_warnings():  # at the exact order, an upper limit will do
        warnings.filterwarnings("ignore", "The expected error is too small")
        curves = {
            "bound, energy 1": [error_bound(model, small, 1.0, energy=1.0) for small in systems.values()],
            "expected, noise": [expected_error(model, small, 1.0, _INTENSITY) for small in systems.values()],
            "measured, sinusoids": distances,
        }
    figures = {
        "hankel_values": plots.plot_hankel_values(balancing.hankel_values[: balancing.rank]),
        "error_by_order": plots.plot_error_by_order(orders, curves, reference={"signature": fit_error}),
        "prediction": plots.plot_prediction(y_test[shown], reduced[order][shown], _DT, names=[f"y, {order} states"]),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=130)
    print(f"\nFigures are in {folder}")
