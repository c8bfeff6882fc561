"""What a row of data looks like, as the end of a file shows it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile, takewhile

from sigbilinear.recordings.cells import is_gap, is_reading, is_text, is_value
from sigbilinear.recordings.text.lines import Row


@dataclass(frozen=True)
class Shape:
    """`rows` are the last rows of data.

    Attributes:
        numeric: the columns that hold data.
        worded: those of them whose data has units or is truth values. Elsewhere "5V" and "On" are names.
        unused: the columns that are empty.
    """

    rows: list[Row]
    numeric: list[int]
    worded: frozenset[int]
    unused: list[int]

    def holds(self, row: Row, index: int) -> bool:
        """Whether the cell is data."""
        return is_reading(row.at(index)) if index in self.worded else is_value(row.at(index))

    def words(self, row: Row) -> int:
        """How many columns of data have text in this row."""
        return sum(is_text(row.at(i)) and not self.holds(row, i) for i in self.numeric)

    def is_full(self, row: Row) -> bool:
        holds_all = all(self.holds(row, i) for i in self.numeric)
        return bool(self.numeric) and holds_all and not any(is_text(row.at(i)) for i in self.unused)

    def could_be_data(self, row: Row) -> bool:
        """Damaged rows count too, so that they get an error and are not passed over as titles."""
        values = sum(self.holds(row, i) for i in self.numeric)
        return values > 0 and (2 * values >= len(self.numeric) or not self.words(row))

    def is_remark(self, row: Row) -> bool:
        """Whether the row has words, and no sign of a measurement, a failed one included."""
        measured = (self.holds(row, i) or re.match(r"#|[-+]?\d(?!/)", row.at(i)) for i in self.numeric)
        return any(is_text(row.at(i)) for i in [*self.numeric, *self.unused]) and not any(measured)


def shape_of(end: Sequence[Row], skipped: int) -> Shape:
    """From the last run of rows that have data. The first `skipped` columns say nothing of whether a row is data."""
    upwards = list(dropwhile(lambda row: not any(map(is_reading, row.cells[skipped:])), reversed(end)))
    last = [i for row in upwards[:1] for i in range(skipped, len(row.cells)) if is_reading(row.cells[i])]

    def has_data(row: Row) -> bool:
        return any(is_reading(row.at(i)) for i in last) or all(is_gap(row.at(i)) for i in last)

    rows = list(takewhile(has_data, upwards))[::-1]
    numeric, worded, unused = [], set(), []
    for index in range(skipped, max((len(row.cells) for row in rows), default=0)):
        # Text above the first reading is a title or a name, and says nothing about the column.
        filled = [row.at(index) for row in rows if not is_gap(row.at(index))]
        cells = list(dropwhile(lambda cell: not is_reading(cell), filled))
        values = sum(map(is_value, cells))
        readings = values if values == len(cells) else sum(map(is_reading, cells))
        if cells and 2 * readings >= len(cells):
            numeric.append(index)
            if readings > 2 * values:
                worded.add(index)
        elif not filled:
            unused.append(index)
    return Shape(rows, numeric, frozenset(worded), unused)
