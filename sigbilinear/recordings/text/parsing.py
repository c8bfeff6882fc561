"""The quick way through a block of lines: pandas' parser. It declines whatever `body` might read otherwise."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sigbilinear.recordings.cells import TRUTHS, is_gap, quantity
from sigbilinear.recordings.options import MOST_COLUMNS
from sigbilinear.recordings.table import Cells, Chunk, Quantities
from sigbilinear.recordings.text.exact import read_columns
from sigbilinear.recordings.text.lines import SPACES, count

_SPARE_BYTES = 5  # beyond the longest cell in the sample; a cell that uses them all may have lost more
_GAPS = ["NaN", "nan", "-nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"]
_TRUTHS = [
    [case(word) for word, value in TRUTHS.items() if value == truth for case in (str.lower, str.upper, str.title)]
    for truth in (0, 1)
]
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
        self._endings = {index: ending for index in numbers if (ending := _ending(sample(index)))}
        longest = {index: max(len(cell.encode()) for cell in sample(index)) for index in [*stamps, *self._endings]}
        self._sizes = {index: min(size, 100) + _SPARE_BYTES for index, size in longest.items()}
        self._mark = mark or _NO_MARK

    def parsed(self, block: bytes) -> Chunk | None:
        """The cells of a plain block, or None. A column that is not all plain numbers comes as text."""
        if not self._usable:
            return None
        block = block.lstrip(b"\r\n")
        return (self._endings and self._chunk(block, self._endings)) or self._chunk(block, {})

    def _chunk(self, block: bytes, endings: dict[int, str]) -> Chunk | None:
        arrays = self._arrays(block, [*self._stamps, *endings])
        if arrays is None:
            return None
        columns: list[Cells] = []
        for index in self._numbers:
            cells = self._quantities(arrays[index], endings[index]) if index in endings else _numbers(arrays[index])
            if cells is None:
                return None
            columns.append(cells)
        columns += [arrays[index] for index in self._stamps]
        return None if _has_blank_row(columns) else (len(arrays[0]), columns)

    def _arrays(self, block: bytes, as_bytes: list[int]) -> list[np.ndarray] | None:
        """Every column, if all rows fit the table. One that is not asked for keeps one byte of each cell."""
        separator, width = self._separator, self._width
        first = block[: block.find(b"\n") + 1 or len(block)]
        fields = len(first.split()) if separator == SPACES else first.count(separator.encode()) + 1
        # pandas pads every row to the first, so one wide row above many short ones would take gigabytes.
        if not first.strip() or fields > MOST_COLUMNS or (fields > 16 and fields * count(block, "\n") > 2 * len(block)):
            return None
        kinds = dict.fromkeys(set(range(fields)).difference(self._numbers), "S1")
        kinds |= {index: f"S{self._sizes[index]}" for index in as_bytes}
        try:
            arrays = read_columns(
                block,
                self._mark,
                sep=r"\s+" if separator == SPACES else separator,
                dtype=kinds or None,
                true_values=_TRUTHS[1],
                false_values=_TRUTHS[0],
                na_values=_GAPS if separator == SPACES else ["", *_GAPS],
                skipinitialspace=b'"' in block or (separator + " ").encode() in first,
            )
        except (ValueError, OverflowError):
            return None
        if len(arrays) <= max([*self._numbers, *as_bytes, width - 1 if separator == SPACES else 0]):
            return None
        for index in as_bytes:
            arrays[index] = np.ascontiguousarray(arrays[index], dtype=kinds[index])
        too_long = any(_codes(arrays[index])[:, -1].any() for index in as_bytes)
        too_wide = any(_filled(array).any() for array in arrays[width:])
        too_narrow = (
            separator == SPACES and arrays[width - 1].dtype.kind in "SO" and not _filled(arrays[width - 1]).all()
        )
        return None if too_long or too_wide or too_narrow else arrays

    def _quantities(self, cells: np.ndarray, ending: str) -> Quantities | None:
        """From cells that are empty or end in a unit: that is blanked, and the rest is parsed as a file of its own."""
        codes, lengths, end = _codes(cells).copy(), np.char.str_len(cells), ending.encode()
        if not lengths.any() or ((lengths > 0) & (lengths <= len(end))).any():
            return None
        flat, starts = codes.ravel(), (codes.shape[1] * np.arange(len(codes)) + lengths - len(end))[lengths > 0]
        for k, code in enumerate(end):
            if (flat[starts + k] != code).any():
                return None
            flat[starts + k] = 0
        codes[:, -1] = ord("\n")
        text = codes.tobytes().translate(None, b"\0")
        if text.translate(None, b"0123456789+-eE.,\n"):
            return None
        (values,) = read_columns(text, self._mark, sep=";", names=[0], na_values=[""], skip_blank_lines=False)
        usable = values.dtype.kind in "iuf" and len(values) == len(cells)
        return Quantities(values, quantity("0" + ending)[1]) if usable else None


def _ending(cells: list[str]) -> str:
    """The unit that all cells end in, with any space before it."""
    filled = [cell for cell in cells if not is_gap(cell)]
    if not filled or not quantity(filled[0])[1]:
        return ""
    parts = ((cell, *quantity(cell)) for cell in filled)
    endings = {cell.removeprefix(number) if unit and cell.startswith(number) else "" for cell, number, unit in parts}
    return endings.pop() if len(endings) == 1 else ""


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
    for each in columns:
        cells = each.values if isinstance(each, Quantities) else each
        if isinstance(cells, list):
            blank = blank & np.array([not cell for cell in cells])
        elif cells.dtype.kind == "S":
            blank = blank & (_codes(cells)[:, 0] <= ord(" "))
        else:
            blank = blank & (cells != cells)
        if not blank.any():
            return False
    return True
