"""Why a column's time does not go forwards. Sorting is never the cure: it would mix runs or series."""

import re

import numpy as np

from sigbilinear.recordings.cells import folded, shown
from sigbilinear.recordings.table import SAMPLE_ROWS, Column
from sigbilinear.recordings.timing.calendar import DAY, HOUR

_LABEL = re.compile(r"(?:.*[ _])?(?:id|channel|sensor|run|trial|experiment|series)")


def check_order(column: Column, t: np.ndarray, steps: np.ndarray, stamped: bool) -> None:
    """Raise if the times t (L,), whose differences are `steps`, belong to more than one series or run."""
    if steps.min() > 0:
        return
    if steps.min() == 0:
        _check_not_interleaved(column, steps[:SAMPLE_ROWS])
        return
    table, row = column.table, int((steps < 0).argmax()) + 1
    earlier = f"is earlier than {shown(column.cell(row - 1))} on {table.place(row - 1)}"
    if len(steps) > 1 and steps.max() <= 0:
        raise column.error(row, f"{earlier}, and so on throughout; reverse the rows, so that the oldest comes first")
    for index in _labels(column):
        *above, label = table.cells(index, max(0, row - SAMPLE_ROWS), row + 1)
        if label != above[-1] and (len(set(above)) == 1 or 2 * len(set(above)) <= len(above)):
            name = Column(table, index).name
            change = f"{name!r} changes from {shown(above[-1])} to {shown(label)}"
            raise column.error(row, f"{earlier}, and {change}: there are {table.stacked(index)}")
    usual, back = float(np.median(np.abs(steps))), -steps[row - 1]
    if stamped and abs(back - HOUR) <= usual:
        cause = (
            "that is about an hour, as when daylight saving ends; pass time_zone= with the log's zone, or split the "
            "file there"
        )
    elif stamped and 0 < DAY - back < HOUR:
        cause = "if that is midnight, the stamps need their dates; otherwise split the file there"
    elif t[row] <= t[0] + usual / 2:
        cause = "the clock is back at its start, so another run starts here; split the file there"
    else:
        cause = "time must not go backwards, so correct the stamp, or split the file if another run starts there"
    raise column.error(row, f"{earlier}; {cause}")


def _labels(column: Column) -> list[int]:
    table = column.table
    named = [index for index, name in enumerate(table.names) if _LABEL.fullmatch(folded(name))]
    return [index for index in [*named, *table.label_columns()] if index != column.index]


def _check_not_interleaved(column: Column, steps: np.ndarray) -> None:
    """Refuse rows that share their stamps, if each of them is there for another label."""
    shared = np.flatnonzero(steps == 0)
    if 3 * len(shared) < len(steps) or len(shared) < 2:
        return
    for index in _labels(column):
        labels = column.table.cells(index, 0, len(steps) + 1)
        if all(labels[row] != labels[row + 1] for row in shared) and 2 * len(set(labels)) <= len(labels):
            raise column.error(
                int(shared[0]) + 1, f"repeats the stamp above it: there are {column.table.stacked(index)}"
            )
