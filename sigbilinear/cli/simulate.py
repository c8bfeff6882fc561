"""`sigbilinear simulate`: a model's predictions as CSV."""

import argparse
import sys
import warnings
from pathlib import Path

import torch

import sigbilinear as sb
from sigbilinear.cli.shared import PAIRING, Commands, add_table_options, check_target, read_table
from sigbilinear.layers.dense import DenseSystem, free_run
from sigbilinear.layers.identified import Identified


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("simulate", help="write a model's predictions as CSV", epilog=PAIRING)
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument("file", type=Path, metavar="FILE", help="by default, read as the model's training files were")
    add_table_options(parser, required=False)
    parser.add_argument(
        "--window", type=int, default=50, metavar="ROWS", help="first rows of --outputs that set the state"
    )
    parser.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    parser.set_defaults(run=run)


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
    if args.outputs and (len(args.outputs) != model.outputs or not isinstance(model, DenseSystem) or args.window < 0):
        raise ValueError(
            f"--outputs must name all {model.outputs} output(s) of a reduced system, with --window 0 or more."
        )
    recording = read_table(args.file, args, inputs=list(inputs), outputs=args.outputs or (), time=time, dt=dt)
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
