"""`sigbilinear reduce`: a small model from a large system's matrices, with the Hankel values and the error by order."""

import argparse
import io
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path

import torch

import sigbilinear as sb
from sigbilinear import atomic_files
from sigbilinear.arguments import checks
from sigbilinear.cli import checking
from sigbilinear.cli.checking import Excitation
from sigbilinear.cli.shared import Commands, check_plot, check_target, is_model_file, print_fields
from sigbilinear.cli.tables import add_table_options, given_options
from sigbilinear.reduction import arguments, selection
from sigbilinear.reduction.arguments import Model
from sigbilinear.reduction.balancing import Balancing
from sigbilinear.reduction.selection import Distance

_TOL = 1e-3
_ROUND_ORDERS = 1, 1.5, 2, 3, 4, 5, 7  # times a power of ten
_KEYWORDS = {
    r"(data|check)=\(u, dt\)": r"--\1 TABLE",
    r"(input|output)_(scale|offset)(?=[,;.]?( |$))": r"--\1-\2",
    r"(horizon|order|tol)=": r"--\1 ",
    r"(horizon(?= must)|order(?= must)|tol(?= must|\.$))": r"--\1",
}
_DESCRIPTION = (
    "Reduce E x' = A x + sum of u_i N_i x + B u, y = C x, by balanced truncation. The matrices are found by their "
    "names: A, B, C, N or N1, N2, ..., and optionally E and x0. Give another name or a file as in E=M or A=drift.mtx, "
    "and a matrix of zeros as in N2=0."
)


def add_command(commands: Commands) -> None:
    parser = commands.add_parser("reduce", help="make a small model of a large system", description=_DESCRIPTION)
    parser.add_argument(
        "sources", nargs="+", metavar="FILE", help="MATLAB, NumPy or Matrix Market files, a folder, or a model file"
    )
    parser.add_argument("--ignore", action="append", default=[], metavar="A,B", help="variables or files to leave out")
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the model file to write")
    parser.add_argument("--plot", type=Path, metavar="IMAGE", help="draw the Hankel values and the error by order")
    span = parser.add_mutually_exclusive_group(required=True)
    span.add_argument("--horizon", type=float, metavar="T", help="the length of time over which the model should hold")
    span.add_argument("--data", type=Path, metavar="TABLE", help="in place of a horizon, balance along these inputs")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--order", type=int, metavar="R", help="the number of states, with the constant one")
    size.add_argument(
        "--tol", type=float, metavar="X", help=f"take the lowest order with at most this error (default: {_TOL:g})"
    )
    for flag, text in {
        "--input-scale": "the inputs' intensity as white noise (default: 1)",
        "--input-offset": "the inputs' mean (default: 0); write a list that starts with a minus after an =",
        "--output-scale": "the outputs' sizes, which errors are divided by (default: 1)",
    }.items():
        parser.add_argument(flag, type=_channels, metavar="X[,X]", help=text)
    parser.add_argument(
        "--check", type=Path, metavar="TABLE", help="measure the errors on these inputs (default: --data's, or random)"
    )
    add_table_options(parser, required=False, outputs=False)
    parser.set_defaults(run=run, keywords=_KEYWORDS)


def _channels(text: str) -> float | list[float]:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number, or one a channel with commas between; got {text!r}") from None
    return values if len(values) > 1 else values[0]


@torch.no_grad()
def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    model, origins, sources = _read(args)
    sources += [table for table in (args.data, args.check) if table]
    check_target("--out", args.out, sources)
    check_plot(args.plot, args.out, sources)
    counts = f"{model.order:,} states, {model.inputs} input(s) and {model.outputs} output(s)"
    print_fields(f"Read a system with {counts}", origins)

    sizes = arguments.output_sizes(model, args.output_scale)
    balancing, check = _balanced(model, args)
    distance = _distance_by_order(model, balancing, check, sizes)

    tol = None if args.order else args.tol or _TOL
    errors = (distance(order).relative for order in selection.useful_orders(balancing))
    try:
        order = args.order if tol is None else selection.order_within("tol", tol, "relative error", errors)
    except ValueError:
        _print_table(args, balancing, check, _errors_by_order(balancing, distance, None), None)
        raise
    small = balancing.truncate(order)
    table = _errors_by_order(balancing, distance, small.order)
    _write(args, small, balancing, table, tol)  # first, since the reader of a pipe may leave during the table

    try:
        _print_table(args, balancing, check, table, small.order)
        reason = "" if tol is None else f", the fewest within --tol {tol:g},"
        print(f"Saved a model with {small.order} states{reason} to {args.out}.", flush=True)
    finally:
        selection.warn_of_a_blow_up(model, balancing, small, distance(small.order))
        if args.output_scale is None:
            selection.warn_of_a_small_output(distance(small.order), small.order, tol)


def _check_flags(args: argparse.Namespace) -> None:
    if args.order is not None:
        checks.whole_number("order", args.order)
    if args.tol is not None:
        checks.positive_number("tol", args.tol)
    if args.data and (args.input_scale is not None or args.input_offset is not None):
        raise ValueError("--data replaces --input-scale and --input-offset; give those with --horizon.")
    describes_a_table = args.inputs or args.time or args.dt is not None or given_options(args)
    if describes_a_table and not (args.data or args.check):
        raise ValueError("--inputs, --time, --dt and the format flags describe a table; give it with --check TABLE.")


def _read(args: argparse.Namespace) -> tuple[Model, dict[str, str], list[Path]]:
    """The system in float64, where its parts came from, and the files that were read."""
    from sigbilinear.storage.matrices.reading import read_system

    models = [Path(text) for text in args.sources if is_model_file(Path(text))]
    if not models:
        reading = read_system(args.sources, [name.strip() for text in args.ignore for name in text.split(",")])
        ignored = {"ignored": reading.ignored} if reading.ignored else {}
        return reading.system, reading.origins | ignored, reading.files
    path = models[0]
    if len(args.sources) > 1 or args.ignore:
        raise ValueError(f"{path} is a model file, which holds a whole system. Give it alone.")
    model = sb.load(path)
    if not isinstance(model, Model):
        raise ValueError(
            f"{path} holds a {type(model).__name__}; only a SparseSystem, a BilinearSystem or a SignatureModel can be "
            "reduced."
        )
    return model.double(), {"file": str(path), "kind": type(model).__name__}, [path]


def _balanced(model: Model, args: argparse.Namespace) -> tuple[Balancing, Excitation]:
    """With the inputs to measure errors on, which are read first since balancing may take long."""
    check = checking.recorded(args.check, model, args) if args.check else None
    if args.data:
        data = checking.recorded(args.data, model, args)
        return sb.balance(model, data=(data.u, data.dt), output_scale=args.output_scale), check or data
    scale = 1.0 if args.input_scale is None else args.input_scale
    horizon, scales, offsets = arguments.horizon_and_inputs(model, args.horizon, scale, args.input_offset or 0.0)
    balancing = sb.balance(model, horizon, scales, input_offset=offsets, output_scale=args.output_scale)
    return balancing, check or checking.random_levels(model, horizon, scales, offsets)


def _distance_by_order(
    model: Model, balancing: Balancing, check: Excitation, sizes: torch.Tensor
) -> Callable[[int], Distance]:
    """The model is simulated once, now, and each truncation when it is first asked for."""
    try:
        on_check = selection.distance_on(model, arguments.read_inputs("check", (check.u, check.dt), model), sizes)
    except ValueError as error:
        raise ValueError(f"{error} The inputs were {check.words}; give others with --check TABLE.") from None
    distance = cache(lambda order: on_check(balancing.truncate(order)))
    if balancing.rank > 1 and not distance(1).sizes.any():
        raise ValueError(f"The outputs stay zero on {check.words}, so no error shows. Give others with --check TABLE.")
    return distance


def _errors_by_order(balancing: Balancing, distance: Callable[[int], Distance], chosen: int | None) -> dict[int, float]:
    """For round orders, the highest, and the chosen one with the one below it."""
    useful = selection.useful_orders(balancing)
    orders = {int(factor * 10**power) for factor in _ROUND_ORDERS for power in range(len(str(useful[-1])))}
    orders |= {useful[-1], chosen - 1, chosen} if chosen else {useful[-1]}
    return {order: distance(order).relative for order in useful if order in orders}


def _print_table(
    args: argparse.Namespace, balancing: Balancing, check: Excitation, errors: dict[int, float], chosen: int | None
) -> None:
    span = f"along the inputs in {args.data}" if args.data else f"over a horizon of {args.horizon:g}"
    residual = f"{balancing.residual:.1e}" if balancing.residual else "0, since the Gramians were formed in full"
    print_fields(f"Balanced {span}", {"residual": residual, "rank": str(balancing.rank)})
    scaled = "" if args.output_scale is None else ", each divided by its --output-scale"
    print_fields(f"Relative RMS error of the outputs{scaled}", {"inputs": check.words})
    print("  order  Hankel value      error")
    for order, error in errors.items():
        value = selection.last_hankel_value(balancing, order)
        hankel = "(constant)" if value is None else f"{value:.2e}"
        print(f"  {order:>5}  {hankel:>12}  {error:>9.2e}{'  <- chosen' if order == chosen else ''}", flush=True)


def _write(
    args: argparse.Namespace,
    small: sb.BilinearSystem,
    balancing: Balancing,
    errors: dict[int, float],
    tol: float | None,
) -> None:
    """The model and the picture, or after an error neither."""
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "model")
        sb.save(small, draft)
        contents = {args.out: draft.read_bytes()}
    if args.plot:
        contents[args.plot] = _picture(balancing, errors, tol, args.plot.suffix[1:].lower())
    atomic_files.write_together(contents)


def _picture(balancing: Balancing, errors: dict[int, float], tol: float | None, kind: str) -> bytes:
    from matplotlib.figure import Figure

    figure, stream = Figure(figsize=(10, 4.2), layout="constrained"), io.BytesIO()
    left, right = figure.subplots(1, 2)
    values = balancing.hankel_values
    sb.plots.plot_hankel_values(values[: max(1, int(values.count_nonzero()))], ax=left)
    reference = None if tol is None else {"tolerance": tol}
    sb.plots.plot_error_by_order(list(errors), list(errors.values()), reference=reference, ax=right)
    figure.savefig(stream, format=kind)
    return stream.getvalue()
