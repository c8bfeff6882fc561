"""What every format offers: named columns that are read in chunks, and the place of a cell for messages."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sigbilinear.recordings.cells import folded, is_gap, is_text, shown

Key: TypeAlias = str | int
Cells: TypeAlias = np.ndarray | list[str]
"""Some rows of one column: an array of numbers, datetime64, timedelta64 or ASCII stamps, or else their text."""
Chunk: TypeAlias = tuple[int, list[Cells]]
"""A number of rows, and their cells for each column that was asked for."""

SAMPLE_ROWS = 200
_MOST_LISTED = 40


class Table(ABC):
    """Rows count from 0 and hold data only. Names and units are empty where the source gives none."""

    source: str
    kind: str
    """The format, in words."""
    names: list[str]
    units: list[str]
    remarks: Sequence[Sequence[str]] = ()
    """The rows above the data, where a step may be stated."""
    expected_rows: int
    separator: str = ""
    day_numbers: tuple[int, int] = (36526, 54789)
    """The days from 2000 to 2050, as the source's programs count them. These are a spreadsheet's."""

    @abstractmethod
    def chunks(self, numbers: Sequence[int], stamps: Sequence[int], mark: str | None) -> Generator[Chunk]:
        """All rows of the columns `numbers` and then `stamps`. Text may be parsed with the decimal `mark`, if any."""

    @abstractmethod
    def cells(self, index: int, first: int, stop: int) -> list[str]:
        """The text of some rows of a column, as far as they exist. Rows can be looked up once `chunks` gave them."""

    def sample(self, index: int) -> list[str]:
        """The text of a column's first rows, and of its last where that is cheap."""
        return self.cells(index, 0, SAMPLE_ROWS)

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def is_zoned(self, index: int) -> bool:
        """Whether a column of datetime64 is in UTC, and not as a local clock showed it."""
        return False

    def fault_of_row(self, row: int) -> str | None:
        """Why the whole row is no sample, if that is what is wrong with its cells."""
        return None

    def advice_on_names(self) -> str:
        return ""

    def positions(self, keys: Sequence[Key]) -> list[list[int]]:
        """For each name or 1-based position, the 0-based columns. Digits in a string are a name if one matches."""
        return [self.named(key) or [self._position(key)] for key in keys]

    def named(self, key: Key) -> list[int]:
        """The column of this name, if any. A matrix of several columns has one name for all."""
        if not isinstance(key, str):
            return []
        found = [i for i, name in enumerate(self.names) if name == key.strip()]
        found = found or [i for i, name in enumerate(self.names) if name and folded(name) == folded(key)]
        if len(found) > 1:
            positions = " and ".join(str(i + 1) for i in found)
            raise ValueError(f"{self.source}: {key!r} matches columns {positions}; give a position instead")
        return found

    def _position(self, key: Key) -> int:
        if str(key).strip().isdecimal() and 1 <= int(key) <= len(self.names):
            return int(key) - 1
        missing = f"{self.source} has no column {key!r}"
        if not any(self.names):
            raise ValueError(
                f"{missing}: no header was found, so give positions from 1 to {len(self.names)}{self.advice_on_names()}"
            )
        listing = ", ".join(f"{i} {shown(name)}" for i, name in enumerate(self.names[:_MOST_LISTED], 1))
        if len(self.names) > _MOST_LISTED:
            listing += f" and {len(self.names) - _MOST_LISTED:,} more"
        for index in self.label_columns():
            if folded(str(key)) in map(folded, self.sample(index)):
                raise ValueError(f"{missing}, which is one of the {self.stacked(index)}. Its columns are {listing}")
        raise ValueError(f"{missing}; its columns are {listing}{self.advice_on_names()}")

    def label_columns(self) -> list[int]:
        """The columns of words, which could say what series or run a row belongs to."""
        samples = {index: self.sample(index) for index in self.side_columns()}
        return [index for index, cells in samples.items() if cells and all(map(is_text, cells))]

    def side_columns(self) -> Sequence[int]:
        """Those that may hold words or dates, and are cheap to look at even if they were not asked for."""
        return range(min(len(self.names), _MOST_LISTED))

    def stacked(self, index: int) -> str:
        name = Column(self, index).name
        return (
            f"series that are stacked in this table and told apart by {name!r}; pivot them into a column each, as "
            f"DataFrame.pivot with columns={name!r} does, or if they are runs, split the file into one for each"
        )


@dataclass(frozen=True)
class Column:
    table: Table
    index: int

    @property
    def name(self) -> str:
        return self.table.names[self.index] or str(self.index + 1)

    @property
    def unit(self) -> str:
        return self.table.units[self.index]

    def sample(self) -> list[str]:
        """Some cells from the start and the end, without gaps."""
        return [cell for cell in self.table.sample(self.index) if not is_gap(cell)]

    def cell(self, row: int) -> str:
        return self.table.cells(self.index, row, row + 1)[0]

    def message(self, row: int, problem: str) -> str:
        cell = self.cell(row)
        quoted = shown(cell) if cell else "an empty cell"
        return f"{self.table.source}, {self.table.place(row)}, column {self.name!r}: {quoted} {problem}"

    def error(self, row: int, problem: str) -> ValueError:
        return ValueError(self.table.fault_of_row(row) or self.message(row, problem))
