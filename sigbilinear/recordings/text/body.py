"""The cells of a block of lines. `parsed` is the quick way, which declines whatever `split` might read otherwise."""

import io
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from sigbilinear.recordings.options import MOST_COLUMNS, require_room
from sigbilinear.recordings.table import Cells, Chunk
from sigbilinear.recordings.text.dialect import Dialect, without_comments
from sigbilinear.recordings.text.lines import SPACES, Row, count, split_rows

_GAPS = ["NaN", "nan", "-nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
_NO_MARK = "\x01"  # as the decimal mark, it leaves every fraction as text


def plain_block(block: bytes, dialect: Dialect) -> bytes:
    """The same lines as CSV, with comments blank."""
    if dialect.is_plain and b"#" not in block and b"`" not in block:
        return block
    lines = without_comments(block.decode().replace("\r\n", "\n").split("\n"), leading=False)
    return "\n".join(lines if dialect.is_plain else map(dialect.plain, lines)).encode()


def rows_of(block: bytes, separator: str, source: str, line: int) -> list[Row]:
    """The rows of a plain block that starts at this line."""
    return list(split_rows(block.decode().replace("\r\n", "\n").split("\n"), separator, source, line))


def misfit(row: Row, separator: str, width: int) -> bool:
    """Whether the row's cells may have slid into other columns."""
    return any(row.cells[width:]) or (separator == SPACES and len(row.cells) < width)


def split(rows: Sequence[Row], columns: Sequence[int], source: str) -> Chunk:
    require_room(source, 16 * len(rows) * len(columns))
    return len(rows), [[row.at(index) for row in rows] for index in columns]


def parsed(
    block: bytes, separator: str, width: int, numbers: Sequence[int], stamps: Mapping[int, int], mark: str | None
) -> Chunk | None:
    """The columns `numbers` and `stamps` of a plain block, or None. `stamps` gives a size that no stamp reaches.

    A column that is not all plain numbers comes as text.
    """
    import pandas

    block = block.lstrip(b"\r\n")
    first = block[: block.find(b"\n") + 1 or len(block)]
    fields = len(first.split()) if separator == SPACES else first.count(separator.encode()) + 1
    # pandas pads every row to the first, so one wide row above many short ones would take gigabytes.
    if not first.strip() or fields > MOST_COLUMNS or (fields > 16 and fields * count(block, "\n") > 2 * len(block)):
        return None
    if mark == separator or separator.isalnum() or set(numbers) & set(stamps):
        return None
    kinds = {index: f"S{stamps.get(index, 1)}" for index in set(range(fields)).difference(numbers)}
    try:
        frame = pandas.read_csv(
            io.BytesIO(block),
            sep=r"\s+" if separator == SPACES else separator,
            header=None,
            dtype=kinds or None,
            decimal=mark or _NO_MARK,
            keep_default_na=False,
            na_values=_GAPS if separator == SPACES else ["", *_GAPS],
            skipinitialspace=b'"' in block or (separator + " ").encode() in first,
            low_memory=False,
            **exact_floats(),
        )
    except (ValueError, OverflowError):
        return None
    if frame.shape[1] <= max([*numbers, *stamps, width - 1 if separator == SPACES else 0]):
        return None
    arrays = [series.to_numpy() for _, series in frame.items()]
    if any(_filled(array).any() for array in arrays[width:]):
        return None
    if separator == SPACES and arrays[width - 1].dtype.kind in "SO" and not _filled(arrays[width - 1]).all():
        return None
    columns = [_numbers(arrays[index]) for index in numbers]
    columns += [np.asarray(arrays[index], dtype=kinds[index]) for index in stamps]
    if any(np.asarray(array).view(np.uint8)[array.itemsize - 1 :: array.itemsize].any() for array in _bytes(columns)):
        return None
    return None if _has_blank_row(columns) else (len(frame), columns)


@cache
def exact_floats() -> dict[str, Any]:
    """The option under which pandas rounds correctly. Its newer releases need none, and warn of it."""
    import pandas

    hard = np.geomspace(1e-30, 1e30, 200) * np.pi
    read = pandas.read_csv(io.StringIO("\n".join(map(repr, hard.tolist()))), header=None)[0].to_numpy()
    return {} if (read == hard).all() else {"float_precision": "round_trip"}


def _bytes(columns: list[Cells]) -> list[np.ndarray]:
    return [
        np.ascontiguousarray(cells) for cells in columns if isinstance(cells, np.ndarray) and cells.dtype.kind == "S"
    ]


def _filled(array: np.ndarray) -> np.ndarray:
    return array != b"" if array.dtype.kind == "S" else (array != "") & (array != b"")


def _numbers(array: np.ndarray) -> Cells:
    if array.dtype.kind in "biuf":
        return array
    return [str(cell).strip() if cell == cell else "" for cell in array.tolist()]


def _has_blank_row(columns: list[Cells]) -> bool:
    """Whether some row has none of these cells. If it has no others either, it is no sample."""
    blank: Any = True
    for cells in columns:
        if isinstance(cells, list):
            blank = blank & np.array([not cell for cell in cells])
        elif cells.dtype.kind == "S":
            blank = blank & (np.ascontiguousarray(cells).view(np.uint8)[:: cells.itemsize] <= ord(" "))
        else:
            blank = blank & (cells != cells)
        if not blank.any():
            return False
    return True
