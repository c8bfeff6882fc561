"""One recording from one table."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from sigbilinear.recordings.formats import open_table
from sigbilinear.recordings.gathering import gather
from sigbilinear.recordings.markers import marker_rows
from sigbilinear.recordings.options import Options
from sigbilinear.recordings.table import Column, Key, Table
from sigbilinear.recordings.timing.clock import Timing, clock_of

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Recording:
    """The input u[k] is held over a step of length dt[k] that ends at time[k], where y[k] is measured.

    `u` is (L, m) and `y` is (L, p), with NaN where nothing was measured. `dt` is one number or (L,), and `time` is
    (L,), both in seconds. A column without a name is named by its position, as in "3".
    """

    u: np.ndarray
    y: np.ndarray
    dt: float | np.ndarray
    time: np.ndarray
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]


@dataclass(frozen=True)
class Reading:
    """A recording, with the units of its inputs and then its outputs, and in words where its time came from."""

    recording: Recording
    units: tuple[str, ...]
    time_basis: str


def read_recording(
    path: "str | os.PathLike[str] | pandas.DataFrame",
    inputs: Key | Sequence[Key],
    outputs: Key | Sequence[Key] = (),
    *,
    time: Key | Sequence[Key] | None = None,
    dt: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    time_zone: str | None = None,
    hold_inputs: bool = False,
    samples: str | None = None,
    markers: str | None = None,
) -> Recording:
    """Read the columns `inputs` and `outputs` of a table, each given by name or by position from 1.

    Give either `time` or `dt`. The options after them are detected, and an error asks for one where the table is
    ambiguous.

    Args:
        path: a text, xlsx, Parquet, MATLAB, HDF5, NumPy or WAV file, which may be compressed, or a DataFrame.
        inputs: the columns of u. Every row needs them.
        outputs: the columns of y. A gap means not measured.
        time: the column of times t, or the two of dates and clock times. Then `dt[k] = t[k] − t[k−1]`, and `dt[0]` is
            the median step. Times that are uniform up to their rounding give one number.
        dt: the step in seconds, so that `t[k] = k · dt`.
        encoding: a Python codec.
        decimal: "." or ",".
        separator: one character; " " is any run of spaces.
        header: the line of the names, or 0 for none.
        sheet: of a workbook, by name or by position from 1.
        time_format: as for `strptime`.
        time_unit: "ns", "us", "ms", "s", "min", "h" or "d", for times that are plain numbers.
        time_zone: such as "Europe/Berlin", for dates without an offset from UTC.
        hold_inputs: an input keeps its last value in a gap, as in a log that records changes only.
        samples: "rows" or "columns": which of them are the samples of the matrices in a MATLAB, HDF5 or NumPy file.
        markers: "skip" or "keep": what to do with rows of zeros that have an unusual label, such as "STOP".

    Raises:
        OSError: the file cannot be opened.
        ImportError: its format needs a library that is not installed.
        ValueError: anything else, with the line, the column and the value.
    """
    layout = encoding, decimal, separator, header, sheet
    options = Options(*layout, time_format, time_unit, time_zone, hold_inputs, samples, markers)
    return _reading(path, inputs, outputs, time, dt, options).recording


def _reading(path: Any, inputs: Any, outputs: Any, time: Any, dt: float | None, options: Options) -> Reading:
    input_keys, output_keys = _keys("inputs", inputs), _keys("outputs", outputs)
    time_keys = [] if time is None else _keys("time", time)
    if not input_keys:
        raise ValueError("inputs must name at least one column")
    check_timing(bool(time_keys), dt, options)
    with open_table(path, [*input_keys, *output_keys, *time_keys], options) as table:
        return read_columns(table, input_keys, output_keys, time_keys, dt, options)


def read_alike(
    paths: list[str], inputs: Any, outputs: Any, time: Any, dt: float | None, **given: Any
) -> list[Recording]:
    """`read_recording` of several files, which must agree on what their columns are."""
    known = [field.name for field in fields(Options)]
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{unknown[0]!r} is no option of read_recording, which has {', '.join(known)}")
    readings = [_reading(path, inputs, outputs, time, dt, Options(**given)) for path in paths]
    require_alike(paths, readings)
    return [reading.recording for reading in readings]


def require_alike(paths: Sequence[Any], readings: list[Reading]) -> None:
    """Refuse files that give a column in different units, or that order the columns differently."""
    units: dict[int, tuple[str, Any]] = {}
    places: dict[str, tuple[int, Any]] = {}
    for path, reading in zip(paths, readings, strict=True):
        names = *reading.recording.input_names, *reading.recording.output_names
        for place, (name, unit) in enumerate(zip(names, reading.units, strict=True)):
            if unit and units.setdefault(place, (unit, path))[0] != unit:
                first, where = units[place]
                raise ValueError(
                    f"{path} has the column {name!r} in {unit}, and {where} has it in {first}; convert one"
                )
            if names.count(name) == 1 and places.setdefault(name, (place, path))[0] != place:
                raise ValueError(
                    f"{path} has the column {name!r} in another place than {places[name][1]} has; choose the columns "
                    "by name"
                )


def read_columns(
    table: Table, inputs: Sequence[Key], outputs: Sequence[Key], time: Sequence[Key], dt: float | None, options: Options
) -> Reading:
    """`read_recording` of an open table, for arguments that have been checked."""
    found = iter(table.positions([*inputs, *outputs, *time]))
    of_u, of_y, of_time = ([index for _ in keys for index in next(found)] for keys in (inputs, outputs, time))
    columns = [Column(table, index) for index in [*of_u, *of_y]]
    if twice := [column for column, count in Counter(columns).items() if count > 1]:
        raise ValueError(f"{table.source}: column {twice[0].name!r} is given twice in inputs and outputs")

    clock = clock_of(table, of_time, options) if of_time else None
    counts, stamps = ([], clock.indices) if clock and clock.stamped else (of_time, [])
    values = gather(table, [of_u, of_y], counts, stamps, options.decimal)
    u, y = values.groups
    skipped = marker_rows(table, [*of_u, *of_y, *of_time], u, y, bool(clock), options.markers)
    y[skipped] = np.nan
    _check_inputs(columns[: len(of_u)], u, options.hold_inputs, skipped)
    _check_outputs(columns[len(of_u) :], y)
    if len(skipped):  # only now, since the messages above count the table's rows
        u = np.delete(u, skipped, axis=0)
        y = np.delete(y, skipped, axis=0)
    if clock:
        timing = clock.timing(values, options, skipped)
        basis = f"{' with '.join(repr(column.name) for column in clock.columns)} {timing.basis}"
    else:
        step = float(dt or 0)
        timing, basis = Timing(step * np.arange(len(u)), step, ""), ""
    names = tuple(column.name for column in columns)
    recording = Recording(u, y, timing.dt, timing.time, names[: len(of_u)], names[len(of_u) :])
    return Reading(recording, tuple(values.units[column.index] or column.unit for column in columns), basis)


def check_timing(timed: bool, dt: float | None, options: Options) -> None:
    """`timed` says that a column of times is given."""
    if timed == (dt is not None):
        given = "neither" if dt is None else "both"
        raise ValueError(f"give either time= (the column of time stamps) or dt= (the step in seconds), got {given}")
    if dt is not None and (not isinstance(dt, Real) or not 0 < float(dt) < math.inf):
        raise ValueError(f"dt must be a positive, finite number of seconds, got {dt!r}")
    if not timed and (options.time_format or options.time_unit or options.time_zone):
        raise ValueError("time_format, time_unit and time_zone describe the column time=; dt is always in seconds")


def _keys(argument: str, value: Key | Sequence[Key]) -> list[Key]:
    keys = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    for key in keys:
        if isinstance(key, bool) or not isinstance(key, str | Integral) or not str(key).strip():
            raise ValueError(f"{argument} takes column names or positions from 1, got {key!r}")
    return [key if isinstance(key, str) else int(key) for key in keys]


def _is_finite(columns: list[Column], values: np.ndarray) -> bool:
    """Whether there is no gap either. Infinity is refused."""
    if np.isfinite(values).all():
        return True
    if np.isinf(values).any():
        row, k = np.argwhere(np.isinf(values))[0]
        raise columns[k].error(int(row), "is not a finite number")
    return False


def _check_inputs(columns: list[Column], u: np.ndarray, hold: bool, skipped: np.ndarray) -> None:
    if _is_finite(columns, u):
        return
    rows = np.delete(np.arange(len(u)), skipped)
    for column, values in zip(columns, u.T, strict=True):
        gaps = np.isnan(values[rows])
        if hold and gaps[0]:
            raise column.error(
                int(rows[0]), "has no earlier input to hold; fill it in, or delete the rows before the first input"
            )
        if hold:
            values[rows] = values[np.maximum.accumulate(np.where(gaps, 0, rows))]
        elif gaps.any():
            raise column.error(
                int(rows[gaps.argmax()]),
                "is a missing value, but every row needs its input; fill it in, delete the row, or if inputs are "
                "logged only when they change, pass hold_inputs=True",
            )


def _check_outputs(columns: list[Column], y: np.ndarray) -> None:
    if _is_finite(columns, y):
        return
    for column, values in zip(columns, y.T, strict=True):
        if np.isnan(values[0]) and np.isnan(values).all():
            raise ValueError(f"{column.table.source}: the output column {column.name!r} has no values")
