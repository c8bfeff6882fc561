"""A table's chunks gathered into arrays, in little more memory than the result takes."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from sigbilinear.recordings.cells import LONGEST_VALUE
from sigbilinear.recordings.numbers import NumberReader, UnknownMark, decimal_mark
from sigbilinear.recordings.options import require_room
from sigbilinear.recordings.table import Cells, Column, Table

_ROWS_IN_CACHE = 4096  # columns are copied into rows this many at a time


@dataclass(frozen=True)
class Gathered:
    """`groups` are matrices (L, n) of floats. `times` are (L,), of integers, floats or stamps."""

    rows: int
    groups: list[np.ndarray]
    times: list[np.ndarray]
    units: dict[int, str]
    """The unit in the cells of each column of numbers."""
    mark: str


def gather(
    table: Table, groups: Sequence[Sequence[int]], counts: Sequence[int], stamps: Sequence[int], decimal: str | None
) -> Gathered:
    """Read the columns of `groups`, and those of time: `counts` hold numbers, and `stamps` dates or clock times."""
    numeric = [*(index for group in groups for index in group), *counts]
    require_room(table.source, 8 * table.expected_rows * (len(numeric) + 4 * len(stamps)))
    mark = decimal or decimal_mark((cell for index in numeric for cell in table.sample(index)), table.separator)[0]
    try:
        return _gather(table, groups, counts, stamps, mark, decimal is not None)
    except UnknownMark:
        return _gather(table, groups, counts, stamps, _mark_of_all_rows(table, numeric), False)


def _mark_of_all_rows(table: Table, numeric: list[int]) -> str:
    doubt, first = None, 0
    with closing(table.chunks(numeric, [], None)) as chunks:
        for count, columns in chunks:
            texts = {index: cells for index, cells in zip(numeric, columns, strict=True) if isinstance(cells, list)}
            mark, doubtful = decimal_mark((cell for cells in texts.values() for cell in cells), table.separator)
            if mark:
                return mark
            if doubtful and not doubt:
                doubt = next((i, first + cells.index(doubtful)) for i, cells in texts.items() if doubtful in cells)
            first += count
    if doubt:
        raise Column(table, doubt[0]).error(
            doubt[1], "could be a fraction or thousands; pass decimal=',' or decimal='.'"
        )
    return "."


def _gather(
    table: Table,
    groups: Sequence[Sequence[int]],
    counts: Sequence[int],
    stamps: Sequence[int],
    mark: str | None,
    stated: bool,
) -> Gathered:
    signals = [index for group in groups for index in group]
    readers = [NumberReader(Column(table, index), mark, stated) for index in [*signals, *counts]]
    matrices = [np.empty((table.expected_rows, len(group))) for group in groups]
    pieces: list[list[np.ndarray]] = [[] for _ in [*counts, *stamps]]
    rows, room = 0, table.expected_rows
    with closing(table.chunks([*signals, *counts], stamps, mark)) as chunks:
        for count, columns in chunks:
            if rows + count > room:
                room = (rows + count) * 9 // 8
                require_room(table.source, 8 * room * (len(readers) + 4 * len(stamps)))
                _resize(matrices, room)
            values = [reader.numbers(cells, rows) for reader, cells in zip(readers, columns, strict=False)]
            values += [stamp_bytes(cells) for cells in columns[len(readers) :]]
            for matrix in matrices:
                _fill(matrix[rows : rows + count], values[: matrix.shape[1]])
                del values[: matrix.shape[1]]
            for piece, part in zip(pieces, values, strict=True):
                piece.append(part.copy())  # or it could keep all columns of its chunk alive
            rows += count
    if rows == 0:
        raise ValueError(f"{table.source} has no rows of numbers")
    _resize(matrices, rows)
    times = [np.concatenate(piece) for piece in pieces]
    for k, reader in enumerate(readers[len(signals) :]):
        times[k] = times[k].astype(np.float64) if reader.has_several_units else times[k]
    for reader, column in zip(readers, [*(column for matrix in matrices for column in matrix.T), *times], strict=False):
        reader.finish(column)
    return Gathered(rows, matrices, times, {reader.column.index: reader.unit for reader in readers}, mark or ".")


def _resize(matrices: list[np.ndarray], rows: int) -> None:
    """In place, so that there are never two copies. No view of a matrix outlives the statement that made it."""
    for matrix in matrices:
        matrix.resize((rows, matrix.shape[1]), refcheck=False)


def _fill(rows: np.ndarray, columns: list[np.ndarray]) -> None:
    for first in range(0, len(rows), _ROWS_IN_CACHE):
        part = slice(first, first + _ROWS_IN_CACHE)
        for k, column in enumerate(columns):
            rows[part, k] = column[part]


def stamp_bytes(cells: Cells) -> np.ndarray:
    if not isinstance(cells, list):
        return np.asarray(cells)
    return np.array([cell[:LONGEST_VALUE].encode(errors="replace") for cell in cells])
