"""`sigbilinear inspect`: what a table or a model file holds."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sigbilinear as sb
from sigbilinear.cli.shared import Commands, is_model_file, print_fields, show
from sigbilinear.cli.tables import (
    Choice,
    add_table_options,
    as_flags,
    given_options,
    print_reading,
    timing_fields,
)
from sigbilinear.estimation.domain import Domain
from sigbilinear.layers.base import BilinearModule
from sigbilinear.layers.identified import Identified
from sigbilinear.plain_text import printable
from sigbilinear.storage.model_json import description_of

if TYPE_CHECKING:
    from sigbilinear.cli.survey import Content
    from sigbilinear.recordings.table import Table


def add_command(commands: Commands) -> None:
    parser = commands.add_parser(
        "inspect",
        help="show what a table or a model file holds",
        epilog="With --inputs or --outputs, a table is read and checked as fit would do it.",
    )
    parser.add_argument("file", type=Path, metavar="FILE", help="a table or a model file")
    add_table_options(parser, required=False)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    choice, options = Choice(args.inputs or [], args.outputs or [], args.time, args.dt), given_options(args)
    if not is_model_file(args.file):
        _print_table(args.file, choice, options)
    elif options or choice.keys() or args.dt is not None:
        raise ValueError(f"{args.file} is a model file, and the flags describe a table. Leave them out.")
    else:
        _print_model(args.file)


def _print_model(path: Path) -> None:
    model = sb.load(path)
    description = description_of(model)
    options = {name: value for name, value in description["options"].items() if value is not None}
    fields = {"states" if name == "order" else name.replace("_", " "): str(value) for name, value in options.items()}
    if "sample_time" in description["options"]:
        step = options.get("sample_time")
        fields["sample time"] = f"{step:.9g} s, and no other step" if step else "none: it takes any step"
    if isinstance(model, sb.SparseSystem):
        fields["entries"] = "; ".join(f"{name} {count:,}" for name, count in options["entries"].items())
        fields["start"] = "x0 is not zero" if model.x0.any() else "x0 is zero"
    else:
        fields["parameters"] = f"{sum(parameter.numel() for parameter in model.parameters()):,}"
    fields["precision"] = ", ".join(sorted({dtype for dtype in description["dtypes"].values() if "float" in dtype}))
    report = None
    if isinstance(model, BilinearModule) and model.domain is not None:
        fields |= _domain_fields(model.domain, model.inputs)
    if isinstance(model, Identified):
        timing = {"time": model.time_name, "dt": model.training_dt}
        flags = {name: value for name, value in timing.items() if value is not None} | (model.table_options or {})
        fields["read with"], report = as_flags(flags), model.report
    print_fields(f"{path} holds a model of the kind {description['kind']}", fields)
    if report is not None:
        show("", *str(report).split("\n"))


def _domain_fields(domain: Domain, inputs: int) -> dict[str, str]:
    names = domain.input_names or tuple(str(k + 1) for k in range(inputs))
    ranges = [f" (fitted on {low:.6g} to {high:.6g})" for low, high in domain.input_range] or [""] * inputs
    fields = {"inputs": "; ".join(name + text for name, text in zip(names, ranges, strict=True))}
    if domain.output_names:
        fields["outputs"] = "; ".join(domain.output_names)
    if domain.horizon is not None:
        fields["horizon"] = f"{domain.horizon:.6g} s"
    if domain.error is not None:
        fields["error"] = f"{100 * domain.error:.3g}% of the outputs' spread, on held-out data"
    return fields


def _print_table(path: Path, choice: Choice, options: dict[str, Any]) -> None:
    from sigbilinear.cli import survey
    from sigbilinear.recordings.formats import open_table
    from sigbilinear.recordings.options import Options
    from sigbilinear.recordings.reading import check_timing

    checked = Options(**options)
    with open_table(path, choice.keys(), checked) as table:
        contents = survey.contents(table)
        _print_columns(table, contents)
        guess = survey.likely_time(contents) if choice.time is None and choice.dt is None else None
        if guess is not None:
            name = guess.name if table.names.count(guess.name) == 1 else str(guess.index + 1)
            choice = Choice(choice.inputs, choice.outputs, name, None)
        if choice.inputs or choice.outputs:
            check_timing(bool(choice.time), choice.dt, checked)
            print_reading(path, choice.read(table, options))
            return
        rows, fields = None, {"step": "unknown; give --time COLUMN or --dt X"}
        try:
            if choice.time:
                reading = choice.read(table, options)
                rows, fields = len(reading.recording.time), timing_fields(reading)
        except ValueError as error:
            if guess is None:
                raise
            warnings.warn(f"{guess.name!r} looks like the time, but gives no step: {error}", stacklevel=1)
        rows = rows or survey.row_count(table, contents)
        if choice.dt is not None:
            check_timing(False, choice.dt, checked)
            fields = {"step": f"{choice.dt:.6g} s", "duration": f"{choice.dt * (rows - 1):.6g} s"}
        print_fields(f"It has {rows:,} rows", fields)


def _print_columns(table: "Table", contents: list["Content"]) -> None:
    show(f"{table.source} is {table.kind}")
    rows = [("", "name", "unit", "holds", "first")]
    rows += [
        (str(each.column.index + 1), table.names[each.column.index], each.unit, each.kind, each.first[:40])
        for each in contents
    ]
    shown = [list(map(printable, cells)) for cells in zip(*rows, strict=True) if any(cells[1:])]
    for row in zip(*([cell.ljust(max(map(len, cells))) for cell in cells] for cells in shown), strict=True):
        show("  " + "  ".join(row).rstrip())
