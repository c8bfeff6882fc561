"""`sigbilinear export`: a saved model as C or as an ONNX graph."""

import argparse
from pathlib import Path

import torch

import sigbilinear as sb
from sigbilinear.cli.shared import Commands, show
from sigbilinear.cli.targets import Target, add_force_flag, guarded
from sigbilinear.export import export_c, export_onnx
from sigbilinear.export.c.writing import is_exported_c
from sigbilinear.export.onnx_graph import is_exported_onnx
from sigbilinear.layers.identified import Identified

_DTYPES = {"float": torch.float32, "double": torch.float64}


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("export", help="write a model as C or as an ONNX graph")
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="plant.c, which also writes plant.h, or plant.onnx"
    )
    parser.add_argument(
        "--dt", type=float, metavar="X", help="the length of a step (default: the model's sample time, or fit's --dt)"
    )
    parser.add_argument("--precision", choices=_DTYPES, help="default: the model's")
    parser.add_argument("--name", help="for C: what the functions' names begin with (default: the file's name)")
    parser.add_argument("--stateful", action="store_true", help="for ONNX: make the state an input and an output")
    add_force_flag(parser)
    parser.set_defaults(run=run)


def _targets(args: argparse.Namespace) -> list[Target]:
    if args.out.suffix == ".c":
        if args.stateful:
            raise ValueError("--stateful is for ONNX; the C functions always take the state. Leave it out.")
        return [
            Target(args.out, "--out", "a source that sigbilinear wrote", is_exported_c),
            Target(args.out.with_suffix(".h"), "The header", "one that sigbilinear wrote", is_exported_c),
        ]
    if args.out.suffix != ".onnx":
        raise ValueError(f"--out must end in .c or .onnx; got {args.out}.")
    if args.name is not None:
        raise ValueError("--name is for C; the ports of an ONNX graph have fixed names. Leave it out.")
    return [Target(args.out, "--out", "a graph that sigbilinear wrote", is_exported_onnx)]


def _system(path: Path) -> sb.BilinearSystem | sb.FeedbackSystem:
    model = sb.load(path)
    if isinstance(model, sb.BilinearSystem | sb.FeedbackSystem):
        return model
    advice = (
        " Reduce it first, with sigbilinear.reduce." if isinstance(model, sb.SignatureModel | sb.SparseSystem) else ""
    )
    raise ValueError(f"{path} holds a {type(model).__name__}; only bilinear and feedback systems export.{advice}")


def run(args: argparse.Namespace) -> None:
    targets = _targets(args)
    model, dt = _system(args.model), args.dt
    if dt is None:
        dt = model.sample_time or (model.training_dt if isinstance(model, Identified) else None)
    if dt is None:
        raise ValueError("The model is continuous and does not record one time step; give --dt X.")
    dtype = _DTYPES.get(args.precision)
    with guarded(targets, [args.model], args.force):
        if args.out.suffix == ".c":
            export_c(model, args.out, dt, dtype=dtype, name=args.name, force=args.force)
        else:
            export_onnx(model, args.out, dt, args.stateful, dtype=dtype)
    precision = "double" if (dtype or model.C.dtype) == torch.float64 else "float"
    written = " and ".join(str(target.path) for target in targets)
    show(f"Wrote {written}: {model.order} states, computed in {precision}, for steps of {model.sample_time or dt:.9g}.")
