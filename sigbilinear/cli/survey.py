"""What a table holds, for someone who has not yet chosen its columns."""

from contextlib import closing
from dataclasses import dataclass

from sigbilinear.recordings.cells import TRUTHS, is_reading, quantity
from sigbilinear.recordings.table import Column, Table
from sigbilinear.recordings.timing.clock import holds_stamps
from sigbilinear.recordings.timing.units import names_time


@dataclass(frozen=True)
class Content:
    """A column as its first and last cells show it. `kind` is in words."""

    column: Column
    kind: str
    unit: str
    first: str


def contents(table: Table) -> list[Content]:
    return [_content(Column(table, index)) for index in range(len(table.names))]


def likely_time(found: list[Content]) -> Column | None:
    """The first column of stamps, or else the first of numbers that is named as time is."""
    stamps = [each.column for each in found if each.kind == "time stamps"]
    named = [each.column for each in found if each.kind == "numbers" and names_time(each.column.name)]
    return next(iter([*stamps, *named]), None)


def row_count(table: Table, found: list[Content]) -> int:
    """The rows of the first column that has data."""
    index = next((each.column.index for each in found if each.kind == "numbers"), 0)
    with closing(table.chunks([index], [], ".")) as chunks:
        return sum(count for count, _ in chunks)


def _content(column: Column) -> Content:
    cells = column.sample()
    if not cells:
        kind = "empty"
    elif holds_stamps(column):
        kind = "time stamps"
    elif all(cell.lower() in TRUTHS for cell in cells):
        kind = "truth values"
    else:
        kind = "numbers" if 2 * sum(map(is_reading, cells)) > len(cells) else "text"
    first = cells[0] if cells else ""
    return Content(column, kind, column.unit or (quantity(first)[1] if kind == "numbers" else ""), first)
