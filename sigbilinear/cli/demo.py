"""`sigbilinear demo`: the paper's problem from end to end, with no tuning argument."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import torch

import sigbilinear as sb
from sigbilinear.arguments import checks
from sigbilinear.atomic_files import write_together
from sigbilinear.cli import targets
from sigbilinear.cli.shared import Commands, remark, show

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sigbilinear.plants import ReactionDiffusion

_STEPS, _DT, _INTENSITY = 1000, 1e-3, 0.2
_ORDER, _EFFORT = 8, 10  # of the smallest system shown, and of refining it
_ORDERS = 2, 4, 6, 8, 12, 16, 20, 26
_FIGURES = "hankel_values.png", "error_by_order.png", "prediction.png"


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("demo", help="simulate, fit, reduce and refine on the paper's problem")
    parser.add_argument("--out", type=Path, default=Path("sigbilinear-demo"), metavar="FOLDER", help="for the figures")
    parser.add_argument("--runs", type=int, default=100, help="training runs (default: %(default)s)")
    parser.add_argument("--size", type=int, default=1000, help="the plant's states (default: %(default)s)")
    targets.add_force_flag(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Print a table of errors, and write three figures into the folder."""
    runs = checks.whole_number("runs", args.runs)
    plant = sb.plants.ReactionDiffusion(args.size)
    args.out.mkdir(parents=True, exist_ok=True)
    paths = [args.out / name for name in _FIGURES]
    with targets.guarded([targets.picture(path, "The figure") for path in paths], [], args.force):
        figures = zip(paths, _demonstrate(plant, args.size, runs), strict=True)
        write_together({path: targets.picture_bytes(figure, path, dpi=130) for path, figure in figures})
    show("", f"Figures are in {args.out}")


@torch.no_grad()
def _demonstrate(plant: "ReactionDiffusion", size: int, runs: int) -> list["Figure"]:
    """Print the table, and return the figures in the order of `_FIGURES`."""
    from sigbilinear import plants, plots

    remark(f"1/4 Simulating a reaction-diffusion plant of {size:,} states: {runs:,} noise runs, and as many sinusoids")
    u = plants.white_noise(runs, _STEPS, plant.inputs, _DT, _INTENSITY)
    frequencies = torch.linspace(1, 1000, runs, dtype=torch.float64)
    u_test = plants.sinusoids(frequencies, _STEPS, _DT)
    y, y_test = plant.simulate(torch.cat([u, u_test]), _DT, progress=True).split(runs)
    remark("2/4 Choosing and fitting a signature, as sb.fit_signature(u, y, dt)")
    model = sb.fit_signature(u, y, _DT)
    remark("3/4 Reducing it, as sb.reduce(model, order)")
    balancing = sb.balance(model)
    systems = {order: balancing.truncate(order) for order in sorted({min(each, balancing.rank) for each in _ORDERS})}
    small = systems[min(_ORDER, balancing.rank)]
    remark("4/4 Refining a small system, as sb.refine(small, u, y, dt)")
    refined = sb.refine(small, u, y, _DT, effort=_EFFORT, progress=False)

    show("", f"{'model':<12}{'states':>7}{'stated error on noise':>25}{'L2 error on the sinusoids':>29}")
    for name, each in (
        ("signature", model),
        ("reduced", systems[max(systems)]),
        ("reduced", small),
        ("refined", refined),
    ):
        error = plants.l2_error(y_test, each(u_test, _DT), _DT)
        show(f"{name:<12}{each.order:>7}{_stated(each):>25.2%}{error:>29.2e}")
    levels = {"signature": _stated(model), f"refined, {refined.order} states": _stated(refined)}
    shown = int((frequencies - 10).abs().argmin())
    return [
        plots.plot_hankel_values(balancing.hankel_values[: balancing.rank]),
        plots.plot_error_by_order(list(systems), [*map(_stated, systems.values())], reference=levels),
        plots.plot_prediction(y_test[shown], refined(u_test[shown], _DT), _DT, names=[f"y, {refined.order} states"]),
    ]


def _stated(model: sb.SignatureModel | sb.BilinearSystem | sb.FeedbackSystem) -> float:
    assert model.domain is not None and model.domain.error is not None
    return model.domain.error
