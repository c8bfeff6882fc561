"""`sigbilinear export`: a saved model as an ONNX graph."""

import argparse
from pathlib import Path

import torch

import sigbilinear as sb
from sigbilinear.cli.shared import Commands, check_target
from sigbilinear.layers.identified import Identified

_PRECISIONS = {"float": torch.float32, "double": torch.float64}


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("export", help="write a model as an ONNX graph")
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="NAME.onnx")
    parser.add_argument(
        "--dt", type=float, metavar="X", help="the length of a step (default: the model's sample time or training step)"
    )
    parser.add_argument("--precision", choices=_PRECISIONS, help="default: the model's")
    parser.add_argument("--stateful", action="store_true", help="make the state an input and an output of the graph")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if args.out.suffix != ".onnx":
        raise ValueError(f"--out must end in .onnx; got {args.out}.")
    check_target("--out", args.out, [args.model])
    model = sb.load(args.model)
    if not isinstance(model, sb.BilinearSystem | sb.FeedbackSystem):
        raise ValueError(f"{args.model} holds a {type(model).__name__}; only bilinear and feedback systems export.")
    dt = args.dt
    if dt is None:
        dt = model.sample_time or (model.training_dt if isinstance(model, Identified) else None)
    if dt is None:
        raise ValueError("The model is continuous and does not record one time step; give --dt X.")
    if args.precision:
        model.to(_PRECISIONS[args.precision])
    sb.export_onnx(model, args.out, dt, args.stateful)
    print(f"Wrote {args.out}: {model.order} states, for steps of {dt:g}.")
