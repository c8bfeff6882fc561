"""A table's time: which columns hold it, and the seconds and steps that they give."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from sigbilinear.arguments import checks
from sigbilinear.recordings.cells import STAMP, is_gap, is_reading, is_stamp, quantity
from sigbilinear.recordings.gathering import Gathered, stamp_bytes
from sigbilinear.recordings.numbers import canonical
from sigbilinear.recordings.options import Options
from sigbilinear.recordings.table import SAMPLE_ROWS, Column, Table
from sigbilinear.recordings.timing import calendar, stamps
from sigbilinear.recordings.timing.disorder import check_order
from sigbilinear.recordings.timing.steps import printed_roundings, step_lengths
from sigbilinear.recordings.timing.units import unit_of

_LARGE = 10**11


@dataclass(frozen=True)
class Timing:
    """`time` (L,) and `dt`, a number or (L,), in seconds. `basis` says in words how the columns were read."""

    time: np.ndarray
    dt: float | np.ndarray
    basis: str


@dataclass(frozen=True)
class Clock:
    """One column of numbers, or the columns that make a stamp together. `optional` dates were not asked for."""

    columns: list[Column]
    stamped: bool
    optional: bool = False

    @property
    def indices(self) -> list[int]:
        return [column.index for column in self.columns]

    def timing(self, found: Gathered, options: Options, skipped: np.ndarray) -> Timing:
        """That of the rows which remain without those whose numbers are in `skipped`."""
        column = self.columns[-1]
        if found.rows - len(skipped) < 2:
            raise column.error(0, "is the only time stamp, which gives no step; pass dt= instead of time=")
        roundings: Callable[[], list[np.ndarray]]
        if self.stamped:
            t, resolution = self._elapsed(found.times, options)
            origin, scale, basis, roundings = 0, 1.0, "holds time stamps", lambda: [np.array(resolution)]
        else:
            origin, t = _from_origin(column, found.times[0])
            scale, basis = unit_of(column, found.times[0], options.time_unit, found.units[column.index])
            roundings = partial(_roundings, column, found, scale, skipped)
            t = t if scale == 1 else scale * t
        steps = np.diff(t)
        check_order(column, t, steps, self.stamped)
        if not self.stamped:
            _check_against_stamps(column, t, unit_is_stated=options.time_unit is not None)
        if len(skipped):
            t = np.delete(t, skipped)
            t = t - t[0] if self.stamped else t
            steps = np.diff(t)
        dt = step_lengths(t, steps, roundings)
        if not isinstance(dt, float) and dt[0] == 0:
            row = int((steps == 0).argmax()) + 1
            raise column.error(row, "repeats the stamp above it, as most rows do; pass dt= instead of time=")
        return Timing(t + origin * scale if origin else t, dt, basis)

    def _elapsed(self, cells: list[np.ndarray], options: Options) -> tuple[np.ndarray, float]:
        column, time_format = self.columns[-1], options.time_format
        if time_format is not None and any(each.dtype.kind == "S" for each in cells):
            texts = [_texts(*pair) for pair in zip(self.columns, cells, strict=True)]
            found = stamps.formatted(column, [" ".join(row) for row in zip(*texts, strict=True)], time_format)
        else:
            found = _stamps(column, cells[-1], beside_dates=len(cells) > 1)
        if len(cells) == 1 or time_format is not None:
            return calendar.elapsed(column, found, options.time_zone), found.resolution
        try:
            dated = found.on(_stamps(self.columns[0], cells[0], beside_dates=False))
            return calendar.elapsed(self.columns[0], dated, options.time_zone), found.resolution
        except ValueError:
            if not self.optional:
                raise
        return Clock([column], True)._elapsed(cells[1:], options)


def clock_of(table: Table, indices: Sequence[int], options: Options) -> Clock:
    """A column of clock times is joined with the dates beside it, and so is one of dates that repeat."""
    columns = [Column(table, index) for index in indices]
    if options.time_format is not None:
        return Clock(columns, stamped=True)
    parts = [_part(column) for column in columns]
    if len(columns) > 1:
        if sorted(parts) != ["clock", "date"]:
            raise ValueError(
                f"{table.source}: the columns {' and '.join(repr(column.name) for column in columns)} are not one of "
                f"dates and one of clock times; for the stamp that they make, joined by spaces, {stamps.FORMAT_HINT}"
            )
        return Clock(columns if parts[0] == "date" else columns[::-1], stamped=True)
    column, part = columns[0], parts[0]
    sample = column.sample()
    if part == "text":
        raise column.error(0, f"is not a number; if it is a date or a time, {stamps.FORMAT_HINT}")
    beside = [Column(table, i) for i in (column.index - 1, column.index + 1) if 0 <= i < len(table.names)]
    if part == "clock" and (dates := [each for each in beside if _part(each) == "date"]):
        return Clock([dates[0], column], stamped=True, optional=True)
    if part == "date" and sample[:1] == sample[1:2] and (clocks := [each for each in beside if _part(each) == "clock"]):
        return Clock([column, clocks[-1]], stamped=True)
    return Clock(columns, stamped=part != "number")


def _check_against_stamps(column: Column, t: np.ndarray, unit_is_stated: bool) -> None:
    """Refuse the seconds t (L,) if the table's own stamps give its first rows quite another duration.

    A stated unit settles it, since the stamps may be the wall clock of a simulation, or the times of an upload.
    """
    table, rows = column.table, min(len(t), SAMPLE_ROWS)
    dated = [index for index in table.side_columns() if holds_stamps(Column(table, index))]
    for index in dated[:1]:
        clock = clock_of(table, [index], Options())
        cells = [stamp_bytes(table.cells(each, 0, rows)) for each in clock.indices]
        try:
            with warnings.catch_warnings(action="ignore"):
                elapsed, resolution = clock._elapsed(cells, Options())
        except ValueError:  # stamps that were not asked for need not be readable
            return
        own, stamped = t[len(elapsed) - 1] - t[0], elapsed[-1]
        if stamped > 0 and abs(own - stamped) > resolution + min(own, stamped) / 2:
            contradiction = (
                f"{table.source}: by column {column.name!r} the first {len(elapsed)} rows take {own:.4g} s, but by the "
                f"stamps in {table.names[index]!r} they take {stamped:.4g} s"
            )
            if not unit_is_stated:
                raise ValueError(f"{contradiction}; pass those as time=, or time_unit= with the unit of the numbers")
            checks.warn(f"{contradiction}. The numbers are used, as time_unit= is given.")


def holds_stamps(column: Column) -> bool:
    return _part(column) in ("date", "clock", "stamp")


def _part(column: Column) -> str:
    """What most of the first cells are: "number", "date", "clock", "stamp" for both, or "text"."""
    cells = column.sample()[:9]
    matches = [match for cell in cells if is_stamp(cell) and (match := STAMP.fullmatch(cell))]
    if not matches or 2 * len(matches) < len(cells):
        return "number" if not cells or any(map(is_reading, cells)) else "text"
    if not any(match["date"] for match in matches):
        return "clock"
    return "stamp" if any(match["clock"] and match["clock"].strip("0:") for match in matches) else "date"


def _stamps(column: Column, cells: np.ndarray, beside_dates: bool) -> stamps.Stamps:
    if cells.dtype.kind in "Mm":
        return stamps.converted(column, cells, column.table.is_zoned(column.index))
    return stamps.recognised(column, cells, beside_dates)


def _texts(column: Column, cells: np.ndarray) -> list[str]:
    if cells.dtype.kind != "S":
        raise column.error(0, "is stored as a time already, so time_format= does not apply")
    return [cell.decode(errors="replace").strip() for cell in cells.tolist()]


def _from_origin(column: Column, t: np.ndarray) -> tuple[int, np.ndarray]:
    """An origin, and the times (L,) from there as floats. It is 0 but for integers too large for exact steps."""
    if t.dtype.kind in "iu" and _LARGE < int(t[0]) < 2**63 and t.min() >= 0 and t.max() < 2**63:
        return int(t[0]), (t.astype(np.int64) - np.int64(t[0])).astype(np.float64)
    t = t.astype(np.float64, copy=False)
    if not np.isfinite(t).all():
        row = int(np.isfinite(t).argmin())
        raise column.error(row, stamps.MISSING if is_gap(column.cell(row)) else "is not a finite number")
    return 0, t


def _roundings(column: Column, found: Gathered, scale: float, skipped: np.ndarray) -> list[np.ndarray]:
    printed = [text for cell in column.sample() if (text := canonical(quantity(cell)[0], found.mark))]
    t = np.delete(found.times[0], skipped)
    return [scale * each for each in printed_roundings(t if t.dtype.kind in "iu" else t.astype(np.float64), printed)]
