"""The flags that describe a table, the reading of one, and what is said about it."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sigbilinear.cli.shared import print_fields

if TYPE_CHECKING:
    from sigbilinear.recordings.reading import Reading
    from sigbilinear.recordings.table import Table

PAIRING = (
    "Columns go by name, or by position from 1. A row's input is held over the step that ends at that row's time, and "
    "its output is measured at that time. An empty output cell means not measured."
)
FORMAT_OPTIONS = {
    "encoding": "such as cp1252",
    "separator": "between columns",
    "decimal": "the decimal mark, . or ,",
    "header": "the number of the line that names the columns, or 0 for none",
    "sheet": "of a workbook, by name or by position from 1",
    "time_format": "of date-time stamps, such as %%d/%%m/%%Y %%H:%%M:%%S",
    "time_unit": "of a numeric time column, such as ms",
    "time_zone": "of date-time stamps without an offset, such as Europe/Berlin",
    "hold_inputs": "an input keeps its last value in an empty cell",
    "samples": "rows or columns: which are the samples of the matrices in a MATLAB, HDF5 or NumPy file",
    "markers": "skip or keep: what to do with rows of zeros that have an unusual label",
}
_MOST_COMMAS = 8  # in one name


@dataclass(frozen=True)
class Choice:
    """Columns as they were typed: each text is one name or position, or several with commas between them."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    time: str | None
    dt: float | None

    def keys(self) -> list[str]:
        """All that could be a name."""
        texts = [text.split(",") for text in (*self.inputs, *self.outputs, self.time or "")]
        spans = ((parts, i, j) for parts in texts for i in range(len(parts)) for j in range(i, i + _MOST_COMMAS))
        return list(filter(str.strip, dict.fromkeys(",".join(parts[i : j + 1]) for parts, i, j in spans)))

    def read(self, table: "Table", options: Mapping[str, Any]) -> "Reading":
        from sigbilinear.recordings.options import Options
        from sigbilinear.recordings.reading import read_columns

        typed = self.inputs, self.outputs, [self.time] if self.time else []
        inputs, outputs, time = ([name for text in texts for name in _names(text, table)] for texts in typed)
        return read_columns(table, inputs, outputs, time, self.dt, Options(**options))


def add_table_options(parser: argparse.ArgumentParser, required: bool, outputs: bool = True) -> None:
    parser.add_argument("--inputs", action="append", required=required, metavar="A,B", help="input columns")
    if outputs:
        parser.add_argument(
            "--outputs", action="append", required=required, metavar="C", help="measured output columns"
        )
    steps = parser.add_mutually_exclusive_group(required=required)
    steps.add_argument("--time", metavar="COLUMN", help="the column of time stamps, or two, as in Date,Time")
    steps.add_argument("--dt", type=float, metavar="X", help="the time between rows, in seconds")
    group = parser.add_argument_group("table format, where it cannot be detected")
    for name, text in FORMAT_OPTIONS.items():
        kind: dict[str, Any] = {"type": int if name == "header" else str}
        if name == "hold_inputs":
            kind = {"action": argparse.BooleanOptionalAction}
        group.add_argument(_flag(name), help=text, **kind)


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in FORMAT_OPTIONS if getattr(args, name) is not None}


def as_flags(options: Mapping[str, Any]) -> str:
    def typed(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return _flag(name if value else "no_" + name)
        return f"{_flag(name)} {value if str(value).isalnum() else repr(value)}"

    return " ".join(typed(name, value) for name, value in options.items())


def read_table(path: Path, choice: Choice, options: Mapping[str, Any]) -> "Reading":
    from sigbilinear.recordings.formats import open_table
    from sigbilinear.recordings.options import Options
    from sigbilinear.recordings.reading import check_timing

    checked = Options(**options)
    check_timing(bool(choice.time), choice.dt, checked)
    with open_table(path, choice.keys(), checked) as table:
        return choice.read(table, options)


def print_reading(path: Path, reading: "Reading") -> None:
    recording = reading.recording
    signals = []
    names = *recording.input_names, *recording.output_names
    for name, unit, values in zip(names, reading.units, [*recording.u.T, *recording.y.T], strict=True):
        gaps = np.count_nonzero(np.isnan(values))
        extent = f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g} {unit}".strip()
        signals.append(f"{name} ({extent}, not measured in {gaps:,} of the rows)" if gaps else f"{name} ({extent})")
    count = len(recording.input_names)
    columns = {"inputs": "; ".join(signals[:count]), "outputs": "; ".join(signals[count:])}
    print_fields(f"Read {len(recording.time):,} rows from {path}", columns | timing_fields(reading))


def timing_fields(reading: "Reading") -> dict[str, str]:
    dt, time = reading.recording.dt, reading.recording.time
    step = f"{dt:.6g} s" if isinstance(dt, float) else f"{dt[0]:.6g} s (median; from {dt.min():.6g} to {dt.max():.6g})"
    seconds = time[-1] - time[0]
    units = {"d": 86400, "h": 3600, "min": 60}
    larger = next((f" ({seconds / size:.3g} {unit})" for unit, size in units.items() if seconds >= 2 * size), "")
    return {"time": reading.time_basis, "step": step, "duration": f"{seconds:.6g} s{larger}"}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _names(text: str, table: "Table") -> list[str]:
    """The text split at its commas, but for those within one of the table's names, such as V(a,b)."""
    parts, names = text.split(","), []
    while parts:
        spans = range(len(parts), 1, -1) if len(parts) <= 2 * _MOST_COMMAS else range(_MOST_COMMAS, 1, -1)
        length = next((length for length in spans if table.named(",".join(parts[:length]))), 1)
        name, parts = ",".join(parts[:length]).strip(), parts[length:]
        if not name:
            raise ValueError(f"Columns are names or positions from 1, with commas between them; got {text!r}.")
        names.append(name)
    return names
