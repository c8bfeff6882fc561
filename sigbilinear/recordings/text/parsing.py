"""The quick way through a block of lines: pandas' parser. It declines whatever `body` might read otherwise."""

import io
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from sigbilinear.recordings.cells import GAPS, TRUTHS
from sigbilinear.recordings.options import MOST_COLUMNS
from sigbilinear.recordings.table import Cells, Chunk
from sigbilinear.recordings.text.lines import SPACES, count

_SPARE_BYTES = 5  # beyond the longest cell in the sample; a cell that uses them all may have lost more
_CASES = str.lower, str.upper, str.title
_GAPS = ["NaN", *(case(word) for word in GAPS - {""} for case in _CASES)]
_TRUTHS = [[case(word) for word, value in TRUTHS.items() if value == truth for case in _CASES] for truth in (0, 1)]
_NO_MARK = "\x01"  # as the decimal mark, it leaves every fraction as text


class Parser:
    """For the columns `numbers` and then `stamps`, among `width`. `sample` gives some cells of a column."""

    def __init__(
        self,
        separator: str,
        width: int,
        numbers: Sequence[int],
        stamps: Sequence[int],
        mark: str | None,
        sample: Callable[[int], list[str]],
    ) -> None:
        self._separator, self._width, self._numbers, self._stamps = separator, width, numbers, stamps
        self._usable = mark != separator and not separator.isalnum() and not set(numbers) & set(stamps)
        longest = {index: max(len(cell.encode()) for cell in sample(index)) for index in stamps}
        self._stamp_kinds = {index: f"S{min(size, 100) + _SPARE_BYTES}" for index, size in longest.items()}
        self._mark = mark or _NO_MARK
        self.can_share = not _exact_rounding()  # among threads: the slow option holds the interpreter's lock

    def parsed(self, block: bytes) -> Chunk | None:
        """The cells of a plain block, or None. A column that is not all plain numbers comes as text."""
        arrays = self._arrays(block.lstrip(b"\r\n")) if self._usable else None
        if arrays is None:
            return None
        numbers = [cells for index in self._numbers if (cells := _numbers(arrays[index])) is not None]
        columns = [*numbers, *(arrays[index] for index in self._stamps)]
        return None if len(numbers) < len(self._numbers) or _has_blank_row(columns) else (len(arrays[0]), columns)

    def _arrays(self, block: bytes) -> list[np.ndarray] | None:
        """Every column, if all rows fit the table. One that is not asked for keeps one byte of each cell."""
        import pandas

        separator, width = self._separator, self._width
        first = block[: block.find(b"\n") + 1 or len(block)]
        fields = len(first.split()) if separator == SPACES else first.count(separator.encode()) + 1
        # pandas pads every row to the first, so one wide row above many short ones would take gigabytes.
        if not first.strip() or fields > MOST_COLUMNS or (fields > 16 and fields * count(block, "\n") > 2 * len(block)):
            return None
        kinds = dict.fromkeys(set(range(fields)).difference(self._numbers), "S1") | self._stamp_kinds
        try:
            frame = pandas.read_csv(
                io.BytesIO(block),
                header=None,
                decimal=self._mark,
                low_memory=False,
                keep_default_na=False,
                **_exact_rounding(),
                sep=r"\s+" if separator == SPACES else separator,
                dtype=kinds or None,
                true_values=_TRUTHS[1],
                false_values=_TRUTHS[0],
                na_values=_GAPS if separator == SPACES else ["", *_GAPS],
                skipinitialspace=b'"' in block or (separator + " ").encode() in first,
            )
        except (ValueError, OverflowError):
            return None
        arrays = [series.to_numpy() for _, series in frame.items()]
        if len(arrays) <= max([*self._numbers, *self._stamps, width - 1 if separator == SPACES else 0]):
            return None
        for index in self._stamps:
            arrays[index] = np.ascontiguousarray(arrays[index], dtype=kinds[index])
        too_long = any(_codes(arrays[index])[:, -1].any() for index in self._stamps)
        too_wide = any(_filled(array).any() for array in arrays[width:])
        too_narrow = (
            separator == SPACES and arrays[width - 1].dtype.kind in "SO" and not _filled(arrays[width - 1]).all()
        )
        return None if too_long or too_wide or too_narrow else arrays


@cache
def _exact_rounding() -> dict[str, str]:
    """The options with which pandas rounds every number correctly. Older releases need a slow one."""
    import pandas

    hard = np.geomspace(1e-30, 1e30, 200) * np.pi
    read = pandas.read_csv(io.StringIO("\n".join(map(repr, hard.tolist()))), header=None)[0].to_numpy()
    return {} if (read == hard).all() else {"float_precision": "round_trip"}


def _codes(cells: np.ndarray) -> np.ndarray:
    return cells.view(np.uint8).reshape(len(cells), -1)


def _filled(array: np.ndarray) -> np.ndarray:
    return array != b"" if array.dtype.kind == "S" else (array != "") & (array != b"")


def _numbers(array: np.ndarray) -> Cells | None:
    if array.dtype.kind in "biuf":
        return array
    cells = array.tolist()
    if int in map(type, cells):  # too long for 64 bits, and so left to Python, which also takes 1_0
        return None
    return [str(cell).strip() if cell == cell else "" for cell in cells]


def _has_blank_row(columns: list[Cells]) -> bool:
    """Whether some row has none of these cells. If it has no others either, it is no sample."""
    blank: Any = True
    for cells in columns:
        if isinstance(cells, list):
            blank = blank & np.array([not cell for cell in cells])
        elif cells.dtype.kind == "S":
            blank = blank & (_codes(cells)[:, 0] <= ord(" "))
        else:
            blank = blank & (cells != cells)
        if not blank.any():
            return False
    return True
