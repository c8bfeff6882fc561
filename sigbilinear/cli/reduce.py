"""`sigbilinear reduce`: a small model from a large system's matrices, with the Hankel values and the error by order."""

import argparse
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import torch

import sigbilinear as sb
from sigbilinear import atomic_files
from sigbilinear.arguments import checks
from sigbilinear.cli import checking, targets
from sigbilinear.cli.checking import Excitation
from sigbilinear.cli.shared import Commands, is_model_file, print_fields, show
from sigbilinear.cli.tables import add_table_options, given_options
from sigbilinear.reduction import arguments, selection
from sigbilinear.reduction.arguments import Model
from sigbilinear.reduction.balancing import Balancing, Reduced
from sigbilinear.reduction.request import Options, Request, request_for
from sigbilinear.reduction.trial import ModelOverflowError, Trial, with_outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTLING = 5  # slowest time constants, over which a system without a horizon is checked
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
    targets.add_force_flag(parser)
    span = parser.add_mutually_exclusive_group()
    span.add_argument(
        "--horizon",
        type=float,
        metavar="T",
        help="the length of time over which the model should hold; a fitted model or a stable system needs none",
    )
    span.add_argument("--data", type=Path, metavar="TABLE", help="in place of a horizon, balance along these inputs")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--order", type=int, metavar="R", help="the number of states, with the constant one")
    size.add_argument(
        "--tol",
        type=float,
        metavar="X",
        help=f"take the lowest order with at most this error (default: {selection.DEFAULT_TOL:g}, or for a fitted "
        "model half of its own)",
    )
    for flag, text in {
        "--input-scale": "the inputs' intensity as white noise (default: a fitted model's own, or 1)",
        "--input-offset": "the inputs' mean (default: likewise, or 0); put an = before a list that starts with a minus",
        "--output-scale": "the outputs' sizes, which errors are divided by (default: their spreads)",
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
    with targets.guarded(targets.model_and_plot(args.out, args.plot), sources, args.force):
        _reduce(args, model, origins)


def _reduce(args: argparse.Namespace, model: Model, origins: dict[str, str]) -> None:
    counts = f"{model.order:,} states, {model.inputs} input(s) and {model.outputs} output(s)"
    print_fields(f"Read a system with {counts}", origins)

    request, balancing, inputs = _balanced(model, args)
    reduced = cache(balancing._reduced)
    errors = (reduced(order).relative_error for order in selection.useful_orders(balancing))
    if args.order:
        order, tol, reason = args.order, None, ""
    elif args.tol is None and selection.knows_its_error(balancing):
        order, tol = selection.order_that_adds_little(balancing, reduced), None
        reason = ", the fewest that add little to its own error,"
    else:
        tol = args.tol or selection.DEFAULT_TOL
        reason = f", the fewest within --tol {tol:g},"
    try:
        if tol is not None:
            order = selection.order_within("tol", tol, "relative error", errors)
        selection.refuse_a_blow_up(balancing, reduced(order), request)
    except ValueError:
        _print_table(args, balancing, inputs, _errors_by_order(balancing, reduced, None), None)
        raise
    small = reduced(order).system
    table = _errors_by_order(balancing, reduced, small.order)
    _write(args, small, balancing, table, tol)
    _print_table(args, balancing, inputs, table, small.order)
    show(f"Saved a model with {small.order} states{reason} to {args.out}.")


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


def _balanced(model: Model, args: argparse.Namespace) -> tuple[Request, Balancing, str]:
    """With the inputs that errors are measured on, in words. Tables are read first, since balancing may take long."""
    data = checking.recorded(args.data, model, args) if args.data else None
    check = checking.recorded(args.check, model, args) if args.check else data
    options = Options(
        args.horizon,
        args.input_scale,
        args.input_offset,
        data=data.pair if data else None,
        output_scale=args.output_scale,
    )
    with _naming_the_inputs(check):
        request = request_for(model, options, check.pair if check else None)
    balancing = selection.balancing_with_every_output(model, request, args.order)
    if request.trial is None:
        duration = request.horizon
        if duration == math.inf:
            duration = _SETTLING * balancing._balanced.system.slowest_time(request.offset)
        check = checking.random_levels(model, duration, request.scale, request.offset)
        with _naming_the_inputs(check):
            blocks = with_outputs(model, arguments.read_inputs("check", check.pair, model))
            balancing = replace(balancing, _trial=Trial.of(blocks, request.sizes))
    assert balancing._trial is not None
    words = check.words if check else "random levels like those that the model was fitted on"
    if balancing.rank > 1 and not balancing._trial.spreads.any():
        raise ValueError(f"The outputs stay zero on {words}, so no error shows. Give others with --check TABLE.")
    return request, balancing, words


@contextmanager
def _naming_the_inputs(check: Excitation | None) -> Iterator[None]:
    try:
        yield
    except ModelOverflowError as error:
        seen = f"The inputs were {check.words}; give" if check else "Give"
        raise ValueError(f"{error} {seen} others with --check TABLE.") from None


def _errors_by_order(balancing: Balancing, reduced: Callable[[int], Reduced], chosen: int | None) -> dict[int, float]:
    """For round orders, the highest, and the chosen one with the one below it."""
    useful = selection.useful_orders(balancing)
    orders = {int(factor * 10**power) for factor in _ROUND_ORDERS for power in range(len(str(useful[-1])))}
    orders |= {useful[-1], chosen - 1, chosen} if chosen else {useful[-1]}
    return {order: reduced(order).relative_error for order in useful if order in orders}


def _print_table(
    args: argparse.Namespace, balancing: Balancing, inputs: str, errors: dict[int, float], chosen: int | None
) -> None:
    if args.data:
        span = f"along the inputs in {args.data}"
    elif args.horizon:
        span = f"over a horizon of {args.horizon:g}"
    else:
        span = "for the data that it was fitted on" if balancing._domain else "without a horizon"
    residual = f"{balancing.residual:.1e}" if balancing.residual else "0, since the Gramians were formed in full"
    print_fields(f"Balanced {span}", {"residual": residual, "rank": str(balancing.rank)})
    scaled = "" if args.output_scale is None else ", each divided by its --output-scale"
    print_fields(f"Relative RMS error of the outputs{scaled}", {"inputs": inputs})
    show("  order  Hankel value      error")
    for order, error in errors.items():
        value = selection.last_hankel_value(balancing, order)
        hankel = "(constant)" if value is None else f"{value:.2e}"
        show(f"  {order:>5}  {hankel:>12}  {error:>9.2e}{'  <- chosen' if order == chosen else ''}")


def _write(
    args: argparse.Namespace,
    small: sb.BilinearSystem,
    balancing: Balancing,
    errors: dict[int, float],
    tol: float | None,
) -> None:
    """The model and the picture, or after an error neither."""
    contents = {args.out: targets.model_bytes(small)}
    if args.plot:
        contents[args.plot] = targets.picture_bytes(_figure(balancing, errors, tol), args.plot)
    atomic_files.write_together(contents)


def _figure(balancing: Balancing, errors: dict[int, float], tol: float | None) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    values = balancing.hankel_values
    sb.plots.plot_hankel_values(values[: max(1, int(values.count_nonzero()))], ax=left)
    reference = None if tol is None else {"tolerance": tol}
    sb.plots.plot_error_by_order(list(errors), list(errors.values()), reference=reference, ax=right)
    return figure
