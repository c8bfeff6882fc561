"""What the commands share: the options that describe a table, and the check of a file to be written."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import sigbilinear as sb

if TYPE_CHECKING:
    from sigbilinear.recordings import Recording

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"

PAIRING = (
    "Columns go by name, or by position from 1. A row's input is held over the step that ends at that row's time, and "
    "its output is measured at that time. An empty output cell means not measured."
)
FORMAT_OPTIONS = {
    "encoding": "such as cp1252",
    "separator": "between columns",
    "decimal": "the decimal mark, . or ,",
    "header": "the number of the line that names the columns, or 0 for none",
    "time_format": "of date-time stamps, such as %%d/%%m/%%Y %%H:%%M:%%S",
    "time_unit": "of a numeric time column, such as ms",
}


def _columns(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def add_table_options(parser: argparse.ArgumentParser, required: bool) -> None:
    parser.add_argument("--inputs", type=_columns, required=required, metavar="A,B", help="input columns")
    parser.add_argument("--outputs", type=_columns, required=required, metavar="C", help="measured output columns")
    steps = parser.add_mutually_exclusive_group(required=required)
    steps.add_argument("--time", metavar="COLUMN", help="the column of time stamps")
    steps.add_argument("--dt", type=float, metavar="X", help="the time between rows")
    group = parser.add_argument_group("table format, where it cannot be detected")
    for name, text in FORMAT_OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), type=int if name == "header" else str, help=text)


def read_table(path: Path, args: argparse.Namespace, **columns: Any) -> "Recording":
    options = {name: getattr(args, name) for name in FORMAT_OPTIONS}
    return sb.recordings.read_recording(path, **columns, **options)


def check_target(flag: str, path: Path | None, sources: Sequence[Path]) -> None:
    """Refuse now what would fail, or destroy data, only after the work is done."""
    if path is None:
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise ValueError(f"{flag} {path} is a file that this command reads; choose another name.")
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder; give a file name.")
    if not path.exists() and not os.access(path.parent, os.W_OK):
        raise ValueError(f"{flag} {path} cannot be written: its folder does not exist or is read-only.")
