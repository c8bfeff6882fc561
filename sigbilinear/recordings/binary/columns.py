"""Tables whose columns are arrays in memory, or can be loaded as such."""

from abc import abstractmethod
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from sigbilinear.recordings.table import Chunk, Table

_ROWS_AT_ONCE = 2**16


class ColumnTable(Table):
    @abstractmethod
    def part(self, index: int, first: int, stop: int) -> Any:
        """Some rows of a column, as a NumPy array or a pandas Series."""

    def rows_of(self, indices: Sequence[int]) -> int:
        """The length of these columns."""
        return self.expected_rows

    def chunks(self, numbers: Sequence[int], stamps: Sequence[int], mark: str | None) -> Generator[Chunk]:
        rows = self.rows_of([*numbers, *stamps])
        kinds = [(index, "biufc") for index in numbers] + [(index, "Mm") for index in stamps]  # that need no text
        for first in range(0, rows, _ROWS_AT_ONCE):
            stop = min(rows, first + _ROWS_AT_ONCE)
            parts = ((_array(self.part(index, first, stop)), kind) for index, kind in kinds)
            yield stop - first, [part if part.dtype.kind in kind else _texts(part) for part, kind in parts]

    def cells(self, index: int, first: int, stop: int) -> list[str]:
        return _texts(_array(self.part(index, first, stop)))

    def is_zoned(self, index: int) -> bool:
        return getattr(self.part(index, 0, 1).dtype, "tz", None) is not None


def _array(part: Any) -> np.ndarray:
    if isinstance(part, np.ndarray):
        return part
    dtype = getattr(part.dtype, "numpy_dtype", part.dtype)  # of the types that can be missing
    if dtype.kind == "M" and part.dt.tz is not None:
        part = part.dt.tz_convert(None)
    if dtype.kind in "Mm":
        return np.asarray(part.astype(f"{'datetime' if dtype.kind == 'M' else 'timedelta'}64[{part.dt.unit}]"))
    if dtype.kind in "biu" and not part.hasnans:
        return part.to_numpy(dtype)
    if dtype.kind in "biuf":
        return part.to_numpy(dtype if dtype.kind == "f" else np.float64, na_value=np.nan)
    return part.astype(object).to_numpy(object, na_value=None)


def _texts(array: np.ndarray) -> list[str]:
    if array.dtype.kind == "m":
        import pandas

        return ["" if cell is pandas.NaT else str(cell) for cell in pandas.to_timedelta(array)]
    if array.dtype.kind in "Mf":
        return ["" if cell in ("NaT", "nan") else cell.removesuffix(".0") for cell in array.astype(str).tolist()]
    texts = (cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in array.tolist())
    return ["" if text is None else str(text).strip() for text in texts]
