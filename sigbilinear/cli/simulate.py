"""`sigbilinear simulate`: a model's predictions as CSV."""

import argparse
import csv
import io
import sys
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

import sigbilinear as sb
from sigbilinear.cli.shared import Commands, remark
from sigbilinear.cli.tables import (
    FORMAT_OPTIONS,
    PAIRING,
    Choice,
    add_table_options,
    as_flags,
    given_options,
    read_table,
)
from sigbilinear.cli.targets import Target, add_force_flag, guarded, is_stream
from sigbilinear.layers.dense import DenseSystem, first_outputs, free_run
from sigbilinear.layers.identified import Identified
from sigbilinear.plain_text import printable

if TYPE_CHECKING:
    from sigbilinear.recordings import Recording

_NORMAL_95 = 1.959964
_MEANINGS = ("time_unit", "time_zone", "hold_inputs", "markers")
_LOW, _HIGH, _MEASURED = "95% low", "95% high", "measured"
_START = 2**21  # characters, which hold the names and the first row of thousands of outputs

Simulated = sb.SignatureModel | sb.SparseSystem | DenseSystem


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
    parser.add_argument("--band", action="store_true", help="add the two ends of the free run's 95%% band as columns")
    parser.add_argument("--measured", action="store_true", help="add the measured outputs as further columns")
    parser.add_argument("--out", type=Path, metavar="CSV", help="default: standard output")
    add_force_flag(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    model = sb.load(args.model)
    if isinstance(model, sb.Signature | sb.BilinearRNN):
        raise ValueError(f"{args.model} holds a {type(model).__name__}, which has features but no outputs to simulate.")
    names = list(model.output_names or [f"y{i + 1}" for i in range(model.outputs)])
    target = Target(args.out, "--out", "a table of predictions of these outputs", partial(_is_prediction, names))
    with guarded([target] if args.out else [], [args.model, args.file], args.force):
        _simulate(args, model, names)


def _simulate(args: argparse.Namespace, model: Simulated, names: list[str]) -> None:
    known = model if isinstance(model, Identified) else None
    choice = _columns(args, model, known)
    recording = _recording(args, choice, known)
    if len(recording.input_names) != model.inputs:
        raise ValueError(_wrong_inputs(model.inputs))
    if choice.outputs and len(recording.output_names) != model.outputs:
        raise ValueError(f"--outputs must name all {model.outputs} output(s) of the model, in order.")

    u, measured = torch.tensor(recording.u), torch.tensor(recording.y)
    steps = torch.as_tensor(recording.dt, dtype=torch.float64).expand(len(u))
    std = None
    if known and args.ahead:
        y, std = known.forecast(u, measured, steps, ahead=args.ahead)
        known._refuse_an_escape(y)
    elif known and args.band:
        y, std = known.simulate(u, steps, first_outputs(measured, args.window))
    elif isinstance(model, DenseSystem):
        y = free_run(model, u, measured, steps, args.window)
    else:
        y = model(u, steps).detach()
        if choice.outputs:
            remark("A SparseSystem starts from its own x0; the measured outputs only score it.")
    reach = None if std is None else _NORMAL_95 * std
    extras = {} if reach is None else {_LOW: y - reach, _HIGH: y + reach}
    _require_finite("the prediction", y, "The model is unstable for these inputs; fit it on runs like this one.")
    for edge in extras.values():
        _require_finite("the 95% band", edge, "To write the prediction alone, leave out --band and --ahead.")
    if args.measured:
        extras[_MEASURED] = measured
    try:
        _write(args.out, recording.time, names, y, extras)
    finally:  # the reader of a pipe may have left
        if choice.outputs:
            _print_errors(names, (y - measured).abs(), measured, reach, args.window)


def _require_finite(what: str, values: Tensor, advice: str) -> None:
    """A model that has no domain does not notice an escape by itself."""
    rows = (~values.isfinite()).any(dim=1).nonzero()
    if len(rows):
        raise ValueError(f"The run escapes: {what} overflows at data row {int(rows[0]) + 1}. {advice}")


def _wrong_inputs(count: int) -> str:
    return f"--inputs must name the model's {count} input column(s), in order."


def _columns(args: argparse.Namespace, model: Simulated, known: Identified | None) -> Choice:
    """Those that are given, or else those that the model was fitted on."""
    inputs, outputs, time, dt = args.inputs or model.input_names, args.outputs or [], args.time, args.dt
    if time is None and dt is None:
        time, dt = (known.time_name, known.training_dt) if known else (None, None)
        dt = getattr(model, "sample_time", None) if time is None and dt is None else dt
    if not inputs:
        raise ValueError(_wrong_inputs(model.inputs))
    if time is None and dt is None:
        raise ValueError("The model does not record its time steps; give --time COLUMN or --dt X.")
    if args.ahead is not None and args.ahead < 1:
        raise ValueError(f"--ahead must be at least 1; got {args.ahead}.")
    if (args.ahead or args.band) and known is None:
        flag = "--ahead" if args.ahead else "--band"
        raise ValueError(f"{flag} needs a model of the noise, which {args.model} lacks. Use one from fit or refine.")
    if args.ahead or args.measured:
        outputs = outputs or model.output_names
        if not outputs:
            flag = "--ahead" if args.ahead else "--measured"
            raise ValueError(f"{flag} needs the measured outputs; name their columns with --outputs.")
    if outputs and (isinstance(model, sb.SignatureModel) or args.window < 0):
        raise ValueError(
            f"--outputs must name all {model.outputs} output(s) of a reduced system, with --window 0 or more."
        )
    return Choice(inputs, outputs, time, dt)


def _recording(args: argparse.Namespace, choice: Choice, known: Identified | None) -> "Recording":
    """Read with the options of `fit`. A file that is laid out otherwise still gets those that say what it means."""
    from sigbilinear.recordings.timing.units import seconds_in

    given = given_options(args)
    stored = (known and known.table_options) or {}
    stored = {name: value for name, value in stored.items() if name in FORMAT_OPTIONS and name not in given}
    if choice.time is None:
        stored = {name: value for name, value in stored.items() if not name.startswith("time_")}
    elif known and choice.time != known.time_name and seconds_in(choice.time):
        stored.pop("time_unit", None)
    meanings = {name: value for name, value in stored.items() if name in _MEANINGS}
    try:
        reading = read_table(args.file, choice, stored | given)
    except ValueError as error:
        if meanings == stored:
            raise
        try:
            reading, stored = read_table(args.file, choice, meanings | given), meanings
        except ValueError:
            raise ValueError(f"{error} (read with {as_flags(stored)}, as the training data was)") from None
    if stored:
        remark(f"Read {args.file} with {as_flags(stored)}, as the training data was.")
    return reading.recording


def _header(names: list[str], extras: Iterable[str]) -> list[str]:
    time = "time of row" if "time" in names else "time"
    return [time, *names, *(f"{name} ({label})" for label in extras for name in names)]


def _is_prediction(names: list[str], path: Path) -> bool:
    """Whether the file has the columns that are written for these outputs, with any flags, and in the same spelling.

    A recording may have such columns too, so its quotation marks and the first row's digits must match as well.
    """
    from sigbilinear.recordings.cells import unescaped

    with path.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        start = stream.read(_START)
    if not start.startswith('"time'):
        return False
    rows = csv.reader(io.StringIO(start, newline=""))
    try:
        found = [printable(unescaped(cell)) for cell in next(rows)]
        if not all(cell == repr(float(cell)) for cell in next(rows)):
            return False
    except (ValueError, StopIteration, csv.Error):
        return False
    layouts: list[list[str]] = [[], [_MEASURED], [_LOW, _HIGH], [_LOW, _HIGH, _MEASURED]]
    return any(found == list(map(printable, _header(names, extras))) for extras in layouts)


def _write(path: Path | None, time: np.ndarray, names: list[str], y: Tensor, extras: dict[str, Tensor]) -> None:
    header = _header(names, extras)
    if path is None or is_stream(path):  # what is piped on may still end in a terminal
        header = list(map(printable, header))
    if path is None and isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        try:
            "".join(header).encode(sys.stdout.encoding)
        except UnicodeEncodeError:
            sys.stdout.reconfigure(encoding="utf-8")
    sb.recordings.write_table(path or sys.stdout, header, [time, *torch.cat([y, *extras.values()], dim=1).T])
    span = f"{len(time):,} rows over {time[-1] - time[0]:.6g} s"
    # Not to standard output, which --out may name too.
    remark(f"Wrote {span} to {path or 'standard output'}, with the columns {', '.join(header)}.")


def _print_errors(names: list[str], errors: Tensor, measured: Tensor, reach: Tensor | None, window: int) -> None:
    if window >= len(errors):
        remark(
            f"RMSE: none, since no rows remain after --window: the file has {len(errors):,}, so no output is measured "
            f"after the first {window} rows"
        )
    elif measured[window:].isnan().all():
        remark(f"RMSE: none, since no output is measured after the first {window} rows (--window)")
    else:
        errors = errors[window:]
        _print_scores("RMSE", names, errors.square().nanmean(dim=0).sqrt(), ".4g")
        if reach is not None:
            inside = (errors <= reach[window:]).sum(dim=0) / (~errors.isnan()).sum(dim=0)
            _print_scores("Within the 95% bands", names, inside, ".1%")


def _print_scores(label: str, names: list[str], values: Tensor, style: str) -> None:
    scores = ", ".join(f"{name} {value:{style}}" for name, value in zip(names, values.tolist(), strict=True))
    remark(f"{label}: {scores}")
