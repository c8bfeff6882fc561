"""`sigbilinear simulate`: a model's predictions as CSV."""

import argparse
import sys
import warnings
from pathlib import Path

import torch
from torch import Tensor

import sigbilinear as sb
from sigbilinear.cli.shared import PAIRING, Commands, add_table_options, check_target, read_table
from sigbilinear.layers.dense import DenseSystem, free_run
from sigbilinear.layers.identified import Identified

_NORMAL_95 = 1.959964


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("simulate", help="write a model's predictions as CSV", epilog=PAIRING)
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument("file", type=Path, metavar="FILE", help="by default, read as the model's training files were")
    add_table_options(parser, required=False)
    parser.add_argument(
        "--window",
        type=int,
        default=50,
        metavar="ROWS",
        help="first rows of --outputs that set the state, and go unscored",
    )
    parser.add_argument(
        "--ahead", type=int, metavar="K", help="forecast each row from the outputs up to K rows before, with 95%% bands"
    )
    parser.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    parser.set_defaults(run=run)


def _print_scores(label: str, names: list[str], values: Tensor, style: str) -> None:
    scores = ", ".join(f"{name} {value:{style}}" for name, value in zip(names, values.tolist(), strict=True))
    print(f"{label}: {scores}", file=sys.stderr)


def _measured_columns(args: argparse.Namespace, known: Identified | None) -> list[str]:
    if args.ahead is None:
        return args.outputs or []
    if args.ahead < 1:
        raise ValueError(f"--ahead must be at least 1; got {args.ahead}.")
    if known is None:
        raise ValueError(f"--ahead needs a model of the noise, which {args.model} lacks. Use one from fit or refine.")
    if not (args.outputs or known.output_names):
        raise ValueError("--ahead needs the measured outputs; name their columns with --outputs.")
    return args.outputs or list(known.output_names or ())


def run(args: argparse.Namespace) -> None:
    check_target("--out", args.out, [args.model, args.file])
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
    outputs = _measured_columns(args, known)
    if outputs and (len(outputs) != model.outputs or not isinstance(model, DenseSystem) or args.window < 0):
        raise ValueError(
            f"--outputs must name all {model.outputs} output(s) of a reduced system, with --window 0 or more."
        )
    recording = read_table(args.file, args, inputs=list(inputs), outputs=outputs, time=time, dt=dt)
    u, measured = torch.tensor(recording.u), torch.tensor(recording.y)
    steps = torch.as_tensor(recording.dt, dtype=torch.float64).expand(len(u))
    names, bands = list((known and known.output_names) or [f"y{i + 1}" for i in range(model.outputs)]), {}
    if known and args.ahead:
        y, std = known.forecast(u, measured, steps, ahead=args.ahead)
        bands = {"low": y - _NORMAL_95 * std, "high": y + _NORMAL_95 * std}
    elif isinstance(model, DenseSystem):
        y = free_run(model, u, measured, steps, args.window)
    else:
        y = model(u, steps).detach()
    if outputs and measured[args.window :].isnan().all():
        print(f"RMSE: none, since no output is measured after the first {args.window} rows (--window)", file=sys.stderr)
    elif outputs:
        errors = (y - measured)[args.window :].abs()
        _print_scores("RMSE", names, errors.square().nanmean(dim=0).sqrt(), ".4g")
        if bands:
            inside = (errors <= (bands["high"] - y)[args.window :]).sum(dim=0) / (~errors.isnan()).sum(dim=0)
            _print_scores("Within the 95% bands", names, inside, ".1%")
    if not y.isfinite().all():
        warnings.warn(
            f"The model blows up at data row {int((~y.isfinite()).any(dim=1).nonzero()[0]) + 1}.", stacklevel=1
        )
    header, columns = list(names), list(y.T)
    for side, values in bands.items():
        header += [f"{name} (95% {side})" for name in names]
        columns += list(values.T)
    clock = "time" if "time" not in names else "time of row"
    sb.recordings.write_table(args.out or sys.stdout, [clock, *header], [recording.time, *columns])
