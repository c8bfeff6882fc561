"""Columns of numbers as a CSV file."""

import codecs
import csv
import os
from collections import Counter
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from sigbilinear.atomic_files import atomic_writer
from sigbilinear.recordings.cells import escaped

_ROWS_AT_ONCE = 10_000


def write_table(path_or_stream: str | os.PathLike[str] | TextIO, names: Sequence[str], columns: Any) -> None:
    """Write CSV that `read_recording` reads back by the same names, to the last bit of float64.

    `columns` is a list with one array or tensor (L,) for each name, or one array or tensor (L, len(names)). A path gets
    UTF-8, and keeps its old content unless the whole table is written. A name that a spreadsheet would run as a formula
    is written behind an apostrophe.
    """
    table = _checked_table(names, columns)
    if not isinstance(path_or_stream, str | os.PathLike):
        _write(path_or_stream, names, table)
        return
    # Excel takes UTF-8 for a legacy code page unless it is marked, and ASCII needs no mark.
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    with atomic_writer(path_or_stream) as stream:
        _write(codecs.getwriter(encoding)(stream), names, table)


def _write(stream: TextIO | codecs.StreamWriter, names: Sequence[str], table: np.ndarray) -> None:
    csv.writer(stream, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(map(escaped, names))
    for first in range(0, len(table), _ROWS_AT_ONCE):
        stream.writelines(",".join(map(repr, row)) + "\n" for row in table[first : first + _ROWS_AT_ONCE].tolist())


def _checked_table(names: Sequence[str], columns: Any) -> np.ndarray:
    if isinstance(names, str) or not len(names) or not all(isinstance(name, str) and name.strip() for name in names):
        raise ValueError(f"names must be a list of column names, none of them blank, got {names!r}")
    if twice := [name for name, count in Counter(map(str.strip, names)).items() if count > 1]:
        raise ValueError(f"names holds {twice[0]!r} twice, so the columns could not be told apart")
    if hasattr(columns, "ndim"):
        table = _float64(columns)
        if table.ndim != 2 or table.shape[1] != len(names):
            raise ValueError(f"columns must have shape (L, {len(names)}) for {len(names)} names, got {table.shape}")
        return table
    arrays = [_float64(column) for column in columns]
    shapes = [array.shape for array in arrays]
    if len(shapes) != len(names) or len(set(shapes)) != 1 or len(shapes[0]) != 1:
        raise ValueError(f"columns must be {len(names)} arrays of one shape (L,), one for each name, got {shapes}")
    return np.column_stack(arrays)


def _float64(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu().double() if hasattr(values, "detach") else values, dtype=np.float64)
