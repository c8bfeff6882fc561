"""The `sigbilinear` command: `demo`, `fit` and `simulate`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

import sigbilinear as sb
from sigbilinear.layers.dense import DenseSystem, free_run
from sigbilinear.layers.identified import Identified

if TYPE_CHECKING:
    from sigbilinear.recordings import Recording

_PAIRING = (
    "Columns go by name, or by position from 1. A row's input is held over the step that ends at that row's time, and "
    "its output is measured at that time. An empty output cell means not measured."
)
_FORMAT_OPTIONS = {
    "encoding": "such as cp1252",
    "separator": "between columns",
    "decimal": "the decimal mark, . or ,",
    "header": "the number of the line that names the columns, or 0 for none",
    "time_format": "of date-time stamps, such as %%d/%%m/%%Y %%H:%%M:%%S",
    "time_unit": "of a numeric time column, such as ms",
}


def _columns(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _add_table_options(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument("--inputs", type=_columns, required=required, metavar="A,B", help="input columns")
    parser.add_argument("--outputs", type=_columns, required=required, metavar="C", help="measured output columns")
    steps = parser.add_mutually_exclusive_group(required=required)
    steps.add_argument("--time", metavar="COLUMN", help="the column of time stamps")
    steps.add_argument("--dt", type=float, metavar="X", help="the time between rows")
    group = parser.add_argument_group("table format, where it cannot be detected")
    for name, text in _FORMAT_OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), type=int if name == "header" else str, help=text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="sigbilinear", description="Small bilinear models from input/output data.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="simulate, fit, reduce and predict on the paper's problem")
    demo.add_argument("--out", type=Path, default=Path("sigbilinear-demo"), metavar="FOLDER", help="for the figures")
    demo.add_argument("--runs", type=int, default=1000, help="training runs (default: %(default)s)")
    demo.add_argument("--size", type=int, default=1000, help="the plant's states (default: %(default)s)")
    demo.set_defaults(run=_demo)

    fit = commands.add_parser("fit", help="identify a model from recordings in tables", epilog=_PAIRING)
    fit.add_argument("files", nargs="+", type=Path, metavar="FILE", help="one recording each")
    _add_table_options(fit, required=True)
    fit.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    fit.add_argument("--plot", type=Path, metavar="IMAGE", help="draw the fit to the first recording")
    fit.add_argument("--max-order", type=int, help="the most states (default: 40, and those of any dead time)")
    fit.add_argument("--feedback", action="store_true", help="also consider feedback systems, which can saturate")
    fit.add_argument("--time-budget", type=float, default=300.0, metavar="SECONDS", help="default: %(default)s")
    fit.add_argument("--effort", type=float, help="work in place of seconds: a report's effort gives its model again")
    fit.add_argument("--no-screen", action="store_true", help="keep outputs that look wild or stuck")
    fit.add_argument("--seed", type=int, default=0)
    fit.add_argument("--continuous", action="store_true", help="only consider models that take any step length")
    fit.set_defaults(run=_fit)

    simulate = commands.add_parser("simulate", help="write a model's predictions as CSV", epilog=_PAIRING)
    simulate.add_argument("model", type=Path, metavar="MODEL")
    simulate.add_argument("file", type=Path, metavar="FILE", help="by default, read as the model's training files were")
    _add_table_options(simulate, required=False)
    simulate.add_argument(
        "--window", type=int, default=50, metavar="ROWS", help="first rows of --outputs that set the state"
    )
    simulate.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    simulate.set_defaults(run=_simulate)
    return parser


def _read(path: Path, args: argparse.Namespace, **columns: Any) -> "Recording":
    options = {name: getattr(args, name) for name in _FORMAT_OPTIONS}
    return sb.recordings.read_recording(path, **columns, **options)


def _check_target(flag: str, path: Path | None, sources: Sequence[Path]) -> None:
    """Refuse now what would fail, or destroy data, only after the work is done."""
    if path is None:
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise ValueError(f"{flag} {path} is a file that this command reads; choose another name.")
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder; give a file name.")
    if not path.exists() and not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path} cannot be written: its folder does not exist or is read-only.")


def _demo(args: argparse.Namespace) -> None:
    from sigbilinear.demo import run_demo

    run_demo(args.out, args.runs, args.size)


def _fit(args: argparse.Namespace) -> None:
    _check_target("--out", args.out, args.files)
    _check_target("--plot", args.plot, args.files)
    if args.plot and (args.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg") or args.plot == args.out):
        raise ValueError(f"--plot must be its own file ending in .png, .pdf, .svg or .jpg; got {args.plot}.")
    found = [
        _read(path, args, inputs=args.inputs, outputs=args.outputs, time=args.time, dt=args.dt) for path in args.files
    ]
    u, y, dt = ([getattr(recording, name) for recording in found] for name in ("u", "y", "dt"))
    model = sb.identify(
        u,
        y,
        dt,
        args.max_order,
        args.time_budget,
        args.seed,
        feedback=args.feedback,
        effort=args.effort,
        sampled=False if args.continuous else None,
        screen=not args.no_screen,
    )
    first = found[0]
    model.input_names, model.output_names = tuple(first.input_names), tuple(first.output_names)
    model.time_name, model.training_dt = args.time, args.dt
    sb.save(model, args.out)
    assert model.report is not None
    errors = ", ".join(
        f"{name} {rmse:.4g}" for name, rmse in zip(first.output_names, model.report.chosen.rmse, strict=True)
    )
    print(f"Validation error {model.report.chosen.error:.2%} of the outputs' spread (RMSE: {errors}).")
    useless = ", but it is no better than the outputs' mean" if model.report.chosen.error >= 1 else ""
    print(f"Saved a model with {model.order} states to {args.out}{useless}.")
    if args.plot:
        sb.plots.plot_identification(model, u, y, dt).savefig(args.plot)


def _simulate(args: argparse.Namespace) -> None:
    _check_target("--out", args.out, [args.model, args.file])
    model = sb.load(args.model)
    if isinstance(model, sb.Signature | sb.BilinearRNN):
        raise ValueError(f"{args.model} holds a {type(model).__name__}, which has features but no outputs to simulate.")
    known = model if isinstance(model, Identified) else None
    inputs, time, dt = args.inputs or (known and known.input_names), args.time, args.dt
    if time is None and dt is None:
        time, dt = (known.time_name, known.training_dt) if known else (None, None)
        dt = getattr(model, "sample_time", None) if time is None and dt is None else dt
    if not inputs or len(inputs) != model.inputs:
        raise ValueError(f"--inputs must name the model's {model.inputs} input column(s), in order.")
    if time is None and dt is None:
        raise ValueError("The model does not record its time steps; give --time COLUMN or --dt X.")
    if args.outputs and (len(args.outputs) != model.outputs or not isinstance(model, DenseSystem) or args.window < 0):
        raise ValueError(
            f"--outputs must name all {model.outputs} output(s) of a reduced system, with --window 0 or more."
        )
    recording = _read(args.file, args, inputs=list(inputs), outputs=args.outputs or (), time=time, dt=dt)
    u, measured = torch.tensor(recording.u), torch.tensor(recording.y)
    steps = torch.as_tensor(recording.dt, dtype=torch.float64).expand(len(u))
    y = free_run(model, u, measured, steps, args.window) if isinstance(model, DenseSystem) else model(u, steps).detach()
    names = list((known and known.output_names) or [f"y{i + 1}" for i in range(model.outputs)])
    if args.outputs:
        rmse = (y - measured)[args.window :].square().nanmean(dim=0).sqrt().tolist()
        print(
            "RMSE: " + ", ".join(f"{name} {value:.4g}" for name, value in zip(names, rmse, strict=True)),
            file=sys.stderr,
        )
    if not y.isfinite().all():
        warnings.warn(
            f"The model blows up at data row {int((~y.isfinite()).any(dim=1).nonzero()[0]) + 1}.", stacklevel=1
        )
    clock = "time" if "time" not in names else "time of row"
    sb.recordings.write_table(args.out or sys.stdout, [clock, *names], [recording.time, *y.T])


def _with_flags(message: str) -> str:
    """The library names its options as keywords; here they are flags."""
    for name in (*_FORMAT_OPTIONS, "time", "dt"):
        message = message.replace(f" {name}=", f" --{name.replace('_', '-')} ")
    return message.replace("with sampled=False", "with --continuous").replace("screen=False", "--no-screen")


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {_with_flags(str(message))}", file=sys.stderr)
        try:
            args.run(args)
        except BrokenPipeError:  # the reader, such as head, has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError) as error:
            print(f"error: {_with_flags(str(error))}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0
