"""`sigbilinear fit`: a model from recordings in tables."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import sigbilinear as sb
from sigbilinear.atomic_files import write_together
from sigbilinear.cli import targets
from sigbilinear.cli.shared import Commands, show
from sigbilinear.cli.tables import PAIRING, Choice, add_table_options, given_options, print_reading, read_table
from sigbilinear.estimation.report import Report

if TYPE_CHECKING:
    from sigbilinear.recordings.reading import Reading, Recording


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("fit", help="identify a model from recordings in tables", epilog=PAIRING)
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="one recording each")
    add_table_options(parser, required=True)
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--plot", type=Path, metavar="IMAGE", help="draw the fit to the first recording")
    targets.add_force_flag(parser)
    parser.add_argument("--max-order", type=int, help="the most states (default: 40, and those of any dead time)")
    parser.add_argument("--feedback", action="store_true", help="also consider feedback systems, which can saturate")
    parser.add_argument("--closed-loop", action="store_true", help="a controller set the inputs from the outputs")
    parser.add_argument("--time-budget", type=float, default=300.0, metavar="SECONDS", help="default: %(default)s")
    parser.add_argument(
        "--effort", type=float, help="work in place of seconds: a report's effort gives its model again"
    )
    parser.add_argument("--no-screen", action="store_true", help="take the data as it is, though it looks faulty")
    parser.add_argument(
        "--jobs", type=int, metavar="N", help="worker processes, or -1 for one on each core (default: 1)"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--continuous", action="store_true", help="only consider models that take any step length")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from sigbilinear.recordings.reading import require_alike

    with targets.guarded(targets.model_and_plot(args.out, args.plot), args.files, args.force):
        readings = [_reading(path, args) for path in args.files]
        require_alike(args.files, readings)
        _fit(args, [reading.recording for reading in readings])


def _reading(path: Path, args: argparse.Namespace) -> "Reading":
    reading = read_table(path, Choice(args.inputs, args.outputs, args.time, args.dt), given_options(args))
    print_reading(path, reading)
    return reading


def _fit(args: argparse.Namespace, found: list["Recording"]) -> None:
    u, y, dt = ([getattr(recording, name) for recording in found] for name in ("u", "y", "dt"))
    model = sb.identify(
        u,
        y,
        dt,
        args.max_order,
        args.time_budget,
        args.seed,
        feedback=args.feedback,
        closed_loop=args.closed_loop,
        effort=args.effort,
        sampled=False if args.continuous else None,
        screen=not args.no_screen,
        n_jobs=args.jobs,
    )
    first = found[0]
    model.input_names, model.output_names = tuple(first.input_names), tuple(first.output_names)
    model.time_name, model.training_dt, model.table_options = args.time, args.dt, given_options(args) or None
    report = model.report
    assert report is not None

    # After Ctrl-C the model is only the best so far, and must not take the place of a finished one.
    out = targets.sparing(args.out) if report.interrupted else args.out
    contents = {out: targets.model_bytes(model)}
    if args.plot:
        plot = targets.sparing(args.plot) if report.interrupted else args.plot
        contents[plot] = targets.picture_bytes(sb.plots.plot_identification(model, u, y, dt), plot)
    write_together(contents)

    _print_error(report, first.output_names)
    useless = ", but it is no better than the outputs' mean" if report.chosen.error >= 1 else ""
    show(f"Saved a model with {model.order} states to {out}{useless}.")
    if report.interrupted:
        for given, written in zip((args.out, args.plot), contents, strict=False):
            if written != given:
                show(f"The search was cut short, so {given} is as it was, and the new file is {written}.")
        raise KeyboardInterrupt


def _print_error(report: Report, names: tuple[str, ...]) -> None:
    errors = ", ".join(f"{name} {rmse:.4g}" for name, rmse in zip(names, report.chosen.rmse, strict=True))
    measure = "One-step error" if report.closed_loop else "Validation error"
    show(f"{measure} {report.chosen.error:.2%} of the outputs' spread (RMSE: {errors}).")
